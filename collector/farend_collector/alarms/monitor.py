"""Looks at every probe, and records and announces what that raises and clears.

A round is one transaction under a database lock. The counts, the alarms and their notices change
together or not at all, so neither a crash nor a second collector can raise an alarm twice.
"""

import json
import logging
import math
from collections import defaultdict

from sqlalchemy import Connection, delete, select

from farend_collector.alarms import evidence, history, notifier
from farend_collector.alarms.conditions import (
    MAX_SECONDS_AT_ONCE,
    ProbeName,
    ProbeView,
    StoredSecond,
    Unjudged,
    lost_since,
    read_probes,
    seconds_after,
)
from farend_collector.alarms.inheritance import Inheritance, Station
from farend_collector.alarms.rules import Change
from farend_collector.alarms.settings import AlarmSettings
from farend_collector.alarms.state import AlarmCheck, AlarmState, SourceView, Transition
from farend_collector.collector import Collector
from farend_collector.scoring.transport import cause_of
from farend_collector.store.bulk import insert_rows
from farend_collector.store.hops import Hops
from farend_collector.store.schema import alarm_watches
from farend_shared import logs
from farend_shared.errors import StoreError

log = logging.getLogger(__name__)

_REQUESTS = 4
"""Requests that a second waits for: its fingerprint up and down, its features up, and a retry."""
_AT_REST = AlarmState().model_dump_json()


class Monitor:
    def __init__(self, collector: Collector, settings: AlarmSettings) -> None:
        self._collector = collector
        self._settings = settings
        self._listening_since_ms: int | None = None
        self._reminded_ms = 0
        self._reviewed_ms = 0

    def run_round(self) -> list[notifier.Notice]:
        """What was raised and cleared: nothing, if another collector is taking this round."""
        store = self._collector.store
        try:
            with store.writing() as connection:
                locked = store.try_lock(connection, "alarms")
                now_ms = self._collector.now_ms()
                self._listening_since_ms = self._listening_since_ms or now_ms
                if locked and now_ms - self._reminded_ms >= notifier.REMINDER_MS:
                    settings = self._settings
                    notifier.remind(connection, settings.receivers, now_ms, settings.dashboard_url)
                    self._reminded_ms = now_ms
                if locked and now_ms - self._reviewed_ms >= evidence.REVIEW_MS:
                    self._reviewed_ms = now_ms
                    evidence.choose(connection, now_ms)
                notices = self._look_at_all(connection, now_ms) if locked else []
        except StoreError:
            # No probe could be heard meanwhile, through no fault of its own.
            self._listening_since_ms = None
            raise
        for notice in notices:
            with logs.about(notice.alarm.channel, notice.alarm.point):
                log.info("%s", notice.text)
        return notices

    def _look_at_all(self, connection: Connection, now_ms: int) -> list[notifier.Notice]:
        rows = connection.execute(select(*alarm_watches.c["channel", "point", "state"]))
        stored = {ProbeName(channel, point): state for channel, point, state in rows}
        transitions: dict[ProbeName, list[Transition]] = {}
        changed = []
        sources: dict[str, SourceView] = {}
        routed = _in_route_order(read_probes(connection, now_ms))
        states = [stored.pop(probe.place, _AT_REST) for probe, _ in routed]
        stations = {
            probe.place: Station(
                probe, AlarmState.model_validate_json(state), self._settings.rules_for(*probe.place)
            )
            for (probe, _), state in zip(routed, states, strict=True)
        }
        wanted = [_unjudged(one, self._allowance_ms(one.probe)) for one in stations.values()]
        news = zip(wanted, seconds_after(connection, wanted), strict=True)
        for (probe, before), state, (unjudged, seconds) in zip(routed, states, news, strict=True):
            own, (channel, point) = stations[probe.place], probe.place
            source, watch = sources.get(channel), own.watch
            if probe.live and not point:
                sources[channel] = SourceView.of(probe, own.rules, now_ms)
            were_open = watch.open_kinds
            look = self._look_at(own, source, seconds if unjudged else None, now_ms)
            found = look.transitions
            if before is not None or watch.withheld:
                earlier = [stations[ProbeName(channel, name)] for name in before or ()]
                found = Inheritance(connection, own, earlier, now_ms).sift(look.course, were_open)
            transitions[probe.place] = [_explained(connection, probe, one) for one in found]
            if (new_state := watch.model_dump_json()) != state:
                origins = {one.kind: one.origin for one in watch.withheld if one.origin}
                inherited = json.dumps(origins) if origins else None
                changed.append(probe.place._asdict() | {"state": new_state, "inherited": inherited})
        insert_rows(connection, alarm_watches, changed, keep="last")
        for removed, state in stored.items():
            kinds = sorted(AlarmState.model_validate_json(state).open_kinds)
            transitions[removed] = [Transition(kind, Change.CLEARED) for kind in kinds]
            connection.execute(delete(alarm_watches).filter_by(**removed._asdict()))

        notices = [
            notice
            for place, found in transitions.items()
            for transition in found
            if (notice := self._record(connection, place, transition, now_ms))
        ]
        if notices:
            notifier.enqueue(connection, notices, self._settings.receivers, now_ms)
            history.forget_oldest(connection, self._settings.keep_history)
        return notices

    def _allowance_ms(self, probe: ProbeView) -> int:
        return round(self._settings.late_after_s * 1000) + _REQUESTS * probe.interval_ms

    def _look_at(
        self,
        station: Station,
        source: SourceView | None,
        read: list[StoredSecond] | None,
        now_ms: int,
    ) -> AlarmCheck:
        probe, watch, rules = station
        allowance_ms = self._allowance_ms(probe)
        look = AlarmCheck(probe, watch, rules, now_ms)
        is_catching_up = probe.live and (probe.has_backlog or bool(source and source.has_backlog))
        wait_from_ms = now_ms - allowance_ms // 2 if is_catching_up else math.inf
        seconds = [] if read is None else _in_turn(station, read, wait_from_ms)
        look.at_seconds(seconds, since_ms=now_ms - allowance_ms)
        look.at_status(source, listening_since_ms=self._listening_since_ms or now_ms)
        return look

    def _record(
        self, connection: Connection, place: ProbeName, transition: Transition, now_ms: int
    ) -> notifier.Notice | None:
        if transition.change is Change.CLEARED:
            alarm = history.clear_alarm(connection, place, transition.kind, now_ms)
        else:
            alarm = history.open_alarm(
                connection,
                place,
                transition.kind,
                severity=self._settings.rules_for(*place).of(transition.kind).severity,
                message=transition.message,
                started_ms=transition.started_ms,
                now_ms=now_ms,
            )
        return None if alarm is None else notifier.Notice.about(alarm, self._settings.dashboard_url)


def _in_route_order(probes: list[ProbeView]) -> list[tuple[ProbeView, list[str] | None]]:
    """Each with the points before it, which come first; or with None if it is in no route."""
    after: dict[str, dict[str, str | None]] = defaultdict(dict)
    for probe in probes:
        if probe.place.point:
            after[probe.place.channel][probe.place.point] = probe.after
    found = []
    for probe in probes:
        hops, point = Hops(after[probe.place.channel]), probe.place.point
        found.append((probe, hops.before(point) if point in hops else None))
    return sorted(found, key=lambda one: len(one[1] or ()))


def _explained(connection: Connection, probe: ProbeView, transition: Transition) -> Transition:
    """With what the transport says of its cause added to its message."""
    kind, change, started_ms, message = transition[:4]
    if change is Change.CLEARED or probe.pairing_id is None:
        return transition
    _, cause = cause_of(kind, lost_since(connection, probe.pairing_id, kind, started_ms))
    return transition._replace(message=f"{message}. {cause}") if cause else transition


def _unjudged(station: Station, allowance_ms: int) -> Unjudged | None:
    probe, watch, _ = station
    if probe.pairing_id is None or probe.last_t_s is None:
        return None
    if watch.pairing_id != probe.pairing_id:
        watch.pairing_id, watch.t_s, watch.read_t_s = probe.pairing_id, -1, -1

    def after(judged_t_s: int, newest_t_s: int) -> int:
        """A live point's seconds further back than this are sure to be late, so are not read."""
        return max(judged_t_s, newest_t_s - allowance_ms // 1000 - 2 if probe.live else -1)

    scored_t_s = unscored_t_s = after(max(watch.t_s, watch.read_t_s), probe.last_t_s)
    if probe.last_scored_t_s is not None and watch.t_s < probe.last_scored_t_s:
        scored_t_s = after(watch.t_s, probe.last_scored_t_s)
    if scored_t_s >= probe.last_t_s:
        return None
    return Unjudged(probe.pairing_id, scored_t_s, unscored_t_s, probe.last_t_s)


def _in_turn(
    station: Station, found: list[StoredSecond], wait_from_ms: float
) -> list[StoredSecond]:
    """A second since `wait_from_ms` waits for those that it has overtaken.

    A probe that is catching up sends its newest seconds first, and an outage is in the older ones.
    """
    probe, watch, _ = station
    watch.read_t_s = max(watch.read_t_s, watch.t_s)
    for n, second in enumerate(found):
        if second.t_s > watch.read_t_s + 1 and second.complete_ms > wait_from_ms:
            return found[:n]
        watch.read_t_s = max(watch.read_t_s, second.t_s)
    if len(found) < MAX_SECONDS_AT_ONCE and probe.last_t_s is not None:
        watch.read_t_s = probe.last_t_s
    return found
