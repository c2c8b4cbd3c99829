"""What VMAF is estimated from. Stored models depend on the columns' order and their scales."""

import math
from collections.abc import Sequence

import numpy as np

from farend_collector.scoring.picture.evidence import Evidence
from farend_shared.families.picture import DETAILS, SUMMARIES
from farend_shared.families.quantisers import Values
from farend_shared.video import Scan, VideoFormat
from farend_shared.vmaf import sees_chroma

FIRST_COUNT = 2 * len(DETAILS) + 4
"""Models of format 1 read only so many."""
COUNT = FIRST_COUNT + 4 * len(DETAILS) + 23
CHROMA = slice(COUNT - 8, COUNT - 2)
"""The columns that are for the v1 models alone."""
NOISE, INTERLACED = COUNT - 2, COUNT - 1
"""The columns that an estimate's error depends on."""

_MOTION_LIMIT = 18.0
"""More motion than this raises VMAF no further."""
_SLIGHT_LOSS, _SLIGHT_EDGE_LOSS = 0.05, 0.5
"""Shares that are lost count in proportion up to about these, and by their logarithm beyond."""
_KNEES = np.array([SUMMARIES[name].knee for name in DETAILS])


def descriptors(seconds: Sequence[tuple[VideoFormat, Evidence]]) -> Values:
    """Second by descriptor."""
    table = np.array([_row(*second) for second in seconds])
    source, output, error = (table[:, n * len(DETAILS) : (n + 1) * len(DETAILS)] for n in range(3))
    whole = table[:, 3 * len(DETAILS) :]
    # These two are `terms.detail_loss`. What is not lost of the error is what the chain added.
    energy = source**2 + _KNEES**2
    lost = np.clip((source**2 - output**2 + error**2) / (2 * energy), -1, 1)
    square = np.minimum(error**2 / energy, 4)
    columns = (
        np.log(square + 0.01),
        lost,
        whole[:, :4],
        np.log(np.maximum(square - lost**2, 0) + 0.01),
        np.arcsinh(lost / _SLIGHT_LOSS),
        np.log(source + _KNEES),
        np.log((output + _KNEES) / (source + _KNEES)),
        whole[:, 4:],
    )
    return np.concatenate(columns, 1)


def _row(video: VideoFormat, evidence: Evidence) -> list[float]:
    """The octaves' amplitudes and errors, and then the descriptors of the whole picture."""
    source, output, errors = evidence.source, evidence.output, evidence.errors
    tiling, activity = evidence.tiling, evidence.activity
    motion = min(evidence.motion, _MOTION_LIMIT)
    change = motion
    if activity and activity.temporal is not None:
        change = min(activity.temporal / video.motion_lag, 1.5 * _MOTION_LIMIT)
    before, after = activity.spatial if activity else [source["fine_contrast"]] * 2
    saturation = math.log((activity.chroma[1] + 1) / (activity.chroma[0] + 1)) if activity else 0
    chroma = 1, saturation, math.log(errors["cell_chroma"] + 1)
    return [
        *[end[name] for end in (source, output, errors) for name in DETAILS],
        math.log(errors["pixels"] + 1),
        math.log(source["contrast"] + 0.1),
        math.log(source["fine_contrast"] + 0.1),
        math.log(motion + 2),
        math.log((output["contrast"] + 0.1) / (source["contrast"] + 0.1)),
        math.log((output["fine_contrast"] + 0.1) / (source["fine_contrast"] + 0.1)),
        math.log(errors["cell_luma"] + 0.2),
        math.log(errors["cell_chroma"] + 0.2),
        math.log(evidence.cell_side),
        motion,
        evidence.restlessness,
        math.log(change + 2),
        not (activity and activity.temporal is not None),
        math.log((after + 0.5) / (before + 0.5)),
        math.log(before + 0.5),
        not activity,
        math.asinh(tiling.p_hv2 / _SLIGHT_EDGE_LOSS) if tiling else 0,
        math.asinh(tiling.p_hv2_prime / _SLIGHT_EDGE_LOSS) if tiling else 0,
        not tiling,
        *[seen * value for seen in sees_chroma(video.width, video.height) for value in chroma],
        evidence.pixel_sketches**-0.5,
        video.scan is not Scan.PROGRESSIVE,
    ]
