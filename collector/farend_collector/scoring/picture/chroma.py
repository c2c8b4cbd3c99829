"""Faults of colour that are the same all over the picture: swapped, lost, shifted, wrong matrix."""

from collections.abc import Iterator
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from farend_collector.scoring.picture.evidence import Evidence
from farend_collector.scoring.picture.layers import Grid
from farend_collector.scoring.picture.tones import Curve
from farend_shared.families.picture import ACTIVITY, CellByte
from farend_shared.families.quantisers import Values
from farend_shared.matrices import conversion
from farend_shared.video import Matrix

Colours = NDArray[np.complexfloating[Any, Any]]
"""Cb and Cr from neutral, as the real and imaginary parts."""

NEUTRAL = 128
_GREY, _LEAST_COLOUR = 0.15, 4.0
"""An output is grey with this share of the source's chroma activity, if that is so many levels."""
_LEAST_ERROR = 2.5
"""Of the cells' chroma, in levels. Below it, nothing but the matrix is looked for."""
_LEAST_SHIFT, _LEAST_SHARE = 6.0, 0.35
"""A shift is a fault from so many levels, and this share of the source's chroma."""
_WRAPPED_ERROR = 13.0
"""Sketches wrap round, so that no error of chroma reads as much more than this."""
_TOLERANCE, _TOLERATED_SHARE = 1.5, 0.3
_LEAST_VOTES, _MOST_AGAINST = 3, 0.3
_ROUNDING = 0.5
"""The least error of a sample, in levels, for its rounding at both ends."""
_PLAIN_SIGMAS, _LIKELY_SIGMAS = 6.0, 1.0


class ColourFault(StrEnum):
    SWAPPED = "swapped"
    GREY = "grey"
    INVERTED = "inverted"
    SHIFTED = "shifted"
    MATRIX = "matrix"
    UNTOLD = "untold"
    """Far from the source's, in a way that the samples do not tell."""


class WrongMatrix(NamedTuple):
    plain: bool
    """Whether the samples prove it, or only lean towards it."""


def find_colour_fault(samples: Values, grid: Grid, evidence: Evidence) -> ColourFault | None:
    """`samples` is end by sample by Y, Cb and Cr, and may be empty."""
    activity = ACTIVITY.decode(grid.codes[:, CellByte.CHROMA][..., grid.visible])
    before, after = np.median(activity.mean(2), axis=1).tolist()
    kept = np.median(activity[1]) / max(np.median(activity[0]), 1)
    if before > _LEAST_COLOUR and after < _GREY * before + 0.5 and kept < 2 * _GREY:
        return ColourFault.GREY
    error = evidence.errors["cell_chroma"]
    if error < _LEAST_ERROR:
        return None
    source, output = (samples[..., 1] - NEUTRAL) + 1j * (samples[..., 2] - NEUTRAL)
    tolerance = _TOLERANCE + coding_levels(evidence)
    if len(source) >= _LEAST_VOTES:
        for fault, expected in _candidates(source, output):
            fitted = fault is ColourFault.SHIFTED
            if _is_borne_out(source, output, expected, tolerance, fitted=fitted):
                return fault
        if np.mean(np.abs(output - source) < 2 * tolerance) > 0.5:
            return None
    # Damage, and pictures that are wrongly paired, change luma at least as much as chroma.
    strong = error > max(
        _LEAST_SHIFT + 2 * tolerance, min(2 * _LEAST_SHARE * before, _WRAPPED_ERROR)
    )
    return ColourFault.UNTOLD if strong and error > 4 * evidence.errors["cell_luma"] else None


def coding_levels(evidence: Evidence) -> float:
    """About how far coding of this strength moves the mean of a cell."""
    return min(6 * evidence.errors["masked_0"], 2.5)


def _candidates(source: Colours, output: Colours) -> Iterator[tuple[ColourFault, Colours]]:
    """Each fault with the chroma that it would give, the best fit first."""
    strongest = np.abs(source).argsort()[len(source) // 2 :]
    turns = output[strongest] * source[strongest].conj() / (np.abs(source[strongest]) ** 2 + 1e-6)
    # A picture of few hues fits several, so the rarer faults are handicapped by a level or so.
    ranked = [
        (0.0, ColourFault.SWAPPED, 1j * source.conj()),
        (0.0, ColourFault.INVERTED, -source),
        (1.0, ColourFault.SHIFTED, source * _median(turns)),
        (1.0, ColourFault.SHIFTED, source + _median(output - source)),
        (1.0, ColourFault.SHIFTED, source.real + 0j),
        (1.0, ColourFault.SHIFTED, 1j * source.imag),
        (1.5, ColourFault.INVERTED, source.conj()),
        (1.5, ColourFault.INVERTED, -source.conj()),
    ]
    ranked.sort(key=lambda one: one[0] + np.minimum(np.abs(output - one[2]), 10).mean())
    return ((fault, expected) for _, fault, expected in ranked)


def _median(values: Colours) -> complex:
    return complex(np.median(values.real), np.median(values.imag))


def _is_borne_out(
    source: Colours, output: Colours, expected: Colours, tolerance: float, *, fitted: bool
) -> bool:
    """Each sample that the fault would plainly change, or that has changed, has a vote."""
    change, error = np.abs(expected - source), np.abs(output - expected)
    agrees = error < np.minimum(tolerance + _TOLERATED_SHARE * change, np.abs(output - source))
    votes = np.maximum(change, error) > 2 * tolerance
    if (agrees & votes).sum() < _LEAST_VOTES + fitted or (~agrees)[votes].mean() > _MOST_AGAINST:
        return False
    size, colour = change[votes].mean(), np.abs(source[votes]).mean()
    return bool(not fitted or size > max(_LEAST_SHIFT + tolerance, _LEAST_SHARE * colour))


def find_wrong_matrix(
    samples: Values, calibrated: Curve, source: Matrix, output: Matrix
) -> WrongMatrix | None:
    """Whether the samples are as if converted between matrices once too often or too seldom.

    Where the ends' tags differ, the output's probe has undone the conversion that they imply. If
    the chain never made it, that is what remains. Elsewhere only proof will do.
    """
    if samples.shape[1] < _LEAST_VOTES:
        return None
    before, after = samples - (0, NEUTRAL, NEUTRAL)
    differ = source != output and Matrix.UNTAGGED not in (source, output)
    usual = Matrix.BT601, Matrix.BT709
    for old, new in [(output, source)] if differ else [usual, usual[::-1]]:
        change = before @ conversion(old, new).T - before
        power = float((change**2).sum())
        if power < _ROUNDING**2:
            return None
        unexplained = _least_power(after, before + change, calibrated)
        gained = _least_power(after, before, calibrated) - unexplained
        noise = max(unexplained / change.size, _ROUNDING**2)
        proved = gained > max(_PLAIN_SIGMAS**2 * noise, power / 2, unexplained / 2)
        if proved and unexplained < _least_power(after, _saturated(before, after), calibrated):
            return WrongMatrix(plain=True)
        if differ and gained > _LIKELY_SIGMAS**2 * noise:
            return WrongMatrix(plain=False)
    return None


def _saturated(before: Values, after: Values) -> Values:
    """The samples at the saturation that fits best. A wrong range scales chroma in this way."""
    scale = (before[:, 1:] * after[:, 1:]).sum() / (before[:, 1:] ** 2).sum()
    scaled: Values = before * (1, scale, scale)
    return scaled


def _least_power(found: Values, expected: Values, calibrated: Curve) -> float:
    """The squared error, with or without the gain and offset that calibration found."""
    squares = (found - expected) ** 2
    corrected = (found[:, 0] - calibrated(expected[:, 0])) ** 2
    return float(min(squares[:, 0].sum(), corrected.sum()) + squares[:, 1:].sum())
