"""Which frame of a slice each record describes.

A record describes one frame, never a sum of several, so a frame that an output does not show takes
only its own records away and falsifies none.
"""

import numpy as np

from farend_probe.features import chance
from farend_probe.features.activity import Indices


def positions(count: int, frames: int, index: int, *key: object) -> Indices:
    """Evenly spread from a random start, and even and odd in turn for outputs at half the rate."""
    turn = np.arange(count)
    spread = (turn + chance.uniform(1, "schedule", index, *key)) * frames / max(count, 1)
    return np.minimum(spread.astype(np.int64) // 2 * 2 + (turn + index) % 2, frames - 1)
