"""Grain that has been replaced by other grain like it, as AV1's film grain synthesis does.

Two independent grains of amplitudes s and o differ by s² + o². Had the output's been the source's
own, only scaled, they would differ by (s - o)². A viewer cannot tell which it is, so most of the
2so between those is not charged.
"""

from dataclasses import replace

import numpy as np

from farend_collector.scoring.comparison import Figures, SecondPair
from farend_collector.scoring.picture.evidence import Evidence
from farend_shared.families.grain import AMPLITUDE, GRAIN
from farend_shared.families.picture import SKETCHED_OCTAVES

_MASKED = [f"masked_{octave}" for octave in range(SKETCHED_OCTAVES)]
_FORGIVEN = 0.85
"""It is chosen, not fitted. Above a half, like grain costs less than none."""
_ALIKE, _FAR_STRONGER = 1.25, 2.0
"""The output's fine contrast over the source's. Between these, its grain ceases to be like it."""
FIGURE = "like_grain_points"
"""What a second's score gains."""
_NOTED_POINTS = 2.0


def with_like_grain(pair: SecondPair, evidence: Evidence) -> Evidence:
    near, far = (b"".join(end.layers_of(GRAIN)) for end in (pair.source, pair.output))
    if not len(near) == len(far) == SKETCHED_OCTAVES:
        return evidence
    source, output = AMPLITUDE.decode(np.frombuffer(near + far, np.uint8)).reshape(2, -1) ** 2
    error = np.array([evidence.errors[name] for name in _MASKED]) ** 2
    # Grain that came through makes no error, and the finest octave shows best how much did not.
    renewed = min(error[-1] / max(source[-1] + output[-1], 1e-9), 1)
    strength = evidence.output["fine_contrast"] / max(evidence.source["fine_contrast"], 1e-3)
    share = np.interp(strength, (_ALIKE, _FAR_STRONGER), (_FORGIVEN, 0))
    forgiven = share * np.minimum(2 * renewed * np.sqrt(source * np.minimum(output, source)), error)
    return replace(evidence, like_grain=dict(zip(_MASKED, forgiven.tolist(), strict=True)))


def explain_grain(figures: Figures) -> list[str]:
    if figures.get(FIGURE, 0) < _NOTED_POINTS:
        return []
    return [
        "The output's grain is like the source's but not the same, as after film grain synthesis."
        " The score allows for that; PSNR and VMAF count it as error."
    ]
