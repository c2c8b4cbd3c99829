"""How much of a picture's fine change is new detail, as grain is, and not detail that has moved.

Fixed patches cannot tell, once motion is faster than a few pixels a frame. So a few times a second,
some larger tiles are matched with the frame before by phase correlation.
"""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from farend_probe.families.picture.patches import Floats, spectra
from farend_probe.families.picture.sketches import FIRST_FINE_OCTAVE
from farend_probe.picture import Plane
from farend_shared.families.regions import PATCH_SIDE

_BLACK, _WHITE = 22, 232
_TILE_SIDE = 96
"""It finds motion of up to about a third of this."""
_PLACES = (0.2, 0.3), (0.5, 0.7), (0.8, 0.4)
_SAMPLES_A_SECOND = 2
_KEPT_SAMPLES = 3
"""The least of so many counts, since grain lasts and a failed match does not."""
_MOTIONS = 4
"""That are tried in each tile."""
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
        moved = (
            np.array([np.roll(*each, (0, 1)) for each in zip(before, shifts, strict=True)])
            for shifts in _shifts(before, after).tolist()
        )
        shown, *earlier = map(_patches, (after, before, *moved))
        detail, changes = detail_and_changes(shown, earlier)
        fine = np.array([detail, *changes])[:, FIRST_FINE_OCTAVE:].sum(1)
        bounds = np.array([fine[:2].min(0), fine.min(0)])
        if not (telling := is_lit(shown) & (bounds[0] > _UNCHANGED)).any():
            return None
        unmoved, least = np.sort(bounds[:, telling])[:, int(_QUIET_RANK * telling.sum())]
        self._recent.append(float(least / unmoved))
        return min(self._recent)


def is_lit(patches: Plane) -> NDArray[np.bool_]:
    """Bars and clipped highlights have no grain."""
    level = patches.mean(1)
    return np.asarray((level > _BLACK) & (level < _WHITE))


def detail_and_changes(patches: Plane, others: list[Plane]) -> tuple[Floats, Floats]:
    """Energies by octave and patch. Those of a change are halved: it holds two frames' grain."""
    changes = ((patches - one.astype(np.int16) + 128).clip(0, 255) for one in others)
    planes = [patches, *(change.astype(np.uint8) for change in changes)]
    energy = spectra(planes, np.zeros(len(planes), np.int64)).energy
    energy[1:] /= 2
    return energy[0], energy[1:]


def _tiles(luma: Plane) -> Plane:
    height, width = luma.shape
    side = min(_TILE_SIDE, height, width) // PATCH_SIDE * PATCH_SIDE
    corners = ((int(x * (width - side)), int(y * (height - side))) for x, y in _PLACES)
    return np.array([luma[y : y + side, x : x + side] for x, y in corners])


def _patches(tiles: Plane) -> Plane:
    across = tiles.shape[1] // PATCH_SIDE
    cut = tiles.reshape(-1, PATCH_SIDE, across, PATCH_SIDE)
    return cut.swapaxes(1, 2).reshape(-1, PATCH_SIDE**2)


def _shifts(before: Plane, after: Plane) -> NDArray[np.int64]:
    """Motion by tile by (down, right), each modulo the tile's side."""
    side = before.shape[1]
    tiles = np.array([before, after], np.float32)
    tiles -= tiles.mean((2, 3), keepdims=True)
    hann = np.hanning(side).astype(np.float32)
    old, new = np.fft.rfft2(tiles * hann * hann[:, None])
    cross = new * old.conj()
    surfaces = np.fft.irfft2(cross / (np.abs(cross) + 1e-6), (side, side)).reshape(len(before), -1)
    peaks = np.argpartition(surfaces, -_MOTIONS)[:, -_MOTIONS:]
    return np.stack(np.divmod(peaks.T, side), -1)
