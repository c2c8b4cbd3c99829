"""A period as people write it, and which seconds of which input runs it covers at one point."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection, select

from farend_collector.errors import NotFoundError
from farend_collector.history.archive import minute_of
from farend_collector.history.rollups import first_open_minute, first_second_from, seconds_up
from farend_collector.reports.present import probe_state
from farend_collector.store.runs import StoredRun, run_by_id
from farend_collector.store.schema import AnyRow, channels, pairings, points
from farend_shared.errors import UsageError
from farend_shared.names import spelling
from farend_shared.protocol import State
from farend_shared.units import parse_duration

When = str | float | datetime | None

_FIRST_UNIX_S = 1e9
"""Numbers from here (September 2001) are Unix time; smaller ones are source time."""
_LAST_UNIX_S = 1e11
_NUMBER = re.compile(r"[0-9]{1,15}(\.[0-9]*)?")
_MANGLED_OFFSET = re.compile(r"(:\d\d(?:\.\d+)?) (\d\d(?::?\d\d)?)$")


class Bound(NamedTuple):
    """One end of a period: a UTC time, or a source time in each run of the input."""

    ms: int
    is_utc: bool


def parse_bound(when: When, now_ms: int) -> Bound | None:
    """From ISO 8601 (UTC unless it says), Unix seconds, `now`, `-15min` or source seconds."""
    if when is None or when == "":
        return None
    if isinstance(when, datetime):
        dated = when if when.tzinfo else when.replace(tzinfo=UTC)
        return Bound(round(dated.timestamp() * 1000), is_utc=True)
    if not isinstance(when, str):
        if not 0 <= when < _LAST_UNIX_S:
            raise UsageError(f"{when:g} is out of range: give times in seconds")
        return Bound(round(when * 1000), is_utc=when >= _FIRST_UNIX_S)
    text = when.strip().removeprefix("now")
    if not text or text.startswith("-"):
        return Bound(max(0, now_ms - round(1000 * parse_duration(text[1:] or 0))), is_utc=True)
    if _NUMBER.fullmatch(text):
        return parse_bound(float(text), now_ms)
    try:
        # A `+` that was not escaped in a URL arrives as a space.
        return parse_bound(datetime.fromisoformat(_MANGLED_OFFSET.sub(r"\1+\2", text)), now_ms)
    except ValueError:
        raise UsageError(
            f"{when[:40]!r} is not a time; write it like 2026-03-01T12:00:00Z, 1772366400, -15min"
            " or, for source time, 90"
        ) from None


def parse_period(start: When, end: When, now_ms: int) -> tuple[Bound | None, Bound | None]:
    first, last = parse_bound(start, now_ms), parse_bound(end, now_ms)
    if first and last and first.is_utc == last.is_utc and first.ms > last.ms:
        raise UsageError("the period ends before it starts")
    return first, last


class Pieces(NamedTuple):
    """Seconds before `first_minute` and from `last_minute` on are read as seconds."""

    start: int
    first_minute: int
    last_minute: int
    end: int


@dataclass(frozen=True)
class Span:
    """The seconds from `start` up to `end` of one pairing."""

    pairing: AnyRow
    source: StoredRun
    output: StoredRun
    start: int
    end: int
    tail_state: State
    """What the point is taken to be in after its newest second."""

    @property
    def live(self) -> bool:
        return self.source.description.live

    def gap_states(self, indexes: NDArray[np.int64]) -> NDArray[np.int64]:
        """The states of seconds for which the point has sent nothing."""
        if self.pairing.last_t_s is None:
            return np.full(len(indexes), self.tail_state)
        before, after = indexes < self.pairing.first_t_s, indexes > self.pairing.last_t_s
        return np.select([before, after], [State.SEARCHING, self.tail_state], State.SILENT)

    def pieces(self, *, coarse: bool) -> Pieces:
        """Minutes are read where seconds have expired and, if `coarse`, wherever they are whole."""
        rolled_until = self.pairing.seconds_from
        if coarse:
            rolled_until = max(
                rolled_until, first_open_minute(self.pairing.id, self.pairing.last_t_s or 0)
            )
        first, last = -minute_of(-self.start), min(minute_of(self.end), rolled_until)
        if self.start < self.pairing.seconds_from:
            first = minute_of(self.start)
        if self.end <= self.pairing.seconds_from:
            last = -minute_of(-self.end)
        if first >= last:
            first = last = self.end
        return Pieces(self.start, first, last, self.end)


@dataclass(frozen=True)
class Coverage:
    """A period at one point."""

    spans: list[Span]
    output: StoredRun
    """The point's current run."""
    whole: list[Span]
    """The spans before they were cut to the period."""
    period: tuple[Bound | None, Bound | None]


def find_point(connection: Connection, channel: str, point: str) -> AnyRow:
    named = channels.c.name == spelling(channel), points.c.name == spelling(point)
    if row := connection.execute(select(points).join(channels).where(*named)).first():
        return row
    raise NotFoundError(f"there is no point {point!r} in a channel {channel!r}")


def cover(
    connection: Connection, point: AnyRow, start: Bound | None, end: Bound | None, now_ms: int
) -> Coverage:
    query = select(pairings).where(pairings.c.point_id == point.id).order_by(pairings.c.id)
    whole = [_whole(connection, pairing, now_ms) for pairing in connection.execute(query).all()]
    clipped = (_clip(connection, span, start, end) for span in whole)
    return Coverage(
        spans=[span for span in clipped if span.start < span.end],
        output=run_by_id(connection, point.run_id),
        whole=whole,
        period=(start, end),
    )


def _whole(connection: Connection, pairing: AnyRow, now_ms: int) -> Span:
    source = run_by_id(connection, pairing.input_run_id)
    output = run_by_id(connection, pairing.output_run_id)
    state = probe_state(output, now_ms)
    is_keeping_up = not output.ended and state in (State.LOCKED, State.STILL)
    start, end = 0, 0 if pairing.last_t_s is None else pairing.last_t_s + 1
    if source.description.live:
        start = max(0, (output.begun_ms - source.begun_ms) // 1000)
        start = start if pairing.first_t_s is None else min(start, pairing.first_t_s)
        is_waited_for = not output.ended and not is_keeping_up
    else:
        is_waited_for = output.ended
    if output.ended and (end or state in (State.LOCKED, State.STILL)):
        state = State.NO_SIGNAL
    end = max(end, source.length_s) if is_waited_for else end
    return Span(pairing, source, output, max(start, pairing.minutes_from), end, state)


def _clip(connection: Connection, span: Span, start: Bound | None, end: Bound | None) -> Span:
    def second_at(bound: Bound) -> int:
        if bound.is_utc:
            return first_second_from(connection, span.pairing.id, span.source, bound.ms)
        return seconds_up(bound.ms)

    first = max(span.start, second_at(start)) if start else span.start
    last = min(span.end, second_at(end)) if end and first < span.end else span.end
    # Where only minutes are left, a period takes in the whole of each one that it touches.
    if first < min(last, span.pairing.seconds_from):
        first = max(span.start, minute_of(first))
        last = min(span.end, -minute_of(-last)) if last < span.pairing.seconds_from else last
    return replace(span, start=first, end=last)
