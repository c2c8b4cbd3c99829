"""What is wrong with an output that gives no lock, where that is not another programme.

Black, blank and frozen pictures are plain to see at one end. The right programme the wrong way up,
or at the wrong speed, locks once that is undone.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from farend_probe.alignment.history import SourceHistory
from farend_probe.alignment.pictures import (
    Certainty,
    OutputPicture,
    coarse_distance,
    span_s,
    usual_period_s,
)
from farend_probe.alignment.search import LONG_WINDOW_S, DelaySearch, Lock, SearchResult
from farend_probe.alignment.states import LIT, PATTERNED
from farend_probe.fingerprint.coding import ReferenceSecond
from farend_probe.fingerprint.reduction import ReducedPicture
from farend_probe.fingerprint.signature import GREY_LEVELS, LUMA_WEIGHT
from farend_shared.events import EventKind

_STRAY = 0.5
"""In grey levels: how far key frames move a frozen picture, up to about CRF 32."""
_SOURCE_MOVED = 2 * _STRAY
"""A source that moves by less could be what a frozen output shows."""
_SHORTEST_FREEZE_S = 2.0
"""Any programme may pause for less, and with no lock nobody knows when the source does."""
_KEPT_SPANS = 256
"""More than can pass while one second waits to be reported."""
_SPEEDS = (1 / 2, 2, 2 / 3, 3 / 2, 3 / 4, 4 / 3, 1 / 3, 3, 1 / 4, 4)
"""What players and retiming filters offer, the commonest first."""
_LEAST_SPEED_ERROR = 0.2
"""Nearer the right speed than this, the tracker follows the output and measures its speed."""
_SURE_OF_SPEED_S = 5.5
"""Three seconds of slow motion can seem to fit another speed. In trials, twice that did not."""
_MOST_DOUBTS = 2
"""So many searches may fail without ending a diagnosis, since the programme may have paused."""


class Diagnosis(NamedTuple):
    kind: EventKind
    note: str


@dataclass(slots=True)
class _StaticSpan:
    kind: EventKind
    first: OutputPicture
    end_s: float


class StaticOutput:
    """The spans in which an output was black, one flat colour or one picture."""

    def __init__(self, history: SourceHistory) -> None:
        self._history = history
        self._spans: deque[_StaticSpan] = deque(maxlen=_KEPT_SPANS)

    def add(self, frame: OutputPicture) -> None:
        kind = EventKind.BLACK if frame.black else EventKind.BLANK
        kind = kind if frame.flat else EventKind.FREEZE
        last = self._spans[-1] if self._spans else None
        if last is not None and last.kind is kind and (frame.flat or _stays(last.first, frame)):
            last.end_s = frame.time_s + 1 / frame.format.frame_rate
            return
        if last is not None and last.kind is EventKind.FREEZE and not _is_long(last):
            self._spans.pop()
        self._spans.append(_StaticSpan(kind, frame, frame.time_s))

    def fault(self, second: ReferenceSecond, output_s: float) -> EventKind | None:
        middle_s = output_s + 0.5
        for span in reversed(self._spans):
            if span.first.time_s <= middle_s <= span.end_s + 0.5:
                return span.kind if self._differs(span, second) else None
        return None

    def _differs(self, span: _StaticSpan, second: ReferenceSecond) -> bool:
        """Whether the source is known to be otherwise."""
        if span.kind is EventKind.FREEZE:
            source = self._history.stretch((second.index - 1, second.index + 1))
            assert source is not None
            moved = np.sqrt(np.square(source.signatures - source.signatures[0]).mean(axis=1))
            return _is_long(span) and bool(moved.max() * GREY_LEVELS > _SOURCE_MOVED)
        signature = np.median(second.signatures, axis=0)
        apart = abs(signature[0] / LUMA_WEIGHT - span.first.reduced.cells.mean())
        return bool(apart > LIT or np.sqrt(np.square(signature[1:]).mean()) > PATTERNED)


def _stays(first: OutputPicture, frame: OutputPicture) -> bool:
    return frame.step < _STRAY and coarse_distance(frame.reduced, first.reduced) < _STRAY


def _is_long(span: _StaticSpan) -> bool:
    return span.end_s - span.first.time_s >= _SHORTEST_FREEZE_S


def _mirrored(picture: ReducedPicture) -> ReducedPicture:
    return ReducedPicture(picture.cells[:, ::-1], picture.columns[::-1], picture.rows)


def _flipped(picture: ReducedPicture) -> ReducedPicture:
    return ReducedPicture(picture.cells[::-1], picture.columns, picture.rows[::-1])


def _transposed(picture: ReducedPicture) -> ReducedPicture:
    return ReducedPicture(picture.cells.T, picture.rows, picture.columns)


_RIGHTINGS: dict[str, Callable[[ReducedPicture], ReducedPicture]] = {
    "turned upside down": lambda picture: _mirrored(_flipped(picture)),
    "turned 90° clockwise": lambda picture: _flipped(_transposed(picture)),
    "turned 90° anticlockwise": lambda picture: _mirrored(_transposed(picture)),
    "mirrored left to right": _mirrored,
    "flipped top to bottom": _flipped,
    "turned 90° clockwise and mirrored": _transposed,
    "turned 90° anticlockwise and mirrored": lambda one: _mirrored(_flipped(_transposed(one))),
}
"""Each fault, and what undoes it."""


def speed_note(speed: float) -> str:
    return f"It is the right programme, at {speed:.3g} times the source's speed."


class Diagnoser:
    """Watches every frame, and examines those that a search could not place."""

    def __init__(self, history: SourceHistory, search: DelaySearch) -> None:
        self.found: Diagnosis | None = None
        self._history, self._search = history, search
        self._static = StaticOutput(history)
        self._suspected: Diagnosis | None = None
        self._doubts = 0
        self._was_locked = self._plausible = False

    def add(self, frame: OutputPicture) -> None:
        self._static.add(frame)

    def note_lock(self) -> None:
        self.found = self._suspected = None
        self._was_locked = True

    def fault(self, second: ReferenceSecond, output_s: float) -> EventKind | None:
        """What stood in place of this second, which was due at that time of the output's."""
        kind = self._static.fault(second, output_s)
        # Once the programme has been seen, a still picture that is no part of it is a slate.
        if kind is EventKind.FREEZE and self._was_locked and not self._plausible:
            return None
        return self.found.kind if kind is None and self.found else kind

    def overrules(self, lock: Lock) -> bool:
        """A doubtful or slipping lock may be only the best that a wrong speed gives."""
        return not _is_sound(lock) and _is_speed(self.found or self._suspected)

    def examine(
        self, pending: Sequence[OutputPicture], result: SearchResult, *, final: bool
    ) -> None:
        self._plausible = result.plausible
        since_s = pending[-1].time_s - LONG_WINDOW_S
        pictures = [one for one in pending if one.time_s > since_s and not one.flat]
        lock, found = result.lock, None
        if pictures and lock is None:
            found = self._orientation(pictures) or self._speed(pictures)
        elif pictures and lock and not _is_sound(lock) and lock.certainty is not Certainty.STILL:
            found = self._speed(pictures)
        is_sure = found == self._suspected and span_s(pending) > _SURE_OF_SPEED_S
        self._suspected, self._doubts = found, 0 if found else self._doubts + 1
        if found and (final or is_sure or not _is_speed(found)):
            self.found = found
        # At the wrong speed the output soon leaves the range that is searched, so that one stands.
        elif self._doubts > _MOST_DOUBTS and not _is_speed(self.found):
            self.found = None

    def _orientation(self, pictures: Sequence[OutputPicture]) -> Diagnosis | None:
        # A picture can look like its own mirror image, and then only its motion can tell.
        least = Certainty.SURE if self._plausible else Certainty.STILL
        for fault, right in _RIGHTINGS.items():
            righted = [replace(one, reduced=right(one.reduced)) for one in pictures]
            if self._search.confirms(righted, least):
                note = f"It is the right programme, {fault}."
                return Diagnosis(EventKind.ORIENTATION_FAULT, note)
        return None

    def _speed(self, pictures: Sequence[OutputPicture]) -> Diagnosis | None:
        for speed in _speeds(pictures, self._history.period_s):
            if self._search.confirms(_retimed(pictures, speed), Certainty.SURE):
                return Diagnosis(EventKind.SPEED_FAULT, speed_note(speed))
        return None


def _is_sound(lock: Lock) -> bool:
    return lock.certainty is Certainty.SURE and lock.steady


def _is_speed(diagnosis: Diagnosis | None) -> bool:
    return diagnosis is not None and diagnosis.kind is EventKind.SPEED_FAULT


def _speeds(pictures: Sequence[OutputPicture], period_s: float) -> Iterator[float]:
    every_frame = period_s / usual_period_s(pictures)
    if abs(every_frame - 1) > _LEAST_SPEED_ERROR:
        yield every_frame
    yield from _SPEEDS


def _retimed(pictures: Sequence[OutputPicture], speed: float) -> list[OutputPicture]:
    video, end_s = pictures[0].format, pictures[-1].time_s
    rate = round(1000 / usual_period_s(pictures) / speed)
    video = video.model_copy(update={"frames_per_1000_s": max(rate, 1)})
    return [
        replace(one, time_s=end_s + (one.time_s - end_s) * speed, format=video, repeats_before=())
        for one in pictures
    ]
