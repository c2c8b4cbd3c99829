"""The features on the ancillary channel, in the order of their bytes. See `docs/features.md`.

Stored slices are read by these tables, so a change to one needs a new protocol version.
"""

from enum import IntEnum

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

BANDS = ("coarsest", "coarse", "fine", "finest")
"""Octaves of a patch's spatial frequencies."""

SUMMARIES = (
    *(f"typical_{band}" for band in BANDS),
    *(f"strong_{band}" for band in BANDS),
    "diagonal",
)
"""Amplitudes averaged over the patches of one frame, a byte each."""
AMPLITUDE = Logarithmic(knee=0.25, top=120.0)

SKETCH_STEPS = {
    "pixels": 0.75,
    "cell_luma": 0.25,
    "cell_chroma": 0.25,
    **{f"masked_{band}": 0.025 for band in BANDS},
}
"""Wrapped random projections of one frame, a byte each, and the size of one step of each."""

TILING_STEP = 1 / 64
TILING_BYTES = 4
