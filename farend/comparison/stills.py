"""Both files' pictures of a comparison's worst moments, for the HTML report."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from farend_collector import Collector, Report
from farend_collector.reports.pictures import pair_of_second
from farend_collector.results import Moment, PicturePair
from farend_probe.alignment.pictures import Match, MatchState
from farend_probe.fingerprint.geometry import Geometry
from farend_probe.fingerprint.reduction import reduce_picture
from farend_probe.media import Scaler
from farend_probe.media.deinterlacing import Deinterlacer
from farend_probe.media.webp import WebpEncoder, reduced
from farend_probe.picture import Picture, Source

WIDTH = 960
"""Two side by side fill an HD screen."""
_OF_TIME = ("freezing", "motion", "black", "no_signal")
"""Causes that show in what stood in a picture's place. The others show in the picture itself."""


class Image(NamedTuple):
    webp: bytes
    shape: float
    """Its width over its height."""
    time_s: float
    """In its own file."""


class Still(NamedTuple):
    source: Image
    output: Image
    measured: PicturePair


class _Shown(NamedTuple):
    """An output frame, and the time of the source frame that it showed or stood in place of."""

    source_s: float
    number: int
    is_itself: bool
    geometry: Geometry | None


class StillFinder:
    """Notes every match, since the worst seconds are known only at the end."""

    def __init__(self) -> None:
        self._shown: dict[int, list[_Shown]] = defaultdict(list)
        self._last_number = -1
        self._moments: list[tuple[Moment, PicturePair]] = []

    def add(self, match: Match) -> None:
        number, original, fit = match.picture.number, match.original, match.registration
        if number < self._last_number:  # The files are being compared afresh.
            self._shown.clear()
        self._last_number = number
        if original is not None:
            is_itself = match.state is MatchState.SOURCE and not match.displacement
            shown = _Shown(original.time_s, number, is_itself, fit and fit.geometry)
            self._shown[original.second.index].append(shown)

    def choose(self, report: Report, collector: Collector, channel: str, point: str) -> None:
        """Take the report's worst moments, and their damage maps while the collector has them."""
        with collector.store.reading() as connection:
            self._moments = [
                (moment, pair_of_second(connection, channel, point, int(moment.t_s)))
                for moment in sorted(report.period.worst_moments, key=lambda one: one.t_s)
            ]

    def read(self, reference: Source, output: Source) -> dict[float, Still]:
        """By each moment's `t_s`: the frame of that second that is least like its source."""
        sources = _Cursor(one for one in reference if isinstance(one, Picture))
        outputs = _Cursor(Deinterlacer().over(output, sources.at_number(0).format))
        stills = {}
        for moment, measured in self._moments:
            worst, worst_error = None, -math.inf
            for shown in self._candidates(moment):
                pair = sources.at_time(shown.source_s), outputs.at_number(shown.number)
                if (error := _error(*pair, shown.geometry)) > worst_error:
                    worst, worst_error = pair, error
            if worst is not None:
                stills[moment.t_s] = Still(_image(worst[0]), _image(worst[1]), measured)
        return stills

    def _candidates(self, moment: Moment) -> list[_Shown]:
        t_s = int(moment.t_s)
        if shown := self._shown.get(t_s):
            own = [one for one in shown if one.is_itself]
            return own if own and moment.cause not in _OF_TIME else shown
        # No frame came in that second, so the last one stayed on the screen.
        last = max((index for index in self._shown if index < t_s), default=None)
        return [] if last is None else [self._shown[last][-1]._replace(source_s=t_s + 0.5)]


class _Cursor:
    """A file's pictures, forwards only. Past the end it stays on the last."""

    def __init__(self, pictures: Iterator[Picture]) -> None:
        self._pictures = pictures
        self._number, self._picture = 0, next(self._pictures)
        self._next = next(self._pictures, None)

    def at_number(self, number: int) -> Picture:
        while self._next is not None and self._number < number:
            self._step(self._next)
        return self._picture

    def at_time(self, time_s: float) -> Picture:
        """The one on the screen then, allowing for a fingerprint's rounded times."""
        reach_s = 0.5 / self._picture.format.frame_rate
        while self._next is not None and self._next.time_s <= time_s + reach_s:
            self._step(self._next)
        return self._picture

    def _step(self, picture: Picture) -> None:
        self._number, self._picture = self._number + 1, picture
        self._next = next(self._pictures, None)


def _error(source: Picture, output: Picture, geometry: Geometry | None) -> float:
    """In the cells of reduced pictures, which are alike whatever the two sizes."""
    crop = output.format.whole if geometry is None else geometry.crop
    luma = output.y[crop.top : crop.bottom, crop.left : crop.right]
    return float(np.square(reduce_picture(luma).cells - reduce_picture(source.y).cells).mean())


def _image(picture: Picture) -> Image:
    small = reduced(picture, WIDTH, Scaler())
    shape = small.format.width / small.format.height
    return Image(WebpEncoder().best(small), shape, picture.time_s)
