"""The pixels that features are taken from. At high definition they are a fifth of the picture."""

from typing import NamedTuple

import numpy as np

from farend_probe.features.activity import Cells, Indices
from farend_probe.picture import Runs
from farend_shared.geometry import PATCH_SIDE, line_spacing
from farend_shared.video import Scan, VideoFormat


class Footprint(NamedTuple):
    """In rows of the whole frame. No pixel outside it changes any feature."""

    luma: Runs
    chroma: Runs

    @property
    def samples(self) -> int:
        return sum(int((runs[:, 2] - runs[:, 1]).sum()) for runs in (*self, self.chroma))


def footprint(
    video: VideoFormat, grids: list[Cells], edge_lines: Indices, corners: tuple[Indices, Indices]
) -> Footprint:
    """Of the filters' grids, the lines that tiling reads, and the patches' corners."""
    lines = np.unique(np.concatenate([cells.lines for cells in grids]))
    borders = (cells.border_lines for cells in grids)
    whole = np.unique(np.concatenate([lines, lines + 1, edge_lines, *borders]))
    left, top = corners
    patch_lines = np.add.outer(top, np.arange(PATCH_SIDE)).ravel()
    lefts = left.repeat(PATCH_SIDE)
    patches = np.column_stack([patch_lines, lefts, lefts + PATCH_SIDE])
    luma = np.vstack([_across(whole, video.width), patches[~np.isin(patch_lines, whole)]])
    luma = luma[luma[:, 0].argsort(kind="stable")]
    chroma = _across(np.unique(lines // 2), (video.width + 1) // 2)
    for runs in (luma, chroma):
        runs[:, 0] = runs[:, 0] * line_spacing(video) + (video.scan is Scan.BOTTOM_FIRST)
    return Footprint(luma, chroma)


def _across(lines: Indices, width: int) -> Runs:
    return np.column_stack(np.broadcast_arrays(lines, 0, width))
