"""Reads the two ends' layers, and keeps the records that both measured and the output shows."""

from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from farend_shared.families import regions
from farend_shared.families.family import Rows
from farend_shared.families.picture import (
    HEADER,
    MOTION,
    NO_TILING,
    PICTURE,
    RESTLESSNESS,
    SKETCHES,
    SUMMARIES,
    TILING_STEP,
    CellByte,
    PictureLayer,
)
from farend_shared.families.quantisers import MISSING, Codes
from farend_shared.families.regions import PATCH_SIDE, Shape, Zone
from farend_shared.protocol import Calibration, OutputSecond, Run, SourceSecond
from farend_shared.video import Rect, Region, VideoFormat

_LEAST_TILING_SHARE = 0.45
_BORDER = SKETCHES.index("border")


class Grid(NamedTuple):
    """S-T regions of one size."""

    codes: Codes
    """End (source, output) by `CellByte` by time by row by column."""
    area: Rect
    """The part of the source that the cells cover."""
    visible: NDArray[np.bool_]
    """Row by column: the cells that the output shows whole, and that are not ignored."""
    by_hand: bool


@dataclass(frozen=True, slots=True)
class Paired:
    layers: int
    profile: int
    """How many of the layers are the profiles'."""
    grids: list[Grid]
    """From coarse to fine, with a region chosen by hand last."""
    motion: float
    """The source's, as is `restlessness`."""
    restlessness: float
    summaries: Codes
    """End by record by `SUMMARIES`."""
    sketches: Codes
    """End by record by `SKETCHES`. Some may be missing, but not all of any kind but the border."""
    has_border: bool
    """Whether the output shows the border around the measured area where the source has it."""
    tiling: tuple[tuple[float, float], tuple[float, float]] | None


def pair_layers(run: Run, source: SourceSecond, output: OutputSecond) -> Paired | None:
    """None where the two have too little in common to say anything."""
    assert run.format is not None
    video, region = run.format, run.region
    shows = shown_area(video, output)
    layers = _common_layers(run.rows_of(PICTURE), source, output)
    parts = [(layout, _split(layout, both)) for layout, both in layers]
    # A probe of protocol 1 does not know where to take its patches if the input ignores areas.
    if not parts or (
        run.ignored and output.calibration and not output.calibration.stretch_per_1000
    ):
        return None
    whole = _covers(shows, video.measured_area)
    if not (whole or _covers(shows, regions.core(video), margin=PATCH_SIDE // 2)):
        return None
    summaries, sketches = (
        _records([(layout, part[kind]) for layout, part in parts], width, source.index, whole)
        for kind, width in ((2, len(SUMMARIES)), (3, len(SKETCHES)))
    )
    summaries = summaries[:, summaries[..., 0].max(0) != MISSING]
    absent = sketches.max(0).min(0, initial=MISSING) == MISSING
    if not summaries.size or np.delete(absent, _BORDER).any():
        return None
    cells = [(layout, _cells(layout, part[1])) for layout, part in parts if layout.grids]
    near, far = (HEADER.unpack(end) for end in next(p[0] for layout, p in parts if layout.first))
    shown = int.from_bytes(output.shown, "little").bit_count() or source.frames
    comparable = whole and shown >= _LEAST_TILING_SHARE * source.frames and far[0] != NO_TILING
    return Paired(
        layers=len(parts),
        profile=sum(not layout.by_hand for layout, _ in parts),
        grids=_grids(video, region, cells, shows),
        motion=float(MOTION.values[near[2]]),
        restlessness=float(RESTLESSNESS.values[near[3]]),
        summaries=summaries,
        sketches=sketches,
        has_border=_shows_border(output.calibration) and not absent[_BORDER],
        tiling=(_tiling(near), _tiling(far)) if comparable else None,
    )


def shown_area(video: VideoFormat, output: OutputSecond) -> Rect:
    """The part of the source that blanking and cropping leave."""
    valid = output.calibration and output.calibration.valid
    return Rect(*valid) if valid else video.whole


def _shows_border(found: Calibration | None) -> bool:
    return found is None or not (found.shift_x or found.shift_y or found.valid or found.source_area)


def _common_layers(
    rows: Rows, source: SourceSecond, output: OutputSecond
) -> list[tuple[PictureLayer, Codes]]:
    common = []
    ends = source.layers_of(PICTURE), output.layers_of(PICTURE)
    for row, *sent in zip(rows if source.frames else (), *ends, strict=False):
        layout = PictureLayer(*row).lasting(source.frames)
        near, far = (layout.restored(one, source.index) for one in sent)
        if not len(near) == len(far) == layout.size:
            break
        common.append((layout, np.frombuffer(near + far, np.uint8).reshape(2, layout.size)))
    return common


def _split(layout: PictureLayer, both: Codes) -> list[Codes]:
    return [both[:, a:b] for a, b in pairwise(accumulate(layout.part_sizes, initial=0))]


def _covers(outer: Rect, inner: Rect, margin: int = 0) -> bool:
    return (
        outer.left <= inner.left - margin
        and outer.top <= inner.top - margin
        and outer.right >= inner.right + margin
        and outer.bottom >= inner.bottom + margin
    )


def _records(parts: list[tuple[PictureLayer, Codes]], width: int, index: int, whole: bool) -> Codes:
    kept = []
    for layout, part in parts:
        records = part.reshape(2, part.shape[1] // width, width)
        if not whole:
            records = records[:, layout.zones(records.shape[1], index) == Zone.CORE]
        kept.append(records)
    return np.concatenate(kept, 1)


def _cells(layout: PictureLayer, part: Codes) -> Codes:
    shape = (2, layout.grids, len(CellByte), layout.shape.rows, layout.shape.columns)
    return part.reshape(shape).swapaxes(1, 2)


def _grids(
    video: VideoFormat, region: Region | None, cells: list[tuple[PictureLayer, Codes]], shows: Rect
) -> list[Grid]:
    by_size: dict[tuple[bool, Shape], list[Codes]] = {}
    for layout, codes in cells:
        by_size.setdefault((layout.by_hand, layout.shape), []).append(codes)
    grids = []
    for (by_hand, shape), parts in sorted(by_size.items()):
        codes = np.concatenate(parts, 2)
        measured = codes[:, CellByte.LUMA].max(0) != MISSING
        codes = codes[:, :, measured.any((1, 2))]
        area = regions.region_grid(video, region)[1] if region and by_hand else video.measured_area
        visible = visible_cells(shape, area, shows) & measured.any(0)
        if codes.size and visible.any():
            grids.append(Grid(codes, area, visible, by_hand))
    return grids


def visible_cells(shape: Shape, area: Rect, shows: Rect) -> NDArray[np.bool_]:
    if _covers(shows, area):
        return np.ones((shape.rows, shape.columns), np.bool_)
    # A cell's true edges can be two pixels from these, and its gradient reads one further.
    x = area.left + regions.edges(area.width, shape.columns)
    y = area.top + regions.edges(area.height, shape.rows)
    columns = (np.maximum(x[:-1] - 3, area.left) >= shows.left) & (x[1:] + 2 <= shows.right)
    rows = (np.maximum(y[:-1] - 13, area.top) >= shows.top) & (y[1:] + 8 <= shows.bottom)
    return np.outer(rows, columns)


def _tiling(header: tuple[int, ...]) -> tuple[float, float]:
    return header[0] * TILING_STEP, header[1] * TILING_STEP
