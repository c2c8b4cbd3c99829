"""An output's features, measured before anyone knows which source frame a picture shows."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack
from typing import NamedTuple

import numpy as np

from farend_probe.families.extractor import Footprint, Setup
from farend_probe.families.registry import Extractors, Features
from farend_probe.fingerprint.geometry import SUBPIXELS, Geometry
from farend_probe.fingerprint.reduction import BLACK_LEVEL
from farend_probe.media import Scaler
from farend_probe.media.deinterlacing import Deinterlacer
from farend_probe.media.fields import FieldMatcher
from farend_probe.media.scaling import TAPS, Enlarger, displace
from farend_probe.picture import Picture, Planes, Runs, Source
from farend_shared.video import Matrix, Rect, Scan, VideoFormat

Reopen = Callable[[], AbstractContextManager[Source]]

_NEUTRAL = 128
_MOST_SAMPLES_A_PIXEL = 0.5
"""Of the 1.5 that a picture has. Past this, FFmpeg is quicker at scaling all of them."""


class MeasuredPicture(NamedTuple):
    """What was taken from a picture before it was let go, and all that it depended on."""

    features: Features
    setup: Setup
    geometry: Geometry


def aligned(picture: Picture, geometry: Geometry, video: VideoFormat, scaler: Scaler) -> Planes:
    """The picture in the source's frame and colour matrix."""
    area = geometry.area
    planes = scaler.scale(
        picture,
        geometry.crop,
        area.width,
        area.height,
        matrix=video.shown_matrix,
        interlaced=video.scan is not Scan.PROGRESSIVE,
    )
    # Chroma is measured too coarsely for a part of a pixel to matter.
    across, down = ((a / SUBPIXELS, b / SUBPIXELS) for a, b in (geometry.x.fine, geometry.y.fine))
    return geometry.place((displace(planes[0], across, down), *planes[1:]), video)


def _is_aligned(picture: Picture, geometry: Geometry, video: VideoFormat) -> bool:
    same_matrix = picture.format.matrix in (video.shown_matrix, Matrix.UNTAGGED)
    same_size = picture.format.whole == video.whole
    return same_matrix and same_size and geometry == Geometry.plain(video.whole[2:], video)


class Meter:
    """Measures the pictures of one pass over a source, in order."""

    def __init__(self) -> None:
        self._scaler = Scaler()
        self._made_for: tuple[Setup, Geometry] | None = None
        self._extractors: Extractors | None = None
        self._enlargement: Enlargement | None = None
        self._as_source: VideoFormat | None = None
        """The format, if its pictures are in the source's frame and matrix as they are."""
        self._next = 0

    def measure(
        self, number: int, picture: Picture, setup: Setup, geometry: Geometry
    ) -> MeasuredPicture:
        if self._extractors is None or (setup, geometry) != self._made_for:
            self._extractors = Extractors(setup)
            self._enlargement = enlargement(geometry, setup.video, self._extractors.footprint())
            self._as_source = (
                picture.format if _is_aligned(picture, geometry, setup.video) else None
            )
        if number != self._next:
            self._extractors.restart()
        self._made_for, self._next = (setup, geometry), number + 1
        planes = self._enlargement and self._enlargement.planes(picture)
        if picture.format is self._as_source:
            planes = picture.y, picture.cb, picture.cr
        planes = planes or aligned(picture, geometry, setup.video, self._scaler)
        return MeasuredPicture(self._extractors.measure(planes, picture), setup, geometry)


class SecondPass:
    """Reads a file again, for pictures that were first measured under the wrong geometry."""

    def __init__(self, reopen: Reopen, resources: ExitStack) -> None:
        self._reopen, self._resources = reopen, resources
        self._pictures: Iterator[tuple[int, Picture]] | None = None
        self._meter, self._fields = Meter(), FieldMatcher()
        self._next: int | None = None

    def is_at(self, number: int) -> bool:
        """Whether the last picture that it measured is the one before this."""
        return number == self._next

    def measure(self, number: int, setup: Setup, geometry: Geometry) -> Features | None:
        """Numbers must rise from call to call."""
        if self._pictures is None:
            source = self._resources.enter_context(self._reopen())
            self._pictures = enumerate(Deinterlacer().over(source, setup.video))
        crop = geometry.crop
        for position, delivered in self._pictures:
            picture = self._fields.match(delivered, setup.video).to_measure
            fits = picture.format.width >= crop.right and picture.format.height >= crop.bottom
            if position >= number - setup.motion_lag and fits:
                features = self._meter.measure(position, picture, setup, geometry).features
                if position == number:
                    self._next = number + 1
                    return features
        return None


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
        if Scan.PROGRESSIVE not in (self._video.scan, picture.scan):
            return None
        crop, matrix = self._crop, self._video.shown_matrix
        small = self._scaler.scale(picture, crop, crop.width, crop.height, matrix=matrix)
        y, cb, cr = map(Enlarger.enlarge, self._enlargers, small)
        return y, cb, cr


def enlargement(geometry: Geometry, video: VideoFormat, wanted: Footprint) -> Enlargement | None:
    """None where it would not be quicker than scaling whole pictures."""
    small, large = ((rect.width, rect.height) for rect in (geometry.crop, geometry.area))
    grows = small != large and all(2 * TAPS <= a <= b for a, b in zip(small, large, strict=True))
    sparse = wanted.samples < _MOST_SAMPLES_A_PIXEL * video.width * video.height
    whole = geometry.axes == geometry.in_whole_pixels.axes
    return Enlargement(geometry, video, wanted) if grows and sparse and whole else None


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
