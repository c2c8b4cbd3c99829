"""What each probe and each of its seconds say about the rules.

No spans for a rule means no evidence either way.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, null, select

from farend_collector.alarms.rules import BRIDGED_MS, LatencyRule, LevelRule, Observation, Rules
from farend_collector.alarms.sound import sound_complaints
from farend_collector.history.archive import RECENT_S, Stored, stored_seconds
from farend_collector.results import Alignment
from farend_collector.scoring.measurement import Measurement, main_cause
from farend_collector.scoring.second import EventPart, Second
from farend_collector.scoring.transport import CHECKS, EXPLAINED, LOST_BEFORE, video_lost
from farend_collector.store.bulk import Lookup
from farend_collector.store.records import read_run, unpack_figures
from farend_collector.store.runs import duplicated_runs, status_of
from farend_collector.store.schema import channels, pairings, points, runs, seconds
from farend_shared.events import BY_CODE, SOUND_EVENTS, Effect, EventKind
from farend_shared.profiles import PROFILES, interval_s
from farend_shared.protocol import Run, State, Status

MAX_SECONDS_AT_ONCE = 300
_OPENING_MS = 10_000
"""A probe that has just begun may wait this long for its first picture without blame."""
_MISSED_REQUESTS = 3
_GRACE_MS = 3000
"""What a slow link or a busy machine may add to those."""

_SECOND_MS = 1000
_USUAL_LEVEL = Rules().level
ALARMED_EVENTS = {
    event.rule_name: event for event in EventKind if event.rule_name and event not in SOUND_EVENTS
}
"""By the name of their rule, but for those of sound."""
TRANSPORT = EventKind.TRANSPORT_ERRORS.key
"""Viewers do not see it, so it is judged whatever the picture shows, and hides no other fault."""
_MOST_EXPLAINED_S = 300
PICTURE_KINDS = (*ALARMED_EVENTS, "low_quality", "latency")


class ProbeName(NamedTuple):
    channel: str
    point: str
    """Empty for the input probe."""


class ProbeView(NamedTuple):
    """The newest run at one place."""

    place: ProbeName
    state: State
    fault: EventKind | None
    """What its status names: see `Status.fault`."""
    live: bool
    interval_ms: int
    """The time between its requests."""
    has_backlog: bool
    ended: bool
    heard_ms: int
    duplicated: bool
    pairing_id: int | None
    last_t_s: int | None
    last_scored_t_s: int | None
    after: str | None

    @property
    def overdue_ms(self) -> int:
        return _MISSED_REQUESTS * self.interval_ms + _GRACE_MS

    def is_heard(self, now_ms: int) -> bool:
        return now_ms - self.heard_ms < self.overdue_ms and not self.ended


class StoredSecond(NamedTuple):
    t_s: int
    shown_ms: int
    stored_ms: int
    complete_ms: int
    """When both ends had seen it, whichever was later."""
    detail: Second
    source_ms: int
    """When the input saw it."""


class Unjudged(NamedTuple):
    """Scored seconds after `scored_t_s`, and among them the unscored after `unscored_t_s`."""

    pairing_id: int
    scored_t_s: int
    unscored_t_s: int
    last_t_s: int

    @property
    def is_recent(self) -> bool:
        """Whether all still have rows of their own."""
        return self.scored_t_s + 1 >= self.last_t_s - RECENT_S


_RUN = (channels.c.name, *runs.c["point", "id", "ended", "heard_ms", "description", "status"])
_INPUTS = select(*_RUN, null(), null(), null(), null()).join_from(
    channels, runs, runs.c.id == channels.c.run_id
)
_OUTPUTS = (
    select(*_RUN, *pairings.c["id", "last_t_s", "last_scored_t_s"], runs.c.after_point)
    .join_from(points, channels, channels.c.id == points.c.channel_id)
    .join(runs, runs.c.id == points.c.run_id)
    .outerjoin(pairings, pairings.c.id == points.c.pairing_id)
)
_MAY_HAVE_FAULT = (seconds.c.state != int(State.SEARCHING)) & (seconds.c.t_s > bindparam("read"))
_SECONDS_AFTER = Lookup(
    select(*seconds.c["t_s", "utc_ms", "shown_ms", "stored_ms", "detail"])
    .where(seconds.c.pairing_id == bindparam("pairing"), seconds.c.t_s > bindparam("after"))
    .where(seconds.c.score.is_not(None) | _MAY_HAVE_FAULT)
    .order_by(seconds.c.t_s)
    .limit(MAX_SECONDS_AT_ONCE),
    *("pairing", "after", "read"),
)


def read_probes(connection: Connection, now_ms: int) -> list[ProbeView]:
    """The inputs, then the points."""
    duplicated = duplicated_runs(connection, now_ms)
    rows = [*connection.execute(_INPUTS), *connection.execute(_OUTPUTS)]
    return [
        ProbeView(
            ProbeName(channel, point),
            *_read_messages(read_run(description), status_of(run_id, status)),
            ended,
            heard_ms,
            run_id in duplicated,
            *pairing,
        )
        for channel, point, run_id, ended, heard_ms, description, status, *pairing in rows
    ]


def seconds_after(
    connection: Connection, wanted: Sequence[Unjudged | None]
) -> Iterator[list[StoredSecond]]:
    """For each in turn. Only the one that is being judged is held unpacked."""
    keys = [one[:3] for one in wanted if one and one.is_recent]
    rows = iter(_SECONDS_AFTER.each(connection, keys))
    for one in wanted:
        if one is None:
            yield []
        elif one.is_recent:
            unpacked = ((*row[:-1], Second.unpack(row.detail)) for row in next(rows))
            yield _for_judging(map(Stored._make, unpacked))
        else:
            yield _for_judging(_far_behind(connection, one))


def _far_behind(connection: Connection, wanted: Unjudged) -> Iterator[Stored]:
    """A file can get so far ahead of its alarms."""
    pairing_id, scored_t_s, unscored_t_s, last_t_s = wanted
    for one in stored_seconds(connection, pairing_id, scored_t_s + 1, last_t_s + 1):
        may_have_fault = one.second.state != State.SEARCHING and one.t_s > unscored_t_s
        if one.second.measurement or may_have_fault:
            yield one


def _for_judging(stored: Iterable[Stored]) -> list[StoredSecond]:
    found = []
    for t_s, utc_ms, shown_ms, stored_ms, second in islice(stored, MAX_SECONDS_AT_ONCE):
        complete_ms = max(shown_ms, utc_ms)
        # A second that was not paired has no time of its own at the output.
        shown_ms = shown_ms if second.alignment else complete_ms
        found.append(StoredSecond(t_s, shown_ms, stored_ms, complete_ms, second, utc_ms))
    return found


def _read_messages(run: Run, now: Status) -> tuple[State, EventKind | None, bool, int, bool]:
    in_use_bps = PROFILES[: now.layers][-1].budget_bps if now.layers else run.budget_bps
    is_opening = run.format is None and now.clock_ms < _OPENING_MS
    return (
        State.SEARCHING if is_opening else now.state,
        None if now.fault is None else BY_CODE.get(now.fault),
        run.live,
        _interval_ms(in_use_bps),
        now.backlog > 0,
    )


@lru_cache(maxsize=64)
def _interval_ms(budget_bps: int) -> int:
    return round(1000 * interval_s(budget_bps))


def picture_spans(
    second: StoredSecond, rules: Rules, *, amid_loss: bool
) -> dict[str, list[Observation]]:
    """What a second says about each of `PICTURE_KINDS`. `amid_loss`: such an alarm is open."""
    spans = _seen_spans(second, rules, amid_loss=amid_loss)
    if second.detail.measurement is not None or "packets" in second.detail.figures:
        spans[TRANSPORT] = [Observation(second.shown_ms, _SECOND_MS, _transport(second.detail))]
    return spans


def lost_since(connection: Connection, pairing_id: int, kind: str, since_ms: int) -> int | None:
    """The packets whose loss may have caused an alarm that began then. None is not known."""
    own = seconds.c.pairing_id == pairing_id
    newest_first = select(*seconds.c["shown_ms", "figures"]).where(own)
    rows = connection.execute(newest_first.order_by(seconds.c.t_s.desc()).limit(_MOST_EXPLAINED_S))
    found = [(shown_ms, unpack_figures(figures)) for shown_ms, figures in rows]
    # A second that was not paired has no time of its own, so those between count too.
    oldest = max((n for n, one in enumerate(found) if one[0] > since_ms - _SECOND_MS), default=-1)
    counted = [figures for _, figures in found[: oldest + 1] if "packets" in figures]
    if counted and kind == TRANSPORT:
        return round(sum(one.get("lost_packets", 0) for one in counted))
    if counted and kind in (*EXPLAINED, "low_quality"):
        each = [video_lost(figures) for _, figures in found[: oldest + 1]]
        lost = round(counted[-1].get(LOST_BEFORE, 0)) + sum(filter(None, each))
        return lost if lost or None not in each else None
    return None


def _transport(second: Second) -> str | None:
    if not any(part.kind == TRANSPORT for part in second.faults):
        return None
    checks = [name.removesuffix("_errors") for name in CHECKS if name in second.figures]
    named = f" ({', '.join(checks).replace('_', ' ')})" if checks else ""
    return EventKind.TRANSPORT_ERRORS.sentence + named


def _seen_spans(
    second: StoredSecond, rules: Rules, *, amid_loss: bool
) -> dict[str, list[Observation]]:
    detail = second.detail
    parts = {
        name: [part for part in detail.faults if part.kind == event.key and name != TRANSPORT]
        for name, event in ALARMED_EVENTS.items()
    }
    named = {name for name, found in parts.items() if found and rules.of(name).enabled}
    spans = {
        name: _outage_spans(second, parts[name], event.sentence)
        for name, event in ALARMED_EVENTS.items()
        if event.effect is Effect.UNAVAILABLE
    }
    outage_ms = sum(
        span.length_ms for name in named for span in spans.get(name, ()) if span.complaint
    )
    # A second that is all outage has its own alarm, and shows nothing else.
    if outage_ms >= _SECOND_MS - BRIDGED_MS or detail.state == State.MISMATCH:
        return spans
    if detail.measurement is None:
        # With nothing measured, a second can show that there is a fault, but not that it is over.
        whole = Observation(second.shown_ms, _SECOND_MS)
        return {
            name: spans.get(name, [whole._replace(complaint=ALARMED_EVENTS[name].sentence)])
            for name in named
        }
    complaints = {
        name: event.sentence if parts[name] else None
        for name, event in ALARMED_EVENTS.items()
        if name not in spans
    }
    if detail.alignment is not None:
        complaints["level"] = _level(detail.alignment, rules.level, complaints["level"])
        complaints["latency"] = _latency(detail.alignment, rules.latency)
    quality = rules.low_quality
    is_starved = quality.enabled and _is_coded_badly(detail.measurement, quality.below)
    if outage_ms or is_starved:
        # Frames are dropped and damaged around an outage, or by a starved encoder, as part of that.
        for name in filter(is_from_loss, named):
            complaints.pop(name, None)
    low = _low_quality(detail.measurement, quality.below)
    if is_starved or not (low and (named or amid_loss)):
        complaints["low_quality"] = low
    for name, complaint in complaints.items():
        spans[name] = [Observation(second.shown_ms, _SECOND_MS, complaint)]
    return spans


def sound_spans(
    second: StoredSecond, rules: Rules, window: list[dict[str, float]]
) -> dict[str, list[Observation]]:
    """What a second says about each of `SOUND_KINDS`."""
    spans = {}
    for kind, complaint in sound_complaints(second.detail, rules, window).items():
        spans[kind] = [Observation(second.shown_ms, _SECOND_MS, complaint)]
        if complaint and (parts := [part for part in second.detail.faults if part.kind == kind]):
            spans[kind] = _outage_spans(second, parts, complaint)
    return spans


def is_from_loss(kind: str) -> bool:
    event = ALARMED_EVENTS.get(kind)
    return event is not None and event.rule is not None and event.rule.from_loss


def _outage_spans(
    second: StoredSecond, parts: Sequence[EventPart], complaint: str
) -> list[Observation]:
    if not parts:
        return [Observation(second.shown_ms, _SECOND_MS)]
    spans, reached_ms = [], 0
    for start_ms, end_ms in sorted((part.start_ms, part.end_ms) for part in parts):
        start_ms = max(start_ms, reached_ms)
        spans.append(Observation(second.shown_ms + reached_ms, start_ms - reached_ms))
        reached_ms = max(start_ms, end_ms)
        spans.append(Observation(second.shown_ms + start_ms, reached_ms - start_ms, complaint))
    spans.append(Observation(second.shown_ms + reached_ms, _SECOND_MS - reached_ms))
    return [span for span in spans if span.length_ms]


def _low_quality(measurement: Measurement, below: float) -> str | None:
    if measurement.score >= below:
        return None
    cause = (main_cause(measurement) or "unexplained").replace("_", " ")
    # Rounded down, so that the message never reads "50, under 50".
    return f"Score {int(measurement.score)}, under {below:g}; mainly {cause}"


def _is_coded_badly(measurement: Measurement, below: float) -> bool:
    """Whether compression alone would make the score low, so that no named fault explains it."""
    return 100 - measurement.causes.blur - measurement.causes.blocking < below


def _level(alignment: Alignment, rule: LevelRule, event: str | None) -> str | None:
    """Where gain or offset is the fault, the rule's limits decide, even if they were widened."""
    gain, offset = alignment.gain, alignment.offset
    if gain is None or offset is None:
        return event

    def exceeds(limits: LevelRule) -> bool:
        return round(abs(gain - 1), 3) > limits.max_gain_error or abs(offset) > limits.max_offset

    if exceeds(rule):
        return f"Luma gain {gain:.3f} and offset {offset:+.1f}"
    return None if exceeds(_USUAL_LEVEL) else event


def _latency(alignment: Alignment, rule: LatencyRule) -> str | None:
    delay_s = alignment.delay_s
    if delay_s is not None and delay_s > rule.max_delay:
        return f"Delay {delay_s:.2f} s, over {rule.max_delay:g} s"
    if delay_s is not None and rule.min_delay is not None and delay_s < rule.min_delay:
        return f"Delay {delay_s:.2f} s, under {rule.min_delay:g} s"
    return None
