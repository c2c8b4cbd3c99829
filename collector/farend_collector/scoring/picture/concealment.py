"""Error that is gathered in a few places, as a decoder leaves it when it conceals lost data.

An encoder spreads its error over the picture, and contrast masks it. A torn face on an intact
background can have as little masked error as a coarse encode, but its strong edges, its cells'
means and its pixels are all much further off than coding with that masked error would leave them.
"""

import math

from farend_collector.scoring.picture.evidence import Evidence
from farend_shared.families.picture import SUMMARIES

_SAMPLING_ALLOWANCE = 1.2
"""The sketches can overstate an even change of brightness by this much."""

# These describe healthy encodes of 19 sources, from CIF to 1080p, and no rating went into them.
# Each is an error in levels, for a masked error and an edge contrast of 1.
_CODING_LIMIT, _LIMIT_SPREAD, _CONTRAST_POWER = 0.70, 0.9, 0.75
"""The geometric mean of the three errors is under this in 97 % of seconds, at any profile."""
_USUAL_EDGES = 0.91
_USUAL_CELLS, _CELLS_CONTRAST_POWER = 5.7, 0.3
"""The medians. The cells' is for a side of one pixel, and falls with the root of the side."""

_LEAST_EDGES, _LEAST_CELLS = 1.4, 1.25
"""Both must be so many times the usual. Blur moves only edges, and a logo mostly moves means."""
_LEAST_MASKED, _SLIGHT_MASKED = 0.01, 0.08
"""Chosen: far below the second of these masked errors, it matters little where the error lies."""
_CHANCE_EXCESS = 0.1
"""Healthy seconds go about this far past the limit now and then, and that costs little."""
_WORST = 0.2
"""This already takes a second to the bottom of viewers' scale."""

_PLAIN, _MOST_MASKED = 0.16, 0.3
"""Chosen: the first is well above what healthy encodes reach, and every bad call passes it."""


def uneven_error(evidence: Evidence, name: str) -> float:
    """An error in luma, less any even change of brightness."""
    even = _SAMPLING_ALLOWANCE * evidence.brightening
    return math.sqrt(max(0.0, evidence.errors[name] ** 2 - even**2))


def concealment(evidence: Evidence) -> float:
    """From 0, where coding could explain the errors, to `_WORST`."""
    if evidence.transformed:
        return 0.0
    errors, source = evidence.errors, evidence.source
    masked = _masked_error(evidence)
    strong, usual = (source[name] + SUMMARIES[name].knee for name in ("strong_0", "masked_0"))
    contrast = strong / usual
    edges, cells = errors["strong_0"], uneven_error(evidence, "cell_luma")
    together = (edges * cells * uneven_error(evidence, "pixels")) ** (1 / 3)
    usual_cells = _USUAL_CELLS * contrast**_CELLS_CONTRAST_POWER / math.sqrt(evidence.cell_side)
    # The masked error that coding would need to leave each of them.
    needed: float = min(
        together / (_CODING_LIMIT * contrast**_CONTRAST_POWER),
        edges / (_LEAST_EDGES * _USUAL_EDGES * contrast**_CONTRAST_POWER),
        cells / (_LEAST_CELLS * usual_cells),
    )
    needed /= 1 + _LIMIT_SPREAD / math.sqrt(evidence.pixel_sketches)  # All three are sampled.
    # Blur and sharpening gather their error at edges too, but they change the fine detail there.
    knee = SUMMARIES["strong_2"].knee
    sharpness = (evidence.output["strong_2"] + knee) / (source["strong_2"] + knee)
    excess = max(needed - masked * max(sharpness, 1 / sharpness), 0.0) / (needed + _SLIGHT_MASKED)
    return min(excess**2 / (excess + _CHANCE_EXCESS), _WORST)


def is_plain(evidence: Evidence) -> bool:
    """Whether it is enough for an event. In a picture that is bad all over, nothing stands out."""
    return concealment(evidence) >= _PLAIN and _masked_error(evidence) < _MOST_MASKED


def _masked_error(evidence: Evidence) -> float:
    return math.hypot(evidence.errors["masked_0"], evidence.errors["masked_1"]) + _LEAST_MASKED
