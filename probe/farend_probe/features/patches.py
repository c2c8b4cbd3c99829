"""Sampled patches at full resolution, described in the four octaves of a Haar pyramid."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from farend_probe.features import chance
from farend_probe.features.activity import Indices
from farend_probe.kernel import kernel
from farend_probe.picture import Plane
from farend_shared.features import BANDS
from farend_shared.geometry import PATCH_SIDE

Floats = NDArray[np.float32]

SIGN_SPACING = 97
"""From one coefficient's run of signs to the next's. A patch's place in the pool picks from it."""
_OCTAVES = len(BANDS)


class Spectra(NamedTuple):
    """Frame by band by patch, scaled so that squares are in squared levels per pixel."""

    energy: Floats
    diagonal: Floats
    """The part of the energy that is in neither horizontal nor vertical edges."""
    projection: Floats
    """The band's coefficients, each times a random sign, summed."""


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
    """Transform each frame's patches, and sum their coefficients by band."""
    sums = np.zeros((len(Spectra._fields), len(frames), _OCTAVES, len(frames[0])), np.float32)
    for number, (patches, start) in enumerate(zip(frames, sign_starts, strict=True)):
        _transform(patches, chance.signs()[start:], *sums[:, number])
    return Spectra(*sums)


@kernel
def _transform(
    patches: Plane, signs: Floats, energy: Floats, diagonal: Floats, projection: Floats
) -> None:
    # Patches run along the last axis, so that every loop is long enough to vectorise.
    count = len(patches)
    level = np.empty((PATCH_SIDE**2, count), np.uint16)
    for pixel in range(PATCH_SIDE**2):
        for patch in range(count):
            level[pixel, patch] = patches[patch, pixel]
    side, used = PATCH_SIDE, 0
    for band in range(_OCTAVES - 1, -1, -1):
        half = side // 2
        sums = np.empty((half * half, count), np.uint16)
        scale = np.float32(half / PATCH_SIDE**2)
        for block in range(half * half):
            corner = block // half * 2 * side + block % half * 2
            _add_block(
                level[corner], level[corner + 1], level[corner + side], level[corner + side + 1],
                sums[block], scale, signs[used * SIGN_SPACING :],
                energy[band], diagonal[band], projection[band],
            )  # fmt: skip
            used += 3
        level, side = sums, half


@kernel
def _add_block(
    a: NDArray[np.uint16], b: NDArray[np.uint16], c: NDArray[np.uint16], d: NDArray[np.uint16],
    total: NDArray[np.uint16], scale: np.float32, signs: Floats,
    energy: Floats, diagonal: Floats, projection: Floats,
) -> None:  # fmt: skip
    second_signs, third_signs = signs[SIGN_SPACING:], signs[2 * SIGN_SPACING :]
    for patch in range(len(total)):
        total[patch] = a[patch] + b[patch] + c[patch] + d[patch]
    for patch in range(len(total)):
        p, q = np.float32(a[patch]), np.float32(b[patch])
        r, s = np.float32(c[patch]), np.float32(d[patch])
        down, across, cross = (
            (p + q - r - s) * scale,
            (p - q + r - s) * scale,
            (p - q - r + s) * scale,
        )
        energy[patch] += down * down + across * across + cross * cross
        diagonal[patch] += cross * cross
        projection[patch] += (
            down * signs[patch] + across * second_signs[patch] + cross * third_signs[patch]
        )
