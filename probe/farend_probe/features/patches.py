"""Sampled patches at full resolution, described in the four octaves of a Haar pyramid."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from farend_probe.features import chance
from farend_probe.features.activity import Indices
from farend_probe.kernel import kernel
from farend_probe.picture import Plane
from farend_shared.features import OCTAVES
from farend_shared.geometry import PATCH_SIDE

Floats = NDArray[np.float32]

SIGN_SPACING = 97
"""From one coefficient's run of signs to the next's. A patch's place in the pool picks from it."""


class Spectra(NamedTuple):
    """Frame by octave by patch, scaled so that squares are in squared levels per pixel."""

    energy: Floats
    projection: Floats
    """The octave's coefficients, each times a random sign, summed."""


@kernel
def copy_patches(memory: Plane, stride: int, left: Indices, top: Indices) -> Plane:
    """Patch by pixel, from a flattened plane."""
    patches = np.empty((len(left), PATCH_SIDE**2), np.uint8)
    for patch in range(len(left)):
        for line in range(PATCH_SIDE):
            start = np.uint64((top[patch] + line) * stride + left[patch])
            target = np.uint64(line * PATCH_SIDE)
            for x in range(np.uint64(PATCH_SIDE)):
                patches[patch, target + x] = memory[start + x]
    return patches


def spectra(frames: list[Plane], sign_starts: Indices) -> Spectra:
    """Transform each frame's patches, and sum their coefficients by octave."""
    energy, projection = np.zeros((2, len(frames), OCTAVES, len(frames[0])), np.float32)
    for number, (patches, start) in enumerate(zip(frames, sign_starts, strict=True)):
        _transform(patches, chance.signs()[start:], energy[number], projection[number])
    return Spectra(energy, projection)


@kernel
def motion(before: Plane, now: Plane, after: Plane) -> float:
    """The mean change of 4×4 block means to the nearer neighbour, so that a cut is not motion."""
    return min(_block_change(before, now), _block_change(now, after))


@kernel
def _block_change(first: Plane, second: Plane) -> float:
    change = first.reshape(-1).astype(np.int16)
    later = second.reshape(-1)
    for pixel in range(len(change)):
        change[pixel] -= later[pixel]
    total = 0
    for band in range(len(change) // (4 * PATCH_SIDE)):
        for block in range(PATCH_SIDE // 4):
            corner, block_sum = np.uint64(band * 4 * PATCH_SIDE + block * 4), 0
            for line in range(4):
                for x in range(4):
                    block_sum += change[corner + np.uint64(line * PATCH_SIDE + x)]
            total += abs(block_sum)
    return total / len(change)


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
