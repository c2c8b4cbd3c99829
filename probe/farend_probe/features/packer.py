"""Puts the features of a slice's frames into the bytes of each layer."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from farend_probe.features import chance, schedule, sketches
from farend_probe.features.activity import Activity, Indices, Sum
from farend_probe.features.frame import Levels, Shown
from farend_probe.features.grids import coarsened, grid_codes
from farend_probe.features.patches import Spectra, spectra
from farend_shared.features import AMPLITUDE, SKETCH_STEPS, SUMMARIES, TILING_STEP, CellByte
from farend_shared.geometry import Shape
from farend_shared.profiles import Layout
from farend_shared.quantisers import MISSING, Codes, Values, encode_wrapped


@dataclass(frozen=True)
class _Slice:
    index: int
    frames: int
    shown: Sequence[Shown]
    slots: Indices
    """For each source frame its place in `shown`, or -1."""
    levels: Levels


class Packer:
    """Holds what packing needs to know of the filters: their sums for a picture of ones."""

    def __init__(self, base: Activity, zones: NDArray[np.uint8], extra: Activity | None) -> None:
        self._base, self._zones, self._extra = base, zones, extra
        self._units: dict[tuple[Shape, bool], Values] = {}

    def pack(
        self,
        layouts: Sequence[Layout],
        index: int,
        frames: int,
        shown: Sequence[Shown],
        levels: Levels,
        region_frames: int,
    ) -> tuple[bytes, ...]:
        if not shown:
            return tuple(bytes([MISSING]) * layout.size for layout in layouts)
        slots = np.full(frames, -1)
        slots[[frame.position for frame in shown]] = np.arange(len(shown))
        piece = _Slice(index, frames, shown, slots, levels)
        starts = chance.sign_starts(frames, "patches", index)[[frame.position for frame in shown]]
        patches = spectra([frame.features.patches for frame in shown], starts)
        parts = zip(
            layouts,
            _summaries(layouts, piece, patches),
            self._sketches(layouts, piece, patches),
            strict=True,
        )
        return tuple(
            (_tiling(piece) if layout.first else b"")
            + self._grids(layout, piece, region_frames).tobytes()
            + summaries.tobytes()
            + sketched.tobytes()
            for layout, summaries, sketched in parts
        )

    def _grids(self, layout: Layout, piece: _Slice, region_frames: int) -> Codes:
        shape = layout.shape
        codes = np.full((layout.grids, len(CellByte), shape.rows, shape.columns), MISSING, np.uint8)
        if layout.by_hand:
            starts, span = np.arange(layout.grids) * region_frames, region_frames
        else:
            starts = schedule.positions(layout.grids, piece.frames, piece.index, layout.number)
            span = 1
        extra = layout.by_hand or shape.cells > self._base.sums[Sum.LUMA].size
        dithers = chance.uniform(layout.grids, "grids", piece.index, layout.number)
        for record, start in enumerate(starts):
            slots = piece.slots[start : start + span]
            if slots.min() < 0:
                continue
            frames = [piece.shown[slot] for slot in slots]
            codes[record] = grid_codes(
                [(extra and frame.features.extra) or frame.features.base for frame in frames],
                self._unit(shape, extra),
                piece.levels,
                has_motion=all(f.motion_valid and f.features.has_motion for f in frames),
                dither=dithers[record],
            )
        return codes

    def _unit(self, shape: Shape, extra: bool) -> Values:
        if (shape, extra) not in self._units:
            unit = self._extra if extra and self._extra else self._base
            self._units[shape, extra] = coarsened(unit.sums, shape)
        return self._units[shape, extra]

    def _sketches(self, layouts: Sequence[Layout], piece: _Slice, patches: Spectra) -> list[Codes]:
        counts = [layout.sketches for layout in layouts]
        slots, zones, chances = _records(layouts, counts, piece, "sketches", len(SKETCH_STEPS))
        activities = [frame.features.base for frame in piece.shown]
        vectors = sketches.cell_vectors(activities, self._base, self._zones, piece.levels)
        vectors |= sketches.patch_vectors(patches, piece.levels.gain)
        starts = chance.as_sign_starts(chances.T)
        steps = [
            sketches.project(vectors[family], slots, zones, start) / step
            for (family, step), start in zip(SKETCH_STEPS.items(), starts, strict=True)
        ]
        return _by_layer(encode_wrapped(np.stack(steps, 1)), slots, counts)


def _summaries(layouts: Sequence[Layout], piece: _Slice, patches: Spectra) -> list[Codes]:
    counts = [layout.summaries for layout in layouts]
    slots, zones, dithers = _records(layouts, counts, piece, "summaries", len(SUMMARIES))
    amplitudes = sketches.summaries(patches, piece.levels.gain)[slots, zones]
    return _by_layer(AMPLITUDE.encode(amplitudes, dithers), slots, counts)


def _records(
    layouts: Sequence[Layout], counts: Sequence[int], piece: _Slice, kind: str, width: int
) -> tuple[Indices, Indices, Values]:
    """For all layers' records of one kind: the frame, the zone, and `width` random numbers."""
    positions, zones, chances = [], [], []
    for layout, count in zip(layouts, counts, strict=True):
        positions.append(schedule.positions(count, piece.frames, piece.index, layout.number, kind))
        zones.append(layout.zones(count, piece.index))
        chances.append(chance.uniform(count * width, kind, piece.index, layout.number))
    slots = piece.slots[np.concatenate(positions)]
    return slots, np.concatenate(zones), np.concatenate(chances).reshape(-1, width)


def _by_layer(codes: Codes, slots: Indices, counts: Sequence[int]) -> list[Codes]:
    codes[slots < 0] = MISSING
    return np.split(codes, np.cumsum(counts)[:-1])


def _tiling(piece: _Slice) -> bytes:
    means = np.mean([frame.features.edges for frame in piece.shown], 0) / piece.levels.gain
    codes: NDArray[np.uint16] = np.minimum(np.rint(means / TILING_STEP), 0xFFFE).astype("<u2")
    return codes.tobytes()
