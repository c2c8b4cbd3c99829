"""Channels, points, runs and pairings, as they are stored."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import permutations
from typing import Self

from sqlalchemy import Connection, bindparam, func, insert, select, update

from farend_collector.store.bulk import Lookup
from farend_collector.store.records import pack_message, read_run, unpack_message
from farend_collector.store.schema import AnyRow, channels, pairings, points, runs
from farend_shared.errors import ProtocolError
from farend_shared.profiles import PROFILES, interval_s
from farend_shared.protocol import Run, Status

MAX_POINTS = 64
"""For each channel."""
RUNS_CACHED = 4096
"""For what is worked out from a run's description: twice the most channels of a collector."""
_HANDOVER_MS = 5000
"""For so long a probe that is being replaced may run beside its successor."""
_LONGEST_PATIENCE_MS = 60_000
"""More than any run's `patience_ms`."""

CHANNEL = Lookup(
    select(channels).where(channels.c.name == bindparam("name")).with_for_update(), "name"
)
"""It locks the row."""
RUN_BY_ID = Lookup.by(runs, "id")
RUN_BY_NUMBER = Lookup.by(runs, "channel_id", "point", "number")
POINT = Lookup.by(points, "channel_id", "name")
PAIRING = Lookup.by(pairings, "point_id", "input_run_id")

_other = runs.alias()
_HEARD_BESIDE_ANOTHER = select(runs).where(
    ~runs.c.ended,
    runs.c.heard_ms > bindparam("since_ms"),
    select(_other.c.id)
    .where(_other.c.channel_id == runs.c.channel_id, _other.c.point == runs.c.point)
    .where(_other.c.id != runs.c.id, ~_other.c.ended, _other.c.heard_ms > bindparam("since_ms"))
    .exists(),
)


_statuses: dict[int, tuple[bytes, Status]] = {}
"""Each run's last, by its id. It only saves decoding: the stored bytes are always compared."""


def pack_status(run_id: int, status: Status) -> bytes:
    return _remember(run_id, pack_message(status), status)[0]


def status_of(run_id: int, packed: bytes) -> Status:
    known = _statuses.get(run_id)
    return (known if known and known[0] == packed else _remember(run_id, packed))[1]


def _remember(run_id: int, packed: bytes, status: Status | None = None) -> tuple[bytes, Status]:
    if len(_statuses) >= 2 * RUNS_CACHED:
        _statuses.clear()
    _statuses[run_id] = known = packed, status or unpack_message(Status, packed)
    return known


@dataclass(slots=True)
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
        """From all of the table's columns, in its order."""
        *first, ended, length_s, description, status, after_point = row
        rest = (
            bool(ended),
            length_s,
            read_run(description),
            status_of(first[0], status),
            after_point,
        )
        return cls(*first, *rest)  # type: ignore[call-arg]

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

    def is_followed_by(self, status: Status) -> bool:
        """Whether a batch with this status is the run's latest, and has not been overtaken."""
        return (status.ended, status.clock_ms) >= (self.ended, self.status.clock_ms)

    def described_after(self, new: Run | None, status: Status) -> Run:
        """Its description once a batch has been heard."""
        old = self.description
        if new is None:
            return old
        if (old.format is None) != (new.format is None):
            return old if new.format is None else new
        if not self.point and old.format and _frame_of(new) != _frame_of(old):
            raise ProtocolError("an input's format, region and layouts cannot change within a run")
        return new if self.is_followed_by(status) else old

    def takes_over_from(self, current: "StoredRun") -> bool:
        """Whether it was begun later.

        When a spooled run first turns up, its beginning can only be guessed. So a live run that
        goes on also takes over from one that has stopped, and sooner if it has outlived it.
        """
        is_outlived = min(self.alive_ms, self.heard_ms) - current.heard_ms > current.patience_ms / 2
        has_stopped = current.ended or current.is_unheard(self.heard_ms) or is_outlived
        goes_on = self.description.live and not self.ended
        is_later = (self.begun_ms, self.id) >= (current.begun_ms, current.id)
        return is_later or (goes_on and has_stopped)


def _frame_of(run: Run) -> tuple[object, ...]:
    return run.format, run.region, run.layouts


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
    return StoredRun.of(RUN_BY_ID.first(connection, run_id))


def lock_channel(connection: Connection, name: str) -> AnyRow | None:
    return CHANNEL.first(connection, name)


def point_of(connection: Connection, channel_id: int, name: str) -> AnyRow:
    """The point's row, made if it is new."""
    if point := POINT.first(connection, channel_id, name):
        return point
    count = select(func.count()).where(points.c.channel_id == channel_id)
    if connection.execute(count).scalar_one() >= MAX_POINTS:
        raise ProtocolError(f"the channel already has its limit of {MAX_POINTS} points")
    connection.execute(insert(points), {"channel_id": channel_id, "name": name})
    return POINT.first(connection, channel_id, name)


def find_pairing(connection: Connection, point_id: int, input_run_id: int) -> AnyRow | None:
    return PAIRING.first(connection, point_id, input_run_id)


def pair(
    connection: Connection,
    point: AnyRow,
    input_run_id: int,
    output_run_id: int,
    known: AnyRow | None = None,
) -> AnyRow:
    """The pairing, made if it is new. It names this output run if that is later, or current."""
    pairing = known or find_pairing(connection, point.id, input_run_id)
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
