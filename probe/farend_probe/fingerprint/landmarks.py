"""Landmarks: short, sharp stretches of a frame's row or column profile, which give the shift."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from farend_probe.fingerprint.geometry import Axis
from farend_probe.fingerprint.reduction import Floats, ReducedPicture
from farend_probe.fingerprint.signature import pack_nibbles, unpack_nibbles
from farend_probe.kernel import kernel
from farend_shared.families.fingerprint import LANDMARK_BYTES, LANDMARK_SAMPLES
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
    energy = np.convolve(slope * slope, _CENTRE_WEIGHTS, "valid")
    first, last = (len(energy) * edge // _ZONES for edge in (zone, zone + 1))
    start, best = first + int(energy[first:last].argmax()), int(energy.argmax())
    if energy[start] < energy[best] / 100:
        start = best
    samples = slope[start : start + LANDMARK_SAMPLES]
    samples = samples - samples.mean()
    scale = 7.49 / np.abs(samples).max() if samples @ samples > _FAINTEST**2 else 0
    place = (axis << 15 | low + start).to_bytes(2)
    return place + pack_nibbles((np.round(samples * scale) + 8).astype(np.uint8))


def unpack(data: bytes) -> list[Landmark]:
    """Any number of them, one after another."""
    nibbles = unpack_nibbles(data).reshape(-1, 2 * LANDMARK_BYTES)
    slopes = nibbles[:, -LANDMARK_SAMPLES:].astype(np.float32)
    slopes -= slopes.mean(1, keepdims=True)
    slopes /= np.maximum(np.sqrt((slopes * slopes).sum(1, keepdims=True)), 1)
    places = (int.from_bytes(data[at : at + 2]) for at in range(0, len(data), LANDMARK_BYTES))
    return [Landmark(at >> 15, at & 0x7FFF, one) for at, one in zip(places, slopes, strict=True)]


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
        tables.append(_summed_from(curves, starts, 2 * reach + 1))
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


@kernel
def _summed_from(
    curves: NDArray[np.float64], starts: NDArray[np.int64], length: int
) -> NDArray[np.float64]:
    """For each row of starts, the sum of a stretch of each curve from its own start."""
    sums = np.zeros((len(starts), length))
    for row in range(len(starts)):
        for n in range(len(curves)):
            stretch = curves[n, starts[row, n] :][:length]
            for x in range(len(stretch)):
                sums[row, x] += stretch[x]
    return sums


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
    profiles = np.array([reduced.projection(mark.axis) for mark, reduced in pictures], np.float32)
    return _likelihoods(places, profiles, np.array([mark.slope for mark, _ in pictures]))


@kernel
def _likelihoods(
    places: NDArray[np.float64], profiles: Floats, marks: Floats
) -> NDArray[np.float64]:
    """Each landmark against every run of its profile's slopes, interpolated at the places."""
    count, last = places.shape[1], profiles.shape[1] - 1
    found, slopes = np.empty((len(marks), count - LANDMARK_SAMPLES - 1)), np.empty(count)
    for n in range(len(marks)):
        for x in range(count):
            place = min(max(places[n, x], 0.0), last)
            left = min(int(place), last - 1)
            before, after = np.float64(profiles[n, left]), np.float64(profiles[n, left + 1])
            slopes[x] = before + (after - before) * (place - left)
        for x in range(count - 2):
            slopes[x] = slopes[x + 2] - slopes[x]
        for start in range(found.shape[1]):
            likeness = energy = total = 0.0
            for k in range(LANDMARK_SAMPLES):
                slope = slopes[np.uint64(start + k)]
                likeness, energy = likeness + slope * marks[n, k], energy + slope * slope
                total += slope
            energy += (_FAINTEST / 4) ** 2 - total**2 / LANDMARK_SAMPLES
            found[n, start] = -np.log(1 - 0.98 * max(likeness, 0.0) ** 2 / energy)
    return found


@kernel
def _along_zooms(curves: NDArray[np.float64], shares: NDArray[np.float64]) -> NDArray[np.float64]:
    """The total evidence, by displacement at the start by displacement at the end."""
    count = curves.shape[1]
    total, from_end = np.zeros((count, count)), np.empty(count)
    for n in range(len(curves)):
        for end in range(count):
            from_end[end] = end * shares[n]
        for start in range(count):
            from_start = start * (1 - shares[n]) + 0.5
            for end in range(count):
                total[start, end] += curves[n, np.uint32(from_start + from_end[end])]
    return total


def _zoom(curves: NDArray[np.float64], shares: NDArray[np.float64], reach: int) -> Displacement:
    total = _along_zooms(curves, shares.clip(0, 1))
    start, end = np.unravel_index(total.argmax(), total.shape)
    best, count = total.max(), len(curves)
    advantage = best - total[reach, reach]
    return Displacement(int(start) - reach, int(end) - reach, best / count, advantage, count)
