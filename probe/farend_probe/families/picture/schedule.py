"""What is kept of each frame, and which frame of a second each record describes.

A record describes one frame, never a sum of several, so a frame that an output does not show takes
only its own records away and falsifies none.
"""

from collections.abc import Sequence
from functools import lru_cache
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


class FrameFeatures(NamedTuple):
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
    places: Indices
    """Each record's frame, as a place in the source's second."""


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
            phase = prng.uniform(1, "described", index)
            described = self.spread(np.arange(_DESCRIBED_FRAMES), _DESCRIBED_FRAMES, phase)
        self.sampled = [self.shown[place] for place in described.tolist() if place in self.shown]
        present = self._shown_slots[described] >= 0
        self._sampled_slots = np.where(present, np.cumsum(present) - 1, -1)

    def spread(
        self, turns: Indices, counts: Indices | int, phases: Values, frames: int | None = None
    ) -> Indices:
        """For each turn out of its count, one of so many evenly spaced frames.

        They are even and odd in turn, so that an output at half rate has half.
        """
        frames = frames or self.frames
        pairs = ((turns + phases) * (frames / (2 * counts))).astype(np.int64)
        return np.minimum(2 * pairs + (turns + self.index & 1), frames - 1)

    def records(
        self, layouts: Sequence[PictureLayer], counts: Sequence[int], width: int, kind: str
    ) -> Records:
        """Each layer draws its phase, and then a number for each byte of each record."""
        keys = [(kind, self.index, layout.number) for layout in layouts]
        drawn = prng.uniform_runs(zip([1 + count * width for count in counts], keys, strict=True))
        turns, out_of, phase_places, draw_places = _in_layers(tuple(counts), width)
        spacing = turns, out_of, drawn[phase_places]
        zones = [layout.zones(n, self.index) for layout, n in zip(layouts, counts, strict=True)]
        return Records(
            self._sampled_slots[self.spread(*spacing, len(self._sampled_slots))],
            self._shown_slots[places := self.spread(*spacing)],
            np.concatenate(zones),
            drawn[draw_places],
            places,
        )


@lru_cache(maxsize=64)
def _in_layers(counts: tuple[int, ...], width: int) -> tuple[Indices, Indices, Indices, Indices]:
    """For each record: its turn in its layer, out of how many, and where its draws lie."""
    layers = np.repeat(np.arange(len(counts)), counts)
    firsts = (np.cumsum(counts) - counts)[layers]
    turns, phases = np.arange(len(layers)) - firsts, layers + firsts * width
    draws = phases + 1 + turns * width + np.arange(width)[:, None]
    return turns, np.take(counts, layers), phases, draws
