"""Which slices of which input runs a period covers at one point."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from sqlalchemy import Connection, select

from farend_collector.errors import NotFoundError
from farend_collector.history.periods import Bound
from farend_collector.history.present import probe_state
from farend_collector.history.rollups import MINUTE, minute_of
from farend_collector.ingest.runs import StoredRun, run_by_id
from farend_collector.store.schema import AnyRow, channels, minutes, pairings, points, seconds
from farend_shared.messages import State


class Pieces(NamedTuple):
    """Slices before `first_minute` and from `last_minute` on are read as seconds."""

    start: int
    first_minute: int
    last_minute: int
    end: int


@dataclass(frozen=True)
class Span:
    """The slices from `start` up to `end` of one pairing."""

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

    def gap_state(self, index: int) -> State:
        """The state of a second for which the point has sent nothing."""
        if self.pairing.last_slice is None or index > self.pairing.last_slice:
            return self.tail_state
        return State.SEARCHING if index < self.pairing.first_slice else State.SILENT

    def pieces(self, *, coarse: bool) -> Pieces:
        """Minutes are read where seconds have expired and, if `coarse`, wherever they are whole."""
        rolled_until = self.pairing.seconds_from
        if coarse:
            rolled_until = max(rolled_until, minute_of(self.pairing.last_slice or 0))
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
    query = select(points).join(channels).where(channels.c.name == channel, points.c.name == point)
    if row := connection.execute(query).first():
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
    start, end = 0, 0 if pairing.last_slice is None else pairing.last_slice + 1
    if source.description.live:
        start = max(0, (output.begun_ms - source.begun_ms) // 1000)
        start = start if pairing.first_slice is None else min(start, pairing.first_slice)
        is_waited_for = not output.ended and not is_keeping_up
    else:
        is_waited_for = output.ended
    if output.ended and (end or state in (State.LOCKED, State.STILL)):
        state = State.NO_SIGNAL
    end = max(end, source.slices) if is_waited_for else end
    return Span(pairing, source, output, max(start, pairing.minutes_from), end, state)


def _clip(connection: Connection, span: Span, start: Bound | None, end: Bound | None) -> Span:
    def slice_at(bound: Bound) -> int:
        if bound.is_utc:
            return first_slice_from(connection, span.pairing.id, span.source, bound.ms)
        return _seconds_up(bound.ms)

    first = max(span.start, slice_at(start)) if start else span.start
    last = min(span.end, slice_at(end)) if end and first < span.end else span.end
    # Where only minutes are left, a period takes in the whole of each one that it touches.
    if first < min(last, span.pairing.seconds_from):
        first = max(span.start, minute_of(first))
        last = min(span.end, -minute_of(-last)) if last < span.pairing.seconds_from else last
    return replace(span, start=first, end=last)


def first_slice_from(connection: Connection, pairing_id: int, run: StoredRun, utc_ms: int) -> int:
    """The first slice that starts at or after a UTC time. Live source time drifts and stalls."""
    marks: list[Any] = []
    if run.description.live:
        minute = select(minutes.c.slice, minutes.c.utc_ms).where(
            minutes.c.pairing_id == pairing_id, minutes.c.utc_ms < utc_ms
        )
        marks += connection.execute(minute.order_by(minutes.c.utc_ms.desc()).limit(1))
        near = select(seconds.c.slice, seconds.c.utc_ms).where(
            seconds.c.pairing_id == pairing_id, seconds.c.slice >= (marks[0][0] if marks else 0)
        )
        marks += connection.execute(near.order_by(seconds.c.slice).limit(2 * MINUTE + 1))
    before = next((mark for mark in reversed(marks) if mark[1] < utc_ms), None)
    after = next((mark for mark in marks if mark[1] >= utc_ms), None)
    index, mark_ms = before or after or (0, run.origin_ms)
    guess: int = index + _seconds_up(utc_ms - mark_ms)
    return min(guess, int(after[0])) if after else guess


def _seconds_up(ms: int) -> int:
    return -(-ms // 1000)
