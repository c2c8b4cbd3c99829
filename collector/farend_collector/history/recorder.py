"""Writing scored seconds down, each once, with the events and roll-ups that follow from them."""

from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, delete, select, update

from farend_collector.history.archive import chart_row, chosen_seconds, drop_rows, minute_of
from farend_collector.history.digest import UNPAIRED
from farend_collector.history.events import PlacedPart, add_event_parts, withdraw_event_part
from farend_collector.history.rollups import Rollups, first_open_minute, open_minutes
from farend_collector.scoring.registry import COUNTS
from farend_collector.scoring.second import Second
from farend_collector.store.bulk import Lookup, insert_rows, update_rows
from farend_collector.store.database import Prepared, Store
from farend_collector.store.records import pack_figures, unpack_figures
from farend_collector.store.schema import AnyRow, minutes, pairings, points, seconds
from farend_shared.protocol import State

_BUFFERED_S = 2.0
"""Chosen: lateness that a player's buffer hides, and that a probe's own timing can be out by."""
_THAT = (
    seconds.c.pairing_id == bindparam("pairing_id"),
    seconds.c.t_s == bindparam("index"),
)
_KNOWN = Lookup(select(seconds.c.detail).where(*_THAT), "pairing_id", "index")
_FORGET = Prepared(delete(seconds).where(*_THAT))


class Scored(NamedTuple):
    t_s: int
    utc_ms: int
    shown_ms: int
    second: Second


class Recorder:
    def __init__(self, store: Store) -> None:
        self._rollups = Rollups(store)

    def record(
        self, connection: Connection, pairing: AnyRow, scored: list[Scored], now_ms: int
    ) -> None:
        self.record_all(connection, [(pairing, scored)], now_ms)

    def record_all(
        self, connection: Connection, records: Sequence[tuple[AnyRow, list[Scored]]], now_ms: int
    ) -> None:
        """Store what is new, for pairings that all differ."""
        again = [
            (pairing.id, item.t_s)
            for pairing, scored in records
            for item in scored
            if pairing.last_t_s is not None and item.t_s <= pairing.last_t_s
        ]
        stored: dict[int, dict[int, Second]] = {pairing.id: {} for pairing, _ in records}
        for (key, index), row in zip(again, _KNOWN.firsts(connection, again), strict=True):
            if row:
                stored[key][index] = Second.unpack(row.detail)
        rows, bounds, changed, parts = [], [], [], []
        for pairing, scored in records:
            known = stored[pairing.id] | _archived(connection, pairing, scored, stored[pairing.id])
            if fresh := _improvements(connection, pairing, scored, known):
                parts += _make_way(connection, pairing.id, fresh, known)
                rows += [_row(pairing, item, now_ms) for item in fresh.values()]
                bounds.append(_bounds(pairing, fresh) | {"counts": _counts(pairing, fresh, known)})
                changed.append((pairing, fresh))
        add_event_parts(connection, parts)
        insert_rows(connection, seconds, rows)
        update_rows(connection, pairings, bounds)
        for pairing, fresh in changed:
            self._advance(connection, pairing, fresh)

    def _advance(self, connection: Connection, pairing: AnyRow, fresh: dict[int, Scored]) -> None:
        """Roll up the minutes that are due, and keep the point on its newest pairing."""
        is_first, last = pairing.last_t_s is None, pairing.last_t_s or 0
        touched = {*map(minute_of, fresh), *(() if is_first else open_minutes(pairing))}
        still_open = first_open_minute(pairing.id, max(last, *fresh))
        for minute in sorted(one for one in touched if one < still_open):
            self._rollups.roll_minute(connection, pairing.id, minute)
        if is_first:
            shown = connection.scalar(select(points.c.pairing_id).filter_by(id=pairing.point_id))
            if shown is not None and shown < pairing.id:  # Or each run would leave its rows behind.
                drop_rows(connection, shown, kept_s=0)
            is_older = points.c.pairing_id.is_(None) | (points.c.pairing_id < pairing.id)
            newest = update(points).where(points.c.id == pairing.point_id, is_older)
            connection.execute(newest.values(pairing_id=pairing.id))


def _archived(
    connection: Connection, pairing: AnyRow, scored: list[Scored], in_rows: dict[int, Second]
) -> dict[int, Second]:
    """What is known of those seconds that may no longer have a row."""
    rows_from = minute_of(pairing.last_t_s or 0)
    old = {item.t_s for item in scored if item.t_s < rows_from} - in_rows.keys()
    return (
        {one.t_s: one.second for one in chosen_seconds(connection, pairing.id, old)} if old else {}
    )


def _improvements(
    connection: Connection, pairing: AnyRow, scored: list[Scored], stored: dict[int, Second]
) -> dict[int, Scored]:
    """A second is replaced only by a better account of it."""
    fresh: dict[int, Scored] = {}
    for item in scored:
        known = fresh[item.t_s].second if item.t_s in fresh else stored.get(item.t_s)
        improves = known is None or _standing(item.second) > _standing(known)
        if known and known.state is State.NO_SIGNAL and improves:
            improves = not _came_late(connection, pairing.id, item)
        if improves and item.t_s >= pairing.seconds_from:
            fresh[item.t_s] = item
    return fresh


def _make_way(
    connection: Connection, pairing_id: int, fresh: dict[int, Scored], stored: dict[int, Second]
) -> list[PlacedPart]:
    """Remove the seconds that these replace, and return the parts of events yet to be added."""
    parts: list[PlacedPart] = []
    for index, item in fresh.items():
        known = stored[index].faults if index in stored else ()
        if index in stored:
            _FORGET.run(connection, pairing_id=pairing_id, index=index)
        for part in set(known).difference(item.second.faults):
            add_event_parts(connection, parts)
            parts.clear()
            withdraw_event_part(connection, pairing_id, index, part)
        new = (part for part in item.second.faults if part not in known)
        parts += (PlacedPart(pairing_id, index, item.utc_ms, part) for part in new)
    return parts


def _bounds(pairing: AnyRow, fresh: dict[int, Scored]) -> dict[str, object]:
    ends = [*fresh] if pairing.last_t_s is None else [*fresh, pairing.first_t_s, pairing.last_t_s]
    measured = [index for index, item in fresh.items() if item.second.measurement]
    if pairing.last_scored_t_s is not None:
        measured.append(pairing.last_scored_t_s)
    return {
        "id": pairing.id,
        "first_t_s": min(ends),
        "last_t_s": max(ends),
        "last_scored_t_s": max(measured, default=None),
    }


def _counts(pairing: AnyRow, fresh: dict[int, Scored], stored: dict[int, Second]) -> bytes | None:
    """The pairing's totals with these seconds in. They never fall, as Prometheus expects."""
    totals = unpack_figures(pairing.counts)
    for index, item in fresh.items():
        replaced = stored[index].figures if index in stored else {}
        for name in sorted(COUNTS & item.second.figures.keys()):
            more = item.second.figures[name] - replaced.get(name, 0)
            totals[name] = totals.get(name, 0) + max(more, 0)
    return pack_figures(totals)


def _standing(second: Second) -> tuple[bool, bool, bool]:
    scored = second.measurement is not None
    return scored and second.state not in UNPAIRED, scored, bool(second.faults)


def _came_late(connection: Connection, pairing_id: int, item: Scored) -> bool:
    """Whether a second that was missed at its time has only come after a stall of the chain.

    If the delay has not grown, it was the source that paused, and the viewer lost nothing more.
    """
    for table, until in ((seconds, item.t_s), (minutes, minute_of(item.t_s))):
        earlier = select(table.c.delay_s).where(
            table.c.pairing_id == pairing_id, table.c.t_s < until, table.c.delay_s.is_not(None)
        )
        before_s = connection.scalar(earlier.order_by(table.c.t_s.desc()).limit(1))
        if before_s is not None:
            break
    now_s = item.second.alignment.delay_s if item.second.alignment else None
    return before_s is not None and now_s is not None and bool(now_s > before_s + _BUFFERED_S)


def _row(pairing: AnyRow, item: Scored, now_ms: int) -> dict[str, object]:
    return chart_row(item.second) | {
        "pairing_id": pairing.id,
        "t_s": item.t_s,
        "utc_ms": item.utc_ms,
        "figures": pack_figures(item.second.figures),
        "shown_ms": item.shown_ms,
        "stored_ms": now_ms,
        "detail": item.second.pack(),
    }
