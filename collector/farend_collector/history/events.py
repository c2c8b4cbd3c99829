"""Events: the faults of neighbouring seconds, joined in whatever order they arrive."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import zip_longest
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, delete, insert, select

from farend_collector.results import Event
from farend_collector.scoring.second import EventPart
from farend_collector.scoring.transport import cause_of
from farend_collector.store.bulk import Lookup, insert_rows, update_rows
from farend_collector.store.database import Prepared
from farend_collector.store.records import utc
from farend_collector.store.schema import AnyRow, events
from farend_shared.events import EventKind

JOINING_GAP_MS = 100
"""Faults this close are one event: a second's first frame may come a frame after its start."""
_LASTING = {EventKind.COLOUR_FAULT.key, EventKind.LEVEL_FAULT.key, EventKind.ASPECT_FAULT.key}
_LASTING_GAP_MS = 5000
"""These come from a chain's settings, and outlast a dark or grey shot that does not show them."""
MAX_EVENTS = 10_000
"""In one answer; the newest are kept."""

_NEIGHBOURS = Lookup(
    select(events).where(
        events.c.pairing_id == bindparam("pairing_id"),
        events.c.kind == bindparam("kind"),
        events.c.end_ms >= bindparam("after_ms"),
        events.c.start_ms <= bindparam("before_ms"),
    ),
    *("pairing_id", "kind", "after_ms", "before_ms"),
)
_REMOVE = Prepared(delete(events).where(events.c.id == bindparam("id")))
_ADD = Prepared(insert(events).inline())


class PlacedPart(NamedTuple):
    pairing_id: int
    t_s: int
    utc_ms: int
    part: EventPart

    @property
    def span_ms(self) -> tuple[int, int]:
        """In source time."""
        zero_ms, part = 1000 * self.t_s, self.part
        return zero_ms + part.start_ms, zero_ms + max(part.start_ms, part.end_ms)

    @property
    def reach(self) -> tuple[int, str, int, int]:
        """The key of its neighbours."""
        (start_ms, end_ms), kind = self.span_ms, self.part.kind
        gap_ms = _LASTING_GAP_MS if kind in _LASTING else JOINING_GAP_MS
        return self.pairing_id, kind, start_ms - gap_ms, end_ms + gap_ms


def add_event_parts(connection: Connection, parts: Iterable[PlacedPart]) -> None:
    """Those that cannot meet are added together, since a site's fault shows at every point."""
    alike = defaultdict(list)
    for one in parts:
        alike[one.pairing_id, one.part.kind].append(one)
    for turn in zip_longest(*alike.values()):
        some, new, longer = list(filter(None, turn)), [], []
        found = _NEIGHBOURS.each(connection, [one.reach for one in some])
        for one, neighbours in zip(some, found, strict=True):
            joined = _joined(one, neighbours)
            if neighbours:
                longer.append({"id": neighbours[0].id} | joined)
            else:
                new.append({"pairing_id": one.pairing_id, "kind": one.part.kind} | joined)
            for other in neighbours[1:]:
                _REMOVE.run(connection, id=other.id)
        insert_rows(connection, events, new)
        update_rows(connection, events, longer)


def _joined(placed: PlacedPart, neighbours: list[AnyRow]) -> dict[str, object]:
    (start_ms, end_ms), (_, _, utc_ms, part) = placed.span_ms, placed
    utc_ms, frames = utc_ms + part.start_ms, part.frames
    losses = {"lost_packets": part.lost_packets, "lost_before": part.lost_before}
    is_doubtful = part.lost_packets is None
    for other in neighbours:
        is_doubtful |= other.lost_packets is None
        if other.lost_packets is not None:
            if other.start_ms <= start_ms or losses["lost_packets"] is None:
                losses["lost_before"] = other.lost_before
            losses["lost_packets"] = other.lost_packets + (losses["lost_packets"] or 0)
        start_ms, end_ms = min(start_ms, other.start_ms), max(end_ms, other.end_ms)
        utc_ms, frames = min(utc_ms, other.utc_ms), frames + other.frames
    if is_doubtful and not any(losses.values()):
        losses["lost_packets"] = None  # A transport is called clean only if all of it was.
    times = {"start_ms": start_ms, "end_ms": end_ms, "utc_ms": utc_ms}
    return {**times, **losses, "frames": frames}


def withdraw_event_part(
    connection: Connection, pairing_id: int, index: int, part: EventPart
) -> None:
    """Cut out a part that a better account of its second no longer has."""
    start_ms, end_ms = 1000 * index + part.start_ms, 1000 * index + part.end_ms
    alike = {"pairing_id": pairing_id, "kind": part.kind}
    for event in _NEIGHBOURS.each(connection, [(pairing_id, part.kind, start_ms, end_ms)])[0]:
        _REMOVE.run(connection, id=event.id)
        frames = event.frames - part.frames
        lost = event.lost_packets and max(event.lost_packets - (part.lost_packets or 0), 0)
        losses = {"lost_packets": lost, "lost_before": event.lost_before}
        for first_ms, last_ms in ((event.start_ms, start_ms), (end_ms, event.end_ms)):
            if first_ms < last_ms:
                times = {"start_ms": first_ms, "end_ms": last_ms}
                utc_ms = event.utc_ms + first_ms - event.start_ms
                _ADD.run(connection, **alike, **times, **losses, utc_ms=utc_ms, frames=frames)
                frames = 0
                if lost:
                    losses = {"lost_packets": 0, "lost_before": event.lost_before + lost}


def events_between(
    connection: Connection, pairing_id: int, start: int, end: int, most: int
) -> list[AnyRow]:
    """The last `most` events that touch the seconds from `start` up to `end`, oldest first."""
    touching = select(events).where(
        events.c.pairing_id == pairing_id,
        events.c.end_ms >= 1000 * start,
        (events.c.end_ms > 1000 * start) | (events.c.start_ms == events.c.end_ms),
        events.c.start_ms < 1000 * end,
    )
    rows = connection.execute(touching.order_by(events.c.end_ms.desc()).limit(most))
    return sorted(rows, key=lambda row: (row.start_ms, row.kind))


def as_event(row: AnyRow, *, dated: bool = True, origin: str | None = None) -> Event:
    lost = None if row.lost_packets is None else row.lost_before + row.lost_packets
    cause, explanation = cause_of(row.kind, lost)
    return Event(
        kind=row.kind,
        start_s=row.start_ms / 1000,
        end_s=row.end_ms / 1000,
        frames=row.frames,
        utc=utc(row.utc_ms) if dated else None,
        cause=cause,
        lost_packets=lost,
        explanation=explanation,
        inherited_from=origin,
    )
