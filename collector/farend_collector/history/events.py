"""Events: the faults of neighbouring seconds, joined in whatever order they arrive."""

from sqlalchemy import Connection, bindparam, delete, insert, select

from farend_collector.results import Event
from farend_collector.store.records import Incident, utc
from farend_collector.store.schema import AnyRow, events

JOINING_GAP_MS = 100
"""Faults this close are one event: a slice's first frame may come a frame after its start."""
MAX_EVENTS = 10_000
"""In one answer; the newest are kept."""

_TAKE_NEIGHBOURS = (
    delete(events)
    .where(
        events.c.pairing_id == bindparam("pairing"),
        events.c.kind == bindparam("same_kind"),
        events.c.end_ms >= bindparam("after_ms"),
        events.c.start_ms <= bindparam("before_ms"),
    )
    .returning(events.c.start_ms, events.c.end_ms, events.c.utc_ms, events.c.frames)
)
_ADD = insert(events)


def add_incident(
    connection: Connection, pairing_id: int, index: int, utc_ms: int, incident: Incident
) -> None:
    start_ms = 1000 * index + incident.start_ms
    end_ms = 1000 * index + max(incident.start_ms, incident.end_ms)
    keys = {"after_ms": start_ms - JOINING_GAP_MS, "before_ms": end_ms + JOINING_GAP_MS}
    neighbours = connection.execute(
        _TAKE_NEIGHBOURS, {"pairing": pairing_id, "same_kind": incident.kind, **keys}
    )
    this = (start_ms, end_ms, utc_ms + incident.start_ms, incident.frames)
    starts, ends, times, frames = zip(this, *neighbours, strict=True)
    joined = {"start_ms": min(starts), "end_ms": max(ends), "utc_ms": min(times)}
    connection.execute(
        _ADD, {"pairing_id": pairing_id, "kind": incident.kind, "frames": sum(frames), **joined}
    )


def events_between(
    connection: Connection, pairing_id: int, start: int, end: int, most: int
) -> list[AnyRow]:
    """The last `most` events that touch the slices from `start` up to `end`, oldest first."""
    touching = select(events).where(
        events.c.pairing_id == pairing_id,
        events.c.end_ms >= 1000 * start,
        (events.c.end_ms > 1000 * start) | (events.c.start_ms == events.c.end_ms),
        events.c.start_ms < 1000 * end,
    )
    rows = connection.execute(touching.order_by(events.c.end_ms.desc()).limit(most))
    return sorted(rows, key=lambda row: (row.start_ms, row.kind))


def as_event(row: AnyRow, *, dated: bool = True) -> Event:
    return Event(
        kind=row.kind,
        start_s=row.start_ms / 1000,
        end_s=row.end_ms / 1000,
        frames=row.frames,
        utc=utc(row.utc_ms) if dated else None,
    )
