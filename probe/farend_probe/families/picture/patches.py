"""Sampled patches at full resolution, described in the four octaves of a Haar pyramid."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from farend_probe.families import prng
from farend_probe.families.picture.activity import Indices
from farend_probe.kernel import kernel, plane_kernel, subkernel
from farend_probe.picture import Plane
from farend_probe.simd import convert, interleave, lane, load, load_pixels, store, zeros
from farend_shared.families.picture import OCTAVES
from farend_shared.families.regions import PATCH_SIDE

Floats = NDArray[np.float32]

_BLOCK_SIDE = 4
_PIXELS = PATCH_SIDE**2
_GROUP = 16
"""Patches that are transformed side by side, one in each lane."""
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


def copy_patches(luma: Plane, left: Indices, top: Indices) -> Plane:
    """Patch by pixel."""
    patches = np.empty((len(left), _PIXELS), np.uint8)
    _copy(luma, left, top, patches)
    return patches


@plane_kernel
def _copy(luma: Plane, left: Indices, top: Indices, patches: Plane) -> None:
    for patch in range(len(left)):
        for line in range(PATCH_SIDE):
            pixels = load_pixels(luma, top[patch] + line, left[patch], PATCH_SIDE)
            store(patches, patch * _PIXELS + line * PATCH_SIDE, pixels)


def spectra(frames: Sequence[Plane] | Plane, sign_starts: Indices) -> PatchSpectra:
    """Transform each frame's patches, and sum their coefficients by octave."""
    count = len(frames[0])
    found = np.empty((2, len(frames), OCTAVES, -(-count // _GROUP) * _GROUP), np.float32)
    _transform(np.ascontiguousarray(frames), prng.signs(), np.ascontiguousarray(sign_starts), found)
    return PatchSpectra(*np.ascontiguousarray(found[..., :count]))


def motion(runs: list[list[Plane]], gain: float, frame_rate: float) -> PatchMotion:
    """From runs of three successive frames' patches, by the change of their 4×4 block means."""
    patches = np.array(runs)
    means = _block_means(patches.reshape(-1, *patches.shape[2:]))
    blocks = means.reshape(*patches.shape[:2], *means.shape[1:]) / gain
    # The change to the nearer neighbour, so that a cut is not motion.
    change = np.abs(np.diff(blocks, axis=1)).mean(2).min(1)
    contrast = blocks[:, 1].std(1)
    pace = change * (frame_rate / _USUAL_FRAME_RATE)
    textured = contrast / (contrast + _TEXTURED_FROM) + 1e-6
    restlessness = np.average(pace / (pace + contrast + _STILL_FLOOR), weights=textured)
    return PatchMotion(float(change.mean()), float(restlessness))


@kernel
def _block_means(frames: Plane) -> Floats:
    """Frame by block by patch."""
    across, (count, patches, _) = PATCH_SIDE // _BLOCK_SIDE, frames.shape
    means, at = np.empty((count, across**2, patches), np.float32), 0
    for frame in range(count):
        for patch in range(patches):
            for row in range(across):
                columns = zeros(np.int16, PATCH_SIDE)
                for _ in range(_BLOCK_SIDE):
                    columns += convert(load(frames, at, PATCH_SIDE), np.int16)
                    at += PATCH_SIDE
                for block in range(across):
                    total = 0
                    for x in range(_BLOCK_SIDE):
                        total += lane(columns, block * _BLOCK_SIDE + x)
                    means[frame, row * across + block, patch] = total / _BLOCK_SIDE**2
    return means


@kernel
def _transform(frames: Plane, signs: Floats, sign_starts: Indices, found: Floats) -> None:
    """`found` is energy and then projection, each frame by octave by patch."""
    _, count, _, padded = found.shape
    pixels = np.empty((2, _PIXELS * _GROUP), np.uint8)
    level = np.empty(_PIXELS * _GROUP, np.float32)
    for frame in range(count):
        for group in range(0, padded, _GROUP):
            _side_by_side(frames[frame], group, pixels, level)
            side, sign = PATCH_SIDE, sign_starts[frame] + group
            for octave in range(OCTAVES - 1, -1, -1):
                half = side // 2
                scale = np.float32(half / _PIXELS)
                energy = projection = zeros(np.float32, _GROUP)
                for row in range(half):
                    for column in range(half):
                        top = (row * side + column) * 2 * _GROUP
                        bottom = top + side * _GROUP
                        a, b = load(level, top, _GROUP), load(level, top + _GROUP, _GROUP)
                        c, d = load(level, bottom, _GROUP), load(level, bottom + _GROUP, _GROUP)
                        down, across, cross = a + b - c - d, a - b + c - d, a - b - c + d
                        store(level, (row * half + column) * _GROUP, a + b + c + d)
                        energy += down * down + across * across + cross * cross
                        projection += (
                            down * load(signs, sign, _GROUP)
                            + across * load(signs, sign + SIGN_SPACING, _GROUP)
                            + cross * load(signs, sign + 2 * SIGN_SPACING, _GROUP)
                        )
                        sign += 3 * SIGN_SPACING
                at = (frame * OCTAVES + octave) * padded + group
                store(found, at, energy * (scale * scale))
                store(found, count * OCTAVES * padded + at, projection * scale)
                side = half


@subkernel
def _side_by_side(patches: Plane, first: int, pixels: Plane, level: Floats) -> None:
    """A group of patches as pixel by patch. Four perfect shuffles transpose sixteen rows."""
    size, lanes = _PIXELS * _GROUP, 32
    for patch in range(_GROUP):
        for x in range(0, _PIXELS, lanes):
            at = min(first + patch, len(patches) - 1) * _PIXELS + x
            store(pixels, patch * _PIXELS + x, load(patches, at, lanes))
    for turn in range(4):
        source, target = turn % 2 * size, (turn + 1) % 2 * size
        for x in range(0, size // 2, lanes):
            upper, lower = (
                load(pixels, source + x, lanes),
                load(pixels, source + size // 2 + x, lanes),
            )
            store(pixels, target + 2 * x, interleave(upper, lower))
    for x in range(0, size, _GROUP):
        store(level, x, convert(load(pixels, x, _GROUP), np.float32))
