"""How much of a picture's fine change is new detail, as grain is, and not detail that has moved.

Fixed patches cannot tell, once motion is faster than a few pixels a frame. So a few times a second,
some larger tiles are matched with the frame before by phase correlation.
"""

from collections import deque
from functools import cache

import numpy as np
from numpy.typing import NDArray

from farend_probe.families.picture.patches import Floats, spectra
from farend_probe.families.picture.sketches import FIRST_FINE_OCTAVE
from farend_probe.kernel import kernel
from farend_probe.picture import Plane
from farend_probe.simd import load, store
from farend_shared.families.regions import PATCH_SIDE

Spectrum = NDArray[np.complex64]

_BLACK, _WHITE = 22, 232
_TILE_SIDE = 96
"""It finds motion of up to about a third of this."""
_PLACES = (0.2, 0.3), (0.5, 0.7), (0.8, 0.4)
_SAMPLES_A_SECOND = 2
_KEPT_SAMPLES = 3
"""The least of so many counts, since grain lasts and a failed match does not."""
_MOTIONS = 4
"""That are tried in each tile."""
_NO_SHIFTS = np.empty((0, len(_PLACES), 2), np.int64)
_FAINTEST_CROSS = 1e-6
_QUIET_RANK = 0.08
_UNCHANGED = 0.05
"""In squared levels, less than rounding gives. Such a patch is of a caption or a still scene."""


class RenewalMeter:
    def __init__(self, frame_rate: float) -> None:
        self._stride = max(int(frame_rate / _SAMPLES_A_SECOND) - 1 | 1, 3)  # Frames may be doubled.
        self._before: Plane | None = None
        self._recent: deque[float] = deque(maxlen=_KEPT_SAMPLES)

    def measure(self, luma: Plane, seen: int) -> float | None:
        """From 0 to 1, for some frames only. `seen` counts from 1 those that came in a row."""
        before, turn = self._before, seen % self._stride
        self._before = _tiles(luma) if turn == 1 else None
        if turn != 2 or before is None or before.shape != (after := _tiles(luma)).shape:
            return None
        shown, earlier = _patches(after, _NO_SHIFTS)[0], _patches(before, _shifts(before, after))
        detail, changes = detail_and_changes(shown, earlier)
        fine = np.concatenate([detail[None], changes])[:, FIRST_FINE_OCTAVE:].sum(1)
        bounds = np.array([fine[:2].min(0), fine.min(0)])
        if not (telling := is_lit(shown) & (bounds[0] > _UNCHANGED)).any():
            return None
        unmoved, least = np.sort(bounds[:, telling])[:, int(_QUIET_RANK * telling.sum())]
        self._recent.append(float(least / unmoved))
        return min(self._recent)


def is_lit(patches: Plane) -> NDArray[np.bool_]:
    """Bars and clipped highlights have no grain."""
    totals, pixels = patches.sum(1, dtype=np.uint16), patches.shape[1]
    return np.asarray((totals > _BLACK * pixels) & (totals < _WHITE * pixels))


def detail_and_changes(patches: Plane, others: Plane) -> tuple[Floats, Floats]:
    """Energies by octave and patch. Those of a change are halved: it holds two frames' grain."""
    planes = np.empty((1 + len(others), *patches.shape), np.uint8)
    _with_changes(patches.ravel(), others.reshape(len(others), -1), planes.reshape(len(planes), -1))
    energy = spectra(planes, np.zeros(len(planes), np.int64)).energy
    energy[1:] /= 2
    return energy[0], energy[1:]


@kernel
def _with_changes(pixels: Plane, others: Plane, planes: Plane) -> None:
    """The pixels, and then their differences from each of the others, about mid-grey."""
    for x in range(len(pixels)):
        planes[0, x] = pixels[x]
    for n in range(len(others)):
        for x in range(len(pixels)):
            change = np.int16(np.int16(pixels[x]) - np.int16(others[n, x]) + 128)
            planes[n + 1, x] = min(max(change, np.int16(0)), np.int16(255))


def _tiles(luma: Plane) -> Plane:
    height, width = luma.shape
    side = min(_TILE_SIDE, height, width) // PATCH_SIDE * PATCH_SIDE
    corners = ((int(x * (width - side)), int(y * (height - side))) for x, y in _PLACES)
    return np.array([luma[y : y + side, x : x + side] for x, y in corners])


def _patches(tiles: Plane, shifts: NDArray[np.int64]) -> Plane:
    """Motion by patch by pixel: the tiles as they are, and then rolled by each of the shifts."""
    patches = np.empty((1 + len(shifts), tiles.size // PATCH_SIDE**2, PATCH_SIDE**2), np.uint8)
    _cut(np.concatenate([tiles, tiles], 2), np.ascontiguousarray(shifts), patches)
    return patches


@kernel
def _cut(doubled: Plane, shifts: NDArray[np.int64], patches: Plane) -> None:
    """Each tile is given twice across, so that a rolled line is still all in one piece."""
    tiles, side, _ = doubled.shape
    at = 0
    for motion in range(-1, len(shifts)):
        for tile in range(tiles):
            down, right = (
                (shifts[motion, tile, 0], shifts[motion, tile, 1]) if motion >= 0 else (0, 0)
            )
            for top in range(-down, side - down, PATCH_SIDE):
                for left in range(side - right, 2 * side - right, PATCH_SIDE):
                    for y in range(top, top + PATCH_SIDE):
                        line = tile * side + (y + side if y < 0 else y)
                        store(patches, at, load(doubled, line * 2 * side + left, PATCH_SIDE))
                        at += PATCH_SIDE


def _shifts(before: Plane, after: Plane) -> NDArray[np.int64]:
    """Motion by tile by (down, right), each modulo the tile's side."""
    side = before.shape[1]
    tiles = np.array([before, after], np.float32)
    tiles -= tiles.mean((2, 3), keepdims=True)
    tiles *= _window(side)
    # Unscaled, NumPy would transform in double precision and line by line: seven times as slow.
    old, new = np.ascontiguousarray(np.fft.rfft2(tiles, norm="ortho"))
    _keep_phase_differences(old.reshape(-1), new.reshape(-1), _FAINTEST_CROSS / side**2)
    surfaces = np.ascontiguousarray(np.fft.irfft2(new, (side, side)), np.float32)
    return np.stack(np.divmod(_peaks(surfaces.reshape(len(before), -1)), side), -1)


@cache
def _window(side: int) -> Floats:
    hann = np.hanning(side).astype(np.float32)
    return hann * hann[:, None]


@kernel
def _keep_phase_differences(old: Spectrum, new: Spectrum, floor: float) -> None:
    for n in range(len(new)):
        cross = new[n] * old[n].conjugate()
        size = np.sqrt(np.float64(cross.real) ** 2 + np.float64(cross.imag) ** 2) + floor
        new[n] = complex(cross.real / size, cross.imag / size)


@kernel
def _peaks(surfaces: Floats) -> NDArray[np.int64]:
    """Motion by tile: the places of the highest values, the least of them first."""
    places, heights = np.zeros((_MOTIONS, len(surfaces)), np.int64), np.empty(_MOTIONS)
    for tile in range(len(surfaces)):
        for rank in range(_MOTIONS):
            heights[rank] = -np.inf
        for place in range(surfaces.shape[1]):
            rank = 0
            while rank < _MOTIONS and surfaces[tile, place] > heights[rank]:
                if rank:
                    heights[rank - 1], places[rank - 1, tile] = heights[rank], places[rank, tile]
                heights[rank], places[rank, tile] = surfaces[tile, place], place
                rank += 1
    return places
