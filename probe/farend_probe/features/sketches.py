"""Summaries and sketches: what a whole picture's patches and pixels come to in a few bytes.

A summary is an average over patches, and says how much detail a picture has. A sketch is a sum of
features times random signs. It says nothing alone, but the two ends' sketches differ by a sample of
the error: the mean square of the differences is the mean square error of the features.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from farend_probe.features import chance
from farend_probe.features.activity import Activity, Indices, Sum
from farend_probe.features.frame import Levels
from farend_probe.features.patches import Spectra
from farend_probe.kernel import kernel
from farend_shared.features import BANDS
from farend_shared.geometry import Zone
from farend_shared.quantisers import Values

Vectors = dict[str, Values]
"""For each family, frame by zone by feature. A zone's squares add up to a mean square."""

_RED_WEIGHT = 1.5
_VISIBLE_ENERGY = 0.5
_MASKING_FLOOR = 2.0
_MASKING_POWER = 0.25


def cell_vectors(
    frames: Sequence[Activity], unit: Activity, zones: NDArray[np.uint8], levels: Levels
) -> Vectors:
    """The families that come from the pass over the whole picture."""
    samples = unit.sums[Sum.LUMA].ravel()
    members = np.stack([zones.ravel() == zone for zone in Zone])
    share = members / np.sqrt(np.maximum(members.sum(1, keepdims=True), 1)) / samples
    kinds = [Sum.LUMA, Sum.CB, Sum.CR]
    luma, blue, red = np.stack([frame.sums[kinds] for frame in frames], 1).reshape(
        len(kinds), len(frames), 1, -1
    )
    columns = np.stack([frame.signed_columns for frame in frames])
    pixels = np.sqrt(np.maximum(members @ samples, 1))[:, None]
    return {
        "pixels": (columns - levels.offset * unit.signed_columns) / (levels.gain * pixels),
        "cell_luma": (luma - levels.offset * samples) * (share / levels.gain),
        "cell_chroma": np.concatenate([blue * (2 * share), red * (2 * _RED_WEIGHT * share)], -1),
    }


def patch_vectors(spectra: Spectra, gain: float) -> Vectors:
    """The families that come from patches: each band's error, masked by the patch's contrast."""
    frames, _, patches = spectra.energy.shape
    variance = spectra.energy.sum(1, np.float64, keepdims=True) / gain**2
    weight = (variance + _MASKING_FLOOR) ** -_MASKING_POWER / (gain * np.sqrt(patches / len(Zone)))
    masked = (spectra.projection * weight).reshape(frames, len(BANDS), len(Zone), -1)
    return {f"masked_{band}": masked[:, number] for number, band in enumerate(BANDS)}


def summaries(spectra: Spectra, gain: float) -> Values:
    """Frame by zone by `SUMMARIES`, with a third zone that is the two together."""
    shape = (*spectra.energy.shape[:2], len(Zone), -1)
    energy = spectra.energy.reshape(shape) / np.float32(gain**2)
    diagonal = spectra.diagonal.reshape(shape)[:, 1:].sum(1, keepdims=True) / np.float32(gain**2)
    terms = (
        np.log(energy + _VISIBLE_ENERGY),
        energy * np.sqrt(energy),
        np.log(diagonal + _VISIBLE_ENERGY),
    )
    means = np.concatenate([term.mean(-1, np.float64) for term in terms], 1).swapaxes(1, 2)
    means = np.concatenate([means, means.mean(1, keepdims=True)], 1)
    typical, strong, oblique = np.split(means, [len(BANDS), 2 * len(BANDS)], -1)
    return np.concatenate([np.exp(typical / 2), np.cbrt(strong), np.exp(oblique / 2)], -1)


def project(vectors: Values, frames: Indices, zones: Indices, sign_starts: Indices) -> Values:
    """One sketch for each of `frames`, of one zone or, past the last, of both."""
    return _project(np.ascontiguousarray(vectors), frames, zones, chance.signs(), sign_starts)


@kernel
def _project(
    vectors: Values, frames: Indices, zones: Indices, signs: NDArray[np.float32], starts: Indices
) -> Values:
    sketches = np.empty(len(frames))
    for record in range(len(frames)):
        both = zones[record] == vectors.shape[1]
        frame = vectors[frames[record]]
        vector = frame.ravel() if both else frame[zones[record]]
        sign = signs[starts[record] :]
        total = 0.0
        for feature in range(len(vector)):
            total += vector[feature] * sign[feature]
        sketches[record] = total * np.sqrt(0.5) if both else total
    return sketches
