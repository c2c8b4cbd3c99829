"""The records that an ignored area would falsify, which are sent as missing.

A record is a sum over a cell or over a whole zone, so one that the input took across an area cannot
be compared with any that leaves the area out.
"""

from typing import NamedTuple

import numpy as np

from farend_probe.families.extractor import Setup
from farend_probe.families.ignored import Mask, touched
from farend_probe.families.picture import sampling
from farend_probe.families.picture.activity import IGNORED, Cells, Indices
from farend_shared.families.picture import DETAILS, SKETCHES
from farend_shared.families.regions import Shape, Zone
from farend_shared.video import Rect


class Omissions(NamedTuple):
    base: Mask
    """Row by column of the base grid."""
    extra: Mask
    patch_zones: Mask
    """For each `Zone`, and then for the two together."""
    sketches: Mask
    """`SKETCHES` by the same."""
    tiling: bool

    def cells(self, shape: Shape, extra: bool) -> Mask:
        """Row by column of a grid that is made of the base grid's cells, or the extra one's."""
        fine = self.extra if extra else self.base
        blocks = fine.reshape(shape.rows, len(fine) // shape.rows, shape.columns, -1)
        return np.asarray(blocks.any((1, 3)))


def omissions(
    setup: Setup, base: Cells, extra: Cells | None, corners: tuple[Indices, Indices], tiled: Rect
) -> Omissions:
    video = setup.video
    here = sampling.ignored_rects(video, setup.ignored_here)
    cells, fine = (
        sampling.touched_cells(one, here) & (one.zones != IGNORED) for one in (base, extra or base)
    )
    patches = sampling.touched_patches(*corners, here).reshape(len(Zone), -1).any(1)
    sums = np.array([cells[base.zones == zone].any() for zone in Zone])
    patches, sums = (np.append(zones, zones.any()) for zones in (patches, sums))
    sketches = np.array([patches if name in DETAILS else sums for name in SKETCHES])
    inner = Rect(base.column_edges[0], base.lines[0], base.column_edges[-1], base.lines[-1] + 1)
    sketches[SKETCHES.index("border")] = any(
        min(np.subtract(rect, inner) * (1, 1, -1, -1)) < 0
        for rect in (*here, *sampling.ignored_rects(video, setup.ignored))
    )
    return Omissions(cells, fine, patches, sketches, bool(touched(here, *tiled)))
