"""A smaller output in the source's frame, for only the pixels that features are taken from."""

import numpy as np

from farend_probe.calibration.geometry import Geometry, Planes
from farend_probe.calibration.survey import BLACK_LEVEL
from farend_probe.features.footprint import Footprint
from farend_probe.media import Scaler
from farend_probe.media.enlarging import TAPS, Enlarger
from farend_probe.picture import Picture, Runs
from farend_shared.video import Rect, Scan, VideoFormat

_NEUTRAL = 128
_MOST_SAMPLES_A_PIXEL = 0.5
"""Of the 1.5 that a picture has. Past this, FFmpeg is quicker at scaling all of them."""


class Enlargement:
    """Its planes are valid until the next picture, and only within the footprint."""

    def __init__(self, geometry: Geometry, video: VideoFormat, wanted: Footprint) -> None:
        self._crop, self._video = geometry.crop, video
        self._scaler = Scaler()
        self._enlargers = (
            _enlarger(geometry, video, wanted.luma, 1, BLACK_LEVEL),
            _enlarger(geometry, video, wanted.chroma, 2, _NEUTRAL),
            _enlarger(geometry, video, wanted.chroma, 2, _NEUTRAL),
        )

    def planes(self, picture: Picture) -> Planes | None:
        """None for a picture that has to be scaled field by field."""
        if Scan.PROGRESSIVE not in (self._video.scan, picture.format.scan):
            return None
        crop, matrix = self._crop, self._video.matrix
        small = self._scaler.scale(picture, crop, crop.width, crop.height, matrix=matrix)
        y, cb, cr = map(Enlarger.enlarge, self._enlargers, small)
        return y, cb, cr


def enlargement(geometry: Geometry, video: VideoFormat, wanted: Footprint) -> Enlargement | None:
    """None where it would not be quicker than scaling whole pictures."""
    small, large = ((rect.width, rect.height) for rect in (geometry.crop, geometry.area))
    grows = small != large and all(2 * TAPS <= a <= b for a, b in zip(small, large, strict=True))
    sparse = wanted.samples < _MOST_SAMPLES_A_PIXEL * video.width * video.height
    return Enlargement(geometry, video, wanted) if grows and sparse else None


def _enlarger(
    geometry: Geometry, video: VideoFormat, runs: Runs, subsampling: int, black: int
) -> Enlarger:
    def samples(*pixels: int) -> list[int]:
        return [-(-count // subsampling) for count in pixels]

    crop, area = geometry.crop, geometry.area
    left, top = samples(area.left - geometry.x.shift, area.top - geometry.y.shift)
    width, height = samples(area.width, area.height)
    canvas = np.full(samples(video.height, video.width), black, np.uint8)
    placed = Rect(left, top, left + width, top + height)
    return Enlarger(samples(crop.height, crop.width), canvas, placed, runs)
