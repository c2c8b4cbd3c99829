"""Xiao's DCT-based video quality metric ("DCT-based Video Quality Evaluation", Stanford, 2000).

A score of 0 is untouched. The formulas are as printed, and give several times less than the
paper's examples do. With a sensitivity of 1 at DC they give the examples' scale, on which about 1
is just noticeable (see `docs/how-it-works/detectors.md`). Where the paper is silent:

- Only luma is compared, and a clip's score is the mean of its frames'.
- The dynamic sensitivities are the static ones to the power 1 + frame rate / 300. The paper says
  only that the frame rate decides the power.
- A frame is dynamic if the reference differs from its previous frame by half a level on average.
- A block's DC counts as at least 8, a mean of one level, so that black does not divide by zero.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from farend_probe.picture import Plane

Samples = NDArray[np.float32]

BLOCK = 8
MPEG_INTRA_MATRIX = np.array(
    [
        [8, 16, 19, 22, 26, 27, 29, 34],
        [16, 16, 22, 24, 27, 29, 34, 37],
        [19, 22, 26, 27, 29, 34, 34, 38],
        [22, 22, 26, 27, 29, 34, 37, 40],
        [22, 26, 27, 29, 32, 35, 40, 48],
        [26, 27, 29, 32, 35, 40, 48, 58],
        [26, 27, 29, 34, 38, 46, 56, 69],
        [27, 29, 35, 38, 46, 56, 69, 83],
    ],
    np.float32,
)
_MEAN_DC = 1024.0
_LEAST_DC = 8.0
_CONTRAST_POWER = 0.65
_MAXIMUM_WEIGHT = 0.005
_SCALE = 1000
_STILL_LEVELS = 0.5
_RATE_PER_POWER = 300


def _dct_matrix() -> Samples:
    """The orthonormal DCT-II, a frequency to a row."""
    frequency, place = np.indices((BLOCK, BLOCK))
    basis = np.cos(np.pi * frequency * (2 * place + 1) / (2 * BLOCK))
    return np.asarray(basis / np.linalg.norm(basis, axis=1, keepdims=True), np.float32)


_DCT = _dct_matrix()


class Distortion(NamedTuple):
    """The two weighted terms of a score, and the score in just-noticeable differences."""

    mean_distortion: float
    max_distortion: float
    jnd: float

    @property
    def score(self) -> float:
        return self.mean_distortion + self.max_distortion


class DctVqm:
    """Compares the frames of a clip, in order. Pixels past the last whole block are left out."""

    def __init__(self, frame_rate: float) -> None:
        self._static = 1 / MPEG_INTRA_MATRIX
        self._dynamic = self._static ** np.float32(1 + frame_rate / _RATE_PER_POWER)
        self._previous: NDArray[np.int16] | None = None

    def measure(
        self, reference: Plane, output: Plane, *, gain: float = 1.0, offset: float = 0.0
    ) -> Distortion:
        """One pair of luma planes. The output is `gain × source + offset`, which is undone."""
        sensitivity = self._dynamic if self._moves(reference) else self._static
        corrected = (output.astype(np.float32) - np.float32(offset)) / np.float32(gain)
        difference = _local_contrast(reference.astype(np.float32))
        difference -= _local_contrast(corrected)
        noticeable = np.abs(difference, out=difference)
        noticeable *= np.tile(sensitivity, noticeable.shape[2] // BLOCK)
        mean = _SCALE * float(noticeable.mean())
        largest = _SCALE * _MAXIMUM_WEIGHT * float(noticeable.max())
        return Distortion(mean, largest, (mean + largest) / float(sensitivity[0, 0]))

    def _moves(self, reference: Plane) -> bool:
        previous, self._previous = self._previous, reference.astype(np.int16)
        return previous is not None and np.abs(previous - reference).mean() >= _STILL_LEVELS


def _local_contrast(luma: Samples) -> Samples:
    """Each block's DCT over its luminance, in the block's place: (rows of blocks, 8, width)."""
    rows, columns = luma.shape[0] // BLOCK, luma.shape[1] // BLOCK
    down = _DCT @ luma[: rows * BLOCK, : columns * BLOCK].reshape(rows, BLOCK, -1)
    coefficients = (down.reshape(-1, BLOCK) @ _DCT.T).reshape(rows, BLOCK, -1)
    dc = np.maximum(coefficients[:, :1, ::BLOCK], _LEAST_DC)
    coefficients *= ((dc / _MEAN_DC) ** _CONTRAST_POWER / dc).repeat(BLOCK, axis=2)
    return coefficients
