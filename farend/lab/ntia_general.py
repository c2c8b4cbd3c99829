"""NTIA's General Model of video quality (NTIA Report 02-392), computed as the frames arrive.

The model is the work of NTIA's Institute for Telecommunication Sciences, which endorses no product.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from farend.lab.ntia_features import (
    BLOCK,
    FILTER_REACH,
    FeatureStream,
    Floats,
    Planes,
    TimeBlockFeatures,
)
from farend_shared.errors import MediaError
from farend_shared.video import Rect, VideoFormat

_SECONDS_PER_S = 5
_CR_WEIGHT = 1.5
# By picture size: NTIA's default valid region, and its region of interest.
_DEFAULT_REGIONS = {
    (720, 486): (Rect(22, 18, 698, 468), Rect(24, 20, 696, 468)),
    (720, 576): (Rect(22, 14, 698, 562), Rect(24, 16, 696, 560)),
    (1280, 720): (Rect(16, 6, 1264, 714), Rect(16, 6, 1264, 714)),
    (1920, 1080): (Rect(16, 6, 1904, 1074), Rect(16, 6, 1904, 1074)),
}


@dataclass(frozen=True, slots=True)
class NtiaResult:
    """A score from 0 (untouched) to about 1 (worst), and the seven weighted terms behind it."""

    score: float
    terms: dict[str, float]


class _SliceParameters(NamedTuple):
    """One second's comparisons, pooled over space. The colour ones have a value for each frame."""

    si_loss: float
    hv_loss: float
    hv_gain: float
    si_gain: float
    ct_ati_gain: float
    chroma_spread: tuple[float, ...]
    chroma_extreme: tuple[float, ...]


class NtiaGeneral:
    """Scores paired frames of the size of `video`, of which only `valid` need hold picture."""

    def __init__(self, video: VideoFormat, valid: Rect | None = None) -> None:
        self.area = measured_area(video, valid)
        self.second_frames = math.ceil(video.frames_per_1000_s / (1000 * _SECONDS_PER_S))
        self._reference, self._output = FeatureStream(self.area), FeatureStream(self.area)
        self._shape = (video.height, video.width)
        self._slices: list[_SliceParameters] = []
        self._colour: list[tuple[float, float]] = []

    def add(self, reference: Planes, output: Planes, *, gain: float = 1.0) -> None:
        """Take the next pair. `gain` is the output's luma gain; an offset changes no feature."""
        if not reference[0].shape == output[0].shape == self._shape:
            raise MediaError("ntia-general needs both pictures at the reference's size")
        cb, cr = self._output.add(output, gain) - self._reference.add(reference)
        distance = np.sqrt(cb * cb + (_CR_WEIGHT * cr) ** 2)
        worst = _above(distance, 0.99)
        self._colour.append((_spread(distance), float(worst.mean() - worst[0])))
        if len(self._colour) == self.second_frames:
            self._slices.append(self._current_second())
            self._colour.clear()
            self._reference.begin_second()
            self._output.begin_second()

    def result(self, frames: range | None = None) -> NtiaResult:
        """The score of all frames so far, or of the seconds that hold `frames` (counted from 0).

        As in NTIA's software, frames after the last whole second are left out, unless there is
        nothing else: that lets a single picture be scored.
        """
        seconds = self._slices
        if frames is not None:
            first, last = frames[0] // self.second_frames, frames[-1] // self.second_frames
            seconds = seconds[first : last + 1]
        if not seconds and not self._colour:
            raise MediaError("ntia-general has no frames to score")
        terms = _weighted_terms(seconds or [self._current_second()])
        total = max(sum(terms.values()), 0.0)
        return NtiaResult(total if total <= 1 else 1.5 * total / (0.5 + total), terms)

    def _current_second(self) -> _SliceParameters:
        return _compare(self._reference.features(), self._output.features(), self._colour)


def measured_area(video: VideoFormat, valid: Rect | None = None) -> Rect:
    """NTIA's region of interest, moved clear of invalid pixels and trimmed to whole blocks."""
    default, interest = _DEFAULT_REGIONS.get((video.width, video.height), (video.whole,) * 2)
    valid = valid or default
    left = max(interest.left, max(default.left, valid.left) + FILTER_REACH)
    top = max(interest.top, max(default.top, valid.top) + FILTER_REACH)
    right = min(interest.right, min(default.right, valid.right) - FILTER_REACH)
    bottom = min(interest.bottom, min(default.bottom, valid.bottom) - FILTER_REACH)
    if min(right - left, bottom - top) < BLOCK:
        raise MediaError("the two pictures have too little area in common for ntia-general")
    left, right = _trim(left, right, video.width)
    top, bottom = _trim(top, bottom, video.height)
    return Rect(left, top, right, bottom)


def _trim(start: int, stop: int, size: int) -> tuple[int, int]:
    while (stop - start) % BLOCK:
        if start + 1 < size - stop:
            start += 1
        else:
            stop -= 1
    return start, stop


def _compare(
    reference: TimeBlockFeatures, output: TimeBlockFeatures, colour: list[tuple[float, float]]
) -> _SliceParameters:
    def spatial_ratio(threshold: float) -> Floats:
        return np.maximum(output.spatial, threshold) / np.maximum(reference.spatial, threshold)

    axis = output.axis_ratio / reference.axis_ratio
    motion = output.contrast_motion / reference.contrast_motion
    spread, extreme = zip(*colour, strict=True)
    return _SliceParameters(
        si_loss=float(np.minimum(_below(spatial_ratio(12), 0.05) - 1, 0).mean()),
        hv_loss=float(np.minimum(_below(axis, 0.05) - 1, 0).mean()),
        hv_gain=float(np.maximum(np.log10(_above(axis, 0.95)), 0).mean()),
        si_gain=float(np.maximum(np.log10(spatial_ratio(8)), 0).mean()),
        ct_ati_gain=float(np.maximum(motion - 1, 0).mean()),
        chroma_spread=spread,
        chroma_extreme=extreme,
    )


def _weighted_terms(seconds: list[_SliceParameters]) -> dict[str, float]:
    si_loss, hv_loss, hv_gain, si_gain, ct_ati_gain, spread, extreme = zip(*seconds, strict=True)
    terms = {
        "si_loss": -0.2097 * _level(np.array(si_loss), 0.1),
        "hv_loss": 0.5969 * max(np.mean(hv_loss) ** 2 - 0.06, 0),
        "hv_gain": 0.2483 * np.mean(hv_gain),
        "chroma_spread": 0.0192 * max(_level(np.concatenate(spread), 0.1) - 0.6, 0),
        "si_gain": -2.3416 * np.clip(np.mean(si_gain) - 0.004, 0, 0.14),
        "ct_ati_gain": 0.0431 * _level(np.array(ct_ati_gain), 0.1),
        "chroma_extreme": 0.0076 * _spread(np.concatenate(extreme)),
    }
    # Adding 0.0 turns the -0.0 of an untouched picture into 0.0.
    return {name: float(value) + 0.0 for name, value in terms.items()}


def _rank(values: Floats, share: float) -> int:
    return math.floor((values.size - 1) * share + 0.5)


def _below(values: Floats, share: float) -> Floats:
    """The values up to the quantile's, which comes last."""
    rank = _rank(values, share)
    return np.partition(values, rank, axis=None)[: rank + 1]


def _above(values: Floats, share: float) -> Floats:
    """The values from the quantile's, which comes first."""
    rank = _rank(values, share)
    return np.partition(values, rank, axis=None)[rank:]


def _level(values: Floats, share: float) -> float:
    return float(_below(values, share)[-1])


def _spread(values: Floats) -> float:
    return float(values.std(ddof=1)) if values.size > 1 else 0.0
