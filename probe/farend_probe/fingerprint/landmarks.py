"""Landmarks: short, sharp stretches of a frame's row or column profile, which give the shift."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from farend_probe.fingerprint.geometry import Axis
from farend_probe.fingerprint.reduction import Floats, ReducedPicture
from farend_probe.fingerprint.signature import pack_nibbles, unpack_nibbles
from farend_shared.families.fingerprint import LANDMARK_SAMPLES
from farend_shared.video import MAX_SHIFT, Rect

_GOLDEN = (5**0.5 - 1) / 2
"""Its multiples spread evenly, however many are taken."""
_ZONES = 3
"""The start, middle and end of an axis, so that a zoom can be told from a shift."""
_CENTRE_WEIGHTS = np.sin(np.linspace(0.3, np.pi - 0.3, LANDMARK_SAMPLES))
"""They favour a stretch whose edge is in its middle."""
_FAINTEST = 0.3
"""The least slope, as a norm in grey levels, that is not just noise."""
_ZOOM = 0.06
"""Of a side: a little more than the 5% that overscan takes."""
_LEAST_ADVANTAGE = 1.0
"""The evidence by which a shift must beat no shift."""
_ZOOM_ADVANTAGE = 4.0
"""And a zoom a shift, since it has one more freedom to fit by chance."""
_DISTINCT = 0.9
"""The evidence of a correlation of 0.8."""


class Landmark(NamedTuple):
    axis: int
    position: int
    """Of the first sample."""
    slope: Floats
    """Of unit length and zero mean; all zero where the picture is flat."""


class Displacement(NamedTuple):
    """How far from their places landmarks were found, at the start and end of an axis."""

    at_start: int = 0
    at_end: int = 0
    evidence: float = 0.0
    """For each landmark: 0 for no likeness, 1 for a correlation of 0.8, 3.9 for a copy."""
    advantage: float = 0.0
    """The total evidence beyond that for no displacement."""
    landmarks: int = 0


def sampled_frame(index: int, ordinal: int, frames: int) -> int:
    """The frame of second `index` that its nth landmark is from. Both ends work this out."""
    return int((index * 0.29 + ordinal * _GOLDEN + 0.5) % 1 * frames)


def axis_of(index: int, ordinal: int) -> int:
    return (index + ordinal) % 2


def choose(reduced: ReducedPicture, index: int, ordinal: int, within: Rect) -> bytes:
    """The sharpest stretch of one zone of one axis; both take turns, to span the picture."""
    axis, zone = axis_of(index, ordinal), (index + ordinal) // 2 % _ZONES
    low, high = within[axis] + 3, within[axis + 2] - 3
    profile = reduced.projection(axis)[low - 1 : high + 1]
    slope = profile[2:] - profile[:-2]
    if len(slope) < LANDMARK_SAMPLES + _ZONES:
        return bytes(2 + LANDMARK_SAMPLES // 2)
    energy = np.convolve(slope**2, _CENTRE_WEIGHTS, "valid")
    first, last = (len(energy) * edge // _ZONES for edge in (zone, zone + 1))
    if energy[first:last].max() < energy.max() / 100:
        first, last = 0, len(energy)
    start = first + int(energy[first:last].argmax())
    samples = slope[start : start + LANDMARK_SAMPLES]
    samples = samples - samples.mean()
    scale = 7.49 / np.abs(samples).max() if samples @ samples > _FAINTEST**2 else 0
    place = (axis << 15 | low + start).to_bytes(2)
    return place + pack_nibbles((np.round(samples * scale) + 8).astype(np.uint8))


def unpack(data: bytes) -> Landmark:
    place = int.from_bytes(data[:2])
    slope = unpack_nibbles(data[2:]).astype(np.float32)
    slope -= slope.mean()
    return Landmark(place >> 15, place & 0x7FFF, slope / max(float(slope @ slope) ** 0.5, 1))


def locate(
    pictures: Sequence[tuple[Landmark, ReducedPicture]], axis: Axis, side: int, *, zoom: bool
) -> Displacement:
    """Where landmarks of one axis lie in the output frames that show them.

    No displacement is preferred to a shift, and a shift to a zoom, unless clearly worse.
    """
    if not pictures:
        return Displacement()
    reach = _reach(side)
    curves = _evidence(pictures, axis, reach)
    total, count = curves.sum(axis=0), len(curves)
    found = Displacement(0, 0, total[reach] / count, 0, count)
    best = int(total.argmax())
    advantage = total[best] - total[reach]
    # Among many distant places one will fit by chance, so those need a real likeness too.
    distinct = abs(best - reach) <= 4 or total[best] > max(_DISTINCT * count, 4)
    if distinct and advantage > max(_LEAST_ADVANTAGE, 0.08 * total[reach]):
        found = Displacement(best - reach, best - reach, total[best] / count, advantage, count)
    if zoom and count >= 3:
        shares = np.array([mark.position + LANDMARK_SAMPLES / 2 for mark, _ in pictures]) / side
        zoomed = _zoom(curves, shares, reach)
        margin = max(_ZOOM_ADVANTAGE / count, 0.3 * found.evidence)
        if zoomed.evidence > max(found.evidence + margin, 1.5 * _DISTINCT):
            return zoomed
    return found


def common_zoom(
    seen: Sequence[Sequence[tuple[Landmark, ReducedPicture]]],
    axes: Sequence[Axis],
    sides: Sequence[int],
    *,
    expected: bool,
) -> list[Axis]:
    """Both axes zoomed alike, as a chain that keeps the picture's shape does it.

    One axis with landmarks far apart then gives the scale for both. Unless a zoom is `expected`,
    it must be clearly better than none.
    """
    if min(map(len, seen)) < 2:
        return list(axes)
    steps = round(_ZOOM * max(sides))
    zooms = np.arange(-steps, steps + 1) / max(sides)
    tables = []
    for pictures, axis, side in zip(seen, axes, sides, strict=True):
        reach = _reach(side)
        curves = np.pad(_evidence(pictures, axis, reach), ((0, 0), (2 * steps, 2 * steps)))
        places = np.array([mark.position + LANDMARK_SAMPLES / 2 for mark, _ in pictures])
        starts = np.outer(zooms, places - side / 2).round().astype(int) + 2 * steps
        windows = sliding_window_view(curves, 2 * reach + 1, axis=1)
        tables.append(windows[np.arange(len(curves)), starts].sum(axis=1))
    totals = np.sum([table.max(axis=1) for table in tables], axis=0)
    best, count = int(np.argmax(totals)), sum(map(len, seen))
    margin = _LEAST_ADVANTAGE if expected else max(_ZOOM_ADVANTAGE, 0.15 * totals[steps])
    if totals[best] < max(totals[steps] + margin, _DISTINCT * count):
        return list(axes)
    zoomed = []
    for table, axis, side in zip(tables, axes, sides, strict=True):
        middle = int(table[best].argmax()) - _reach(side)
        low, high = (edge - middle - zooms[best] * (edge - side / 2) for edge in axis.span)
        zoomed.append(replace(axis, first=round(low), last=round(high), shift=0))
    return zoomed


def _reach(side: int) -> int:
    return min(max(MAX_SHIFT + 4, round(side * _ZOOM)), 100)


def polish(pictures: Sequence[tuple[Landmark, ReducedPicture]], axis: Axis) -> Axis:
    """The best of the zooms near this one. `locate` rounds each landmark to a whole pixel."""
    steps = product((0, -1, 1, -2, 2), repeat=2)
    near = [replace(axis, first=axis.first + a, last=axis.last + b) for a, b in steps]
    return max(near, key=lambda one: float(in_place(pictures, one).sum()))


def in_place(
    pictures: Sequence[tuple[Landmark, ReducedPicture]], axis: Axis
) -> NDArray[np.float64]:
    """The evidence that each landmark lies just where the axis puts it."""
    return _evidence(pictures, axis, 0)[:, 0]


def _evidence(
    pictures: Sequence[tuple[Landmark, ReducedPicture]], axis: Axis, reach: int
) -> NDArray[np.float64]:
    """Landmarks by displacements from -reach to reach: a log likelihood that it lies there."""
    steps = np.arange(-reach - 1, reach + LANDMARK_SAMPLES + 1) + 0.5
    places = axis.to_output(np.add.outer([mark.position for mark, _ in pictures], steps)) - 0.5
    pixels = np.arange(len(pictures[0][1].projection(pictures[0][0].axis)))
    profiles = np.array(
        [
            np.interp(where, pixels, reduced.projection(mark.axis))
            for where, (mark, reduced) in zip(places, pictures, strict=True)
        ]
    )
    windows = sliding_window_view(profiles[:, 2:] - profiles[:, :-2], LANDMARK_SAMPLES, axis=1)
    products = np.einsum("ldk,lk->ld", windows, np.array([mark.slope for mark, _ in pictures]))
    energy = np.einsum("ldk,ldk->ld", windows, windows)
    energy -= np.einsum("ldk->ld", windows) ** 2 / LANDMARK_SAMPLES
    correlation = np.maximum(products, 0) / np.sqrt(energy + (_FAINTEST / 4) ** 2)
    return np.asarray(-np.log(1 - 0.98 * correlation**2))


def _zoom(curves: NDArray[np.float64], shares: NDArray[np.float64], reach: int) -> Displacement:
    ends = np.arange(2 * reach + 1)
    total = np.zeros((len(ends), len(ends)))
    for curve, share in zip(curves, shares.clip(0, 1), strict=True):
        total += curve[np.add.outer(ends * (1 - share) + 0.5, ends * share).astype(int)]
    start, end = np.unravel_index(total.argmax(), total.shape)
    best, count = total.max(), len(curves)
    advantage = best - total[reach, reach]
    return Displacement(int(start) - reach, int(end) - reach, best / count, advantage, count)
