"""The features on the ancillary channel, in the order of their bytes. See `docs/features.md`.

Stored slices are read by these tables, so a change to one needs a new protocol version.
"""

import struct
from enum import IntEnum
from typing import NamedTuple

from farend_shared.quantisers import Logarithmic


class CellByte(IntEnum):
    """What is sent of one S-T region."""

    LUMA = 0
    ERROR = 1
    """A wrapped random projection of the luma."""
    SPATIAL = 2
    TEMPORAL = 3
    CHROMA = 4


ACTIVITY = Logarithmic(knee=1.0, top=255.0)
CELL_ERROR_STEP = 1.5

OCTAVES = 4
"""Of a patch's Haar pyramid. Octave 0 is the coarsest, and compares blocks of 8×8 pixels."""
SKETCHED_OCTAVES = 3
"""The finest counts only towards contrast: its errors improved no fit."""


class Weighting(IntEnum):
    """How much each patch counts."""

    MASKED = 0
    """Contrast masks error, so a busy patch counts for no more than a quiet one."""
    STRONG = 1
    """The strongest edges near the middle count most, as in VMAF's measure of lost detail."""


class Detail(NamedTuple):
    """One octave of the patches, weighted one way."""

    weighting: Weighting
    octave: int


DETAILS = {
    f"{weighting.name.lower()}_{octave}": Detail(weighting, octave)
    for weighting in Weighting
    for octave in range(SKETCHED_OCTAVES)
}
_AMPLITUDES = {
    Weighting.MASKED: Logarithmic(knee=0.02, top=1.0),
    Weighting.STRONG: Logarithmic(knee=1.0, top=800.0),
}
_STEPS = {Weighting.MASKED: 0.008, Weighting.STRONG: 0.75}

_CONTRAST = Logarithmic(knee=1.0, top=128.0)
SUMMARIES = {
    **{name: _AMPLITUDES[detail.weighting] for name, detail in DETAILS.items()},
    "contrast": _CONTRAST,
    "fine_contrast": _CONTRAST,
}
"""Amplitudes averaged over the patches of one frame, a byte each, and their quantisers."""

SKETCH_STEPS = {
    **{name: _STEPS[detail.weighting] for name, detail in DETAILS.items()},
    "pixels": 0.75,
    "border": 0.75,
    "cell_luma": 0.25,
    "cell_chroma": 0.25,
}
"""The families of sketches, and the size of one step of each."""
SKETCHES = (*SKETCH_STEPS, "pixels", "masked_1")
"""Wrapped random projections, a byte each. PSNR and the score each lean on one, which has two."""

HEADER = struct.Struct("<HHBB")
"""The slice's means of the two tiling energies, of its motion and of its restlessness."""
TILING_STEP = 1 / 64
MOTION = Logarithmic(knee=1.0, top=128.0)
RESTLESSNESS = Logarithmic(knee=0.1, top=1.0)
