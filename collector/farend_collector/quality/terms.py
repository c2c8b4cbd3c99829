"""The impairments that a score can charge for, and the descriptors that estimate VMAF.

An impairment is 0 for an untouched picture and grows with harm, and its weight is never negative,
so more of one never raises a score.
"""

import math

import numpy as np

from farend_collector.quality.evidence import Evidence
from farend_collector.quality.measurement import Parameters
from farend_shared.features import BANDS

DISTORTION = "distortion"
"""An error of no one cause. Its cost is shared among blur, blocking and noise by their signs."""

DESCRIPTOR_COUNT = 18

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
    **{f"lost_{band}": "blur" for band in BANDS},
    **{f"error_{band}": DISTORTION for band in BANDS},
    "tiling": "blocking",
    "colour_error": "colour",
    "level_error": "local_damage",
}
"""Every impairment, and the cause that it is charged to."""


def impairments(evidence: Evidence) -> dict[str, float]:
    found = dict.fromkeys(CAUSES, 0.0)
    for prefix, parameters in (("", evidence.parameters), ("overall_", evidence.overall)):
        if parameters:
            found |= {prefix + name: getattr(parameters, name) for name in Parameters.model_fields}
    for number, band in enumerate(BANDS):
        found[f"lost_{band}"] = max(0.0, -float(evidence.change[number]))
        found[f"error_{band}"] = evidence.errors[f"masked_{band}"]
    if evidence.tiling:
        found["tiling"] = min(max(0.0, evidence.tiling.p_hv4), 1.0)
    found["colour_error"] = evidence.errors["cell_chroma"]
    found["level_error"] = evidence.errors["cell_luma"]
    return found


def distortion_shares(evidence: Evidence) -> dict[str, float]:
    finest = float(evidence.change[len(BANDS) - 1])
    tiling = evidence.tiling.p_hv4 if evidence.tiling else 0.0
    signs = {"blur": max(-finest, 0) + 0.01, "blocking": max(tiling, 0), "noise": max(finest, 0)}
    total = sum(signs.values())
    return {cause: sign / total for cause, sign in signs.items()}


def descriptors(evidence: Evidence) -> list[float]:
    errors = [math.log(evidence.errors[f"masked_{band}"] + 0.1) for band in BANDS]
    return [
        *errors,
        math.log(evidence.errors["pixels"] + 1),
        *np.tanh(evidence.change[:8]).tolist(),
        *evidence.source[:4].tolist(),
        math.log1p(evidence.motion),
    ]
