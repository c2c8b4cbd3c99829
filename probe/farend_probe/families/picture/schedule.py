"""What is kept of each frame, and which frame of a second each record describes.

A record describes one frame, never a sum of several, so a frame that an output does not show takes
only its own records away and falsifies none.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from farend_probe.families import prng
from farend_probe.families.extractor import Shown
from farend_probe.families.picture.activity import Activity, Indices
from farend_probe.families.picture.tiling import EdgeEnergy
from farend_probe.picture import Levels, Plane
from farend_shared.families.picture import PictureLayer
from farend_shared.families.quantisers import Values

_DESCRIBED_FRAMES = 16
"""Patches are transformed in this many frames of a second. More would add little but cost."""


@dataclass(frozen=True, slots=True)
class FrameFeatures:
    """Exact sums and raw patches, so that gain and offset can be taken out afterwards."""

    base: Activity
    extra: Activity | None
    """On a grid finer than the base grid, or on regions chosen by hand."""
    patches: Plane
    """Patch by pixel: the core's, then as many of the rim's."""
    edges: EdgeEnergy
    has_motion: bool
    """False until there is an earlier picture to take a difference from."""
    renewal: float | None = None
    """In some frames: the share of the fine change that motion does not explain."""

    @property
    def nbytes(self) -> int:
        arrays = (*self.base, *(self.extra or ()), self.patches)
        return sum(array.nbytes for array in arrays)


class Records(NamedTuple):
    """The records of one kind, of all layers in turn."""

    sampled: Indices
    """For features of patches: each record's frame, as a place in `Schedule.sampled`, or -1."""
    shown: Indices
    """For features of the whole picture: likewise, as a place in `Schedule.shown`."""
    zones: Indices
    draws: Values
    """Byte by record: random numbers, for signs or dither."""


class Schedule:
    """The frames of one second that were measured, by their places in the source's."""

    def __init__(
        self, index: int, frames: int, shown: Sequence[Shown[FrameFeatures]], levels: Levels
    ) -> None:
        self.index, self.frames, self.levels = index, frames, levels
        self.shown = {frame.position: frame for frame in shown}
        self._shown_slots = np.full(frames, -1)
        self._shown_slots[list(self.shown)] = np.arange(len(self.shown))
        described = np.arange(frames)
        if frames > _DESCRIBED_FRAMES:
            described = self.spread(_DESCRIBED_FRAMES, prng.uniform(1, "described", index)[0])
        self.sampled = [self.shown[place] for place in described.tolist() if place in self.shown]
        present = self._shown_slots[described] >= 0
        self._sampled_slots = np.where(present, np.cumsum(present) - 1, -1)

    def spread(self, count: int, phase: float, frames: int | None = None) -> Indices:
        """Evenly spaced frames, even and odd in turn so that an output at half rate has half."""
        frames = frames or self.frames
        turn = np.arange(count)
        pairs = ((turn + phase) * (frames / max(2 * count, 1))).astype(np.int64)
        return np.minimum(2 * pairs + (turn + self.index & 1), frames - 1)

    def records(
        self, layouts: Sequence[PictureLayer], counts: Sequence[int], width: int, kind: str
    ) -> Records:
        parts = []
        for layout, count in zip(layouts, counts, strict=True):
            drawn = prng.uniform(1 + count * width, kind, self.index, layout.number)
            sampled = self._sampled_slots[self.spread(count, drawn[0], len(self._sampled_slots))]
            shown = self._shown_slots[self.spread(count, drawn[0])]
            parts.append((sampled, shown, layout.zones(count, self.index), drawn[1:]))
        sampled, shown, zones, draws = map(np.concatenate, zip(*parts, strict=True))
        return Records(sampled, shown, zones, draws.reshape(-1, width).T)
