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


class Detail(NamedTuple):
    """One octave of the patches, each patch weighted by (its variance + `floor`) ** `power`."""

    octave: int
    power: float
    floor: float
    step: float
    """Of its sketches."""
    amplitude: Logarithmic
    """The quantiser of its summaries."""


_MASKED = Logarithmic(knee=0.02, top=1.0)
_STRONG = Logarithmic(knee=1.0, top=600.0)

DETAILS = {
    # Contrast masks error, so these count a busy patch for no more than a quiet one.
    "masked_0": Detail(0, -0.5, 50.0, 0.008, _MASKED),
    "masked_1": Detail(1, -0.5, 50.0, 0.008, _MASKED),
    "masked_2": Detail(2, -0.5, 50.0, 0.008, _MASKED),
    "masked_3": Detail(3, -0.5, 50.0, 0.008, _MASKED),
    # These dwell on the strongest edges, as VMAF's measure of lost detail does.
    "strong_0": Detail(0, 0.25, 10.0, 1.0, _STRONG),
    "strong_1": Detail(1, 0.25, 10.0, 1.0, _STRONG),
    "strong_2": Detail(2, 0.25, 10.0, 1.0, _STRONG),
}

CONTRAST = Logarithmic(knee=1.0, top=128.0)
SUMMARIES = {
    **{name: detail.amplitude for name, detail in DETAILS.items()},
    "contrast": CONTRAST,
    "fine_contrast": CONTRAST,
}
"""Amplitudes averaged over the patches of one frame, a byte each, and their quantisers."""

SKETCH_STEPS = {
    **{name: detail.step for name, detail in DETAILS.items()},
    "pixels": 0.75,
    "cell_luma": 0.25,
    "cell_chroma": 0.25,
}
"""Wrapped random projections of one frame, a byte each, and the size of one step of each."""

HEADER = struct.Struct("<HHB")
"""The slice's means of the two tiling energies, and of its motion."""
TILING_STEP = 1 / 64
MOTION = Logarithmic(knee=1.0, top=128.0)
