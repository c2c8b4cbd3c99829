"""Channels, points, runs and pairings: who a batch is from, and which run is current."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import permutations
from typing import Self

from sqlalchemy import Connection, bindparam, func, insert, select, update

from farend_collector.store.database import Prepared, Store
from farend_collector.store.records import pack_message, read_run, read_status
from farend_collector.store.schema import AnyRow, channels, pairings, points, runs
from farend_shared.errors import ProtocolError
from farend_shared.profiles import PROFILES, interval_s
from farend_shared.protocol import Batch, Run, Status

MAX_POINTS = 64
"""For each channel."""
_HANDOVER_MS = 5000
"""For so long a probe that is being replaced may run beside its successor."""
_LONGEST_PATIENCE_MS = 60_000
"""More than any run's `patience_ms`."""

# Holding the channel's row is all the coordination that several collectors need.
_LOCK_CHANNEL = Prepared(
    select(channels).where(channels.c.name == bindparam("name")).with_for_update()
)
_RUN_BY_ID = Prepared(select(runs).where(runs.c.id == bindparam("id")))
_RUN_BY_NUMBER = Prepared(
    select(runs).where(
        runs.c.channel_id == bindparam("channel_id"),
        runs.c.point == bindparam("point"),
        runs.c.number == bindparam("number"),
    )
)
_UPDATE_RUN = Prepared(update(runs).where(runs.c.id == bindparam("key")))
_POINT = Prepared(
    select(points).where(
        points.c.channel_id == bindparam("channel_id"), points.c.name == bindparam("name")
    )
)

_PAIRING = Prepared(
    select(pairings).where(
        pairings.c.point_id == bindparam("point_id"),
        pairings.c.input_run_id == bindparam("input_run_id"),
    )
)

_other = runs.alias()
_HEARD_BESIDE_ANOTHER = select(runs).where(
    ~runs.c.ended,
    runs.c.heard_ms > bindparam("since_ms"),
    select(_other.c.id)
    .where(_other.c.channel_id == runs.c.channel_id, _other.c.point == runs.c.point)
    .where(_other.c.id != runs.c.id, ~_other.c.ended, _other.c.heard_ms > bindparam("since_ms"))
    .exists(),
)


@dataclass
class StoredRun:
    """A row of `runs`, decoded."""

    id: int
    channel_id: int
    point: str
    number: int
    begun_ms: int
    origin_ms: int
    heard_ms: int
    ended: bool
    length_s: int
    description: Run
    status: Status
    after_point: str | None = None

    @classmethod
    def of(cls, row: AnyRow) -> Self:
        decoded = {"description": read_run(row.description), "status": read_status(row.status)}
        return cls(**row._asdict() | decoded | {"ended": bool(row.ended)})

    @property
    def patience_ms(self) -> int:
        """How long the probe may go unheard: four requests, and at least 15 s."""
        profile = PROFILES[min(self.status.layers, len(PROFILES)) - 1]
        pause_s = interval_s(min(self.description.budget_bps, profile.budget_bps))
        return round(1000 * max(15.0, 4 * pause_s))

    def is_unheard(self, now_ms: int) -> bool:
        return now_ms - self.heard_ms > self.patience_ms

    @property
    def alive_ms(self) -> int:
        """When its last status was made. A spool may deliver that long after the run has died."""
        return self.begun_ms + self.status.clock_ms


def duplicated_runs(connection: Connection, now_ms: int) -> set[int]:
    """The ids of the live runs that are going on beside another of the same name."""
    by_name = defaultdict(list)
    for row in connection.execute(
        _HEARD_BESIDE_ANOTHER, {"since_ms": now_ms - _LONGEST_PATIENCE_MS}
    ):
        run = StoredRun.of(row)
        if run.description.live and abs(now_ms - run.alive_ms) <= run.patience_ms:
            by_name[run.channel_id, run.point].append(run)
    return {
        one.id
        for named in by_name.values()
        for one, other in permutations(named, 2)
        if min(one.alive_ms, other.alive_ms) - max(one.begun_ms, other.begun_ms) > _HANDOVER_MS
    }


def run_by_id(connection: Connection, run_id: int) -> StoredRun:
    return StoredRun.of(_RUN_BY_ID.first(connection, id=run_id))


def find_run(connection: Connection, channel_id: int, point: str, number: int) -> StoredRun | None:
    row = _RUN_BY_NUMBER.first(connection, channel_id=channel_id, point=point, number=number)
    return StoredRun.of(row) if row else None


def lock_channel(connection: Connection, name: str) -> AnyRow | None:
    return _LOCK_CHANNEL.first(connection, name=name)


def add_channel(store: Store, connection: Connection, name: str, max_channels: int) -> AnyRow:
    if connection.execute(select(func.count()).select_from(channels)).scalar_one() >= max_channels:
        raise ProtocolError(f"the collector already has its limit of {max_channels} channels")
    connection.execute(store.insert(channels).values(name=name).on_conflict_do_nothing())
    return lock_channel(connection, name)


def point_of(connection: Connection, channel_id: int, name: str) -> AnyRow:
    """The point's row, made if it is new."""
    keys = {"channel_id": channel_id, "name": name}
    if point := _POINT.first(connection, **keys):
        return point
    count = select(func.count()).where(points.c.channel_id == channel_id)
    if connection.execute(count).scalar_one() >= MAX_POINTS:
        raise ProtocolError(f"the channel already has its limit of {MAX_POINTS} points")
    connection.execute(insert(points), keys)
    return _POINT.first(connection, **keys)


def add_run(
    connection: Connection, channel: AnyRow, batch: Batch, description: Run, now_ms: int
) -> StoredRun:
    begun_ms = origin_ms = batch.status.epoch_ms or now_ms - batch.status.clock_ms
    if batch.point is None and not description.live and channel.run_id:
        # A file is read faster than it plays, so its seconds could overlap the last run's.
        previous = run_by_id(connection, channel.run_id)
        origin_ms = max(begun_ms, previous.origin_ms + 1000 * min(previous.length_s, 86_400))
    keys = {"channel_id": channel.id, "point": batch.point or "", "number": batch.run_id}
    new = insert(runs).values(
        **keys,
        begun_ms=begun_ms,
        origin_ms=origin_ms,
        heard_ms=now_ms,
        ended=False,
        length_s=0,
        description=pack_message(description),
        status=pack_message(batch.status),
        after_point=description.after if batch.point else None,
    )
    connection.execute(new)
    return StoredRun.of(_RUN_BY_NUMBER.first(connection, **keys))


def hear(connection: Connection, run: StoredRun, batch: Batch, now_ms: int) -> None:
    """Bring the run up to date. A batch that was overtaken changes only when it was heard."""
    is_latest = (batch.status.ended, batch.status.clock_ms) >= (run.ended, run.status.clock_ms)
    changes: dict[str, object] = {"key": run.id}
    if batch.run and _replaces(batch.run, run, is_latest):
        run.description = batch.run
        run.after_point = batch.run.after if run.point else None
        changes |= {"description": pack_message(batch.run), "after_point": run.after_point}
    if is_latest:
        run.status, run.ended = batch.status, batch.status.ended
        run.begun_ms = batch.status.epoch_ms or run.begun_ms
    indexes = [item.index for items in (batch.fingerprints, batch.source_seconds) for item in items]
    run.length_s = max(run.length_s, max(indexes, default=-1) + 1)
    run.heard_ms = now_ms
    changes |= {"begun_ms": run.begun_ms, "heard_ms": now_ms, "ended": run.ended}
    changes |= {"length_s": run.length_s, "status": pack_message(run.status)}
    _UPDATE_RUN.run(connection, **changes)


def _replaces(new: Run, run: StoredRun, is_latest: bool) -> bool:
    old = run.description
    if old.format is None or new.format is None:
        return new.format is not None or (old.format is None and is_latest)
    if not run.point and _frame_of(new) != _frame_of(old):
        raise ProtocolError("an input's format, region and layouts cannot change within a run")
    return is_latest


def _frame_of(run: Run) -> tuple[object, ...]:
    return run.format, run.region, run.layouts


def make_current(connection: Connection, owner: AnyRow, run: StoredRun) -> None:
    """Make the run its channel's or point's current one, if it was begun last.

    When a spooled run first turns up, its beginning can only be guessed. So a live run that goes
    on also takes over from one that has stopped, and sooner if it is known to have outlived it.
    """
    if owner.run_id == run.id:
        return
    if owner.run_id is not None:
        current = run_by_id(connection, owner.run_id)
        is_outlived = min(run.alive_ms, run.heard_ms) - current.heard_ms > current.patience_ms / 2
        has_stopped = current.ended or current.is_unheard(run.heard_ms) or is_outlived
        goes_on = run.description.live and not run.ended
        if (run.begun_ms, run.id) < (current.begun_ms, current.id) and not (
            goes_on and has_stopped
        ):
            return
    table = points if run.point else channels
    connection.execute(update(table).where(table.c.id == owner.id).values(run_id=run.id))


def find_pairing(connection: Connection, point_id: int, input_run_id: int) -> AnyRow | None:
    return _PAIRING.first(connection, point_id=point_id, input_run_id=input_run_id)


def pair(connection: Connection, point: AnyRow, input_run_id: int, output_run_id: int) -> AnyRow:
    """The pairing, made if it is new. It names this output run if that is later, or current."""
    pairing = find_pairing(connection, point.id, input_run_id)
    if pairing is None:
        new = insert(pairings).values(
            point_id=point.id,
            input_run_id=input_run_id,
            output_run_id=output_run_id,
            seconds_from=0,
            minutes_from=0,
        )
        connection.execute(new)
    elif pairing.output_run_id < output_run_id or (
        pairing.output_run_id != output_run_id == point.run_id
    ):
        change = update(pairings).where(pairings.c.id == pairing.id)
        connection.execute(change.values(output_run_id=output_run_id))
    else:
        return pairing
    return find_pairing(connection, point.id, input_run_id)


def show_if_current(connection: Connection, point: AnyRow, pairing: AnyRow) -> None:
    """Make it the point's present if its input run is the channel's, even though an older one."""
    if point.pairing_id != pairing.id:
        current = select(channels.c.run_id).where(channels.c.id == point.channel_id)
        if connection.scalar(current) == pairing.input_run_id:
            connection.execute(update(points).filter_by(id=point.id).values(pairing_id=pairing.id))
