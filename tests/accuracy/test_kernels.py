"""Each compiled kernel against a plain NumPy statement of it."""

import numpy as np
import pytest

from farend_probe.families import prng
from farend_probe.families.picture import patches, renewal, sampling, sketches
from farend_probe.families.picture.activity import ActivityFilter, Sum
from farend_probe.families.picture.packer import add_coarsened
from farend_shared.families import regions
from farend_shared.video import Region, VideoFormat


def random_picture(video, seed):
    """With padded rows, as a decoder gives them, and the extremes that could overflow a sum."""
    random = np.random.default_rng(seed)
    half = (video.height + 1) // 2, (video.width + 1) // 2
    return [
        random.choice(np.uint8([0, 1, 128, 254, 255]), (rows, columns + 7))[:, :columns]
        for rows, columns in ((video.height, video.width), half, half)
    ]


def grid_of(width, height, region=None):
    video = VideoFormat(width=width, height=height, frames_per_1000_s=25_000)
    if region:
        return video, sampling.region_cells(video, region)
    return video, sampling.grid_cells(video, regions.fitted(regions.BASE_SHAPE, video))


GRIDS = [
    (48, 48),
    (175, 143),
    (1280, 720),
    (8192, 81),
    (96, 64, Region(width=3, height=2, frames=1)),
    (400, 300, Region(width=672, height=448, frames=1)),
]


@pytest.mark.parametrize("grid", GRIDS)
def test_activity_sums(grid):
    video, layout = grid_of(*grid)
    earlier, now = random_picture(video, 0), random_picture(video, 1)
    measuring = ActivityFilter(layout, motion_lag=1)
    measuring.measure(*earlier)
    sums = measuring.measure(*now).sums

    y, cb, cr = (plane.astype(int) for plane in now)
    lines, (left, *_, right) = layout.lines, layout.column_edges
    here = y[lines, left:right]
    starts = prng.sign_starts(len(lines), "lines")
    blue, red = (plane[lines // 2, left // 2 : right // 2] for plane in (cb, cr))
    expected = {
        Sum.LUMA: here,
        Sum.SIGNED: here * prng.signs()[starts[:, None] + np.arange(right - left)].astype(int),
        Sum.SPATIAL: abs(y[lines, left + 1 : right + 1] - here)
        + abs(y[lines + 1, left:right] - here),
        Sum.TEMPORAL: abs(here - earlier[0][lines, left:right]),
        Sum.CB: blue,
        Sum.CR: red,
        Sum.CHROMA: abs(blue - 128) + abs(red - 128),
    }
    assert np.diff(layout.line_edges).min() > 0
    for kind, values in expected.items():
        columns = (layout.column_edges[:-1] - left) // (2 if kind >= Sum.CB else 1)
        by_row = np.add.reduceat(values, layout.line_edges[:-1], 0)
        assert np.array_equal(sums[kind], np.add.reduceat(by_row, columns, 1)), kind.name


def test_each_pixel_of_a_measured_line_is_in_one_signed_column_once():
    video, layout = grid_of(64, 48)
    measuring = ActivityFilter(layout, motion_lag=1)
    y, chroma = np.zeros((48, 64), np.uint8), np.zeros((24, 32), np.uint8)
    area = video.measured_area
    for row, column in np.ndindex(y.shape):
        y[row, column] = 1
        by_zone = abs(measuring.measure(y, chroma, chroma).signed_columns).sum(1)
        y[row, column] = 0
        assert by_zone.sum() == 1
        if not (area.left <= column < area.right and area.top <= row < area.bottom):
            assert by_zone.tolist() == [0, 0, 1]


def test_patches_are_copied_from_their_corners():
    video, _ = grid_of(175, 143)
    y = random_picture(video, 0)[0]
    left, top = sampling.patch_corners(video, 20)
    expected = np.lib.stride_tricks.sliding_window_view(y, (16, 16))[top, left]
    assert np.array_equal(patches.copy_patches(y, left, top), expected.reshape(40, 256))


def test_spectra_are_a_haar_pyramid():
    pixels = np.random.default_rng(0).integers(0, 256, (10, 256), np.uint8)
    pixels[0] = 255
    found = patches.spectra([pixels], np.array([123]))

    level, used = pixels.reshape(-1, 16, 16) / 16, 0
    for octave in (3, 2, 1, 0):
        a, b, c, d = (level[:, row::2, column::2] for row in (0, 1) for column in (0, 1))
        details = np.stack([a + b - c - d, a - b + c - d, a - b - c + d], -1).reshape(10, -1) / 2
        places = 123 + (used + np.arange(details.shape[1])) * patches.SIGN_SPACING
        signs = prng.signs()[places + np.arange(10)[:, None]]
        assert found.energy[0, octave] == pytest.approx((details**2).sum(1), rel=1e-4)
        assert found.projection[0, octave] == pytest.approx((details * signs).sum(1), abs=1e-3)
        level, used = (a + b + c + d) / 2, used + details.shape[1]
    assert found.energy[0].sum(0) == pytest.approx(pixels.var(1), rel=1e-4)


def test_motion_is_the_change_of_block_means_to_the_nearer_neighbour():
    run = np.random.default_rng(0).integers(0, 256, (3, 10, 256), np.uint8)
    means = run.reshape(3, 10, 4, 4, 4, 4).mean((3, 5))
    expected = abs(np.diff(means, axis=0)).mean((2, 3)).min(0).mean()
    assert patches.motion([list(run)], 1.0, 30.0).levels == pytest.approx(expected, rel=1e-5)
    assert patches.motion([[run[0], run[1], run[1]]], 1.0, 30.0) == (0, 0)


def test_changes_are_clipped_differences_of_half_the_energy():
    first, *others = np.random.default_rng(0).integers(0, 256, (3, 20, 256), np.uint8)
    detail, changes = renewal.detail_and_changes(first, np.array(others))
    planes = [first, *((first - one.astype(int) + 128).clip(0, 255) for one in others)]
    expected = patches.spectra(np.array(planes, np.uint8), np.zeros(3, int)).energy
    assert np.array_equal([detail, *(2 * changes)], expected)


def test_tiles_are_matched_at_their_strongest_motions_and_cut_into_patches():
    before = np.random.default_rng(0).integers(0, 256, (3, 48, 48), np.uint8)
    moves = (0, 0), (3, 46), (43, 7)
    after = np.array([np.roll(*each, (0, 1)) for each in zip(before, moves, strict=True)])
    shifts = renewal._shifts(before, after)
    assert np.array_equal(shifts[-1], moves)
    cut = renewal._patches(before, shifts)[[0, -1]]
    expected = np.array([before, after]).reshape(2, 9, 16, 3, 16).swapaxes(2, 3)
    assert np.array_equal(cut, expected.reshape(2, 27, 256))
    surfaces = np.random.default_rng(1).normal(size=(3, 500)).astype(np.float32)
    assert np.array_equal(renewal._peaks(surfaces), surfaces.argsort()[:, -4:].T)


def test_projection():
    vectors = np.random.default_rng(0).normal(size=(3, 2, 50))
    found = sketches.project(vectors, np.array([2, 0]), np.array([1, 2]), np.array([7, 900]))
    signs = prng.signs()
    both = vectors[0].ravel() @ signs[900:1000] / np.sqrt(2)
    assert found == pytest.approx([vectors[2, 1] @ signs[7:57], both])


def test_coarsening():
    sums = np.random.default_rng(0).integers(-999, 999, (7, 16, 32), np.int32)
    totals = np.ones((7, 12))
    add_coarsened(sums, 4, 2, totals, 3)
    added = sums.reshape(7, 2, 8, 4, 8).sum((2, 4)).reshape(7, 8)
    assert np.array_equal(totals, 1 + np.pad(added, ((0, 0), (3, 1))))
