"""The second field of an interlaced picture, where it has fared worse than the first."""

import math
from dataclasses import replace

import numpy as np

from farend_collector.scoring.comparison import SecondPair
from farend_collector.scoring.picture.evidence import Evidence
from farend_shared.families.picture import SKETCHED_OCTAVES
from farend_shared.families.quantisers import MISSING, wrapped_difference
from farend_shared.families.second_field import (
    AMPLITUDE,
    RECORD_BYTES,
    SECOND_FIELD,
    SKETCH_STEP,
    FieldByte,
)

_MASKED = [f"masked_{octave}" for octave in range(SKETCHED_OCTAVES)]
_CHANCE_SIGMAS, _FRAME_TO_FRAME = 3.0, 1.2
"""The second field's error may exceed the first's by its sampling error, and by this ratio."""
_LEAST_ERROR = 0.04
_SAME_CONTRAST = 1.18
_SAME_LUMA = 6.0
_UNCOMBED, _LESS_COMBED = 0.5, 0.85
"""Shares of the source's combing that are left by a deinterlacer, the second if it keeps detail."""


def second_field(pair: SecondPair, first: Evidence) -> Evidence | None:
    """The first field's evidence with the second's errors, if those are plainly larger."""
    ends = (end.layers_of(SECOND_FIELD) for end in (pair.source, pair.output))
    layers = list(zip(*ends, strict=False))
    near, far = (b"".join(layer[end] for layer in layers) for end in (0, 1))
    found = pair.output.calibration
    # With its fields swapped, a frame may hold the second field of the frame before.
    if not near or len(near) != len(far) or not found or found.valid or found.fields_swapped:
        return None
    codes = np.frombuffer(near + far, np.uint8).reshape(2, -1, RECORD_BYTES)
    codes = codes[:, codes.max((0, 2)) != MISSING]
    if not codes.size:
        return None
    source, output = AMPLITUDE.decode(codes).mean(1) + 0.1
    contrast = output[FieldByte.FINE_CONTRAST] / source[FieldByte.FINE_CONTRAST]
    contrast *= (first.source["fine_contrast"] + 0.1) / (first.output["fine_contrast"] + 0.1)
    alike = 1 / _SAME_CONTRAST < contrast < _SAME_CONTRAST
    combing = output[FieldByte.COMBING] / source[FieldByte.COMBING]
    if combing < (_LESS_COMBED if contrast > 0.75 else _UNCOMBED):
        return None
    differences = wrapped_difference(*codes[..., FieldByte.SKETCHES :]) * SKETCH_STEP
    usual = math.hypot(*(first.errors[name] for name in _MASKED))
    # The root mean square of n Gaussians has a relative spread of 1/√(2n).
    allowed = _FRAME_TO_FRAME * (1 + _CHANCE_SIGMAS / math.sqrt(2 * differences.size))
    extra = float(np.mean(differences**2)) - (usual * (allowed if alike else 1)) ** 2
    extra = max(extra - _LEAST_ERROR**2, 0.0)
    brightening = float(np.diff(codes[..., FieldByte.LUMA].mean(1))[0])
    is_off = abs(brightening) > abs(first.brightening) + _SAME_LUMA
    if not (extra or is_off):
        return None
    detail = sum(first.source[name] ** 2 + 1e-6 for name in _MASKED)
    errors = {
        name: math.sqrt(first.errors[name] ** 2 + extra * first.source[name] ** 2 / detail)
        for name in _MASKED
    }
    kept = {name: first.output[name] * min(contrast, 1) for name in _MASKED[1:]}
    return replace(
        first,
        errors=first.errors | errors,
        output=first.output | kept | {"fine_contrast": first.output["fine_contrast"] * contrast},
        brightening=brightening if is_off else first.brightening,
    )
