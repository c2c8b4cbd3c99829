"""Summaries and sketches: what a whole picture's patches and pixels come to in a few bytes.

A summary is an average over patches, and says how much detail a picture has. A sketch is a sum of
features times random signs. It says nothing alone, but the two ends' sketches differ by a sample of
the error: the mean square of the differences is the mean square error of the features.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from farend_probe.families import prng
from farend_probe.families.picture.activity import BORDER, Activity, Cells, Indices, Sum
from farend_probe.families.picture.patches import PatchSpectra
from farend_probe.kernel import kernel
from farend_probe.picture import Levels
from farend_shared.families.picture import DETAILS, Weighting
from farend_shared.families.quantisers import Values
from farend_shared.families.regions import Zone

Vectors = dict[str, Values]
"""For each family of sketches, frame by zone by feature. A zone's squares sum to a mean square."""
Summaries = dict[str, Values]
"""For each summary, frame by zone, with a third zone that is the two together."""

_RED_WEIGHT = 1.5
MASKING_FLOOR = 50.0
_STRONG_FLOOR = 10.0
_VISIBLE_ENERGY = 2.0
FIRST_FINE_OCTAVE = 2


class CellFamilies:
    """The families of sketches that come from the pass over the whole picture."""

    def __init__(self, unit: Activity, cells: Cells) -> None:
        self._unit_columns = unit.signed_columns
        samples = unit.sums[Sum.LUMA].ravel()
        members = [np.flatnonzero(cells.zones.ravel() == zone) for zone in Zone]
        longest = max(map(len, members))
        # The smaller zone is padded with cells that weigh nothing.
        self._cells = np.stack([np.pad(zone, (0, longest - len(zone))) for zone in members])
        counts = np.array([[len(zone)] for zone in members])
        self._samples = np.maximum(samples[self._cells], 1)
        real = np.arange(longest) < counts
        self._scale = real / (np.sqrt(np.maximum(counts, 1)) * self._samples)
        self._pixel_scale = np.maximum((real * self._samples).sum(1, keepdims=True), 1) ** -0.5
        lines = len(cells.lines) + len(cells.border_lines)
        inside = len(cells.lines) * np.ptp(cells.column_edges)
        self._border_scale = float(lines * cells.picture_width - inside) ** -0.5

    def vectors(self, frames: Sequence[Activity], levels: Levels) -> Vectors:
        sums = np.array([frame.sums for frame in frames]).reshape(len(frames), len(Sum), -1)
        luma, blue, red = (
            sums[:, kind].take(self._cells, 1) for kind in (Sum.LUMA, Sum.CB, Sum.CR)
        )
        columns = np.array([frame.signed_columns for frame in frames])
        pixels = columns - levels.offset * self._unit_columns
        chroma = blue * (2 * self._scale), red * (2 * _RED_WEIGHT * self._scale)
        return {
            "pixels": pixels[:, :BORDER] * (self._pixel_scale / levels.gain),
            "border": pixels[:, [BORDER] * len(Zone)] * (self._border_scale / levels.gain),
            "cell_luma": (luma - levels.offset * self._samples) * (self._scale / levels.gain),
            "cell_chroma": np.concatenate(chroma, -1),
        }


def patch_families(
    spectra: PatchSpectra, central: NDArray[np.bool_], gain: float
) -> tuple[Vectors, Summaries]:
    """The sketches' vectors and the summaries that come from patches."""
    frames, octaves, patches = spectra.energy.shape
    shape = (frames, octaves, len(Zone), patches // len(Zone))
    energy = spectra.energy.reshape(shape) / np.float32(gain**2)
    projection = spectra.projection.reshape(shape) / np.float32(gain * np.sqrt(shape[-1]))
    variance = energy.sum(1)
    masked = 1 / np.sqrt(variance + MASKING_FLOOR)
    strong = np.sqrt(np.sqrt(energy + _STRONG_FLOOR)) * central.reshape(shape[2:])
    vectors, summaries = {}, {}
    for name, detail in DETAILS.items():
        weight = masked if detail.weighting is Weighting.MASKED else strong[:, detail.octave]
        vectors[name] = np.multiply(projection[:, detail.octave], weight, dtype=np.float64)
        summaries[name] = np.sqrt(_zone_means(energy[:, detail.octave] * weight * weight))
    fine = energy[:, FIRST_FINE_OCTAVE:].sum(1)
    for name, part in (("contrast", variance), ("fine_contrast", fine)):
        summaries[name] = np.exp(_zone_means(np.log(part + _VISIBLE_ENERGY)) / 2)
    return vectors, summaries


def _zone_means(values: NDArray[np.floating]) -> Values:
    means: Values = values.sum(-1) @ np.array([[1, 0, 0.5], [0, 1, 0.5]]) / values.shape[-1]
    return means


def project(vectors: Values, frames: Indices, zones: Indices, sign_starts: Indices) -> Values:
    """One sketch for each of `frames`, of one zone or, past the last, of both."""
    sketches = np.empty(len(frames))
    _, zone_count, features = vectors.shape
    signs = prng.signs()
    _project(vectors.ravel(), zone_count, features, frames, zones, signs, sign_starts, sketches)
    return sketches


@kernel
def _project(
    values: Values, zone_count: int, features: int, frames: Indices, zones: Indices,
    signs: NDArray[np.float32], starts: Indices, sketches: Values,
) -> None:  # fmt: skip
    for record in range(len(frames)):
        both = zones[record] == zone_count
        frame = max(frames[record], 0)
        first = np.uint64((frame * zone_count + (0 if both else zones[record])) * features)
        first_sign = np.uint64(starts[record])
        total = 0.0
        for feature in range(np.uint64(features * (zone_count if both else 1))):
            total += values[first + feature] * signs[first_sign + feature]
        sketches[record] = total / np.sqrt(zone_count) if both else total
