"""Keeping the database bounded: rolling up hours, and deleting what has had its time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, Table, delete, exists, or_, select, update

from farend_collector.history.archive import MINUTE, is_archived, minute_of
from farend_collector.history.rollups import HOUR, Rollups, first_second_from, roll_hour
from farend_collector.store.database import Store
from farend_collector.store.runs import StoredRun, lock_channel, run_by_id
from farend_collector.store.schema import (
    AnyRow,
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
    """One pass, a transaction for each channel, whose name is yielded once it is done."""
    with store.reading() as connection:
        names = connection.scalars(select(channels.c.name)).all()
    rollups = Rollups(store)
    for name in names:
        with store.writing() as connection:
            if channel := lock_channel(connection, name):
                _Pass(connection, channel, rollups, retention, now_ms).run()
        yield name


@dataclass(frozen=True)
class _Pass:
    connection: Connection
    channel: AnyRow
    rollups: Rollups
    retention: Retention
    now_ms: int

    def run(self) -> None:
        owners = (source_seconds.c.run_id, fingerprints.c.run_id, waiting_seconds.c.input_run_id)
        has_features = or_(*(exists().where(owner == runs.c.id) for owner in owners))
        holders = select(runs).where(runs.c.channel_id == self.channel.id, has_features)
        for row in self.connection.execute(holders).all():
            self._drop_features(StoredRun.of(row))
        self._roll_hours()
        for pairing in self._old_pairings():
            self._expire(pairing)
        self._drop_runs()

    def _ago_ms(self, age_s: float) -> int:
        return self.now_ms - round(1000 * age_s)

    def _delete(self, table: Table, *conditions: Any) -> None:
        self.connection.execute(delete(table).where(*conditions))

    def _drop_features(self, run: StoredRun) -> None:
        expired_ms = self._ago_ms(self.retention.features_s)
        waiting = waiting_seconds.c
        self._delete(
            waiting_seconds, waiting.input_run_id == run.id, waiting.stored_ms < expired_ms
        )
        if run.description.live:
            reach_ms = max(expired_ms, self._ago_ms(_REACH_S))
            for table in (fingerprints, source_seconds):
                self._delete(table, *_stored_before(table, run, expired_ms))
                scored = self._scored_everywhere(table, run)
                self._delete(table, *_stored_before(table, run, reach_ms), *scored)
        elif run.heard_ms < expired_ms:
            # A file's features go all at once, since a new point starts from its first second.
            for table in (fingerprints, source_seconds):
                self._delete(table, table.c.run_id == run.id)

    def _scored_everywhere(self, table: Table, run: StoredRun) -> list[Any]:
        """The conditions that no point which may yet send a second is without it."""
        unfinished = exists().where(
            runs.c.channel_id == self.channel.id, runs.c.point == points.c.name, ~runs.c.ended
        )
        query = select(pairings.c.id, pairings.c.last_t_s).join(points)
        conditions = []
        for pairing in self.connection.execute(
            query.where(pairings.c.input_run_id == run.id, unfinished)
        ):
            has_it = exists().where(
                seconds.c.pairing_id == pairing.id, seconds.c.t_s == table.c.t_s
            )
            had_it = is_archived(pairing.id, table.c.t_s)
            conditions += [table.c.t_s <= (pairing.last_t_s or 0), has_it | had_it]
        return conditions

    def _roll_hours(self) -> None:
        due = select(hours.c.pairing_id, hours.c.t_s).select_from(hours.join(pairings).join(points))
        due = due.where(points.c.channel_id == self.channel.id, hours.c.digest.is_(None))
        is_over = hours.c.t_s + HOUR <= pairings.c.last_t_s
        for pairing_id, hour in self.connection.execute(
            due.where(is_over).limit(_MOST_HOURS)
        ).all():
            roll_hour(self.connection, pairing_id, hour)

    def _old_pairings(self) -> list[AnyRow]:
        def is_due(kept_from: Any, age_s: float) -> Any:
            is_old = runs.c.origin_ms + 1000 * kept_from < self._ago_ms(age_s)
            return is_old & (kept_from <= pairings.c.last_t_s)

        query = select(pairings).join(runs).where(runs.c.channel_id == self.channel.id)
        due = is_due(pairings.c.seconds_from, self.retention.seconds_s)
        due |= is_due(pairings.c.minutes_from, self.retention.minutes_s)
        return list(self.connection.execute(query.where(due)))

    def _expire(self, pairing: AnyRow) -> None:
        run = run_by_id(self.connection, pairing.input_run_id)
        last_minute = minute_of(pairing.last_t_s)

        def first_kept(age_s: float, kept_from: int) -> int:
            first = first_second_from(self.connection, pairing.id, run, self._ago_ms(age_s))
            most = max(kept_from, pairing.first_t_s) + _MOST_SECONDS
            return max(kept_from, minute_of(min(first, last_minute + MINUTE, most)))

        seconds_from = first_kept(self.retention.seconds_s, pairing.seconds_from)
        minutes_from = min(seconds_from, first_kept(self.retention.minutes_s, pairing.minutes_from))
        if seconds_from > last_minute:
            self.rollups.roll_minute(self.connection, pairing.id, last_minute)
        for table, first in (
            (seconds, seconds_from),
            (archives, seconds_from),
            (minutes, minutes_from),
            (hours, minutes_from),
        ):
            self._delete(table, table.c.pairing_id == pairing.id, table.c.t_s < first)
        self._delete(
            events, events.c.pairing_id == pairing.id, events.c.end_ms < 1000 * minutes_from
        )
        bounds = update(pairings).where(pairings.c.id == pairing.id)
        self.connection.execute(bounds.values(seconds_from=seconds_from, minutes_from=minutes_from))

    def _drop_runs(self) -> None:
        """Old runs that are no probe's current one and that no kept history refers to."""
        its_points = select(points.c.id).where(points.c.channel_id == self.channel.id)
        kept = pairings.c.minutes_from <= pairings.c.last_t_s
        self._delete(
            runs,
            runs.c.channel_id == self.channel.id,
            runs.c.heard_ms < self._ago_ms(self.retention.minutes_s),
            runs.c.id != (self.channel.run_id or 0),
            ~exists().where(points.c.channel_id == self.channel.id, points.c.run_id == runs.c.id),
            ~exists().where(pairings.c.input_run_id == runs.c.id, kept),
            ~exists().where(
                pairings.c.point_id.in_(its_points), pairings.c.output_run_id == runs.c.id
            ),
        )


def _stored_before(table: Table, run: StoredRun, stored_ms: int) -> list[Any]:
    """Conditions for a live run's old rows. The bound on `t_s` saves reading the newer ones."""
    return [
        table.c.run_id == run.id,
        table.c.t_s <= (stored_ms - run.origin_ms) // 1000 + _REACH_S,
        table.c.stored_ms < stored_ms,
    ]
