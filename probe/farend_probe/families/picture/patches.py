"""Sampled patches at full resolution, described in the four octaves of a Haar pyramid."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from farend_probe.families import prng
from farend_probe.families.picture.activity import Indices
from farend_probe.kernel import kernel
from farend_probe.picture import Plane
from farend_shared.families.picture import OCTAVES
from farend_shared.families.regions import PATCH_SIDE

Floats = NDArray[np.float32]

_BLOCK_SIDE = 4
_USUAL_FRAME_RATE = 30
_TEXTURED_FROM = 4.0
_STILL_FLOOR = 2.0
SIGN_SPACING = 97
"""From one coefficient's run of signs to the next's. A patch's place in the pool picks from it."""


class PatchSpectra(NamedTuple):
    """Frame by octave by patch, scaled so that squares are in squared levels per pixel."""

    energy: Floats
    projection: Floats
    """The octave's coefficients, each times a random sign, summed."""


class PatchMotion(NamedTuple):
    levels: float
    """The mean change from one frame to the next."""
    restlessness: float
    """From 0 to 1: how much of its own contrast a textured patch changes in a 30th of a second."""


def copy_patches(memory: Plane, stride: int, left: Indices, top: Indices) -> Plane:
    """Patch by pixel, from a flattened plane."""
    patches = np.empty((len(left), PATCH_SIDE**2), np.uint8)
    _copy(memory, stride, left, top, patches)
    return patches


@kernel
def _copy(memory: Plane, stride: int, left: Indices, top: Indices, patches: Plane) -> None:
    for patch in range(len(left)):
        for line in range(PATCH_SIDE):
            start = np.uint64((top[patch] + line) * stride + left[patch])
            target = np.uint64(line * PATCH_SIDE)
            for x in range(np.uint64(PATCH_SIDE)):
                patches[patch, target + x] = memory[start + x]


def spectra(frames: list[Plane], sign_starts: Indices) -> PatchSpectra:
    """Transform each frame's patches, and sum their coefficients by octave."""
    energy, projection = np.zeros((2, len(frames), OCTAVES, len(frames[0])), np.float32)
    for number, (patches, start) in enumerate(zip(frames, sign_starts, strict=True)):
        _transform(patches, prng.signs()[start:], energy[number], projection[number])
    return PatchSpectra(energy, projection)


def motion(runs: list[list[Plane]], gain: float, frame_rate: float) -> PatchMotion:
    """From runs of three successive frames' patches, by the change of their 4×4 block means."""
    blocks = np.array([[_block_means(patches) for patches in run] for run in runs]) / gain
    # The change to the nearer neighbour, so that a cut is not motion.
    change = np.abs(np.diff(blocks, axis=1)).mean(2).min(1)
    contrast = blocks[:, 1].std(1)
    pace = change * (frame_rate / _USUAL_FRAME_RATE)
    textured = contrast / (contrast + _TEXTURED_FROM) + 1e-6
    restlessness = np.average(pace / (pace + contrast + _STILL_FLOOR), weights=textured)
    return PatchMotion(float(change.mean()), float(restlessness))


@kernel
def _block_means(patches: Plane) -> Floats:
    """Block by patch."""
    across = PATCH_SIDE // _BLOCK_SIDE
    means = np.empty((across**2, len(patches)), np.float32)
    for patch in range(np.uint64(len(patches))):
        for block in range(across**2):
            corner, total = (block // across * PATCH_SIDE + block % across) * _BLOCK_SIDE, 0
            for line in range(_BLOCK_SIDE):
                for x in range(_BLOCK_SIDE):
                    total += patches[patch, np.uint64(corner + line * PATCH_SIDE + x)]
            means[block, patch] = total / _BLOCK_SIDE**2
    return means


@kernel
def _transform(patches: Plane, signs: Floats, energy: Floats, projection: Floats) -> None:
    # Patches run along the last axis, so that every loop is long enough to vectorise. Indices are
    # unsigned to spare the check for negative ones.
    count = np.uint64(len(patches))
    level = np.empty((PATCH_SIDE**2, len(patches)), np.uint16)
    for pixel in range(np.uint64(PATCH_SIDE**2)):
        for patch in range(count):
            level[pixel, patch] = patches[patch, pixel]
    side, used = PATCH_SIDE, 0
    for octave in range(OCTAVES - 1, -1, -1):
        half = side // 2
        sums = np.empty((half * half, len(patches)), np.uint16)
        scale = np.float32(half / PATCH_SIDE**2)
        for block in range(half * half):
            top = np.uint64(block // half * 2 * side + block % half * 2)
            bottom, right = top + np.uint64(side), np.uint64(1)
            first, second, third = (
                np.uint64(used * SIGN_SPACING),
                np.uint64((used + 1) * SIGN_SPACING),
                np.uint64((used + 2) * SIGN_SPACING),
            )
            for patch in range(count):
                a, b = np.float32(level[top, patch]), np.float32(level[top + right, patch])
                c, d = np.float32(level[bottom, patch]), np.float32(level[bottom + right, patch])
                down, across, cross = a + b - c - d, a - b + c - d, a - b - c + d
                sums[block, patch] = np.int32(a + b + c + d)
                energy[octave, patch] += (down**2 + across**2 + cross**2) * scale * scale
                projection[octave, patch] += scale * (
                    down * signs[first + patch]
                    + across * signs[second + patch]
                    + cross * signs[third + patch]
                )
            used += 3
        level, side = sums, half
