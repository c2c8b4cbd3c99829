"""The kernels of alignment and of sound, each against a plain NumPy statement of it."""

import mmap
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import sosfilt

from farend_probe.alignment import pictures, subpixel
from farend_probe.families.sound import meter
from farend_probe.families.sound.meter import STEPS, Column
from farend_probe.fingerprint import landmarks, reduction
from farend_probe.fingerprint.reduction import BLACK_LEVEL, CELLS, reduce_picture
from farend_probe.kernel import plane_kernel
from farend_probe.media.scaling import lanczos
from farend_probe.media.webp import narrowed

RANDOM = np.random.default_rng(0)
PROFILES = RANDOM.uniform(0, 200, (3, 90)).astype(np.float32)
MARKS = RANDOM.normal(size=(3, 20)).astype(np.float32)
MARKS -= MARKS.mean(1, keepdims=True)
MARKS /= np.linalg.norm(MARKS, axis=1, keepdims=True)


def cell_weights(side):
    edges = np.arange(2 * CELLS + 1) * side // (2 * CELLS)
    weights = np.zeros((CELLS, side))
    for cell, turn in np.ndindex(CELLS, 4):
        half = np.clip(2 * cell + turn - 1, 0, 2 * CELLS - 1)
        weights[cell, edges[half] : edges[half + 1]] += (1, 3, 3, 1)[turn]
    return weights / weights.sum(1, keepdims=True)


@pytest.mark.parametrize("shape", [(48, 48), (143, 175), (50, 8192), (8192, 49)])
@pytest.mark.parametrize("least", [0, 255])
def test_reduction(shape, least):
    luma = np.random.default_rng(0).integers(least, 256, (shape[0], shape[1] + 5), np.uint8)[:, 5:]
    found, above = reduce_picture(luma), luma - float(BLACK_LEVEL)
    cells = cell_weights(shape[0]) @ above @ cell_weights(shape[1]).T
    for part, expected in zip(found, (cells, above.mean(0), above.mean(1)), strict=True):
        np.testing.assert_allclose(part, expected, atol=1e-4)


def test_threads_that_first_use_a_kernel_at_once_all_get_their_results():
    planes = [np.full((48, 50 + n % 2), 16 + n, np.uint8)[:, :50] for n in range(8)]
    interval_s = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(len(planes)) as pool:
            for _ in range(5):
                fresh = plane_kernel(reduction._reduce.__wrapped__)
                found = list(pool.map(partial(first_cell, fresh), planes))
                assert found == pytest.approx(range(8), abs=1e-6)
    finally:
        sys.setswitchinterval(interval_s)


def first_cell(reduce, luma):
    parts = [np.empty(shape, np.float32) for shape in ((CELLS, CELLS), *luma.shape[::-1])]
    for _ in range(20):
        reduce(luma, *parts)
    return parts[0][0, 0]


def test_no_kernel_reads_past_the_end_of_a_plane():
    """The plane ends where an unreadable page begins, so a stray read would kill the process."""
    program = f"""
import ctypes, mmap, numpy as np
from farend_probe.families.extractor import Setup
from farend_probe.families.registry import Extractors
from farend_probe.fingerprint.reduction import reduce_picture
from farend_shared.video import VideoFormat

def guarded(height, width):
    memory = np.frombuffer(mmap.mmap(-1, 2 * {mmap.PAGESIZE}), np.uint8)
    guard = ctypes.c_void_p(memory.ctypes.data + {mmap.PAGESIZE})
    assert ctypes.CDLL(None).mprotect(guard, ctypes.c_size_t({mmap.PAGESIZE}), 0) == 0
    return memory[{mmap.PAGESIZE} - height * width : {mmap.PAGESIZE}].reshape(height, width)

planes = guarded(48, 50), guarded(24, 25), guarded(24, 25)
reduce_picture(planes[0])
video = VideoFormat(width=50, height=48, frames_per_1000_s=25_000)
Extractors(Setup.planned(video, None, 5)).measure(planes, None)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_differences_and_flatness_of_cells():
    first, second = np.random.default_rng(0).uniform(0, 12, (2, CELLS, CELLS)).astype(np.float32)
    boxes = (first - second).reshape(12, 4, 12, 4).mean((1, 3))
    expected = np.mean((first - second) ** 2), np.sqrt(np.mean(boxes**2))
    assert pictures._differences(first, second) == pytest.approx(expected, rel=1e-5)
    level = np.median(first[::11, ::11])
    assert pictures._level_and_outliers(first) == (level, (abs(first - level) > 4).sum())


def test_likelihoods_of_landmarks():
    places = np.add.outer([-9.3, 20.0, 60.6], 0.8 * np.arange(41))
    values = np.array(
        [np.interp(at, np.arange(90), one) for at, one in zip(places, PROFILES, strict=True)]
    )
    windows = sliding_window_view(values[:, 2:] - values[:, :-2], 20, axis=1)
    products = np.einsum("ldk,lk->ld", windows, MARKS).clip(0)
    expected = -np.log(1 - 0.98 * products**2 / (20 * windows.var(-1) + 0.075**2))
    assert landmarks._likelihoods(places, PROFILES, MARKS) == pytest.approx(expected, abs=1e-9)


def test_evidence_along_zooms():
    curves, shares, ends = PROFILES.astype(float), np.array([0, 0.3137, 1]), np.arange(90)
    expected = sum(
        curve[np.add.outer(ends * (1 - share) + 0.5, ends * share).astype(int)]
        for curve, share in zip(curves, shares, strict=True)
    )
    assert landmarks._along_zooms(curves, shares) == pytest.approx(expected)
    starts = np.array([[0, 5, 70], [33, 2, 1]])
    expected = sliding_window_view(curves, 20, axis=1)[np.arange(3), starts].sum(1)
    assert landmarks._summed_from(curves, starts, 20) == pytest.approx(expected)


@pytest.mark.parametrize(("width", "factor"), [(50, 2), (175, 3), (1920, 3), (8192, 21)])
def test_narrowing(width, factor):
    plane = np.random.default_rng(0).integers(0, 256, (6, width), np.uint8)[::2]
    means = plane[:, : width // factor * factor].reshape(3, -1, factor).mean(-1)
    assert np.abs(narrowed(plane, factor) - means).max() < 0.6


@pytest.mark.parametrize(("start", "scale"), [(-2, 1), (40.3, 0.66), (72, 1)])
def test_correlations_between_pixels(start, scale):
    places = start + scale * np.add.outer(np.arange(-6, 7) / 4, np.arange(22))
    taps, weights = lanczos(places)
    values = (PROFILES[0][taps.clip(0, 89)] * weights).sum(-1)
    slopes = values[:, 2:] - values[:, :-2]
    slopes -= slopes.mean(1, keepdims=True)
    expected = slopes @ MARKS[0] / (np.linalg.norm(slopes, axis=1) + 1e-3)
    assert subpixel._correlations(PROFILES[0], places, MARKS[0]) == pytest.approx(expected)


def filtered(sections, samples):
    return sosfilt(np.insert(sections, 3, 1, axis=1), samples, axis=0)


@pytest.mark.parametrize("channels", [1, 2, 6])
def test_powers_of_sound(channels):
    samples = np.random.default_rng(0).normal(0, 0.2, (48_000, channels)).astype(np.float32)
    measuring = meter.SoundMeter(5)
    for start in range(0, 48_000, 1024):
        measuring._place(start / 48_000, samples[start : start + 1024])

    half = np.sqrt(0.5)
    mixes = {
        1: [[half, half]],
        2: np.eye(2),
        6: [[1, 0], [0, 1], [half] * 2, [0, 0], *half * np.eye(2)],
    }
    weighted = filtered(meter._K_WEIGHTING, samples.astype(float))
    sides, largest = weighted @ np.array(mixes[channels]), (samples**2).max(1)
    bands = [(filtered(band, sides) ** 2).sum(1) for band in meter._BANDS]
    each = np.pad(weighted**2, ((0, 0), (0, 6 - channels))) * [1, 1, 1, 0, 1.41, 1.41]
    columns = [sides**2, sides.prod(1), *bands, largest, largest, np.full(48_000, channels), each]
    steps = np.column_stack(columns).reshape(STEPS, 150, -1)
    expected = steps.mean(1)
    expected[:, Column.PEAK] = steps[..., Column.PEAK].max(1)
    np.testing.assert_allclose(measuring.powers(0, STEPS), expected, rtol=1e-4, atol=1e-8)
