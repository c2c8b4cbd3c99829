"""The second-field family: some of the picture family's patches, in the other field."""

from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from farend_probe.families import prng
from farend_probe.families.extractor import Extractor, PairedSecond, Selection, Setup
from farend_probe.families.picture import patches, sampling, sketches
from farend_probe.families.picture.activity import Indices
from farend_probe.picture import Levels, Picture, Plane, Planes
from farend_shared.families.picture import SKETCHED_OCTAVES
from farend_shared.families.quantisers import MISSING, Codes, Values, encode_level, encode_wrapped
from farend_shared.families.regions import PATCH_SIDE, Zone
from farend_shared.families.second_field import (
    AMPLITUDE,
    MOMENTS_S,
    RECORD_BYTES,
    SECOND_FIELD,
    SKETCH_STEP,
    FieldByte,
)
from farend_shared.video import Scan

_PATCHES_PER_ZONE = 20
_LUMA_STEP = 7
_COMBED = slice(None, None, 3)
"""The patches that are kept of the first field too."""


class FieldPatches(NamedTuple):
    first: Plane
    second: Plane

    @property
    def nbytes(self) -> int:
        return self.first.nbytes + self.second.nbytes


_NO_FIELDS = FieldPatches(*np.empty((2, 0, PATCH_SIDE**2), np.uint8))


class SecondFieldExtractor(Extractor[FieldPatches]):
    """It has no footprint, since an interlaced output is never enlarged in part."""

    family = SECOND_FIELD

    def __init__(self, setup: Setup) -> None:
        self._video = setup.video
        self._counts = [row[0] for row in setup.rows_of(SECOND_FIELD)]
        self._moments_s = MOMENTS_S[: sum(self._counts)]
        self._selection = Selection(setup, self._moments_s, frames=1.1)
        ignored, here = (
            sampling.ignored_rects(setup.video, areas)
            for areas in (setup.ignored, setup.ignored_here)
        )
        self._corners = sampling.patch_corners(setup.video, _PATCHES_PER_ZONE, ignored)
        self._is_falsified = sampling.touched_patches(*self._corners, here).any()
        self._combed = [np.ascontiguousarray(each[_COMBED]) for each in self._corners]
        self._central = sampling.central(setup.video, *self._corners)
        self._first = int(setup.video.scan is Scan.BOTTOM_FIRST)

    @classmethod
    def applies(cls, setup: Setup) -> bool:
        return any(row[0] for row in setup.rows_of(SECOND_FIELD))

    def measure(self, planes: Planes, picture: Picture | None = None) -> FieldPatches:
        """A progressive picture, or one at another rate, does not hold the source's two fields."""
        video = picture.format if picture else self._video
        if video.scan is Scan.PROGRESSIVE or round(video.frame_rate - self._video.frame_rate):
            return _NO_FIELDS
        if self._is_falsified or not self._selection.wants(picture):
            return _NO_FIELDS
        first, second = planes[0][self._first :: 2], planes[0][1 - self._first :: 2]
        return FieldPatches(
            patches.copy_patches(first, *self._combed),
            patches.copy_patches(second, *self._corners),
        )

    def pack(self, second: PairedSecond[FieldPatches]) -> tuple[bytes, ...]:
        shown = {one.position: one.features for one in second.shown if one.features.nbytes}
        if not shown:
            return ()
        positions = [int(moment_s * second.frames) for moment_s in self._moments_s]
        records = [record for record, position in enumerate(positions) if position in shown]
        codes = np.full((len(positions), RECORD_BYTES), MISSING, np.uint8)
        if records:
            starts = prng.sign_starts(len(positions) * RECORD_BYTES, "second field", second.t_s)
            fields = [shown[positions[record]] for record in records]
            starts = starts.reshape(-1, RECORD_BYTES)[records]
            codes[records] = self._records(fields, second.levels, starts)
        bounds = pairwise(accumulate(self._counts, initial=0))
        return tuple(codes[start:stop].tobytes() for start, stop in bounds)

    def _records(self, fields: list[FieldPatches], levels: Levels, starts: Indices) -> Codes:
        """`starts` is record by byte: places in the table of signs."""
        spectra = patches.spectra([each.second for each in fields], starts[:, 0])
        vectors, summaries = sketches.patch_families(spectra, self._central, levels.gain)
        octaves = np.concatenate([vectors[f"masked_{n}"] for n in range(SKETCHED_OCTAVES)], -1)
        own = starts[:, FieldByte.SKETCHES :]
        frames = np.arange(len(fields)).repeat(own.shape[1])
        projected = sketches.project(octaves, frames, np.full_like(frames, len(Zone)), own.ravel())
        first, second = (np.array(each, np.int16) for each in zip(*fields, strict=True))
        luma = (second[:, :, ::_LUMA_STEP].mean((1, 2)) - levels.offset) / levels.gain
        codes = np.empty((len(fields), RECORD_BYTES), np.uint8)
        codes[:, FieldByte.LUMA] = encode_level(luma)
        codes[:, FieldByte.FINE_CONTRAST] = AMPLITUDE.encode(summaries["fine_contrast"][:, -1])
        codes[:, FieldByte.COMBING] = AMPLITUDE.encode(self._combing(first, second) / levels.gain)
        codes[:, FieldByte.SKETCHES :] = encode_wrapped(projected / SKETCH_STEP).reshape(own.shape)
        return codes

    def _combing(self, first: NDArray[np.int16], second: NDArray[np.int16]) -> Values:
        """Each is record by patch by pixel."""
        around = first[..., :-PATCH_SIDE] + first[..., PATCH_SIDE:]
        lines = slice(PATCH_SIDE, None) if self._first else slice(-PATCH_SIDE)
        combing: Values = np.abs(2 * second[:, _COMBED, lines] - around).mean((1, 2)) / 2
        return combing
