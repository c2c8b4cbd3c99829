"""Keeping the database bounded: rolling up hours, and deleting what has had its time."""

from collections.abc import Iterator
from dataclasses import dataclass

from sqlalchemy import (
    ColumnElement,
    Connection,
    Delete,
    Table,
    bindparam,
    delete,
    exists,
    func,
    or_,
    select,
)

from farend_collector.history.archive import MINUTE, is_archived, minute_of
from farend_collector.history.rollups import (
    HOUR,
    Rollups,
    first_second_from,
    open_minutes,
    roll_hour,
)
from farend_collector.store.bulk import update_rows
from farend_collector.store.database import Prepared, Store
from farend_collector.store.runs import CHANNEL, StoredRun, run_by_id
from farend_collector.store.schema import (
    AnyRow,
    Id,
    archives,
    channels,
    events,
    fingerprints,
    hours,
    minutes,
    pairings,
    points,
    runs,
    seconds,
    source_seconds,
    waiting_seconds,
)
from farend_shared.errors import UsageError
from farend_shared.units import MAX_DELAY_S

_DAY_S = 86_400
_REACH_S = MAX_DELAY_S + 60
"""How far back a point that starts now could ask for a live input's features."""
_MOST_SECONDS = 6 * HOUR
_MOST_HOURS = 12
"""The work in one transaction, so that ingest never waits long. The next pass does more."""
_CHANNELS_AT_ONCE = 10

_CHANNEL, _RUN, _PAIRING = (bindparam(name, type_=Id) for name in ("channel", "run", "pairing"))
_FEATURES = fingerprints, source_seconds
_OWNERS = source_seconds.c.run_id, fingerprints.c.run_id, waiting_seconds.c.input_run_id
_HOLDERS = Prepared(
    select(runs).where(
        runs.c.channel_id == _CHANNEL, or_(*(exists().where(one == runs.c.id) for one in _OWNERS))
    )
)
_DROP_WAITING = Prepared(
    delete(waiting_seconds).where(
        waiting_seconds.c.input_run_id == _RUN, waiting_seconds.c.stored_ms < bindparam("before_ms")
    )
)


def _drop_old(table: Table) -> Delete:
    """Of a live run: the rows before its first newer one, which saves reading all the others."""
    other = table.alias()
    is_newer = other.c.run_id == _RUN, other.c.stored_ms >= bindparam("before_ms")
    newer = select(other.c.t_s).where(*is_newer).order_by(other.c.t_s).limit(1).scalar_subquery()
    return delete(table).where(table.c.run_id == _RUN, table.c.t_s < func.coalesce(newer, 2**31))


def _is_still_needed(table: Table) -> ColumnElement[bool]:
    """Whether some point that may yet send this second is without it."""
    is_unfinished = exists().where(
        runs.c.channel_id == points.c.channel_id, runs.c.point == points.c.name, ~runs.c.ended
    )
    has_row = exists().where(seconds.c.pairing_id == pairings.c.id, seconds.c.t_s == table.c.t_s)
    has_it = (
        one.correlate(pairings, table) for one in (has_row, is_archived(pairings.c.id, table.c.t_s))
    )
    its_own = pairings.c.input_run_id == _RUN, points.c.id == pairings.c.point_id
    return exists().where(*its_own, is_unfinished, ~or_(*has_it))


def _is_due(kept_from: ColumnElement[int], before_ms: str) -> ColumnElement[bool]:
    is_old = runs.c.origin_ms + 1000 * kept_from < bindparam(before_ms)
    return is_old & (kept_from <= pairings.c.last_t_s)


_DROP_EXPIRED = [Prepared(_drop_old(table)) for table in _FEATURES]
_DROP_SCORED = [Prepared(_drop_old(table).where(~_is_still_needed(table))) for table in _FEATURES]
_DUE_HOURS = Prepared(
    select(hours.c.pairing_id, hours.c.t_s)
    .select_from(hours.join(pairings).join(points))
    .where(points.c.channel_id == _CHANNEL, hours.c.digest.is_(None))
    .where(hours.c.t_s + HOUR <= pairings.c.last_t_s)
    .limit(_MOST_HOURS)
)
_OLD_PAIRINGS = Prepared(
    select(pairings)
    .join(runs)
    .where(runs.c.channel_id == _CHANNEL)
    .where(
        _is_due(pairings.c.seconds_from, "seconds_ms")
        | _is_due(pairings.c.minutes_from, "minutes_ms")
    )
)
_DROP_SECONDS, _DROP_MINUTES = (
    [
        Prepared(
            delete(table).where(table.c.pairing_id == _PAIRING, table.c.t_s < bindparam("first"))
        )
        for table in tables
    ]
    for tables in ((seconds, archives), (minutes, hours))
)
_DROP_EVENTS = Prepared(
    delete(events).where(events.c.pairing_id == _PAIRING, events.c.end_ms < bindparam("first_ms"))
)
# Old runs that are no probe's current one and that no kept history refers to.
_DROP_RUNS = Prepared(
    delete(runs).where(
        runs.c.channel_id == _CHANNEL,
        runs.c.heard_ms < bindparam("before_ms"),
        runs.c.id != _RUN,
        ~exists().where(points.c.channel_id == _CHANNEL, points.c.run_id == runs.c.id),
        ~exists().where(
            pairings.c.input_run_id == runs.c.id, pairings.c.minutes_from <= pairings.c.last_t_s
        ),
        ~exists().where(
            pairings.c.point_id.in_(select(points.c.id).where(points.c.channel_id == _CHANNEL)),
            pairings.c.output_run_id == runs.c.id,
        ),
    )
)


@dataclass(frozen=True)
class Retention:
    features_s: float = _DAY_S
    """For features that some point may still need."""
    seconds_s: float = 7 * _DAY_S
    minutes_s: float = 90 * _DAY_S
    """For roll-ups and events."""

    def __post_init__(self) -> None:
        if min(self.features_s, self.seconds_s) < MINUTE or self.minutes_s > 36_500 * _DAY_S:
            raise UsageError("data can be kept for any time from 1min to 36500d")
        if self.minutes_s < self.seconds_s:
            raise UsageError("--keep-minutes must be at least as long as --keep-seconds")


def apply_retention(store: Store, retention: Retention, now_ms: int) -> Iterator[str]:
    """One pass. After each transaction it yields the name of the last channel that is done."""
    with store.reading() as connection:
        names = sorted(connection.scalars(select(channels.c.name)))
    rollups = Rollups(store)
    for first in range(0, len(names), _CHANNELS_AT_ONCE):
        some = names[first : first + _CHANNELS_AT_ONCE]
        with store.writing() as connection:
            for channel in filter(None, CHANNEL.firsts(connection, [(name,) for name in some])):
                _Pass(connection, channel, rollups, retention, now_ms).run()
        yield some[-1]


@dataclass(frozen=True)
class _Pass:
    connection: Connection
    channel: AnyRow
    rollups: Rollups
    retention: Retention
    now_ms: int

    def run(self) -> None:
        connection, own = self.connection, {"channel": self.channel.id}
        seconds_ms, minutes_ms = map(
            self._ago_ms, (self.retention.seconds_s, self.retention.minutes_s)
        )
        for row in _HOLDERS.run(connection, **own):
            self._drop_features(StoredRun.of(row))
        for pairing_id, hour in _DUE_HOURS.run(connection, **own):
            roll_hour(connection, pairing_id, hour)
        for pairing in _OLD_PAIRINGS.run(
            connection, **own, seconds_ms=seconds_ms, minutes_ms=minutes_ms
        ):
            self._expire(pairing)
        _DROP_RUNS.run(connection, **own, run=self.channel.run_id or 0, before_ms=minutes_ms)

    def _ago_ms(self, age_s: float) -> int:
        return self.now_ms - round(1000 * age_s)

    def _drop_features(self, run: StoredRun) -> None:
        expired_ms = self._ago_ms(self.retention.features_s)
        _DROP_WAITING.run(self.connection, run=run.id, before_ms=expired_ms)
        if run.description.live:
            reach_ms = max(expired_ms, self._ago_ms(_REACH_S))
            for statements, before_ms in ((_DROP_EXPIRED, expired_ms), (_DROP_SCORED, reach_ms)):
                for statement in statements:
                    statement.run(self.connection, run=run.id, before_ms=before_ms)
        elif run.heard_ms < expired_ms:
            # A file's features go all at once, since a new point starts from its first second.
            for table in _FEATURES:
                self.connection.execute(delete(table).where(table.c.run_id == run.id))

    def _expire(self, pairing: AnyRow) -> None:
        run = run_by_id(self.connection, pairing.input_run_id)
        last_minute = minute_of(pairing.last_t_s)

        def first_kept(age_s: float, kept_from: int) -> int:
            first = first_second_from(self.connection, pairing.id, run, self._ago_ms(age_s))
            most = max(kept_from, pairing.first_t_s) + _MOST_SECONDS
            return max(kept_from, minute_of(min(first, last_minute + MINUTE, most)))

        seconds_from = first_kept(self.retention.seconds_s, pairing.seconds_from)
        minutes_from = min(seconds_from, first_kept(self.retention.minutes_s, pairing.minutes_from))
        for minute in open_minutes(pairing):
            if minute < seconds_from:
                self.rollups.roll_minute(self.connection, pairing.id, minute)
        for statements, first in ((_DROP_SECONDS, seconds_from), (_DROP_MINUTES, minutes_from)):
            for statement in statements:
                statement.run(self.connection, pairing=pairing.id, first=first)
        _DROP_EVENTS.run(self.connection, pairing=pairing.id, first_ms=1000 * minutes_from)
        bounds = {"id": pairing.id, "seconds_from": seconds_from, "minutes_from": minutes_from}
        update_rows(self.connection, pairings, [bounds])
