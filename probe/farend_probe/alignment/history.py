"""The recent past of the source, as an output probe knows it from fingerprints."""

import math
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise

import numpy as np
from numpy.typing import NDArray

from farend_probe.fingerprint.coding import ReferenceSecond, Times
from farend_probe.fingerprint.reduction import Floats
from farend_probe.fingerprint.signature import GREY_LEVELS
from farend_shared.units import MAX_DELAY_S
from farend_shared.video import VideoFormat

Indices = NDArray[np.int64]


_LONGEST_LIVE_FRAME_S = 2.0
"""Chosen: past this, a live source has more likely gone than stood still."""
_LONG_FRAME_S, _LONG_FRAME_PERIODS = 0.25, 2.5
"""A frame longer than both stands for a still, as screen recorders and slide shows write them."""
_STILL_PERIOD_S = 1 / 25
"""The spacing for a slide show. Any ordinary rate would do."""


def frame_period_s(video: VideoFormat) -> float:
    """The spacing on which a source is searched: its own, unless all its frames are long ones."""
    period_s = 1 / video.frame_rate
    return period_s if period_s <= _LONG_FRAME_S else _STILL_PERIOD_S


def due_at(frames_s: Times, times_s: Times, period_s: float) -> Indices:
    """The frame to be seen at each time: the nearest, except that a long frame lasts."""
    changes_s = np.maximum((frames_s[1:] + frames_s[:-1]) / 2, frames_s[1:] - 0.7 * period_s)
    return np.searchsorted(changes_s + 1e-4, times_s)


def distance(first: Floats, second: Floats) -> float:
    """Between two signatures, in grey levels, by the components that both have."""
    common = min(len(first), len(second))
    change = first[:common] - second[:common]
    return GREY_LEVELS * math.sqrt(float(change @ change) / common)


@dataclass(frozen=True, slots=True)
class SourceSpan:
    """Neighbouring seconds of the source, with their frames side by side."""

    seconds: tuple[ReferenceSecond, ...]
    numbers: Indices
    times_s: Times
    signatures: Floats
    rows: Indices | None = None
    """Where long frames are repeated at the usual period: each entry's place among the frames."""

    def nearest(self, times_s: Times) -> Indices:
        """The position of the frame nearest to each time."""
        return np.searchsorted((self.times_s[1:] + self.times_s[:-1]) / 2 + 1e-4, times_s)

    def covers(self, times_s: Times, period_s: float) -> NDArray[np.bool_]:
        """Whether the input probe saw the source at each time."""
        before = np.searchsorted(self.times_s, times_s + 0.6 * period_s) - 1
        unbroken = np.append(
            (np.diff(self.numbers) == 1) & (np.diff(self.times_s) < _LONGEST_LIVE_FRAME_S), False
        )
        near = times_s - self.times_s[before] < 0.6 * period_s
        return np.asarray((before >= 0) & (near | unbroken[before]))


def _start_s(second: ReferenceSecond) -> float:
    return float(second.times_s[0])


class SourceHistory:
    """`fetch(time_s)` adds fingerprints up to that time. Only a file's probe waits for them."""

    def __init__(
        self, video: VideoFormat, fetch: Callable[[float], None], *, live: bool = False
    ) -> None:
        self.video, self.period_s = video, frame_period_s(video)
        self._longest_frame_s = _LONGEST_LIVE_FRAME_S if live else MAX_DELAY_S
        self.seconds: deque[ReferenceSecond] = deque()
        self.ended = False
        self.end_s = self._origin_s = 0.0
        self._fetch = fetch

    @property
    def origin_s(self) -> float:
        """The start of the first second that was heard of, which may lie far into the source."""
        if not self.end_s:
            self._fetch(0)
        return self._origin_s

    @property
    def frames(self) -> int:
        """One more than the number of the newest frame."""
        return self.seconds[-1].first_frame + self.seconds[-1].frames if self.seconds else 0

    def add(self, second: ReferenceSecond) -> None:
        if second.index < self.end_s:
            return
        if not self.end_s:
            self._origin_s = second.index
        if second.index > self.end_s + MAX_DELAY_S:
            self.seconds.clear()  # A search would span the whole outage, frame by frame.
        if self.seconds:
            second.steps[0] = distance(self.seconds[-1].signatures[-1], second.signatures[0])
        self.seconds.append(second)
        self.end_s = second.index + 1

    def forget(self, before_s: float) -> None:
        while len(self.seconds) > 1 and self.seconds[0].index + 1 < before_s:
            self.seconds.popleft()

    def missed(self, time_s: float) -> bool:
        """Whether this time is outside the input probe's run, or among frames that it shed."""
        found = bisect_right(self.seconds, time_s + self.period_s / 2, key=_start_s)
        if self.ended and 0 < found == len(self.seconds):
            return bool(time_s > self.seconds[-1].times_s[-1] + self.period_s / 2)
        if not 0 < found < len(self.seconds):
            return bool(self.seconds) and not found
        before, after = self.seconds[found - 1], self.seconds[found]
        broken = after.first_frame > before.first_frame + before.frames
        return bool(broken and time_s > before.times_s[-1] + self.period_s / 2)

    def is_broken_since(self, time_s: float) -> bool:
        """Whether the input probe has missed any frames since then."""
        return any(
            after.index >= time_s and after.first_frame > before.first_frame + before.frames
            for before, after in pairwise(self.seconds)
        )

    @property
    def breaks_off(self) -> bool:
        """Whether the newest second ran at the nominal rate, and then stopped well short."""
        if self.ended or not self.seconds or (last := self.seconds[-1]).frames < 2:
            return False
        periods = np.diff([*last.times_s[-2:], last.index + 1]) * self.video.frame_rate
        return bool(periods[0] < _LONG_FRAME_PERIODS < periods[1])

    def time_of(self, number: int) -> float:
        """A frame's time; beyond what is known, at the nominal rate."""
        while self.frames <= number and not self.ended:
            end_s = self.end_s
            self._fetch(end_s)
            if self.end_s == end_s:
                break
        if not self.seconds:
            return number / self.video.frame_rate
        found = bisect_right(self.seconds, number, key=lambda second: second.first_frame)
        second = self.seconds[max(found - 1, 0)]
        position = min(max(number - second.first_frame, 0), second.frames - 1)
        beyond = number - second.first_frame - position
        return float(second.times_s[position]) + beyond / self.video.frame_rate

    def between(self, start_s: float, end_s: float) -> list[ReferenceSecond]:
        self._fetch(end_s)
        return [second for second in self.seconds if start_s - 1 < second.index <= end_s]

    def stretch(self, *spans_s: tuple[float, float]) -> SourceSpan | None:
        """The whole seconds that touch the spans, at the precision of the coarsest of them."""
        found = {second.index: second for span in spans_s for second in self._around(*span)}
        if not (seconds := [found[index] for index in sorted(found)]):
            return None
        components = min(second.signatures.shape[1] for second in seconds)
        span = SourceSpan(
            tuple(seconds),
            np.concatenate([second.first_frame + np.arange(second.frames) for second in seconds]),
            np.concatenate([second.times_s for second in seconds]),
            np.concatenate([second.signatures[:, :components] for second in seconds]),
        )
        return self._with_long_frames_repeated(span, spans_s)

    def _around(self, start_s: float, end_s: float) -> list[ReferenceSecond]:
        """The seconds between these times, and at the far ends of long frames across them."""
        self._fetch(end_s)
        seconds = self.seconds
        first = bisect_right(seconds, start_s - 1, key=lambda second: second.index)
        stop = bisect_right(seconds, end_s, key=lambda second: second.index)
        if stop and seconds[stop - 1].times_s[-1] < seconds[stop - 1].index + 1 - _LONG_FRAME_S:
            self._fetch(seconds[stop - 1].index + 1)
        return list(islice(seconds, first - self._is_spanned(first), stop + self._is_spanned(stop)))

    def _is_spanned(self, place: int) -> bool:
        """Whether a long frame lasts from the second before this place into the one at it."""
        if not 0 < place < len(self.seconds):
            return False
        before, after = self.seconds[place - 1], self.seconds[place]
        follows = before.first_frame + before.frames == after.first_frame
        return follows and bool(self._is_long(after.times_s[:1] - before.times_s[-1:])[0])

    def _is_long(self, lengths_s: Times) -> NDArray[np.bool_]:
        least_s = max(_LONG_FRAME_S, _LONG_FRAME_PERIODS * self.period_s)
        return (least_s < lengths_s) & (lengths_s < self._longest_frame_s)

    def _with_long_frames_repeated(
        self, span: SourceSpan, wanted_s: Sequence[tuple[float, float]]
    ) -> SourceSpan:
        """A long frame and a frame repeated are the same to a viewer, and so to the search."""
        lengths_s = np.diff(span.times_s)
        long = self._is_long(lengths_s) & (np.diff(span.numbers) == 1)
        if not long.any():
            return span
        counts = np.append(np.where(long, np.round(lengths_s / self.period_s), 1), 1).astype(int)
        rows = np.repeat(np.arange(len(counts)), counts)
        turns = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
        times_s = span.times_s[rows] + turns * self.period_s
        near = [(start_s - 1 < times_s) & (times_s < end_s + 1) for start_s, end_s in wanted_s]
        kept = (turns == 0) | np.any(near, axis=0)
        rows = rows[kept]
        return SourceSpan(
            span.seconds, span.numbers[rows], times_s[kept], span.signatures[rows], rows
        )
