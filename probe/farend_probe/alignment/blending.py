"""Rate conversion that makes pictures between the source's, by blending or by interpolation.

No source picture is a reference for those, so only the frames that fall on one are measured.
"""

import math

import numpy as np
from numpy.typing import NDArray

from farend_probe.alignment.history import Indices
from farend_probe.alignment.viterbi import QUIET, Frames
from farend_probe.fingerprint.coding import Times
from farend_probe.fingerprint.reduction import Floats

_LONGEST_CYCLE = 13
"""Frames. In a slower conversion, whole seconds would have no frame to measure."""
_LEAST_FRAMES = 12
_FOLLOWS = 0.5
"""The share of the motion between source frames that the output shows: 0 if it repeats or drops
frames, and 1 if it blends them."""
_ON_A_FRAME = 0.12
"""Of a source frame: less than one step of any conversion between 24, 25, 30, 50 and 60."""


def between(
    frames: Frames,
    source: Floats,
    source_s: Times,
    positions: Indices,
    periods_s: tuple[float, float],
) -> NDArray[np.bool_]:
    """Which frames were made between two of the source's. The periods are the two ends' nominal."""
    source_period_s, output_period_s = periods_s
    found = np.zeros(len(positions), bool)
    inner = np.flatnonzero((positions > 0) & (positions < len(source) - 1) & ~frames.flat)
    step = abs(math.remainder(output_period_s / source_period_s, 1))
    if step < 1 / _LONGEST_CYCLE or len(inner) < _LEAST_FRAMES or frames.folded.mean() > step / 2:
        return found
    at = positions[inner]
    phases = (frames.times_s[inner] - source_s[at]) / source_period_s
    phases -= np.median(phases)
    if np.ptp(phases) > 1.5:  # The delay changed.
        return found
    motion = (source[at + 1] - source[at - 1]) / 2
    size = np.sqrt((motion * motion).mean(axis=1, keepdims=True)) + QUIET
    # Coding error lingers, so only its changes are set against those of the phase.
    shown = np.diff((frames.signatures[inner] - source[at]), axis=0) / size[1:]
    expected = np.diff(phases[:, None] * motion, axis=0) / size[1:]
    if (shown * expected).sum() <= _FOLLOWS * (expected * expected).sum() + 1:
        return found
    # How far along the motion each frame lies, apart from the phase, says where the pure ones are.
    along = ((frames.signatures[inner] - source[at]) * motion).sum(axis=1) / (
        size[:, 0] ** 2 * motion.shape[1]
    )
    offset = np.clip(np.median(along - phases), -step / 2, step / 2)
    distances = np.abs(phases + offset)
    found[inner] = distances > max(_ON_A_FRAME, np.quantile(distances, step / 2) + 0.02)
    return found
