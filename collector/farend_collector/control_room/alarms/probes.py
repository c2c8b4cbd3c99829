"""The little that alarms need to know about each probe, read cheaply enough to poll."""

from functools import lru_cache
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, null, select

from farend_collector.store.records import Second, read_run
from farend_collector.store.schema import channels, pairings, points, runs, seconds
from farend_shared.ladder import RUNGS, interval_s
from farend_shared.messages import State, Status
from farend_shared.wire import decode

MAX_SECONDS_AT_ONCE = 300
_OPENING_MS = 10_000
"""A probe that has just begun may wait this long for its first picture without blame."""


class Place(NamedTuple):
    channel: str
    point: str
    """Empty for the input probe."""


class Probe(NamedTuple):
    """The newest run at one place."""

    place: Place
    state: State
    live: bool
    ended: bool
    heard_ms: int
    interval_ms: int
    """The time between its requests."""
    pairing_id: int | None
    last_scored_slice: int | None


class ScoredSecond(NamedTuple):
    slice: int
    shown_ms: int
    stored_ms: int
    complete_ms: int
    """When both ends had seen it, whichever was later."""
    detail: Second


_RUN = (channels.c.name, runs.c.point, runs.c.ended, runs.c.heard_ms)
_MESSAGES = (runs.c.description, runs.c.status)
_INPUTS = select(*_RUN, *_MESSAGES, null(), null()).join_from(
    channels, runs, runs.c.id == channels.c.run_id
)
_OUTPUTS = (
    select(*_RUN, *_MESSAGES, pairings.c.id, pairings.c.last_scored_slice)
    .join_from(points, channels, channels.c.id == points.c.channel_id)
    .join(runs, runs.c.id == points.c.run_id)
    .outerjoin(pairings, pairings.c.id == points.c.pairing_id)
)
_SCORED_AFTER = (
    select(*seconds.c["slice", "shown_ms", "stored_ms", "utc_ms", "detail"])
    .where(seconds.c.pairing_id == bindparam("pairing"), seconds.c.slice > bindparam("after"))
    .where(seconds.c.score.is_not(None))
    .order_by(seconds.c.slice)
    .limit(MAX_SECONDS_AT_ONCE)
)


def read_probes(connection: Connection) -> list[Probe]:
    rows = [*connection.execute(_INPUTS), *connection.execute(_OUTPUTS)]
    probes = []
    for channel, point, ended, heard_ms, description, status, pairing_id, last_scored in rows:
        state, live, interval_ms = _read_messages(description, status)
        place = Place(channel, point)
        probes.append(
            Probe(place, state, live, ended, heard_ms, interval_ms, pairing_id, last_scored)
        )
    return probes


def scored_after(connection: Connection, pairing_id: int, after_slice: int) -> list[ScoredSecond]:
    rows = connection.execute(_SCORED_AFTER, {"pairing": pairing_id, "after": after_slice})
    return [
        ScoredSecond(index, shown_ms, stored_ms, max(shown_ms, utc_ms), Second.unpack(detail))
        for index, shown_ms, stored_ms, utc_ms, detail in rows
    ]


@lru_cache(maxsize=2**14)
def _read_messages(description: bytes, status: bytes) -> tuple[State, bool, int]:
    run, now = read_run(description), decode(Status, status)
    in_use_bps = RUNGS[: now.layers][-1].budget_bps if now.layers else run.budget_bps
    is_opening = run.format is None and now.clock_ms < _OPENING_MS
    return (
        State.SEARCHING if is_opening else now.state,
        run.live,
        round(1000 * interval_s(in_use_bps)),
    )
