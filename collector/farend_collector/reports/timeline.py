"""Timelines: an entry for every source second, or for the worst of every few."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic_core import from_json
from sqlalchemy import Connection, select

from farend_collector.history import archive
from farend_collector.history.archive import (
    CHART_COLUMNS,
    ESTIMATES,
    MINUTE,
    SCORE_DIGITS,
    minute_of,
)
from farend_collector.history.digest import Digest
from farend_collector.history.events import MAX_EVENTS, as_event, events_between
from farend_collector.history.rollups import within
from farend_collector.reports import tables
from farend_collector.reports.figures import quality_fields
from farend_collector.reports.hops import origins
from farend_collector.reports.periods import Span
from farend_collector.results import DetailedEntry, Entry, Event, Quality, Report, Timeline
from farend_collector.scoring.comparison import Figures
from farend_collector.scoring.measurement import Measurement
from farend_collector.scoring.registry import COMPARISONS, report_parts
from farend_collector.store.columns import Columns, is_null, joined
from farend_collector.store.priority import giving_way
from farend_collector.store.records import state_name
from farend_collector.store.schema import minutes
from farend_shared.protocol import State

MAX_ENTRIES = 86_400
MAX_DETAILED_ENTRIES = 3_600
_KEYS_AT_ONCE = 500
_STATE_NAMES = np.array([state_name(state) for state in State], dtype=object)

A = TypeVar("A", Report, Timeline)
Fields = dict[str, Any]
"""The fields of a `DetailedEntry`."""

_EMPTY_PARTS = {
    one.report_key: Quality.model_fields[one.report_key].default
    for one in COMPARISONS
    if one.report_key
}
"""A roll-up's detail has them as a report does."""


@dataclass(frozen=True)
class Charted(Generic[A]):
    """An answer whose `timeline` is still in columns, since a day's is too many objects."""

    summary: A
    kind: type[Entry]
    entries: Columns

    def whole(self) -> A:
        rows = from_json(b"[" + b"".join(self._rows()) + b"]")
        details = self.entries.get("detail", [None] * len(rows))
        both = giving_way(zip(rows, details, strict=True))
        found = [self.kind(**row | (more or {})) for row, more in both]
        return self.summary.model_copy(update={"timeline": found})

    def json(self) -> Iterator[bytes]:
        """That of `whole`, in chunks."""
        if "detail" in self.entries:
            yield self.whole().model_dump_json().encode()
            return
        yield self.summary.model_dump_json(exclude={"timeline"})[:-1].encode() + b',"timeline":['
        yield from self._rows()
        yield b"]}"

    def _rows(self) -> Iterator[bytes]:
        chunks = tables.json_rows(self.kind, self.entries)
        yield next(chunks, b"").removeprefix(b",")
        yield from chunks


def make_timeline(
    connection: Connection,
    place: Mapping[str, Any],
    spans: list[Span],
    *,
    max_entries: int,
    detail: bool,
) -> Charted[Timeline]:
    """`place` has the channel, its title and the point."""
    step = choose_step(spans, min(max_entries, MAX_DETAILED_ENTRIES) if detail else max_entries)
    events = events_of(connection, spans, date_files=True)
    return Charted(
        Timeline(**place, step_s=step, timeline=[], events=events),
        DetailedEntry,
        entries(connection, spans, step, date_files=True, detail=detail),
    )


def choose_step(spans: list[Span], max_entries: int) -> int:
    """The seconds behind each entry. A long step is whole minutes, which are read as roll-ups."""
    total = sum(span.end - span.start for span in spans)
    step = max(1, -(-total // max_entries))
    if step <= MINUTE // 2 and total <= MAX_ENTRIES:
        return step
    total = sum(span.end - minute_of(span.start) for span in spans)
    return -minute_of(-total // max_entries)


def entries(
    connection: Connection, spans: list[Span], step: int, *, date_files: bool, detail: bool = False
) -> Columns:
    """The fields of each `DetailedEntry`, with gaps filled. Expired seconds come as minutes."""
    pieces = []
    for span in spans:
        edges = _edges(span, step)
        found = _worst_of_each(_stored(connection, span, coarse=step % MINUTE == 0), edges)
        if detail and found:
            found["detail"] = _details(connection, span, found)
        pieces.append(_filled(span, archive.with_parts(found), edges))
        if not (date_files or span.live):
            del pieces[-1]["utc"]
    return joined(pieces)


def events_of(connection: Connection, spans: list[Span], *, date_files: bool) -> list[Event]:
    found: list[Event] = []
    for span in reversed(spans):
        room = MAX_EVENTS - len(found)
        rows = events_between(connection, span.pairing.id, span.start, span.end, room)
        earlier = origins(connection, span.source, span.output, rows)
        dated = date_files or span.live
        found[:0] = [as_event(row, dated=dated, origin=earlier.get(row.id)) for row in rows]
    return found


def _edges(span: Span, step: int) -> NDArray[np.int64]:
    """The first second of each entry."""
    fine_start = span.end if step % MINUTE == 0 else min(span.end, span.pairing.seconds_from)
    if fine_start <= span.start:
        return np.arange(span.start, span.end, step)
    rolled = np.arange(minute_of(span.start), fine_start, -minute_of(-step)).clip(span.start)
    return np.concatenate([rolled, np.arange(fine_start, span.end, step)])


def _stored(connection: Connection, span: Span, *, coarse: bool) -> Columns:
    """The span's seconds and minutes, in order. Only a minute has `scored`."""
    start, first_minute, last_minute, end = span.pieces(coarse=coarse)
    pieces = archive.chart_columns(connection, span.pairing.id, start, first_minute)
    if first_minute < last_minute:
        names = ("t_s", "utc_ms", *CHART_COLUMNS, "scored", "score_sum")
        query = within(minutes, span.pairing.id, first_minute, last_minute, *names)
        pieces.append(archive.row_columns(connection.execute(query).all()))
    return joined(pieces + archive.chart_columns(connection, span.pairing.id, last_minute, end))


def _worst_of_each(stored: Columns, edges: NDArray[np.int64]) -> Columns:
    """For each entry that has any: the row with the lowest score, or the first if none has one."""
    if not stored or not (count := len(stored["t_s"])):
        return {}
    nothing = np.full(count, np.nan)
    score, rolled = stored.get("score", nothing), ~np.isnan(stored.get("scored", nothing))
    scored = np.where(rolled, stored.get("scored", nothing), ~np.isnan(score))
    sums = np.nan_to_num(np.where(rolled, stored.get("score_sum", nothing), score))
    places = (np.searchsorted(edges, stored["t_s"], "right") - 1).clip(0)
    firsts = np.flatnonzero(np.diff(places, prepend=-1))
    found = stored | {"rolled": rolled.astype(float), "place": places.astype(float)}
    if len(firsts) < count:
        worst = np.lexsort((score, places))[firsts]  # It is stable, and puts NaN last.
        found = {name: column[worst] for name, column in found.items()}
        found["zero_ms"] = stored["zero_ms"][firsts]
        scored, sums = np.add.reduceat(scored, firsts), np.add.reduceat(sums, firsts)
    return found | {"measured_s": scored, "mean_score": sums / np.where(scored, scored, np.nan)}


def _filled(span: Span, found: Columns, edges: NDArray[np.int64]) -> Columns:
    """With an entry for each edge, and as it is published."""
    places = found.get("place", np.zeros(0)).astype(int)
    filled = dict(found)
    if len(places) < len(edges):
        for name, column in ({"state": np.zeros(0)} | found).items():
            filled[name] = np.full(len(edges), np.nan if column.dtype == float else None)
            filled[name][places] = column
    states = np.where(is_null(filled["state"]), span.gap_states(edges), filled["state"])
    latest = (np.searchsorted(places, np.arange(len(edges)), "right") - 1).clip(0)
    zero_ms = found["zero_ms"][latest] if found else float(span.source.origin_ms)
    for name in filled.keys() & {"score", "mean_score", *ESTIMATES}:
        filled[name] = filled[name].round(SCORE_DIGITS) + 0.0
    return filled | {
        "t_s": edges.astype(float),
        "utc": zero_ms + 1000.0 * edges,
        "duration_s": np.diff(edges, append=span.end).astype(float),
        "state": _STATE_NAMES[states.astype(int)],
    }


def _details(connection: Connection, span: Span, worst: Columns) -> NDArray[Any]:
    indexes, rolled = worst["t_s"].astype(int), worst["rolled"] == 1
    details: dict[int, Fields] = {}
    for one in giving_way(
        archive.chosen_seconds(connection, span.pairing.id, indexes[~rolled].tolist())
    ):
        details[one.t_s] = _detail(one.second.measurement, one.second.figures)
    keys = indexes[rolled].tolist()
    for first in range(0, len(keys), _KEYS_AT_ONCE):
        those = minutes.c.t_s.in_(keys[first : first + _KEYS_AT_ONCE])
        query = select(minutes.c.t_s, minutes.c.digest).filter_by(pairing_id=span.pairing.id)
        for index, packed in giving_way(connection.execute(query.where(those)).all()):
            digest = Digest.unpack(packed)
            details[index] = _EMPTY_PARTS | _detail(digest.measurement, digest.means)
    return np.fromiter(map(details.get, indexes.tolist()), object, len(indexes))


def _detail(found: Measurement | None, figures: Figures) -> Fields:
    measured = quality_fields(found, found.model) if found else None
    return {"measurement": measured, **report_parts(figures)}
