"""The impairments that a score can charge for.

An impairment is 0 for an untouched picture and grows with harm, and its weight is never negative,
so more of one never raises a score.
"""

import math
from typing import NamedTuple

from farend_collector.scoring.picture.concealment import concealment, uneven_error
from farend_collector.scoring.picture.evidence import Evidence
from farend_shared.families.picture import SKETCHED_OCTAVES, SUMMARIES

DISTORTION = "distortion"
"""An error of no one cause. Its cost is shared out by `distortion_shares`."""

_MOTION_MASKING, _MOTION_MASKING_POWER = 5.0, 0.45
_UNSEEN_BRIGHTENING = 3.0
_UNSEEN_LEVELS = 0.2
_CODING_LEVELS, _CODING_POWER = 39.0, -0.37
"""Coding alone stays below this in about 99 % of seconds. Larger cells average more of it away."""
_LOCAL_SATURATION = 6.0


class Impairment(NamedTuple):
    cause: str
    """What it is charged to."""
    severe: float
    """A value that any viewer would mind. It holds down the weight of one that few clips show."""


_FIVE = {
    "spatial_loss": Impairment("blur", 0.5),
    "spatial_temporal_gain": Impairment("noise", 1.0),
    "chroma_gain": Impairment("colour", 0.5),
    "chroma_loss": Impairment("colour", 0.5),
    "temporal_gain": Impairment("noise", 1.0),
}

IMPAIRMENTS = {
    **_FIVE,
    **{f"overall_{name}": impairment for name, impairment in _FIVE.items()},
    **{f"lost_{octave}": Impairment(DISTORTION, 0.5) for octave in range(SKETCHED_OCTAVES)},
    **{f"error_{octave}": Impairment(DISTORTION, 0.2) for octave in range(SKETCHED_OCTAVES)},
    "tiling": Impairment("blocking", 0.5),
    "colour_error": Impairment("colour", 20.0),
    "brightness_error": Impairment("colour", 60.0),
    "local_error": Impairment("local_damage", 4.0),
    "concealment": Impairment("local_damage", 0.3),
}


class DetailLoss(NamedTuple):
    """What became of one kind of detail, as shares of the source's amplitude."""

    error: float
    lost: float
    """How much of the source's own detail is gone, whatever took its place; below 0 if boosted."""


def detail_loss(evidence: Evidence, name: str, error: float) -> DetailLoss:
    source, output = evidence.source[name], evidence.output[name]
    # The floor keeps a plain picture, which has no detail to lose, from dividing by nothing.
    energy = source**2 + SUMMARIES[name].knee ** 2
    lost = (source**2 - output**2 + error**2) / (2 * energy)
    return DetailLoss(min(error / math.sqrt(energy), 2.0), min(max(lost, -1.0), 1.0))


def impairments(evidence: Evidence) -> dict[str, float]:
    found = dict.fromkeys(IMPAIRMENTS, 0.0)
    for prefix, parameters in (("", evidence.parameters), ("overall_", evidence.overall)):
        if parameters:
            found |= {prefix + name: getattr(parameters, name) for name in _FIVE}
    visible = (1 + _MOTION_MASKING * evidence.restlessness) ** -_MOTION_MASKING_POWER
    for octave in range(SKETCHED_OCTAVES):
        name = f"masked_{octave}"
        error = math.sqrt(max(evidence.errors[name] ** 2 - evidence.like_grain.get(name, 0), 0))
        found[f"lost_{octave}"] = visible * max(0.0, detail_loss(evidence, name, error).lost)
        found[f"error_{octave}"] = visible * error
    if evidence.tiling:
        found["tiling"] = min(max(0.0, evidence.tiling.p_hv4), 1.0)
    found["colour_error"] = evidence.errors["cell_chroma"]
    found["brightness_error"] = max(0.0, abs(evidence.brightening) - _UNSEEN_BRIGHTENING)
    misplaced = misplaced_levels(evidence)
    found["local_error"] = misplaced / (1 + misplaced / _LOCAL_SATURATION)
    found["concealment"] = concealment(evidence)
    return found


def misplaced_levels(evidence: Evidence) -> float:
    """The error in large regions' mean luma that neither coding nor brightness explains.

    An encoder keeps those means well. A decoder that conceals a lost packet does not.
    """
    uneven = uneven_error(evidence, "cell_luma")
    coding = _CODING_LEVELS * evidence.errors["masked_1"] * evidence.cell_side**_CODING_POWER
    return max(0.0, uneven - coding - _UNSEEN_LEVELS)


def distortion_shares(evidence: Evidence) -> dict[str, float]:
    """Whom to blame for `DISTORTION`, by the marks that each cause leaves."""
    finer = math.log(
        (evidence.output["fine_contrast"] + 0.1) / (evidence.source["fine_contrast"] + 0.1)
    )
    signs = {
        "blur": max(-finer, 0) + 0.01,  # With no other mark, mild coding has cost some detail.
        "blocking": max(evidence.tiling.p_hv4, 0) if evidence.tiling else 0.0,
        "noise": max(finer, 0),
        "local_damage": 0.5 * misplaced_levels(evidence) / (evidence.errors["cell_luma"] + 1),
    }
    total = sum(signs.values())
    return {cause: sign / total for cause, sign in signs.items()}
