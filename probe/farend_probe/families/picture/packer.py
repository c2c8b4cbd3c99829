"""Puts the features of a second's frames into the bytes of each layer."""

from collections.abc import Sequence
from itertools import accumulate, islice, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from farend_probe.families import prng
from farend_probe.families.picture import patches, sketches
from farend_probe.families.picture.activity import Activity, Cells, Indices, Sum
from farend_probe.families.picture.omissions import Omissions
from farend_probe.families.picture.schedule import Schedule
from farend_probe.kernel import scratchless_kernel
from farend_probe.picture import Levels
from farend_shared.families.picture import (
    ACTIVITY,
    CELL_ERROR_STEP,
    DETAILS,
    HEADER,
    MOTION,
    NO_TILING,
    RESTLESSNESS,
    SKETCH_STEPS,
    SKETCHES,
    SUMMARIES,
    TILING_STEP,
    CellByte,
    PictureLayer,
)
from farend_shared.families.quantisers import MISSING, Codes, Values, encode_level, encode_wrapped
from farend_shared.families.regions import Shape

_MOTION_SAMPLES = 3
_QUANTISED = {
    quantiser: np.flatnonzero([one is quantiser for one in SUMMARIES.values()])
    for quantiser in SUMMARIES.values()
}
"""The summaries that each quantiser codes."""


class _Grid(NamedTuple):
    """One record."""

    shape: Shape
    is_extra: bool
    span: slice | None
    """The frames that it sums, for regions chosen by hand. Otherwise it is of one frame."""
    cells: slice


class _GridPlan(NamedTuple):
    """The cells of every layer's records, side by side."""

    grids: list[_Grid]
    records: Indices
    """For each cell, its record."""
    unit: Values
    """`Sum` by cell, for a picture of ones."""
    omitted: Indices


class Packer:
    """Holds what packing needs to know of the filters: their sums for a picture of ones."""

    def __init__(
        self,
        base: Activity,
        cells: Cells,
        central: NDArray[np.bool_],
        extra: Activity | None,
        omitted: Omissions,
    ) -> None:
        self._base, self._extra, self._omitted = base, extra, omitted
        self._cell_families = sketches.CellFamilies(base, cells)
        self._central = central
        self._plans: dict[tuple[PictureLayer, ...], _GridPlan] = {}

    def pack(
        self, layouts: Sequence[PictureLayer], piece: Schedule, frame_rate: float
    ) -> tuple[bytes, ...]:
        if not piece.sampled:
            return tuple(bytes([MISSING]) * layout.size for layout in layouts)
        starts = prng.sign_starts(piece.frames, "patches", piece.index)
        spectra = patches.spectra(
            [frame.features.patches for frame in piece.sampled],
            starts[[frame.position for frame in piece.sampled]],
        )
        vectors, amplitudes = sketches.patch_families(spectra, self._central, piece.levels.gain)
        activities = [frame.features.base for frame in piece.shown.values()]
        vectors |= self._cell_families.vectors(activities, piece.levels)
        return tuple(
            (_header(piece, frame_rate, self._omitted) if layout.first else b"")
            + grids
            + summaries
            + sketched
            for layout, grids, summaries, sketched in zip(
                layouts,
                self._grids(tuple(layouts), piece),
                _summaries(layouts, piece, amplitudes, self._omitted),
                _sketches(layouts, piece, vectors, self._omitted),
                strict=True,
            )
        )

    def _grids(self, layouts: tuple[PictureLayer, ...], piece: Schedule) -> list[bytes]:
        """All the layers' records are coded together, since most have only a few cells."""
        if layouts not in self._plans:
            self._plans[layouts] = self._plan(layouts)
        plan = self._plans[layouts]
        records = piece.records(layouts, [layout.grids for layout in layouts], 1, "grids")
        totals, lengths = np.zeros(plan.unit.shape), []
        omitted: list[tuple[slice, slice | Indices]] = [(slice(None), plan.omitted)]
        for grid, place in zip(plan.grids, records.places.tolist(), strict=True):
            span = range(piece.frames)[grid.span] if grid.span else range(place, place + 1)
            frames = [piece.shown[place] for place in span if place in piece.shown]
            lengths.append(len(span))
            if len(frames) < len(span):
                omitted.append((slice(None), grid.cells))
            elif not all(frame.motion_valid and frame.features.has_motion for frame in frames):
                omitted.append((slice(CellByte.TEMPORAL, CellByte.TEMPORAL + 1), grid.cells))
            for _, measured, _ in frames:
                activity = measured.extra if grid.is_extra and measured.extra else measured.base
                add_coarsened(activity.sums, *grid.shape, totals, grid.cells.start)
        spans, dither = np.take(lengths, plan.records), records.draws[0].take(plan.records)
        codes = grid_codes(totals, plan.unit, spans, piece.levels, dither)
        for part in omitted:
            codes[part] = MISSING
        each = (codes[:, grid.cells].tobytes() for grid in plan.grids)
        return [b"".join(islice(each, layout.grids)) for layout in layouts]

    def _plan(self, layouts: Sequence[PictureLayer]) -> _GridPlan:
        grids, units, omitted, start = [], [np.zeros((len(Sum), 0))], [np.zeros(0, bool)], 0
        for layout in layouts:
            shape, frames = layout.shape, layout.region_frames
            extra = layout.by_hand or shape.cells > self._base.sums[Sum.LUMA].size
            unit = np.zeros((len(Sum), shape.cells))
            add_coarsened(
                (self._extra if extra and self._extra else self._base).sums, *shape, unit, 0
            )
            units += [unit] * layout.grids
            unsent = (unit[Sum.LUMA] == 0) | self._omitted.cells(shape, extra).ravel()
            omitted += [unsent] * layout.grids
            for n in range(layout.grids):
                span = slice(n * frames, (n + 1) * frames) if layout.by_hand else None
                grids.append(_Grid(shape, extra, span, slice(start, start := start + shape.cells)))
        records = np.repeat(np.arange(len(grids)), [grid.shape.cells for grid in grids])
        return _GridPlan(grids, records, np.hstack(units), np.flatnonzero(np.hstack(omitted)))


def _summaries(
    layouts: Sequence[PictureLayer], piece: Schedule, found: sketches.Summaries, omitted: Omissions
) -> list[bytes]:
    counts = [layout.summaries for layout in layouts]
    records = piece.records(layouts, counts, len(SUMMARIES), "summaries")
    values = np.array([found[name] for name in SUMMARIES])[:, records.sampled, records.zones]
    codes = np.empty(values.shape, np.uint8)
    for quantiser, rows in _QUANTISED.items():
        codes[rows] = quantiser.encode(values[rows], records.draws[rows])
    codes[:, (records.sampled < 0) | omitted.patch_zones[records.zones]] = MISSING
    return _by_layer(codes, counts)


def _sketches(
    layouts: Sequence[PictureLayer], piece: Schedule, vectors: sketches.Vectors, omitted: Omissions
) -> list[bytes]:
    counts = [layout.sketches for layout in layouts]
    records = piece.records(layouts, counts, len(SKETCHES), "sketches")
    frames = np.array([records.sampled if name in DETAILS else records.shown for name in SKETCHES])
    starts = prng.as_sign_starts(records.draws)
    codes = encode_wrapped(
        [
            sketches.project(vectors[name], slots, records.zones, start) / SKETCH_STEPS[name]
            for name, slots, start in zip(SKETCHES, frames, starts, strict=True)
        ]
    )
    codes[(frames < 0) | omitted.sketches[:, records.zones]] = MISSING
    return _by_layer(codes, counts)


def _by_layer(codes: Codes, counts: Sequence[int]) -> list[bytes]:
    """From byte by record, each layer's records one after another."""
    bounds = pairwise(accumulate(counts, initial=0))
    return [codes[:, start:stop].T.tobytes() for start, stop in bounds]


def _header(piece: Schedule, frame_rate: float, omitted: Omissions) -> bytes:
    shown, gain = piece.shown, piece.levels.gain
    tiling = (
        NO_TILING
        if omitted.tiling
        else min(round(sum(energies) / len(shown) / gain / TILING_STEP), NO_TILING - 1)
        for energies in zip(*(frame.features.edges for frame in shown.values()), strict=True)
    )
    middles = [place for place in sorted(shown) if place - 1 in shown and place + 1 in shown]
    step = max(1, len(middles) // _MOTION_SAMPLES)
    runs = [
        [shown[place + turn].features.patches for turn in (-1, 0, 1)]
        for place in middles[step // 2 :: step][:_MOTION_SAMPLES]
    ]
    levels, restlessness = patches.motion(runs, gain, frame_rate) if runs else (0.0, 0.0)
    codes = MOTION.encode(levels), RESTLESSNESS.encode(restlessness)
    return HEADER.pack(*tiling, *map(int, codes))


@scratchless_kernel
def add_coarsened(
    sums: NDArray[np.int32] | NDArray[np.int64], columns: int, rows: int, totals: Values, first: int
) -> None:
    """Add sums to a grid whose cells are whole numbers of theirs, and lie from `first` on."""
    tall, wide = sums.shape[1] // rows, sums.shape[2] // columns
    for kind in range(sums.shape[0]):
        for row in range(sums.shape[1]):
            line, target = sums[kind, row], totals[kind, first + row // tall * columns :]
            for column in range(columns):
                total = 0
                for part in range(wide):
                    total += line[np.uint64(column * wide + part)]
                target[column] += total


def grid_codes(
    totals: Values, unit: Values, frames: Indices, levels: Levels, dither: Values
) -> Codes:
    """`CellByte` by cell, from `Sum` by cell, each over so many frames.

    `unit` holds the sums of one picture of ones.
    """
    samples = np.maximum(unit[Sum.LUMA], 1) * frames
    luma = totals[Sum.LUMA] / samples - levels.offset
    signed = totals[Sum.SIGNED] - levels.offset * frames * unit[Sum.SIGNED]
    scales = np.array([[1 / levels.gain], [1 / levels.gain], [2]])
    activity = totals[[Sum.SPATIAL, Sum.TEMPORAL, Sum.CHROMA]] * scales / samples
    codes = np.empty((len(CellByte), len(samples)), np.uint8)
    codes[CellByte.LUMA] = encode_level(luma / levels.gain)
    codes[CellByte.ERROR] = encode_wrapped(
        signed / (levels.gain * CELL_ERROR_STEP * np.sqrt(samples))
    )
    codes[CellByte.SPATIAL :] = ACTIVITY.encode(activity, dither)
    return codes
