"""Puts the features of a second's frames into the bytes of each layer."""

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import NDArray

from farend_probe.families import prng
from farend_probe.families.picture import patches, sketches
from farend_probe.families.picture.activity import Activity, Cells, Sum
from farend_probe.families.picture.omissions import Omissions
from farend_probe.families.picture.schedule import Schedule
from farend_probe.kernel import kernel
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
        self._units: dict[tuple[Shape, bool], Values] = {}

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
            + self._grids(layout, piece).tobytes()
            + summaries
            + sketched
            for layout, summaries, sketched in zip(
                layouts,
                _summaries(layouts, piece, amplitudes, self._omitted),
                _sketches(layouts, piece, vectors, self._omitted),
                strict=True,
            )
        )

    def _grids(self, layout: PictureLayer, piece: Schedule) -> Codes:
        draws = prng.uniform(1 + layout.grids, "grids", piece.index, layout.number)
        if layout.by_hand:
            bounds = [*range(0, piece.frames, layout.region_frames), piece.frames]
            spans = [range(start, stop) for start, stop in pairwise(bounds)]
        else:
            places = piece.spread(layout.grids, draws[0]).tolist()
            spans = [range(place, place + 1) for place in places]
        extra = layout.by_hand or layout.shape.cells > self._base.sums[Sum.LUMA].size
        unit = self._unit(layout.shape, extra)
        totals = np.zeros((layout.grids, *unit.shape))
        missing, motionless = [], []
        for record, span in enumerate(spans):
            frames = [piece.shown[place] for place in span if place in piece.shown]
            if len(frames) < len(span):
                missing.append(record)
            elif not all(frame.motion_valid and frame.features.has_motion for frame in frames):
                motionless.append(record)
            for _, measured, _ in frames:
                activity = measured.extra if extra and measured.extra else measured.base
                add_coarsened(activity.sums, totals[record])
        lengths = np.array([len(span) for span in spans], float)
        codes = grid_codes(totals, unit, lengths, piece.levels, draws[1:])
        codes[missing] = codes[motionless, CellByte.TEMPORAL] = MISSING
        codes[..., (unit[Sum.LUMA] == 0) | self._omitted.cells(layout.shape, extra)] = MISSING
        return codes

    def _unit(self, shape: Shape, extra: bool) -> Values:
        if (shape, extra) not in self._units:
            unit = self._units[shape, extra] = np.zeros((len(Sum), shape.rows, shape.columns))
            add_coarsened((self._extra if extra and self._extra else self._base).sums, unit)
        return self._units[shape, extra]


def _summaries(
    layouts: Sequence[PictureLayer], piece: Schedule, found: sketches.Summaries, omitted: Omissions
) -> list[bytes]:
    counts = [layout.summaries for layout in layouts]
    records = piece.records(layouts, counts, len(SUMMARIES), "summaries")
    codes = np.array(
        [
            quantiser.encode(found[name][records.sampled, records.zones], dither)
            for (name, quantiser), dither in zip(SUMMARIES.items(), records.draws, strict=True)
        ]
    )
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


@kernel
def add_coarsened(sums: NDArray[np.int32] | NDArray[np.int64], totals: Values) -> None:
    """Add sums to a grid whose cells are whole numbers of their cells."""
    tall, wide = sums.shape[1] // totals.shape[1], sums.shape[2] // totals.shape[2]
    for kind in range(sums.shape[0]):
        for row in range(sums.shape[1]):
            line, target = sums[kind, row], totals[kind, row // tall]
            for part in range(wide):
                for column in range(len(target)):
                    target[column] += line[np.uint64(column * wide + part)]


def grid_codes(
    totals: Values, unit: Values, spans: Values, levels: Levels, dither: Values
) -> Codes:
    """Record by `CellByte` by row by column, from record by `Sum` by row by column.

    Record r sums `spans[r]` frames. `unit` holds the sums of one picture of ones.
    """
    frames = spans[:, None, None]
    samples = np.maximum(unit[Sum.LUMA], 1) * frames
    luma = totals[:, Sum.LUMA] / samples - levels.offset
    signed = totals[:, Sum.SIGNED] - levels.offset * frames * unit[Sum.SIGNED]
    scales = np.array([1 / levels.gain, 1 / levels.gain, 2])[:, None, None]
    activity = totals[:, [Sum.SPATIAL, Sum.TEMPORAL, Sum.CHROMA]] * scales / samples[:, None]
    codes = np.empty((len(totals), len(CellByte), *unit.shape[1:]), np.uint8)
    codes[:, CellByte.LUMA] = encode_level(luma / levels.gain)
    codes[:, CellByte.ERROR] = encode_wrapped(
        signed / (levels.gain * CELL_ERROR_STEP * np.sqrt(samples))
    )
    codes[:, CellByte.SPATIAL :] = ACTIVITY.encode(activity, dither[:, None, None, None])
    return codes
