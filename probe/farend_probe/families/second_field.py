"""The second-field family: some of the picture family's patches, in the other field."""

from typing import NamedTuple

import numpy as np

from farend_probe.families import prng
from farend_probe.families.extractor import Extractor, PairedSecond, Setup
from farend_probe.families.picture import patches, sampling, sketches
from farend_probe.picture import Levels, Picture, Plane, Planes, flat
from farend_shared.families.picture import SKETCHED_OCTAVES
from farend_shared.families.quantisers import MISSING, Codes, encode_level, encode_wrapped
from farend_shared.families.regions import PATCH_SIDE, Zone
from farend_shared.families.second_field import (
    AMPLITUDE,
    RECORD_BYTES,
    SECOND_FIELD,
    SKETCH_STEP,
    FieldByte,
)
from farend_shared.video import Scan

_PATCHES_PER_ZONE = 32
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
        self._corners = sampling.patch_corners(setup.video, _PATCHES_PER_ZONE)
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
        luma, stride = flat(planes[0])
        first, second = (luma[line * stride :] for line in (self._first, 1 - self._first))
        return FieldPatches(
            patches.copy_patches(first, 2 * stride, *self._combed),
            patches.copy_patches(second, 2 * stride, *self._corners),
        )

    def pack(self, second: PairedSecond[FieldPatches]) -> tuple[bytes, ...]:
        shown = {one.position: one.features for one in second.shown if one.features.nbytes}
        if not shown:
            return ()
        layers = []
        for layer, count in enumerate(self._counts):
            codes = np.full((count, RECORD_BYTES), MISSING, np.uint8)
            phase = prng.uniform(1, "second field", second.t_s, layer)[0]
            for record in range(count):
                position = int((record + phase) * second.frames / count)
                if position in shown:
                    key = second.t_s, layer, record
                    codes[record] = self._record(shown[position], second.levels, key)
            layers.append(codes.tobytes())
        return tuple(layers)

    def _record(self, fields: FieldPatches, levels: Levels, key: tuple[int, ...]) -> Codes:
        starts = prng.sign_starts(1 + RECORD_BYTES - FieldByte.SKETCHES, "second field", *key)
        spectra = patches.spectra([fields.second], starts[:1])
        vectors, summaries = sketches.patch_families(spectra, self._central, levels.gain)
        octaves = np.concatenate([vectors[f"masked_{n}"] for n in range(SKETCHED_OCTAVES)], -1)
        frames, both = np.zeros_like(starts[1:]), np.full_like(starts[1:], len(Zone))
        codes = np.empty(RECORD_BYTES, np.uint8)
        codes[FieldByte.LUMA] = encode_level((fields.second.mean() - levels.offset) / levels.gain)
        codes[FieldByte.FINE_CONTRAST] = AMPLITUDE.encode(summaries["fine_contrast"][0, len(Zone)])
        codes[FieldByte.COMBING] = AMPLITUDE.encode(self._combing(fields) / levels.gain)
        projected = sketches.project(octaves, frames, both, starts[1:])
        codes[FieldByte.SKETCHES :] = encode_wrapped(projected / SKETCH_STEP)
        return codes

    def _combing(self, fields: FieldPatches) -> float:
        first, second = (
            each.reshape(-1, PATCH_SIDE, PATCH_SIDE).astype(np.float32)
            for each in (fields.first, fields.second[_COMBED])
        )
        between = second[:, 1:] if self._first else second[:, :-1]
        return float(np.abs(between - (first[:, :-1] + first[:, 1:]) / 2).mean())
