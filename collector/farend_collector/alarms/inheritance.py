"""One alarm for a fault, at the first hop that has it.

A later point counts its faults as any other does. When one is due to be raised, it is withheld if
an alarm at an earlier point tells of it for the same time of the source. So nothing is ever
withheld for good on the strength of an alarm that was not raised.
"""

from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

from sqlalchemy import Connection, and_, select

from farend_collector.alarms.conditions import MAX_SECONDS_AT_ONCE, ProbeView, is_from_loss
from farend_collector.alarms.rules import RULE_NAMES, Change, Rules
from farend_collector.alarms.state import AlarmState, Sighting, Spell, Transition, Withheld
from farend_collector.scoring.transport import LOST
from farend_collector.store.records import unpack_figures
from farend_collector.store.schema import seconds
from farend_shared.events import EventKind, explains, is_outage

# These are chosen, not measured.
_PATIENCE_MS = 10_000
"""For an earlier point to raise its alarm, beyond the time that its requests may take."""
_HOLE_MS = 7000
"""Past a probe's usual timeout of 5 s."""
_FORGOTTEN_MS = 30_000
"""Unexplained moments this far apart do not add up to a fault of the hop's own."""
_COMPARED_S = 10
_WORSE_POINTS = 15
"""A hop that takes so much off a score that was low already has a fault of its own."""
_WORSE_PACKETS = 16
"""So has one that loses twice the packets and this many more: one turn of a counter."""
_MOST_SPELLS = 64
_OF_THE_PROBE = ("probe_silent", "duplicate_probe")


class Station(NamedTuple):
    """A point of a route, in this round."""

    probe: ProbeView
    watch: AlarmState
    rules: Rules


class _Unexplained(Enum):
    YET = auto()
    FOR_GOOD = auto()


class Inheritance:
    """One look at a point, after those at the points before it. It changes the point's `watch`."""

    def __init__(
        self, connection: Connection, own: Station, earlier: Sequence[Station], now_ms: int
    ) -> None:
        self._connection, self._now_ms = connection, now_ms
        self._own, self._earlier = own, earlier
        self._watch = own.watch
        self._announced: list[Transition] = []
        self._open: set[str] = set()

    def sift(
        self, course: Sequence[Transition | Sighting], were_open: set[str]
    ) -> list[Transition]:
        """What to announce, of all that the look found and all that was withheld before."""
        withheld = self._watch.withheld
        self._open = were_open - {one.kind for one in withheld}
        latest: dict[str, Sighting] = {}
        self._settle()
        for step in course:
            held = next((one for one in withheld if one.kind == step.kind and one.goes_on), None)
            if isinstance(step, Sighting):
                latest[step.kind] = step
                self._remember(step)
                if held:
                    self._weigh(held, step)
            elif step.change is Change.RAISED:
                seen = latest[step.kind]
                withheld.append(
                    Withheld(
                        kind=step.kind,
                        message=step.message,
                        started_ms=step.started_ms,
                        lag_ms=seen.lag_ms,
                        seen_ms=seen.end_ms,
                        due_since_ms=self._now_ms,
                    )
                )
            elif held:
                held.goes_on = False
            else:
                self._announce(step)
            self._settle()
        return self._announced

    def _remember(self, seen: Sighting) -> None:
        """For the points after this one."""
        spells, told = self._watch.spells, self._is_told(seen.kind)
        for at in reversed(range(len(spells))):
            last = spells[at]
            if (last.kind, last.told) == (seen.kind, told):
                if last.reaches(seen.start_ms, seen.end_ms):
                    spells[at] = last._replace(end_ms=max(last.end_ms, seen.end_ms))
                    return
                break
        spells.append(Spell(seen.kind, seen.start_ms, seen.end_ms, told))
        del spells[:-_MOST_SPELLS]

    def _is_told(self, kind: str) -> str | None:
        """The kind of the point's own open alarm that tells of this fault."""
        told = [one for one in sorted(self._open) if explains(one, kind)]
        return kind if kind in told else next(iter(told), None)

    def _weigh(self, held: Withheld, seen: Sighting) -> None:
        """An inherited fault becomes the hop's own once it has gone unexplained for long enough."""
        if held.due_since_ms is not None:
            return
        if isinstance(self._origin(held.kind, seen.end_ms), str):
            held.unexplained_ms = 0
            return
        if not held.unexplained_ms or seen.start_ms - held.seen_ms > _FORGOTTEN_MS:
            held.unexplained_ms, held.started_ms = 0, seen.start_ms + seen.lag_ms
        held.unexplained_ms += seen.end_ms - seen.start_ms
        held.message, held.seen_ms, held.lag_ms = seen.complaint, seen.end_ms, seen.lag_ms
        if held.unexplained_ms >= 1000 * self._own.rules.of(held.kind).raise_after:
            held.due_since_ms = self._now_ms

    def _settle(self) -> None:
        """Decide what is due, in order for each kind."""
        waiting = set()
        for held in list(self._watch.withheld):
            if held.kind not in RULE_NAMES or not self._own.rules.of(held.kind).enabled:
                self._watch.withheld.remove(held)
            elif held.due_since_ms is None:
                if not held.goes_on:
                    self._watch.withheld.remove(held)
            elif held.kind in waiting or not self._decide(held, held.due_since_ms):
                waiting.add(held.kind)

    def _decide(self, held: Withheld, due_since_ms: int) -> bool:
        origin = self._origin(held.kind, held.seen_ms, waited_ms=self._now_ms - due_since_ms)
        if origin is _Unexplained.YET:
            return False
        if isinstance(origin, str):
            held.origin, held.due_since_ms, held.unexplained_ms = origin, None, 0
        else:
            message = held.message + self._whence(held)
            self._announce(Transition(held.kind, Change.RAISED, held.started_ms, message))
            since_ms = held.started_ms - held.lag_ms
            self._watch.spells[:] = [
                one._replace(told=one.told or held.kind)
                if one.end_ms >= since_ms and explains(held.kind, one.kind)
                else one
                for one in self._watch.spells
            ]
            if not held.goes_on:
                self._announce(Transition(held.kind, Change.CLEARED))
        if not (isinstance(origin, str) and held.goes_on):
            self._watch.withheld.remove(held)
        return True

    def _announce(self, transition: Transition) -> None:
        self._announced.append(transition)
        self._open.discard(transition.kind)
        if transition.change is Change.RAISED:
            self._open.add(transition.kind)

    def _origin(self, kind: str, seen_ms: int, waited_ms: int = 0) -> str | _Unexplained:
        """The first point whose alarm tells of this fault, as it was at that time of the source."""
        from_ms = seen_ms
        if self._watch.delay_s is None:
            from_ms -= round(1000 * self._own.rules.latency.max_delay)
        rank = self._own.rules.of(kind).severity.rank
        verdict = _Unexplained.FOR_GOOD
        for station in self._earlier if kind not in _OF_THE_PROBE else ():
            near = [one for one in station.watch.spells if one.reaches(from_ms, seen_ms)]
            told = {one.told for one in near if one.told in RULE_NAMES and explains(one.kind, kind)}
            if any(station.rules.of(one).severity.rank >= rank for one in told if one):
                if not self._adds_to(station, kind, seen_ms):
                    return station.probe.place.point
            elif not told and self._may_yet_tell(station, near, kind, seen_ms, waited_ms):
                verdict = _Unexplained.YET
        return verdict

    def _may_yet_tell(
        self, station: Station, near: Sequence[Spell], kind: str, seen_ms: int, waited_ms: int
    ) -> bool:
        probe, watch = station.probe, station.watch
        if any(one.due_since_ms is not None and explains(one.kind, kind) for one in watch.withheld):
            return True
        if not probe.is_heard(self._now_ms) or waited_ms >= _PATIENCE_MS + 4 * probe.interval_ms:
            return False
        # A hole in a stream is a freeze at first, and only later no signal.
        starts_ms = (one.start_ms for one in near if one.kind == EventKind.FREEZE.key)
        may_be_hole = is_outage(kind) and seen_ms - max(starts_ms, default=0) < _HOLE_MS
        is_counting = any(explains(one.kind, kind) for one in near)
        return is_counting or may_be_hole or watch.judged_ms < seen_ms

    def _adds_to(self, station: Station, kind: str, seen_ms: int) -> bool:
        """Whether the hops since that point make the same fault much worse."""
        is_loss = is_from_loss(kind) and not is_outage(kind)
        if not (is_loss or kind == "low_quality"):
            return False
        other = seconds.alias()
        same = and_(other.c.pairing_id == station.probe.pairing_id, other.c.t_s == seconds.c.t_s)
        query = (
            select(seconds.c.score, other.c.score, seconds.c.figures, other.c.figures)
            .join_from(seconds, other, and_(same, other.c.utc_ms == seconds.c.utc_ms))
            .where(seconds.c.pairing_id == self._own.probe.pairing_id, seconds.c.utc_ms < seen_ms)
            .where(seconds.c.t_s > (self._own.probe.last_t_s or 0) - 2 * MAX_SECONDS_AT_ONCE)
        )
        query = query.order_by(seconds.c.t_s.desc()).limit(_COMPARED_S)
        rows = self._connection.execute(query).all()
        if not is_loss:
            losses = [before - own for own, before, *_ in rows if None not in (own, before)]
            return bool(losses) and sum(losses) >= _WORSE_POINTS * len(losses)
        figures = [(unpack_figures(own), unpack_figures(before)) for *_, own, before in rows]
        counted = [(own, before) for own, before in figures if "packets" in before]
        here, there = (sum(pair[end].get(LOST, 0) for pair in counted) for end in (0, 1))
        return here >= 2 * there + _WORSE_PACKETS

    def _whence(self, held: Withheld) -> str:
        """Where the fault came in, as far as the earlier points can say."""
        if not self._earlier or held.kind in _OF_THE_PROBE or held.kind == "not_measured":
            return ""
        station = self._earlier[-1]
        name, at_ms = station.probe.place.point, held.seen_ms
        near = [one for one in station.watch.spells if one.reaches(at_ms, at_ms)]
        if any(explains(one.kind, held.kind) for one in near):
            return f". It also shows at {name}, the point before"
        if station.watch.judged_ms < at_ms:
            return f". It may have come in earlier, since {name} was not measured"
        return f". It came in after {name}"
