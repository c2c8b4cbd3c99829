"""Motion-compensated edge artifacts: block edges that prediction has carried off the grid.

Leontaris, Cosman & Reibman, "Measuring the added high frequency energy in compressed video",
ICIP 2005, equations 1 to 6. Where the paper is open to more than one reading:

- Equation 6 is the sum of μ over the frame's blocks, as a share of the frame's AC energy.
- A skip block has a zero vector and no residual. Equation 4 then keeps its μ by itself. A block
  that moves without a residual is not skipped: it is how the artifact spreads.
- "The previous frame" is the previous I- or P-picture. B-pictures have no value and pass none on.
"""

from dataclasses import dataclass

import numpy as np

from farend_probe.families.detectors.coding import BLOCK, Coding, MotionField
from farend_probe.families.detectors.prediction import (
    Energies,
    Split,
    block_energies,
    split_energies,
)
from farend_probe.families.ignored import Mask
from farend_probe.kernel import kernel
from farend_probe.picture import Plane


@dataclass(frozen=True, slots=True)
class _Anchor:
    """The last I- or P-picture."""

    luma: Plane
    measured: Energies
    artifact: Energies


class MceaMeter:
    """Follows the artifact's energy through a stream, from picture to picture."""

    def __init__(self) -> None:
        self._anchor: _Anchor | None = None
        self._has_vectors = False

    def measure(self, coding: Coding, ignored: Mask | None = None) -> float | None:
        """The share of the picture's AC energy that is artifact, or null where it is unknown.

        An I-picture has none, but is null until the decoder has shown that it exports vectors,
        lest a stream that cannot be measured should read as a clean one. The blocks that are
        `ignored` count in neither energy.
        """
        if coding.after_gap:
            self._anchor = None
        if coding.type not in ("I", "P"):
            return None
        if coding.type == "P":
            self._has_vectors = coding.motion is not None
        if coding.type == "P" and coding.motion is None:
            self._anchor = None
            return None
        luma = coding.luma.copy()
        measured = block_energies(luma)
        artifact = self._propagate(luma, coding.motion, measured)
        known = np.zeros_like(measured) if artifact is None else artifact
        self._anchor = _Anchor(luma, measured, known)
        if artifact is None:
            return 0.0 if coding.type == "I" and self._has_vectors else None
        counted = True if ignored is None else ~ignored
        total = measured.sum(where=counted)
        return float(artifact.sum(where=counted) / total) if total else 0.0

    def _propagate(
        self, luma: Plane, motion: MotionField | None, measured: Energies
    ) -> Energies | None:
        anchor = self._anchor
        if anchor is None or motion is None or anchor.luma.shape != luma.shape:
            return None
        split = split_energies(luma, anchor.luma, motion)
        return None if split is None else _artifact_energy(anchor, motion, split, measured)


def _artifact_energy(
    anchor: _Anchor, motion: MotionField, split: Split, measured: Energies
) -> Energies:
    """μ for each block."""
    offsets = motion.vectors / (motion.steps_per_pixel * BLOCK)
    estimated = overlap_mean(anchor.measured, offsets)  # Equation 1.
    added = split.prediction - estimated  # Equation 2.
    artifact = added - split.residual + overlap_mean(anchor.artifact, offsets)  # 3 and 4.
    repaired = (split.residual > added) & (split.residual > measured - estimated)
    return np.where(motion.predicted & ~repaired, artifact, 0.0)


@kernel
def overlap_mean(values: Energies, offsets: Energies) -> Energies:
    """The mean of the up to four blocks under each displaced block, weighted by area."""
    rows, columns = values.shape
    means = np.empty_like(values)
    for row in range(rows):
        for column in range(columns):
            x = min(max(column + offsets[row, column, 0], 0.0), columns - 1.0)
            y = min(max(row + offsets[row, column, 1], 0.0), rows - 1.0)
            left, top = int(x), int(y)
            right, bottom = min(left + 1, columns - 1), min(top + 1, rows - 1)
            across, down = x - left, y - top
            upper = (1 - across) * values[top, left] + across * values[top, right]
            lower = (1 - across) * values[bottom, left] + across * values[bottom, right]
            means[row, column] = (1 - down) * upper + down * lower
    return means
