"""Which frame of a slice each record describes.

A record describes one frame, never a sum of several, so a frame that an output does not show takes
only its own records away and falsifies none.
"""

import numpy as np

from farend_probe.features import chance
from farend_probe.features.activity import Indices

_DESCRIBED_FRAMES = 16


def described(frames: int, index: int) -> Indices:
    """The frames of a slice that the ladder's records describe. More would add little but cost."""
    if frames <= _DESCRIBED_FRAMES:
        return np.arange(frames)
    return spread(_DESCRIBED_FRAMES, frames, index, chance.uniform(1, "described", index)[0])


def spread(count: int, frames: int, index: int, phase: float) -> Indices:
    """Evenly spaced frames, even and odd in turn so that an output at half the rate has half."""
    step = frames / max(count, 1)
    places = (int((turn + phase) * step) // 2 * 2 + (turn + index) % 2 for turn in range(count))
    return np.minimum(np.fromiter(places, np.int64, count), frames - 1)
