"""The impairments that a score can charge for, and the descriptors that estimate VMAF.

An impairment is 0 for an untouched picture and grows with harm, and its weight is never negative,
so more of one never raises a score.
"""

import math
from typing import NamedTuple

from farend_collector.quality.evidence import Evidence
from farend_shared.features import DETAILS, SKETCHED_OCTAVES, SUMMARIES

DISTORTION = "distortion"
"""An error of no one cause. Its cost is shared among blur, blocking and noise by their signs."""

DESCRIPTOR_COUNT = 2 * len(DETAILS) + 4

_FIVE = {
    "spatial_loss": "blur",
    "spatial_temporal_gain": "noise",
    "chroma_gain": "colour",
    "chroma_loss": "colour",
    "temporal_gain": "noise",
}

CAUSES = {
    **_FIVE,
    **{f"overall_{name}": cause for name, cause in _FIVE.items()},
    **{f"lost_{octave}": DISTORTION for octave in range(SKETCHED_OCTAVES)},
    **{f"error_{octave}": DISTORTION for octave in range(SKETCHED_OCTAVES)},
    "tiling": "blocking",
    "colour_error": "colour",
    "level_error": "local_damage",
}
"""Every impairment, and the cause that it is charged to."""


class Fate(NamedTuple):
    """What became of one kind of detail, as shares of the source's amplitude."""

    error: float
    lost: float
    """How much of the source's own detail is gone, whatever took its place; below 0 if boosted."""


def fate(evidence: Evidence, name: str) -> Fate:
    source, output, error = evidence.source[name], evidence.output[name], evidence.errors[name]
    # The floor keeps a plain picture, which has no detail to lose, from dividing by nothing.
    energy = source**2 + SUMMARIES[name].knee ** 2
    lost = (source**2 - output**2 + error**2) / (2 * energy)
    return Fate(min(error / math.sqrt(energy), 2.0), min(max(lost, -1.0), 1.0))


def impairments(evidence: Evidence) -> dict[str, float]:
    found = dict.fromkeys(CAUSES, 0.0)
    for prefix, parameters in (("", evidence.parameters), ("overall_", evidence.overall)):
        if parameters:
            found |= {prefix + name: getattr(parameters, name) for name in _FIVE}
    visible = (1 + 5 * evidence.restlessness) ** -0.45
    for octave in range(SKETCHED_OCTAVES):
        found[f"lost_{octave}"] = visible * max(0.0, fate(evidence, f"masked_{octave}").lost)
        found[f"error_{octave}"] = visible * evidence.errors[f"masked_{octave}"]
    if evidence.tiling:
        found["tiling"] = min(max(0.0, evidence.tiling.p_hv4), 1.0)
    found["colour_error"] = evidence.errors["cell_chroma"]
    found["level_error"] = evidence.errors["cell_luma"]
    return found


def distortion_shares(evidence: Evidence) -> dict[str, float]:
    finest = math.log(evidence.output["fine_contrast"] / evidence.source["fine_contrast"])
    tiling = evidence.tiling.p_hv4 if evidence.tiling else 0.0
    signs = {"blur": max(-finest, 0) + 0.01, "blocking": max(tiling, 0), "noise": max(finest, 0)}
    total = sum(signs.values())
    return {cause: sign / total for cause, sign in signs.items()}


def descriptors(evidence: Evidence) -> list[float]:
    fates = [fate(evidence, name) for name in DETAILS]
    return [
        *(math.log(error**2 + 0.01) for error, _ in fates),
        *(lost for _, lost in fates),
        math.log(evidence.errors["pixels"] + 1),
        math.log(evidence.source["contrast"] + 0.1),
        math.log(evidence.source["fine_contrast"] + 0.1),
        math.log(min(evidence.motion, 18) + 2),
    ]
