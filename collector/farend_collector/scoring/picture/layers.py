"""Reads the two ends' layers, and keeps the records that both measured and the output shows."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from farend_collector.scoring.picture.alike import by_likeness
from farend_collector.store.runs import RUNS_CACHED
from farend_shared.families import regions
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
from farend_shared.protocol import Calibration, Edges, OutputSecond, Run, SourceSecond
from farend_shared.video import Rect, VideoFormat

_LEAST_TILING_SHARE = 0.45
_BORDER = SKETCHES.index("border")
_MOTIONS, _RESTLESSNESSES = MOTION.values.tolist(), RESTLESSNESS.values.tolist()


class Grid(NamedTuple):
    """S-T regions of one size."""

    codes: Codes
    """End (source, output) by `CellByte` by time by row by column."""
    area: Rect
    """The part of the source that the cells cover."""
    visible: NDArray[np.bool_]
    """Row by column: the cells that the output shows whole, and that are not ignored."""
    by_hand: bool

    @property
    def form(self) -> tuple[object, ...]:
        """What grids must share to be worked on as one."""
        return self.codes.shape, self.by_hand, self.visible.tobytes()


def end_to_end(grids: Sequence[Grid]) -> Grid:
    """Grids of one `form`, with the times of each after those of the last."""
    return grids[0]._replace(codes=np.concatenate([grid.codes for grid in grids], 2))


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


class _View(NamedTuple):
    """How much of the source an output shows."""

    whole: bool
    """All the measured area."""
    core: bool
    grids: list[tuple[Rect, NDArray[np.bool_]]]
    """The area and the visible cells of each size of grid."""


class _Sent(NamedTuple):
    run: Run
    source: SourceSecond
    output: OutputSecond
    layouts: tuple[PictureLayer, ...]
    """Of the layers that both ends have."""
    both: bytes
    """Those layers, made whole: all the source's, and then all the output's."""
    view: _View

    def shape(self) -> tuple[int, object]:
        return len(self.both), (self.layouts, self.view.whole or -1 - self.source.index % len(Zone))


def pair_layers(run: Run, source: SourceSecond, output: OutputSecond) -> Paired | None:
    """None where the two have too little in common to say anything."""
    return pair_all([(run, source, output)])[0]


def pair_all(seconds: Iterable[tuple[Run, SourceSecond, OutputSecond]]) -> list[Paired | None]:
    sent = [_common_layers(*one) for one in seconds]
    found = iter(by_likeness([one for one in sent if one], _Sent.shape, _pair_alike))
    return [next(found) if one else None for one in sent]


def _pair_alike(alike: list[_Sent]) -> Iterator[Paired | None]:
    """The arrays here are second by end by whatever `Paired` has."""
    layouts, index, whole = alike[0].layouts, alike[0].source.index, alike[0].view.whole
    codes = np.frombuffer(b"".join([one.both for one in alike]), np.uint8).reshape(
        len(alike), 2, -1
    )
    parts = _split(layouts, codes)
    summaries, sketches = (
        _records([(layout, part[kind]) for layout, part in parts], width, index, whole)
        for kind, width in ((2, len(SUMMARIES)), (3, len(SKETCHES)))
    )
    summarised = _measured(summaries[..., 0])
    absent = np.logical_not(_measured(sketches).any(1)).tolist()
    cells = [
        np.concatenate(
            [_cells(layout, part[1]) for layout, part in parts if _size(layout) == size], 3
        )
        for size in _sizes(layouts)
    ]
    measured = [_measured(one[:, :, CellByte.LUMA]) for one in cells]
    checks = np.array([summarised.all(1), *(one.all((1, 2, 3)) for one in measured)])
    complete = [all(one) for one in checks.T.tolist()]
    headers = next((part[0] for layout, part in parts if layout.first), codes[..., :0])
    profile = sum(not layout.by_hand for layout in layouts)
    by_hand = [size[0] for size in _sizes(layouts)]
    for n, (_, source, output, _, _, view) in enumerate(alike):
        kept = summaries[n] if complete[n] else summaries[n][:, summarised[n]]
        lacks_border = absent[n].pop(_BORDER)
        if not kept.size or any(absent[n]):
            yield None
            continue
        grids = [
            Grid(one[n], *seen, hand)
            for one, seen, hand in zip(cells, view.grids, by_hand, strict=True)
        ]
        if not complete[n]:
            grids = [
                _where_measured(*one) for one in zip(grids, (m[n] for m in measured), strict=True)
            ]
        near, far = HEADER.iter_unpack(headers[n].tobytes())
        shown = int.from_bytes(output.shown, "little").bit_count() or source.frames
        comparable = whole and shown >= _LEAST_TILING_SHARE * source.frames and far[0] != NO_TILING
        yield Paired(
            layers=len(layouts),
            profile=profile,
            grids=[grid for grid in grids if grid.codes.size and 1 in grid.visible.tobytes()],
            motion=_MOTIONS[near[2]],
            restlessness=_RESTLESSNESSES[near[3]],
            summaries=kept,
            sketches=sketches[n],
            has_border=_shows_border(output.calibration) and not lacks_border,
            tiling=(_tiling(near), _tiling(far)) if comparable else None,
        )


def _measured(codes: Codes) -> NDArray[np.bool_]:
    """By both ends."""
    found: NDArray[np.bool_] = np.maximum(codes[:, 0], codes[:, 1]) != MISSING
    return found


def _where_measured(grid: Grid, measured: NDArray[np.bool_]) -> Grid:
    codes = grid.codes[:, :, measured.any((1, 2))]
    return grid._replace(codes=codes, visible=grid.visible & measured.any(0))


def shown_area(video: VideoFormat, output: OutputSecond) -> Rect:
    """The part of the source that blanking and cropping leave."""
    valid = output.calibration and output.calibration.valid
    return Rect(*valid) if valid else video.whole


def _shows_border(found: Calibration | None) -> bool:
    return found is None or not (found.shift_x or found.shift_y or found.valid or found.source_area)


def _common_layers(run: Run, source: SourceSecond, output: OutputSecond) -> _Sent | None:
    assert run.format is not None
    found = output.calibration
    # A probe of protocol 1 does not know where to take its patches if the input ignores areas.
    if not source.frames or (run.ignored and found and not found.stretch_per_1000):
        return None
    layouts, nears, fars = _layouts(run, source.frames), [], []
    ends = source.layers_of(PICTURE), output.layers_of(PICTURE)
    for layout, near, far in zip(layouts, *ends, strict=False):
        if layout.omitted:
            near, far = layout.restored(near, source.index), layout.restored(far, source.index)
        if not len(near) == len(far) == layout.size:
            break
        nears.append(near)
        fars.append(far)
    view = _view(run, layouts := layouts[: len(nears)], found.valid if found else None)
    if not (any(nears) and (view.whole or view.core)):
        return None
    return _Sent(run, source, output, layouts, b"".join(nears + fars), view)


@lru_cache(maxsize=RUNS_CACHED)
def _layouts(run: Run, frames: int) -> tuple[PictureLayer, ...]:
    return tuple(PictureLayer(*row).lasting(frames) for row in run.rows_of(PICTURE))


@lru_cache(maxsize=RUNS_CACHED)
def _view(run: Run, layouts: tuple[PictureLayer, ...], valid: Edges | None) -> _View:
    video, region = run.format, run.region
    assert video is not None
    shows, grids = Rect(*valid) if valid else video.whole, []
    for by_hand, shape in _sizes(layouts):
        area = regions.region_grid(video, region)[1] if region and by_hand else video.measured_area
        grids.append((area, visible_cells(shape, area, shows)))
    core = _covers(shows, regions.core(video), margin=PATCH_SIDE // 2)
    return _View(_covers(shows, video.measured_area), core, grids)


def _size(layout: PictureLayer) -> tuple[bool, Shape]:
    return layout.by_hand, layout.shape


def _sizes(layouts: Iterable[PictureLayer]) -> list[tuple[bool, Shape]]:
    """Of the grids, in the order of `Paired.grids`."""
    return sorted({_size(layout) for layout in layouts if layout.grids})


def _split(layouts: Sequence[PictureLayer], codes: Codes) -> list[tuple[PictureLayer, list[Codes]]]:
    sizes = (size for layout in layouts for size in layout.part_sizes)
    parts = (codes[..., a:b] for a, b in pairwise(accumulate(sizes, initial=0)))
    return [(layout, [next(parts) for _ in layout.part_sizes]) for layout in layouts]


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
        records = part.reshape(len(part), 2, part.shape[2] // width, width)
        if not whole:
            records = records[:, :, layout.zones(records.shape[2], index) == Zone.CORE]
        kept.append(records)
    return np.concatenate(kept, 2)


def _cells(layout: PictureLayer, part: Codes) -> Codes:
    shape = (len(part), 2, layout.grids, len(CellByte), layout.shape.rows, layout.shape.columns)
    return part.reshape(shape).swapaxes(2, 3)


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
