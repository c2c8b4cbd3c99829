"""Where a stored second is: in a row while it is recent, and then only in its minute's archive.

Rows are quick to write and to join, and an archive is small and quick to read in bulk. A minute's
is made with its roll-up, and has each figure as precisely as it is published. What the first
release stored stays in rows.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from sqlalchemy import (
    ColumnElement,
    Connection,
    Integer,
    bindparam,
    cast,
    delete,
    exists,
    func,
    insert,
    select,
)

from farend_collector.results import Entry
from farend_collector.scoring.comparison import Figures
from farend_collector.scoring.measurement import main_cause
from farend_collector.scoring.registry import COMPARISONS
from farend_collector.scoring.second import Second
from farend_collector.store.columns import (
    Columns,
    as_column,
    flatten,
    pack_columns,
    records_of,
    unpack_columns,
)
from farend_collector.store.database import Prepared
from farend_collector.store.priority import giving_way
from farend_collector.store.records import unpack_figures
from farend_collector.store.schema import AnyRow, archives, pairings, seconds
from farend_shared.units import MAX_DELAY_S

MINUTE = 60
RECENT_S = MAX_DELAY_S + MINUTE
"""Rows stay for so long in source time: two points of a route may be this far apart."""
SCORE_DIGITS = 2
FINE_DIGITS = 4
"""What is published of scores and estimates, and of parameters."""
ESTIMATES = ("vmaf", "vmaf_v1", "vmaf_v1_phone", "psnr_db")
CHART_COLUMNS = ("state", "score", *ESTIMATES, "cause", "delay_frames", "delay_s", "figures")

_CHART_DIGITS = dict.fromkeys(("score", *ESTIMATES), SCORE_DIGITS)
_DETAIL_DIGITS = {
    f"second/measurement/{name}": digits
    for digits, names in (
        (SCORE_DIGITS, ("score", "dmos", "causes", "estimates", "sampling_errors")),
        (FINE_DIGITS, ("parameters", "tiling", "worst_region")),
    )
    for name in names
}
_CHARTED = [one for one in COMPARISONS if one.report_key in Entry.model_fields]
_ARCHIVES_AT_ONCE = 120


def _between(table: Any) -> list[ColumnElement[bool]]:
    within = table.c.t_s >= bindparam("start"), table.c.t_s < bindparam("end")
    return [table.c.pairing_id == bindparam("pairing"), *within]


def _in_order(table: Any, *names: str) -> Prepared:
    return Prepared(select(*table.c["t_s", *names]).where(*_between(table)).order_by(table.c.t_s))


def _next(table: Any, count: int, *names: str) -> Prepared:
    query = select(*table.c["t_s", *names]).where(*_between(table)[:2]).order_by(table.c.t_s)
    return Prepared(query.limit(count))


def is_archived(pairing_id: Any, t_s: ColumnElement[int]) -> ColumnElement[bool]:
    """The condition that an archive holds this second."""
    place = t_s % MINUTE
    has_bit = archives.c.held.bitwise_rshift(cast(place, Integer)).bitwise_and(1) == 1
    return exists().where(
        archives.c.pairing_id == pairing_id, archives.c.t_s == t_s - place, has_bit
    )


def _of_pairing(column: ColumnElement[Any], key: ColumnElement[Any]) -> ColumnElement[Any]:
    return select(column).where(key == bindparam("pairing")).scalar_subquery()


_ROWS = _in_order(seconds, "utc_ms", "shown_ms", "stored_ms", "detail")
_CHART_ROWS = _in_order(seconds, "utc_ms", *CHART_COLUMNS)
_DETAILS = _in_order(archives, "held", "detail")
_CHARTS = _in_order(archives, "held", "chart")
_NEXT_ROWS = _next(seconds, 2 * MINUTE + 1, "utc_ms")
_NEXT_CHARTS = _next(archives, 3, "held", "chart")
_FORGET = Prepared(delete(archives).where(*_between(archives)))
_ADD = Prepared(insert(archives))
_DROP_ROWS = Prepared(
    delete(seconds).where(
        seconds.c.pairing_id == bindparam("pairing"),
        seconds.c.t_s >= _of_pairing(func.min(archives.c.t_s), archives.c.pairing_id),
        seconds.c.t_s < _of_pairing(pairings.c.last_t_s - bindparam("kept_s"), pairings.c.id),
        # A point that has ended goes on showing this one.
        seconds.c.t_s != _of_pairing(func.coalesce(pairings.c.last_scored_t_s, -1), pairings.c.id),
        is_archived(seconds.c.pairing_id, seconds.c.t_s),
    )
)


class Stored(NamedTuple):
    """One second of a pairing, with its times as in the table of `seconds`."""

    t_s: int
    utc_ms: int
    shown_ms: int
    stored_ms: int
    second: Second


def minute_of(index: int) -> int:
    return index - index % MINUTE


def chart_row(second: Second) -> dict[str, Any]:
    """The `CHART_COLUMNS` of a second, but for its figures."""
    measurement, alignment = second.measurement, second.alignment
    estimates = vars(measurement.estimates) if measurement else {}
    return {name: estimates.get(name) for name in ESTIMATES} | {
        "state": int(second.state),
        "score": measurement.score if measurement else None,
        "cause": main_cause(measurement),
        "delay_frames": alignment.delay_frames if alignment else None,
        "delay_s": alignment.delay_s if alignment else None,
    }


def chart_parts(figures: Figures) -> dict[str, Any]:
    """The parts of a timeline's entry that these figures fill."""
    return {one.report_key: one.summarise(figures) for one in _CHARTED} if figures else {}


def stored_seconds(
    connection: Connection, pairing_id: int, start: int, end: int
) -> Iterator[Stored]:
    """The seconds from `start` up to `end`, in order."""
    for first in range(minute_of(start), end, _ARCHIVES_AT_ONCE * MINUTE):
        some = range(max(first, start), min(first + _ARCHIVES_AT_ONCE * MINUTE, end))
        yield from _wanted(connection, pairing_id, some.start, some.stop, some)


def chosen_seconds(
    connection: Connection, pairing_id: int, indexes: Iterable[int]
) -> Iterator[Stored]:
    """Those of these seconds that are stored, in order."""
    for minute, some in groupby(sorted(indexes), minute_of):
        yield from _wanted(connection, pairing_id, minute, minute + MINUTE, set(some))


def _wanted(
    connection: Connection, pairing_id: int, start: int, end: int, wanted: Collection[int]
) -> Iterator[Stored]:
    for part in _parts(connection, _DETAILS, pairing_id, start, end):
        if isinstance(part, range):
            yield from _from_rows(connection, pairing_id, part, wanted)
        else:
            for archive in part:
                yield from _from_archive(archive, wanted)


def chart_columns(connection: Connection, pairing_id: int, start: int, end: int) -> list[Columns]:
    """The same seconds' `t_s`, `zero_ms` and `CHART_COLUMNS`, in pieces.

    `zero_ms` is when source time was zero. An archive has `chart_parts` in place of `figures`.
    """
    pieces = []
    for part in giving_way(_parts(connection, _CHARTS, pairing_id, start, end)):
        if isinstance(part, range):
            bounds = {"pairing": pairing_id, "start": part.start, "end": part.stop}
            pieces.append(row_columns(_CHART_ROWS.run(connection, **bounds)))
            continue
        indexes = _held(part)
        chosen = slice(*np.searchsorted(indexes, (start, end)))
        found = unpack_columns(archive.chart for archive in giving_way(part)) | {
            "t_s": indexes.astype(float)
        }
        pieces.append({name: column[chosen] for name, column in found.items()})
    return pieces


def times_from(connection: Connection, pairing_id: int, start: int) -> list[tuple[int, int]]:
    """The `t_s` and `utc_ms` of the first two minutes' worth of seconds from `start` on."""
    bounds = {"pairing": pairing_id, "start": start}
    found = dict(_NEXT_ROWS.run(connection, **bounds))
    if some := _NEXT_CHARTS.run(connection, **bounds | {"start": minute_of(start)}):
        indexes = _held(some)
        times = unpack_columns(one.chart for one in some)["zero_ms"].astype(int) + 1000 * indexes
        found |= zip(indexes.tolist(), times.tolist(), strict=True)
    return sorted(one for one in found.items() if one[0] >= start)[: 2 * MINUTE + 1]


def row_columns(rows: Sequence[AnyRow]) -> Columns:
    """Rows of seconds or of minutes, as `chart_columns` gives them."""
    if not rows:
        return {}
    each = zip(rows[0]._fields, zip(*rows, strict=True), strict=True)
    found = {name: as_column(values) for name, values in each if values.count(None) < len(rows)}
    found["zero_ms"] = found.pop("utc_ms") - 1000 * found["t_s"]
    return found


def with_parts(chart: Columns) -> Columns:
    """With `chart_parts` in place of any packed `figures`."""
    found = dict(chart)
    if (figures := found.pop("figures", None)) is not None:
        places = np.flatnonzero(figures.astype(bool))
        parts = [chart_parts(unpack_figures(one)) for one in giving_way(figures[places])]
        for name, values in giving_way(flatten(parts)):
            column = as_column(values)
            if name not in found:
                found[name] = np.full(len(figures), np.nan if column.dtype == float else None)
            found[name][places] = column
    return found


def archive_minute(connection: Connection, pairing_id: int, minute: int) -> list[Stored]:
    """Pack the minute's seconds and return them. Rows that are no longer recent then go."""
    bounds = {"pairing": pairing_id, "start": minute, "end": minute + MINUTE}
    whole = range(minute, minute + MINUTE)
    by_index = {one.t_s: one for one in _from_rows(connection, pairing_id, whole, whole)}
    if earlier := _DETAILS.first(connection, **bounds):
        others = set(whole) - by_index.keys()
        by_index |= {one.t_s: one for one in _from_archive(earlier, others)}
        _FORGET.run(connection, **bounds)
    if found := [by_index[index] for index in sorted(by_index)]:
        _ADD.run(
            connection,
            pairing_id=pairing_id,
            t_s=minute,
            held=sum(1 << index - minute for index in by_index),
            chart=pack_columns(list(map(_chart, found)), _CHART_DIGITS),
            detail=pack_columns(list(map(_detail, found)), _DETAIL_DIGITS),
        )
        drop_rows(connection, pairing_id, kept_s=RECENT_S)
    return found


def drop_rows(connection: Connection, pairing_id: int, *, kept_s: int) -> None:
    """Delete the rows of archived seconds, but for the newest so many."""
    _DROP_ROWS.run(connection, pairing=pairing_id, kept_s=kept_s)


def _chart(one: Stored) -> Mapping[str, Any]:
    zero_ms = one.utc_ms - 1000 * one.t_s
    return {"zero_ms": zero_ms, **chart_row(one.second), **chart_parts(one.second.figures)}


def _detail(one: Stored) -> Mapping[str, Any]:
    index, utc_ms, shown_ms, stored_ms, second = one
    times = {"utc": utc_ms - 1000 * index, "shown": shown_ms - utc_ms, "stored": stored_ms - utc_ms}
    return times | {"second": second}


def _parts(
    connection: Connection, query: Prepared, pairing_id: int, start: int, end: int
) -> list[list[AnyRow] | range]:
    """Neighbouring archives, and between them the seconds that could only be in rows."""
    parts: list[list[AnyRow] | range] = []
    if start >= end:
        return parts
    reached = start
    for archive in query.run(connection, pairing=pairing_id, start=minute_of(start), end=end):
        if archive.t_s > reached:
            parts.append(range(reached, archive.t_s))
        if parts and isinstance(parts[-1], list) and len(parts[-1]) < _ARCHIVES_AT_ONCE:
            parts[-1].append(archive)
        else:
            parts.append([archive])
        reached = archive.t_s + MINUTE
    return [*parts, range(reached, end)] if reached < end else parts


def _held(some: Sequence[AnyRow]) -> Any:
    minutes, masks = np.array([(archive.t_s, archive.held) for archive in some]).T[:, :, None]
    places = np.arange(MINUTE)
    return (minutes + places)[masks >> places & 1 == 1]


def _from_rows(
    connection: Connection, pairing_id: int, indexes: range, wanted: Collection[int]
) -> Iterator[Stored]:
    rows = _ROWS.run(connection, pairing=pairing_id, start=indexes.start, end=indexes.stop)
    for index, utc_ms, shown_ms, stored_ms, detail in rows:
        if index in wanted:
            yield Stored(index, utc_ms, shown_ms, stored_ms, Second.unpack(detail))


def _from_archive(archive: AnyRow, wanted: Collection[int]) -> Iterator[Stored]:
    chosen = {n: index for n, index in enumerate(_held([archive]).tolist()) if index in wanted}
    records = records_of(unpack_columns([archive.detail]), list(chosen)) if chosen else []
    for index, record in zip(chosen.values(), records, strict=True):
        utc_ms = int(record["utc"]) + 1000 * index
        shown_ms, stored_ms = (utc_ms + int(record[name]) for name in ("shown", "stored"))
        yield Stored(index, utc_ms, shown_ms, stored_ms, Second.model_validate(record["second"]))
