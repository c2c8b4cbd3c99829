"""What a lower frame rate and a stall take from the picture's score.

`python -m benchmarks.motion_costs` tries these against viewers' ratings, and
docs/how-it-works/motion-costs.md gives the method, the credits and the limits.
"""

import math

RATE_FALLOFF = 4.94
"""The `b` of Ou, Ma, Liu and Wang (2011), fitted to four sets of ratings that count alike."""
RATED_SOURCE_FPS = (25.0, 120.0)
"""The lowest and highest source rates in those ratings."""

FROZEN_COST = 0.9
"""Chosen, so that a second frozen throughout scores 10, above the 0 of a black one."""
STALL_EXPONENT = 0.7
"""Chosen: a short stall costs more than its share of the second, since the break itself is seen.

No rated stall is shorter than a second, so the ratings cannot settle this.
"""


def rate_factor(shown_fps: float, source_fps: float) -> float:
    """The share of the picture's score that is kept at a steady `shown_fps`, from 0 to 1.

    This is Ou et al.'s `(1 - exp(-b·f/f_max)) / (1 - exp(-b))`: in the ratings, the ratio of the
    rates tells more than the rate shown. A source outside the rated range follows the curve of the
    nearest rated one, so that 120 of 240 costs almost nothing and 5 of 10 costs much.
    """
    if shown_fps >= source_fps:
        return 1.0
    lowest_fps, highest_fps = RATED_SOURCE_FPS
    falloff_s = RATE_FALLOFF / min(max(source_fps, lowest_fps), highest_fps)
    return math.expm1(-falloff_s * shown_fps) / math.expm1(-falloff_s * source_fps)


def stall_cost(frozen_share: float) -> float:
    """The share of a second's score that is lost when `frozen_share` of that second is frozen."""
    return FROZEN_COST * math.pow(min(max(frozen_share, 0.0), 1.0), STALL_EXPONENT)
