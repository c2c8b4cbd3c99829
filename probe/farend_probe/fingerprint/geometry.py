"""Where an output's picture lies in its source's frame."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.typing import NDArray

from farend_probe.fingerprint.reduction import BLACK_LEVEL
from farend_probe.picture import Plane, Planes
from farend_shared.video import MAX_SHIFT, Rect, VideoFormat

Size = tuple[int, int]
_WIDEST_BLANKING = 0.3
"""Of a side. Wider than the bars of a 4:3 picture in 16:9 or of scope in 4:3."""
_SAME_SHAPE = 0.06
"""Nearer than this, a crop is within the zoom that landmarks find."""
SUBPIXELS = 8
"""The steps of a pixel. Half of one costs under half a point on sharp footage."""
_MOST_CROPPED, _LEAST_AREA = 0.3, 0.6
"""Of a side, and of the picture. With less left, signatures no longer follow the motion."""
_CROP_STEP = 0.05
"""Of a side. An edge is then never so far out that signatures lose the delay."""
_NEARLY = 0.02
"""Of a scale: what landmarks that lie close together can be out."""
_ASPECT_CUTS = (3 / 4, 7 / 8)
"""4:3 and 14:9 from 16:9, in pixels of any shape."""


@dataclass(frozen=True, slots=True)
class Axis:
    """The output's pixels `start` to `stop` show the source's `first` to `last`, moved `shift`."""

    start: int
    stop: int
    first: int
    last: int
    shift: int = 0
    cut: bool = False
    """What lies beyond was picture, not bars, so signatures take it to be like the edge."""
    fine: tuple[int, int] = (0, 0)
    """How much further it is moved at `first` and at `last`, in `SUBPIXELS`."""

    @property
    def span(self) -> tuple[float, float]:
        """Where `start` and `stop` lie in the source."""
        at_first, at_last = (self.shift + steps / SUBPIXELS for steps in self.fine)
        return self.first - at_first, self.last - at_last

    @property
    def is_unscaled(self) -> bool:
        return self.last - self.first == self.stop - self.start

    def to_source(self, edges: NDArray[np.float64]) -> NDArray[np.float64]:
        low, high = self.span
        return (edges - self.start) * (high - low) / (self.stop - self.start) + low

    def to_output(self, edges: NDArray[np.float64]) -> NDArray[np.float64]:
        low, high = self.span
        return (edges - low) * (self.stop - self.start) / (high - low) + self.start

    def spanning(self, low: float, high: float) -> "Axis":
        """With `start` and `stop` at these places in the source, a little from where they are."""
        steps = [round(SUBPIXELS * (a - b)) for a, b in ((self.first, low), (self.last, high))]
        if steps[0] == steps[1] and not self.cut:
            shift = math.trunc((steps[0] + math.copysign(3, steps[0])) / SUBPIXELS)
            rest = steps[0] - shift * SUBPIXELS
            return replace(self, shift=shift, fine=(rest, rest))
        first = round(low)
        last = first + round(high - low)
        fine = round(SUBPIXELS * (first - low)), round(SUBPIXELS * (last - high))
        return replace(self, first=first, last=last, shift=0, fine=fine)

    def moved(self, at_start: int, at_end: int, side: int) -> "Axis":
        """Corrected for a displacement that runs evenly across the source."""
        if at_start == at_end:
            return replace(self, shift=self.shift + at_start)
        first, last = (
            round(edge - self.shift - at_start - (at_end - at_start) * edge / side)
            for edge in (self.first, self.last)
        )
        return replace(self, first=first, last=last, shift=0)

    def simplest(self, output: int, source: int) -> "Axis":
        """The same mapping as an operator would put it: a shift, or else a crop or bars."""
        if self.cut:
            return replace(
                self, first=self.first - self.shift, last=self.last - self.shift, shift=0
            )
        low, high = self.to_source(np.array([0.0, output])).tolist()
        unscaled = abs(high - low - output) <= 1
        shift = -round((low + high - (output if unscaled else source)) / 2)
        if unscaled and abs(output - source) > 2:
            start, stop = max(shift, 0), min(source + shift, output)
            return Axis(start, stop, start - shift, stop - shift) if start < stop else self
        if unscaled and (self.start, self.stop, self.first, self.last) != (0, output, 0, source):
            return Axis(0, output, 0, output, shift)
        if abs(high - low - source) <= 1.5:
            return Axis(0, output, 0, source, -round((low + high - source) / 2))
        return self


@dataclass(frozen=True, slots=True)
class Geometry:
    x: Axis
    y: Axis
    valid: Rect | None = None
    """The part of the source that the output shows, where that is less than is measured."""

    @classmethod
    def plain(cls, output: Size, source: VideoFormat) -> "Geometry":
        return cls(Axis(0, output[0], 0, source.width), Axis(0, output[1], 0, source.height))

    @property
    def axes(self) -> tuple[Axis, Axis]:
        return self.x, self.y

    @property
    def in_whole_pixels(self) -> "Geometry":
        return Geometry(replace(self.x, fine=(0, 0)), replace(self.y, fine=(0, 0)))

    @property
    def unscaled(self) -> "Geometry":
        """The plain crop that this one nearly is, if any."""
        if not (self.x.cut or self.y.cut) or any(abs(one - 1) > _NEARLY for one in self.scales):
            return self
        x, y = (
            replace(axis, first=first, last=first + axis.stop - axis.start)
            for axis in self.axes
            for first in [(axis.first + axis.last - axis.stop + axis.start) // 2]
        )
        return Geometry(x, y)

    @property
    def scales(self) -> tuple[float, float]:
        """Source pixels to one of the output's, across and down."""
        return self.area.width / self.crop.width, self.area.height / self.crop.height

    @property
    def crop(self) -> Rect:
        """The part of the output that is used."""
        return Rect(self.x.start, self.y.start, self.x.stop, self.y.stop)

    @property
    def area(self) -> Rect:
        """The part of the source that the crop covers, before the shift."""
        return Rect(self.x.first, self.y.first, self.x.last, self.y.last)

    def zoomed_alike(self, plain: "Geometry") -> Iterator["Geometry"]:
        """With either axis zoomed about its middle as the other is, unless they are already."""
        zooms = [own / usual for own, usual in zip(self.scales, plain.scales, strict=True)]
        for n, axis in enumerate(
            self.axes if abs(zooms[0] - zooms[1]) * self.area.width > 2 else ()
        ):
            margin = round((axis.last - axis.first) * (1 - zooms[1 - n] / zooms[n]) / 2)
            other = replace(axis, first=axis.first + margin, last=axis.last - margin)
            yield Geometry(self.x, other) if n else Geometry(other, self.y)

    def distance(self, other: "Geometry") -> float:
        """The most that an edge differs, in the source's pixels."""
        spans = np.array([[axis.span for axis in one.axes] for one in (self, other)])
        return float(np.abs(spans[0] - spans[1]).max())

    def covered(self, video: VideoFormat) -> Rect | None:
        """The part of the source that has a picture at the output; None for all of it."""
        limit, x, y = self.valid or video.whole, self.x, self.y
        low = max(x.first - x.shift, limit.left), max(y.first - y.shift, limit.top)
        high = min(x.last - x.shift, limit.right), min(y.last - y.shift, limit.bottom)
        return None if (*low, *high) == video.whole else Rect(*low, *high)

    def shifted(self, right: int, down: int) -> "Geometry":
        return Geometry(replace(self.x, shift=right), replace(self.y, shift=down))

    def with_valid(
        self, output_active: Rect, source_active: Rect, video: VideoFormat
    ) -> "Geometry":
        """The same geometry, noting what cropping or blanking hides of the source's picture."""
        measured = video.measured_area
        edges = list(video.whole)
        for n, (axis, side) in enumerate(zip(self.axes, (video.width, video.height), strict=True)):
            lit = output_active[n], output_active[n + 2]
            widest = max(lit[0] - axis.start, axis.stop - lit[1]) / (axis.stop - axis.start)
            # A dark area on one side alone may be damage, and must be measured.
            blanked = axis.start < lit[0] and lit[1] < axis.stop and widest < _WIDEST_BLANKING
            shown = lit if blanked else (axis.start, axis.stop)
            low, high = axis.to_source(np.array(shown, float)).round().astype(int).tolist()
            if low > max(measured[n], source_active[n] + 2):
                edges[n] = min(low, side)
            if high < min(measured[n + 2], source_active[n + 2] - 2):
                edges[n + 2] = max(high, 0)
        return replace(self, valid=None if Rect(*edges) == video.whole else Rect(*edges))

    def place(self, planes: Planes, video: VideoFormat) -> Planes:
        """The crop, already scaled to the area's size, in a black frame of the source's size."""
        left, top = self.x.first - self.x.shift, self.y.first - self.y.shift
        if (left, top) == (0, 0) and planes[0].shape == (video.height, video.width):
            return planes
        half = ((video.height + 1) // 2, (video.width + 1) // 2)
        return (
            _paste(planes[0], (video.height, video.width), top, left, BLACK_LEVEL),
            _paste(planes[1], half, -(-top // 2), -(-left // 2), 128),
            _paste(planes[2], half, -(-top // 2), -(-left // 2), 128),
        )


def layouts(
    output: Size, output_active: Rect, source: VideoFormat, source_active: Rect
) -> list[Geometry]:
    """The ways that a chain may have framed the picture, the likeliest first."""
    sides = source.width, source.height
    along = (
        _axis_layouts(output[n], output_active[n::2], sides[n], source_active[n::2]) for n in (0, 1)
    )
    distinct = (
        dict.fromkeys(axis.simplest(output[n], sides[n]) for axis in axes)
        for n, axes in enumerate(along)
    )
    return [*(Geometry(x, y) for x, y in product(*distinct)), *_centre_cuts(output, source)]


def _centre_cuts(output: Size, source: VideoFormat) -> Iterator[Geometry]:
    """The middle of the source, filling an output of another shape."""
    plain, sides = Geometry.plain(output, source), (source.width, source.height)
    narrower = (output[0] / output[1]) / (source.width / source.height)
    if abs(narrower - 1) < _SAME_SHAPE:
        return
    n = int(narrower > 1)
    # The first keeps the pixels' shape. The second is 4:3 from 16:9, or the reverse, in any pixels.
    for share in dict.fromkeys((min(narrower, 1 / narrower), 3 / 4)):
        margin = round(sides[n] * (1 - share) / 2)
        if margin < _WIDEST_BLANKING * sides[n]:
            cut = Axis(0, output[n], margin, sides[n] - margin, cut=True)
            yield Geometry(plain.x, cut) if n else Geometry(cut, plain.y)


def crops(output: Size, source: VideoFormat) -> list[Geometry]:
    """Coarse guesses at a part of the source, anywhere in it, that fills the output."""
    sides = source.width, source.height
    unscaled = output[0] / sides[0], output[1] / sides[1]
    filling = unscaled[0] / max(unscaled), unscaled[1] / max(unscaled)
    zooms = 1 - np.arange(0, _MOST_CROPPED, _CROP_STEP)
    shares = [unscaled, *((x * zoom, y * zoom) for x, y in (filling, (1, 1)) for zoom in zooms)]
    shares += [pair for share in _ASPECT_CUTS for pair in ((share, 1), (1, share))]
    found = (
        Geometry(x, y)
        for pair in shares
        if 1 - _MOST_CROPPED <= min(pair) <= max(pair) <= 1 and _LEAST_AREA <= math.prod(pair) < 1
        for x, y in product(*map(_cuts, output, sides, pair))
    )
    return list(dict.fromkeys(found))


def _cuts(output: int, source: int, share: float) -> list[Axis]:
    length = round(source * share)
    places = np.linspace(0, source - length, round((1 - share) / _CROP_STEP) + 1)
    firsts = places.round().astype(int).tolist() if len(places) > 1 else [(source - length) // 2]
    return [Axis(0, output, first, first + length, cut=length < source) for first in firsts]


def _axis_layouts(
    output: int, output_lit: tuple[int, ...], source: int, source_lit: tuple[int, ...]
) -> Iterator[Axis]:
    yield Axis(0, output, 0, source)
    if abs(output - source) <= 2 * MAX_SHIFT:  # Cropped or padded, as 1088 to 1080; not scaled.
        yield Axis(0, output, 0, output, (output - source) // 2 * (abs(output - source) > 2))
    for (start, stop), (first, last) in product(
        (_centred(output_lit, output), (0, output)), ((0, source), _centred(source_lit, source))
    ):
        if abs((stop - start) - (last - first)) <= 2 and (start or stop < output):
            stop = min(start + last - first, output)
        yield Axis(start, stop, first, last)


def _centred(lit: tuple[int, ...], side: int) -> tuple[int, int]:
    """Bars that differ by a pixel are equal bars with an uncertain edge."""
    before, after = lit[0], side - lit[1]
    if abs(before - after) == 1:
        before = after = before if before % 2 == 0 else after
    return before, side - after


def _paste(plane: Plane, shape: tuple[int, int], top: int, left: int, black: int) -> Plane:
    frame = np.empty(shape, np.uint8)
    y0, x0 = max(top, 0), max(left, 0)
    y1, x1 = min(top + plane.shape[0], shape[0]), min(left + plane.shape[1], shape[1])
    frame[:y0] = frame[y1:] = frame[:, :x0] = frame[:, x1:] = black
    frame[y0:y1, x0:x1] = plane[y0 - top : y1 - top, x0 - left : x1 - left]
    return frame
