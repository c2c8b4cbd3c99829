"""Which of a picture's pixels the grids and the patches of a profile read."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from farend_probe.families.extractor import Footprint
from farend_probe.families.ignored import Mask, in_pixels, touched
from farend_probe.families.picture.activity import IGNORED, Cells, Indices
from farend_probe.picture import Runs
from farend_shared.areas import Area
from farend_shared.errors import UsageError
from farend_shared.families import regions
from farend_shared.families.regions import PATCH_SIDE, Shape, Zone, line_spacing
from farend_shared.video import Rect, Region, Scan, VideoFormat

_SAMPLED_PIXELS = 140_000
_WIDEST_LINE_STEP = 13
"""So that damage 64 lines high is always crossed by several measured lines."""
_CENTRAL_SHARE = 0.8
_PLASTIC = 1.324717957244746
"""Multiples of its first two inverse powers fill a square evenly, however many are taken."""


def in_measured_lines(video: VideoFormat, area: Rect) -> Rect:
    spacing = regions.line_spacing(video)
    return Rect(area.left, area.top // spacing, area.right, area.bottom // spacing)


def ignored_rects(video: VideoFormat, areas: Sequence[Area]) -> list[Rect]:
    """In measured lines."""
    return in_pixels(areas, video.width, video.height, line_spacing(video))


def touched_cells(cells: Cells, ignored: Sequence[Rect]) -> Mask:
    """Row by column. A gradient reads one pixel further right, and one further down."""
    top, bottom = cells.lines[cells.line_edges[:-1]], cells.lines[cells.line_edges[1:] - 1] + 2
    columns = cells.column_edges
    return touched(ignored, columns[:-1], top[:, None], columns[1:] + 1, bottom[:, None])


def touched_patches(left: Indices, top: Indices, ignored: Sequence[Rect]) -> Mask:
    return touched(ignored, left, top, left + PATCH_SIDE, top + PATCH_SIDE)


def without(cells: Cells, ignored: Sequence[Rect]) -> Cells:
    zones = np.where(touched_cells(cells, ignored), IGNORED, cells.zones)
    return cells._replace(zones=zones.astype(np.uint8))


def _inside(video: VideoFormat, x: NDArray[np.int64], y: NDArray[np.int64]) -> NDArray[np.bool_]:
    core = in_measured_lines(video, regions.core(video))
    return (core.left <= x) & (x < core.right) & (core.top <= y) & (y < core.bottom)


def grid_cells(video: VideoFormat, shape: Shape, *, widest_step: int = _WIDEST_LINE_STEP) -> Cells:
    """A grid over the measured area, on lines an odd number apart.

    An odd step meets every line of a codec's blocks equally often.
    """
    area = in_measured_lines(video, video.measured_area)
    step = min(area.width * area.height // _SAMPLED_PIXELS | 1, widest_step)
    step = min(step, max(3, (area.height // shape.rows - 2) | 1))  # No row is left without a line.
    lines = np.arange(area.top + step // 2, area.bottom - 1, step)
    line_edges = regions.edges(len(lines), shape.rows)
    column_edges = area.left + 2 * regions.edges((area.width - 1) // 2, shape.columns)
    middle_x = (column_edges[:-1] + column_edges[1:]) // 2
    middle_y = (lines[line_edges[:-1]] + lines[line_edges[1:] - 1]) // 2
    zones = np.where(_inside(video, middle_x, middle_y[:, None]), Zone.CORE, Zone.RIM)
    every = np.arange(lines[0] % step, in_measured_lines(video, video.whole).bottom, step)
    border = np.setdiff1d(every, lines)
    return Cells(lines, line_edges, column_edges, zones.astype(np.uint8), border, video.width)


def region_cells(video: VideoFormat, region: Region) -> Cells:
    """A grid of regions of a size chosen by hand, on every line."""
    shape, covered = regions.region_grid(video, region)
    area = in_measured_lines(video, covered)
    column_edges = area.left + 2 * regions.edges(area.width // 2, shape.columns)
    line_edges = regions.edges(area.height, shape.rows)
    zones = np.zeros((shape.rows, shape.columns), np.uint8)
    lines = np.arange(area.top, area.bottom)
    return Cells(lines, line_edges, column_edges, zones, lines[:0], video.width)


def patch_corners(
    video: VideoFormat, count: int, ignored: Sequence[Rect] = ()
) -> tuple[Indices, Indices]:
    """The left and top of `count` evenly scattered patches in each zone, zone by zone."""
    area = in_measured_lines(video, video.measured_area)
    turns = np.arange((64 if ignored else 16) * count)
    x = (turns / _PLASTIC + 0.5) % 1
    y = (turns / _PLASTIC**2 + 0.5) % 1
    left = area.left + (x * (area.width - PATCH_SIDE + 1)).astype(np.int64)
    top = area.top + (y * (area.height - PATCH_SIDE + 1)).astype(np.int64)
    clear = ~touched_patches(left, top, ignored)
    if not clear.any():
        raise UsageError("the ignored areas leave too little of so small a picture to measure")
    in_core = _inside(video, left + PATCH_SIDE // 2, top + PATCH_SIDE // 2)
    # A tiny picture has no room for patches in the rim, and both zones then share the core's.
    core, rim = turns[in_core & clear], turns[~in_core & clear]
    zones = (core, rim) if len(rim) >= count else (core, core)
    chosen = np.concatenate([np.resize(zone if len(zone) else rim, count) for zone in zones])
    return left[chosen], top[chosen]


def central(video: VideoFormat, left: Indices, top: Indices) -> NDArray[np.bool_]:
    """Which patches lie in the part of the picture where VMAF looks for lost detail."""
    whole = in_measured_lines(video, video.whole)
    x, y = (left + PATCH_SIDE / 2) / whole.width, (top + PATCH_SIDE / 2) / whole.height
    inside: NDArray[np.bool_] = np.maximum(abs(x - 0.5), abs(y - 0.5)) < _CENTRAL_SHARE / 2
    return inside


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
