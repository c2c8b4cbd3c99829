"""Timelines: an entry for every source second, or for the worst of every few."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from sqlalchemy import Column, Connection, case, literal, select

from farend_collector.history.digest import Digest
from farend_collector.history.events import MAX_EVENTS, as_event, events_between
from farend_collector.history.rollups import CHART_COLUMNS, MINUTE, minute_of, within, worst_of
from farend_collector.reports.figures import quality_fields, rounded
from farend_collector.reports.hops import origins
from farend_collector.reports.periods import Span
from farend_collector.results import Entry, Event, Quality
from farend_collector.scoring.comparison import Figures
from farend_collector.scoring.measurement import Measurement
from farend_collector.scoring.registry import COMPARISONS, report_parts
from farend_collector.scoring.second import Second
from farend_collector.store.records import state_name, unpack_figures, utc
from farend_collector.store.schema import AnyRow, minutes, seconds

MAX_ENTRIES = 86_400
MAX_DETAILED_ENTRIES = 3_600
_KEYS_AT_ONCE = 500

Fields = dict[str, Any]
"""The fields of a `DetailedEntry`."""


_EMPTY_PARTS = {
    one.report_key: Quality.model_fields[one.report_key].default
    for one in COMPARISONS
    if one.report_key
}
"""A roll-up's detail has them as a report does."""


def choose_step(spans: list[Span], max_entries: int) -> int:
    """The seconds behind each entry. A long step is whole minutes, which are read as roll-ups."""
    total = sum(span.end - span.start for span in spans)
    step = max(1, -(-total // max_entries))
    if step <= MINUTE // 2 and total <= MAX_ENTRIES:
        return step
    total = sum(span.end - minute_of(span.start) for span in spans)
    return -minute_of(-total // max_entries)


def entries(
    connection: Connection, span: Span, step: int, *, detail: bool = False
) -> Iterator[Fields]:
    """The span's entries, with gaps filled. Seconds that have expired come as minutes."""
    coarse = step % MINUTE == 0
    rolled_step = -minute_of(-step)
    first_edge = minute_of(span.start)
    fine_start = span.start
    if coarse or span.start < span.pairing.seconds_from:
        fine_start = span.end if coarse else min(span.end, span.pairing.seconds_from)
    edges = [*range(first_edge, fine_start, rolled_step)] if fine_start > span.start else []
    edges = [max(edge, span.start) for edge in edges] + [*range(fine_start, span.end, step)]

    groups = _group(_rows(connection, span, coarse=coarse), edges)
    worst = {edge: worst_of(rows) for edge, rows in groups.items()}
    details = _details(connection, span, list(worst.values())) if detail else {}
    zero_ms = next((_zero_ms(rows[0]) for rows in groups.values()), span.source.origin_ms)
    for edge, following in zip(edges, [*edges[1:], span.end], strict=True):
        fields: Fields = {"t_s": edge, "duration_s": following - edge}
        if edge in groups:
            zero_ms = _zero_ms(groups[edge][0])
            fields |= _measured(groups[edge], worst[edge]) | details.get(worst[edge].t_s, {})
        else:
            fields["state"] = state_name(span.gap_state(edge))
        yield fields | {"utc": utc(zero_ms + 1000 * edge)}


def events_of(connection: Connection, spans: list[Span], *, date_files: bool) -> list[Event]:
    found: list[Event] = []
    for span in reversed(spans):
        room = MAX_EVENTS - len(found)
        rows = events_between(connection, span.pairing.id, span.start, span.end, room)
        earlier = origins(connection, span.source, span.output, rows)
        dated = date_files or span.live
        found[:0] = [as_event(row, dated=dated, origin=earlier.get(row.id)) for row in rows]
    return found


def _rows(connection: Connection, span: Span, *, coarse: bool) -> Iterator[AnyRow]:
    start, first_minute, last_minute, end = span.pieces(coarse=coarse)
    columns = ("t_s", "utc_ms", *CHART_COLUMNS)
    as_a_minute = (
        case((seconds.c.score.is_(None), 0), else_=1).label("scored"),
        seconds.c.score.label("score_sum"),
        literal(False).label("rolled"),
    )
    rolled = (minutes.c.scored, minutes.c.score_sum, literal(True).label("rolled"))
    for table, extra, first, last in (
        (seconds, as_a_minute, start, first_minute),
        (minutes, rolled, first_minute, last_minute),
        (seconds, as_a_minute, last_minute, end),
    ):
        if first < last:
            query = within(table, span.pairing.id, first, last, *columns).add_columns(*extra)
            yield from connection.execute(query).all()


def _group(rows: Iterator[AnyRow], edges: list[int]) -> dict[int, list[AnyRow]]:
    groups: dict[int, list[AnyRow]] = defaultdict(list)
    place = 0
    for row in rows:
        while place + 1 < len(edges) and edges[place + 1] <= row[0]:
            place += 1
        groups[edges[place]].append(row)
    return groups


def _zero_ms(row: AnyRow) -> int:
    """When source time was zero, going by this row."""
    return int(row.utc_ms - 1000 * row.t_s)


def _measured(rows: list[AnyRow], worst: AnyRow) -> Fields:
    scored = sum(row.scored for row in rows)
    mean = sum(row.score_sum for row in rows if row.scored) / scored if scored else None
    fields = {name: getattr(worst, name) for name in CHART_COLUMNS}
    fields |= {name: rounded(fields[name]) for name in ("score", "vmaf", "psnr_db")}
    parts = report_parts(unpack_figures(fields.pop("figures")))
    fields |= {key: part for key, part in parts.items() if key in Entry.model_fields}
    fields |= {"measured_s": scored, "mean_score": rounded(mean)}
    return fields | {"state": state_name(worst.state)}


def _details(connection: Connection, span: Span, rows: list[AnyRow]) -> dict[int, Fields]:
    def packed(column: Column[Any], indexes: list[int]) -> Iterator[Any]:
        table = column.table
        for first in range(0, len(indexes), _KEYS_AT_ONCE):
            those = table.c.t_s.in_(indexes[first : first + _KEYS_AT_ONCE])
            query = select(table.c.t_s, column).where(table.c.pairing_id == span.pairing.id, those)
            yield from connection.execute(query).all()

    details: dict[int, Fields] = {}
    for index, blob in packed(seconds.c.detail, [row.t_s for row in rows if not row.rolled]):
        second = Second.unpack(blob)
        details[index] = _detail(second.measurement, second.figures)
    for index, blob in packed(minutes.c.digest, [row.t_s for row in rows if row.rolled]):
        digest = Digest.unpack(blob)
        details[index] = _EMPTY_PARTS | _detail(digest.measurement, digest.means)
    return details


def _detail(found: Measurement | None, figures: Figures) -> Fields:
    measured = quality_fields(found, found.model) if found else None
    return {"measurement": measured, **report_parts(figures)}
