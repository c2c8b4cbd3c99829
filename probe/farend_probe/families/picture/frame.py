"""What is kept of a frame until it is known which source frame it shows."""

from dataclasses import dataclass
from typing import NamedTuple

from farend_probe.families.picture.activity import Activity
from farend_probe.families.picture.tiling import EdgeEnergy
from farend_probe.picture import Plane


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

    @property
    def nbytes(self) -> int:
        arrays = (*self.base, *(self.extra or ()), self.patches)
        return sum(array.nbytes for array in arrays)


class Shown(NamedTuple):
    """A frame in its place in a second of the source."""

    position: int
    features: FrameFeatures
    motion_valid: bool = True
    """Whether its temporal difference spans as many source frames as the source's own does."""


class Levels(NamedTuple):
    """The luma is `gain` × the source's + `offset`."""

    gain: float
    offset: float
