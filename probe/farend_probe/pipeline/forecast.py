"""Which source frame an output frame shows, foretold from the last lock and with no fingerprint."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from farend_probe.alignment.history import SourceHistory
from farend_probe.alignment.pictures import OutputPicture

_TIMESTAMP_ERROR_S = 0.0006
"""Containers such as FLV and Matroska round to a millisecond."""
_WIDEST_PHASE = 0.97
"""A steady rate conversion moves the delay about by less than one source frame."""


class PairedFrame(NamedTuple):
    """An output frame that was paired."""

    number: int
    time_s: float
    original: int


class Forecast:
    """Carries on the last delay, and the way that the input cuts its frames into seconds.

    `lag` tries another delay: so many source frames longer.
    """

    def __init__(
        self, history: SourceHistory, pairs: Sequence[PairedFrame], output_rate: float
    ) -> None:
        stated = history.video.frame_rate
        # A format states 30000/1001 as 29.970, which is 4 ms out after an hour.
        fractional = round(stated * 1.001) / 1.001
        is_fractional = abs(stated - fractional) < 1e-3
        self.rate = fractional if is_fractional else stated
        earliest_s, latest_s = self._phases_s(history)
        self._phase_s = (earliest_s + latest_s) / 2
        self._doubt_s = is_fractional * ((latest_s - earliest_s) / 2 + _TIMESTAMP_ERROR_S)
        timed = _steady(pair.time_s * self.rate - pair.original for pair in reversed(pairs))
        counted = _steady(pair.number - pair.original for pair in reversed(pairs))
        self._by_count = len(counted) > len(timed)
        least, most = (end(counted if self._by_count else timed) for end in (min, max))
        self._delay = least - min(1 - (most - least), self.rate / output_rate) / 2

    def frame(self, picture: OutputPicture, lag: int = 0) -> int:
        """The number of the source frame that is due."""
        place = picture.number if self._by_count else picture.time_s * self.rate
        return math.floor(place - self._delay - lag)

    def index(self, picture: OutputPicture, lag: int = 0) -> int:
        """The source second that is due."""
        return math.floor(self.frame(picture, lag) / self.rate + self._phase_s)

    def cuts(self, index: int) -> list[range]:
        """The frames that this second may hold, the likeliest first."""
        phases_s = [self._phase_s + side * self._doubt_s for side in (0, -1, 1)]
        firsts, stops = (
            dict.fromkeys(math.ceil((edge - phase_s) * self.rate) for phase_s in phases_s)
            for edge in (index, index + 1)
        )
        cuts = (range(first, stop) for first in firsts for stop in stops)
        return [frames for frames in cuts if abs(len(frames) - self.rate) < 1] or [range(0)]

    def _phases_s(self, history: SourceHistory) -> tuple[float, float]:
        """The bounds on p, where frame n is in the second floor(n / rate + p)."""
        earliest_s, latest_s = -math.inf, math.inf
        for second in reversed(history.seconds):
            start_s = second.index - second.first_frame / self.rate
            narrowed = max(earliest_s, start_s), min(latest_s, start_s + 1 / self.rate)
            if narrowed[1] - narrowed[0] < 1e-6:
                break
            earliest_s, latest_s = narrowed
        return earliest_s, latest_s


def _steady(delays: Iterable[float]) -> list[float]:
    """The first of these delays, as far as they are one delay."""
    found: list[float] = []
    least, most = math.inf, -math.inf
    for delay in delays:
        least, most = min(least, delay), max(most, delay)
        if most - least > _WIDEST_PHASE:
            break
        found.append(delay)
    return found
