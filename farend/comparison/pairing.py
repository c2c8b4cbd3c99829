"""Scoring by a model that needs both pictures, on the frames that calibration paired."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from farend.lab.pair_models import PAIR_MODELS, FramePair, planes_of, score_pairs
from farend_collector import Report
from farend_collector.results import Period
from farend_probe.alignment.pictures import Match, MatchState, Registration
from farend_probe.media import Scaler
from farend_probe.media.deinterlacing import Deinterlacer
from farend_probe.picture import Levels, Picture, Planes, Source
from farend_probe.pipeline.meter import aligned
from farend_shared.areas import Area

__all__ = ["PAIR_MODELS", "Pairing"]


class _Pair(NamedTuple):
    source: int
    output: int
    fit: Registration


class Pairing:
    """Which output frame a viewer saw in place of each source frame."""

    def __init__(self, ignored: tuple[Area, ...] = ()) -> None:
        self._ignored = ignored
        self._pairs: list[_Pair] = []
        self._unbroken = False

    def add(self, match: Match) -> None:
        original, fit = match.original, match.registration
        if (
            original is None
            or fit is None
            or match.state in (MatchState.UNMATCHED, MatchState.UNKNOWN)
        ):
            self._unbroken = False
            return
        if self._pairs and original.number <= self._pairs[-1].source:
            return
        if self._unbroken:  # Over frames that were left out, the last picture stayed on screen.
            last = self._pairs[-1]
            self._pairs += [
                last._replace(source=n) for n in range(last.source + 1, original.number)
            ]
        self._pairs.append(_Pair(original.number, match.picture.number, fit))
        self._unbroken = True

    def rescore(self, report: Report, model: str, reference: Source, output: Source) -> Report:
        """The report with the model's scores, and without what only the usual scale can mean."""
        video = next(_pictures(reference)).format
        found = score_pairs(model, video, self._frames(reference, output)) if self._pairs else None
        seconds = found.seconds if found else {}
        timeline = [
            entry.model_copy(update={"score": seconds.get(int(entry.t_s)), "cause": None})
            for entry in report.timeline
        ]
        period = report.period.model_dump(include={"seconds", "measured_seconds", "states"})
        return report.model_copy(
            update=dict.fromkeys(("grade", "dmos", "cause", "causes"))
            | {
                "model": model,
                "score": found and found.score,
                "terms": found and found.terms,
                "jnd": found and found.jnd,
                "timeline": timeline,
                "period": Period(**period, measured_share=report.period.measured_share),
            }
        )

    def _frames(self, reference: Source, output: Source) -> Iterator[FramePair]:
        sources = _PictureCursor(_pictures(reference))
        video = sources.at(0).format
        outputs = _PictureCursor(Deinterlacer().over(output, video))
        source_scaler, output_scaler = Scaler(), Scaler()
        for pair in self._pairs:
            source, shown = sources.at(pair.source), outputs.at(pair.output)
            planes = aligned(shown, pair.fit.geometry, video, output_scaler)
            original = planes_of(source)
            if source.format != video:
                original = source_scaler.scale(
                    source, source.format.whole, video.width, video.height
                )
            untouched = planes[0].shape == shown.y.shape and np.may_share_memory(
                planes[1], shown.cb
            )
            planes = planes_of(shown) if untouched else planes
            if self._ignored:
                planes = _restored(planes, original, self._ignored, pair.fit.levels)
            yield FramePair(
                pair.source,
                source.time_s + 1e-3,
                original,
                planes,
                *pair.fit.levels,
                pair.fit.geometry.covered(video),
            )


def _restored(shown: Planes, original: Planes, areas: tuple[Area, ...], levels: Levels) -> Planes:
    """The output's planes with the source's pixels in these areas, which then show no error."""
    y, cb, cr = (plane.copy() for plane in shown)
    for plane, source in zip((y, cb, cr), original, strict=True):
        gain, offset = levels if plane is y else Levels()
        height, width = plane.shape
        for left, top, right, bottom in (area.pixels(width, height) for area in areas):
            # The two ends' chroma may be of different sizes.
            rows = np.arange(top, bottom) * source.shape[0] // height
            columns = np.arange(left, right) * source.shape[1] // width
            values = gain * source[np.ix_(rows, columns)] + offset
            plane[top:bottom, left:right] = np.rint(values).clip(0, 255)
    return y, cb, cr


class _PictureCursor:
    """A file's pictures by number. Numbers must not fall."""

    def __init__(self, pictures: Iterator[Picture]) -> None:
        self._pictures = pictures
        self._number, self._picture = 0, next(self._pictures)

    def at(self, number: int) -> Picture:
        while self._number < number:
            self._number, self._picture = self._number + 1, next(self._pictures)
        return self._picture


def _pictures(source: Source) -> Iterator[Picture]:
    return (item for item in source if isinstance(item, Picture))
