"""An output picture brought to the source's size and colour matrix, whole or in part."""

import functools
from collections.abc import Sequence

import av
import numpy as np
from av.video.reformatter import Interpolation, VideoReformatter
from numpy.typing import NDArray

from farend_probe.kernel import kernel, subkernel
from farend_probe.media.pictures import Planes, view
from farend_probe.picture import Picture, Plane, Runs, flat
from farend_shared.matrices import conversion
from farend_shared.video import Matrix, Rect, Scan

_FRACTION_BITS = 14

Shorts = NDArray[np.int16]
Longs = NDArray[np.int32]

TAPS = 4
_SHARPNESS = 0.6
"""Mitchell and Netravali's C in FFmpeg's bicubic filter, whose B is 0."""
_WEIGHT_BITS = 14
_LOBES = 4
"""Of Lanczos's window. With fewer, a move of half a pixel blurs as much as light coding does."""
_POSITION_BITS = 16
_DOWN_SHIFT = 8  # Leaves a 16-bit sample 6 bits of fraction, and room to overshoot.
_ACROSS_SHIFT = 2 * _WEIGHT_BITS - _DOWN_SHIFT


class Scaler:
    """Bicubic scaling, as FFmpeg's `scale` filter does it. Keeps its tables between pictures."""

    def __init__(self) -> None:
        self._luma = VideoReformatter()
        self._chroma = VideoReformatter()

    def scale(
        self,
        picture: Picture,
        crop: Rect,
        width: int,
        height: int,
        *,
        matrix: Matrix = Matrix.UNTAGGED,
        interlaced: bool = True,
    ) -> Planes:
        """The planes of `crop` at the given size. They are views where nothing has to change.

        Colours are converted to `matrix` only if it and the picture's are both tagged.
        An interlaced picture is scaled field by field, unless `interlaced` is false to say that
        it was made from progressive pictures.
        """
        y, cb, cr = _crop(picture, crop)
        own = picture.format.matrix
        if own != matrix and Matrix.UNTAGGED not in (own, matrix):
            y, cb, cr = _convert((y, cb, cr), own, matrix)
        if y.shape == (height, width):
            return y, cb, cr
        by_field = interlaced and picture.scan != Scan.PROGRESSIVE and len(y) != height
        resize = _resize_fields if by_field else _resize
        chroma_size = (width + 1) // 2, (height + 1) // 2
        return (
            resize(self._luma, y, width, height),
            resize(self._chroma, cb, *chroma_size),
            resize(self._chroma, cr, *chroma_size),
        )


def _crop(picture: Picture, crop: Rect) -> Planes:
    top, left = crop.top // 2, crop.left // 2
    chroma = np.s_[top : top + (crop.height + 1) // 2, left : left + (crop.width + 1) // 2]
    luma = picture.y[crop.top : crop.bottom, crop.left : crop.right]
    return luma, picture.cb[chroma], picture.cr[chroma]


def _resize(reformatter: VideoReformatter, plane: Plane, width: int, height: int) -> Plane:
    frame = av.VideoFrame.from_numpy_buffer(plane, "gray")
    scaled = reformatter.reformat(
        frame, width, height, interpolation=Interpolation.BICUBIC, threads=1
    )
    return plane if scaled is frame else view(scaled.planes[0])


def _resize_fields(reformatter: VideoReformatter, plane: Plane, width: int, height: int) -> Plane:
    woven = np.empty((height, width), np.uint8)
    for parity in (0, 1):
        field = woven[parity::2]
        field[:] = _resize(reformatter, plane[parity::2], width, len(field))
    return woven


@functools.cache
def _chroma_weights(old: Matrix, new: Matrix) -> list[list[int]]:
    """How much of the old Cb and Cr goes into the new Y, Cb and Cr. Grey stays as it is."""
    return [
        [round(weight * 2**_FRACTION_BITS) for weight in row[1:]] for row in conversion(old, new)
    ]


def _convert(planes: Planes, old: Matrix, new: Matrix) -> Planes:
    y, cb, cr = (np.array(plane, order="C") for plane in planes)
    _mix_in_place(y, cb, cr, np.array(_chroma_weights(old, new), np.int32))
    return y, cb, cr


@kernel
def _mix_in_place(y: Plane, cb: Plane, cr: Plane, weights: NDArray[np.int32]) -> None:
    (y_b, y_r), (b_b, b_r), (r_b, r_r) = weights[0], weights[1], weights[2]
    half = 1 << (_FRACTION_BITS - 1)
    lift = np.empty(2 * cb.shape[1], np.int16)
    for row in range(cb.shape[0]):
        blues, reds = cb[row], cr[row]
        for x in range(len(blues)):
            blue, red = np.int32(blues[x]) - 128, np.int32(reds[x]) - 128
            lift[2 * x] = lift[2 * x + 1] = (y_b * blue + y_r * red + half) >> _FRACTION_BITS
            blues[x] = min(max(((b_b * blue + b_r * red + half) >> _FRACTION_BITS) + 128, 0), 255)
            reds[x] = min(max(((r_b * blue + r_r * red + half) >> _FRACTION_BITS) + 128, 0), 255)
        for line in range(2 * row, min(2 * row + 2, y.shape[0])):
            lumas = y[line]
            for x in range(len(lumas)):
                lumas[x] = min(max(lumas[x] + lift[x], 0), 255)


def lanczos(places: NDArray[np.float64]) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """The samples and their weights, along a new last axis, that interpolate at these places."""
    taps = np.floor(places).astype(np.int64)[..., None] + np.arange(1 - _LOBES, _LOBES + 1)
    distances = taps - places[..., None]
    weights = np.sinc(distances) * np.sinc(distances / _LOBES)
    return taps, weights / weights.sum(axis=-1, keepdims=True)


def displace(plane: Plane, across: tuple[float, float], down: tuple[float, float]) -> Plane:
    """Each pixel taken from up to a pixel further on. Each pair is how far, at the two ends."""
    if any(down):
        plane, given = np.empty_like(plane, order="C"), plane
        _filter_down(*flat(given), _displacing(len(plane), *down), plane)
    if any(across):
        plane, given = np.empty_like(plane, order="C"), plane
        line = np.empty(plane.shape[1] + 2 * _LOBES, np.uint8)
        _filter_across(*flat(given), _displacing(plane.shape[1], *across), line, plane)
    return plane


@functools.lru_cache(maxsize=8)
def _displacing(length: int, at_first: float, at_last: float) -> Shorts:
    """Taps from `_LOBES` before each pixel to as many after it, by pixels."""
    taps, weights = lanczos(np.linspace(at_first, at_last, length).clip(-1, 0.999))
    spread = np.zeros((length, 2 * _LOBES + 1))
    np.put_along_axis(spread, taps + _LOBES, weights, axis=1)
    whole = np.diff(np.round(spread.cumsum(axis=1) * 2**_WEIGHT_BITS), prepend=0)
    return np.ascontiguousarray(whole.T, np.int16)


@kernel
def _filter_down(memory: Plane, stride: int, weights: Shorts, target: Plane) -> None:
    height, width = target.shape
    totals = np.empty(width, np.int32)
    for row in range(height):
        totals[:] = 1 << _WEIGHT_BITS - 1
        for tap in range(len(weights)):
            start = min(max(row + tap - _LOBES, 0), height - 1) * stride
            line, weight = memory[start : start + width], np.int32(weights[tap, row])
            for x in range(width):
                totals[x] += weight * np.int32(line[x])
        _round_into(totals, target[row])


@kernel
def _filter_across(memory: Plane, stride: int, weights: Shorts, line: Plane, target: Plane) -> None:
    height, width = target.shape
    totals = np.empty(width, np.int32)
    for row in range(height):
        given, middle = memory[row * stride : row * stride + width], line[_LOBES:]
        for x in range(width):
            middle[x] = given[x]
        line[:_LOBES], line[_LOBES + width :] = given[0], given[width - 1]
        totals[:] = 1 << _WEIGHT_BITS - 1
        for tap in range(len(weights)):
            samples, each = line[tap:], weights[tap]
            for x in range(width):
                totals[x] += np.int32(each[x]) * np.int32(samples[x])
        _round_into(totals, target[row])


@subkernel
def _round_into(totals: Longs, line: Plane) -> None:
    for x in range(len(line)):
        line[x] = min(max(np.int32(totals[x] >> _WEIGHT_BITS), np.int32(0)), np.int32(255))


class Enlarger:
    """Stretches planes of one shape over `area` of a canvas, but paints only the `runs`.

    Those pixels differ from `Scaler`'s only by its coarser rounding. Both sides of the plane must
    be from `TAPS` pixels to the area's. The canvas is the same array each time.
    """

    def __init__(self, shape: Sequence[int], canvas: Plane, area: Rect, runs: Runs) -> None:
        self._canvas = canvas
        rows, spans = runs[:, 0], runs[:, 1:].clip(area.left, area.right)
        inside = (area.top <= rows) & (rows < area.bottom) & (spans[:, 0] < spans[:, 1])
        self._runs = np.column_stack([rows, spans])[inside].astype(np.int32)
        down = _taps(shape[0], area.height, np.arange(canvas.shape[0]) - area.top)
        across = _taps(shape[1], area.width, np.arange(canvas.shape[1]) - area.left)
        tables = *down, across[0], across[1].ravel()
        line, windows = np.zeros(shape[1], np.int16), np.zeros(canvas.shape[1], np.int64)
        # Each sample with the next three as one number, so that one move fetches all four taps.
        fours = np.ndarray(shape[1] - TAPS + 1, np.int64, line, 0, line.strides)
        halves = np.zeros(2 * len(windows), np.int32)
        self._arrays = *tables, line, fours, windows, windows.view(np.int16), halves

    def enlarge(self, plane: Plane) -> Plane:
        memory, stride = flat(plane)
        _enlarge(memory, stride, self._runs, *self._arrays, self._canvas)
        return self._canvas


def _taps(small: int, large: int, places: NDArray[np.int64]) -> tuple[Longs, Shorts]:
    """For each place along the large side: its first tap on the small side, and four weights."""
    step = ((small << _POSITION_BITS) + large // 2) // large / 2**_POSITION_BITS  # As FFmpeg's.
    centres = (places.clip(0, large - 1) + 0.5) * step - 0.5
    taps = np.floor(centres).astype(int)[:, None] + np.arange(-1, TAPS - 1)
    distance = np.abs(taps - centres[:, None])
    near = 1 + distance**2 * ((2 - _SHARPNESS) * distance - 3 + _SHARPNESS)
    far = _SHARPNESS * (1 - distance) * (2 - distance) ** 2
    firsts = taps[:, :1].clip(0, small - TAPS)
    weights = np.zeros(taps.shape)
    slots = np.arange(len(taps))[:, None], taps.clip(0, small - 1) - firsts
    np.add.at(weights, slots, np.where(distance < 1, near, far))
    # Rounding the running totals keeps each sum at exactly one, and so a flat picture flat.
    whole = np.diff(np.round(weights.cumsum(axis=1) * 2**_WEIGHT_BITS), prepend=0)
    return firsts.ravel().astype(np.int32), whole.astype(np.int16)


@kernel
def _enlarge(
    memory: Plane, stride: int, runs: Longs,
    first_rows: Longs, row_weights: Shorts, first_columns: Longs, column_weights: Shorts,
    line: Shorts, fours: NDArray[np.int64], windows: NDArray[np.int64], taps: Shorts,
    halves: Longs, canvas: Plane,
) -> None:  # fmt: skip
    """`fours` is a view of `line`, and `taps` of `windows`. Only the fetch is not vectorised."""
    one, two, down = np.uint64(1), np.uint64(2), np.uint64(stride)
    for run in range(len(runs)):
        row, left, right = runs[run, 0], np.uint64(runs[run, 1]), np.uint64(runs[run, 2])
        top, target = np.uint64(first_rows[row] * stride), canvas[row]
        a, b = row_weights[row, 0], row_weights[row, 1]
        c, d = row_weights[row, 2], row_weights[row, 3]
        for x in range(
            np.uint64(first_columns[left]), np.uint64(first_columns[right - one] + TAPS)
        ):
            upper = a * memory[top + x] + b * memory[top + down + x]
            lower = c * memory[top + two * down + x] + d * memory[top + two * down + down + x]
            line[x] = np.int32(upper + lower + (1 << _DOWN_SHIFT - 1)) >> _DOWN_SHIFT
        for x in range(left, right):
            windows[x] = fours[np.uint64(first_columns[x])]
        for x in range(two * left, two * right):
            even, odd = two * x, two * x + one
            halves[x] = taps[even] * column_weights[even] + taps[odd] * column_weights[odd]
        for x in range(left, right):
            total = np.int32(halves[two * x] + halves[two * x + one] + (1 << _ACROSS_SHIFT - 1))
            target[x] = min(max(np.int32(total >> _ACROSS_SHIFT), np.int32(0)), np.int32(255))
