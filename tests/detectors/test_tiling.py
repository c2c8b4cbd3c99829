import itertools

import numpy as np
import pytest
from scipy import ndimage

from benchmarks.detectors.material import read_frames
from benchmarks.detectors.tiling import PAPER_ROWS, PAPER_SOURCE, blur, compare, jpeg, values
from farend.lab.scene import Scene
from farend_collector.scoring.picture.parameters import tiling_parameters
from farend_probe.families.picture.tiling import edge_energy, gradient_histogram
from farend_shared.video import Rect

LUMA = Scene(640, 360).at(0).y


def test_the_features_are_the_papers_sums_over_radius_and_angle():
    h, v = (ndimage.sobel(LUMA.astype(float), axis)[1:-1, 1:-1] for axis in (1, 0))
    radius, angle = np.hypot(h, v), np.degrees(np.arctan2(v, h)) % 90
    folded, counted = np.minimum(angle, 90 - angle), radius * (radius >= 10)
    expected = (counted * (folded <= 5)).mean(), (counted * (abs(folded - 23) <= 17)).mean()
    assert edge_energy(LUMA, pixels=None) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("name", PAPER_ROWS)
def test_table_1_follows_from_its_features_within_their_rounding(name):
    features, printed = PAPER_ROWS[name]
    corners = [
        values(tiling_parameters(np.add(PAPER_SOURCE, error[:2]), np.add(features, error[2:])))
        for error in itertools.product((-0.05, 0.05), repeat=4)
    ]
    rounding = np.where(np.abs(printed) > 1, 0.05, 0.005)
    assert (np.min(corners, axis=0) - rounding <= printed).all()
    assert (printed <= np.max(corners, axis=0) + rounding).all()


def assert_blocking_and_blur_are_told_apart(luma):
    mild, heavy = (compare([luma], [jpeg(luma, quality)]) for quality in (25, 5))
    assert heavy.p_hv1 < mild.p_hv1 < 0 < mild.p_hv4 < heavy.p_hv4
    blurred = compare([luma], [blur(luma)])
    assert blurred.p_hv2_prime > 0.2
    assert abs(blurred.p_hv4) < 0.1


def test_blocking_and_blur_are_told_apart():
    assert_blocking_and_blur_are_told_apart(LUMA)


@pytest.mark.slow
def test_blocking_and_blur_are_told_apart_in_photographs(corpus):
    paths = list(corpus.glob("rated/ref/*"))
    assert paths
    for path in paths:
        assert_blocking_and_blur_are_told_apart(read_frames(path, 1)[0].y)


def test_sampled_lines_agree_with_all_pixels():
    sources = [frame.y for frame in Scene(960, 540, rate=2).frames(3)]
    outputs = [jpeg(luma, 15) for luma in sources]
    sampled, exact = (values(compare(sources, outputs, pixels)) for pixels in (30_000, None))
    assert sampled == pytest.approx(exact, abs=0.08)


def test_a_shifted_area_samples_the_same_content():
    shifted = np.roll(LUMA, (3, 5), axis=(0, 1))
    assert edge_energy(shifted, Rect(25, 23, 625, 343)) == edge_energy(LUMA, Rect(20, 20, 620, 340))


def test_gain_is_taken_out():
    assert edge_energy(LUMA // 2 * 2, gain=2) == pytest.approx(edge_energy(LUMA // 2), rel=1e-5)


def test_plain_pictures_have_no_tiling():
    plain = edge_energy(np.full((48, 48), 16, np.uint8))
    assert values(tiling_parameters(plain, plain)) == [0, 0, 0, 0]


def test_the_histogram_counts_each_pixel_at_its_gradient():
    ramp = np.tile(np.arange(0, 40, 2, dtype=np.uint8), (10, 1))
    histogram = gradient_histogram(ramp, reach=20)
    assert histogram[20, 20 + 16] == histogram.sum() == 8 * 18
