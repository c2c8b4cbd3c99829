"""The score's scale: how penalties become points, and points become words."""

import numpy as np

from farend_shared.quantisers import Values

_GRADES = ((80, "excellent"), (60, "good"), (40, "fair"), (20, "poor"))
_WORST_DMOS = -3.0


def points(penalty: Values | float) -> Values:
    """100 × (1 − penalty) while that is small, then ever more slowly towards 0."""
    score: Values = 100 * np.exp(-penalty - np.square(penalty) / 2)
    return score


def grade(score: float) -> str:
    """The five equal steps of the continuous quality scale of ITU-R BT.500."""
    return next((name for least, name in _GRADES if score >= least), "bad")


def dmos(score: float) -> float:
    """Wolf & Pinson's Table 2: 0 is the same as the input, and −3 is much worse."""
    return _WORST_DMOS * (100 - score) / 100 + 0.0
