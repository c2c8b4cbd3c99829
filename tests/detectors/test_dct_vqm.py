import numpy as np
import pytest
from scipy import fft

import farend
from benchmarks.detectors import dct_vqm as experiments
from benchmarks.detectors.dct_vqm import clip_score, still_score
from benchmarks.detectors.material import read_frames
from benchmarks.detectors.tiling import quantise
from farend.comparison.summary import summarise
from farend.lab.dct_vqm import MPEG_INTRA_MATRIX, DctVqm
from farend.lab.encode import write_clip
from farend.lab.scene import Scene

LUMAS = [frame.y for frame in Scene(176, 144).frames(1)]
LUMA = LUMAS[0]


def test_the_score_is_the_papers_formula():
    def noticeable(luma):
        blocks = luma.reshape(18, 8, 22, 8).swapaxes(1, 2).astype(float)
        dct = fft.dctn(blocks, axes=(2, 3), norm="ortho")
        dc = dct[..., :1, :1]
        return dct * (dc / 1024) ** 0.65 / dc / MPEG_INTRA_MATRIX

    difference = abs(noticeable(LUMA) - noticeable(LUMAS[1]))
    expected = 1000 * difference.mean() + 0.005 * 1000 * difference.max()
    assert still_score(LUMA, LUMAS[1]).score == pytest.approx(expected, rel=1e-4)


def test_just_noticeable_differences_take_the_sensitivity_at_dc_as_one():
    model = DctVqm(30)
    still, moving = (model.measure(luma, quantise(luma, 24)) for luma in (LUMA, LUMAS[9]))
    assert (still.jnd / still.score, moving.jnd / moving.score) == pytest.approx((8, 8**1.1))


@pytest.mark.slow
def test_dropped_frames_fall_on_the_papers_side_of_its_threshold(corpus):
    def jnd(name, dropped):
        frames = read_frames(corpus / "footage" / name, 300)
        lumas = [experiments.resized(frame.y, 176, 144) for frame in frames]
        return clip_score(lumas, experiments.with_frames_dropped(lumas, dropped)).jnd

    assert jnd("akiyo_cif.mp4", 9) < 1 < jnd("foreman_cif.mp4", 1)


def test_untouched_scores_zero_and_black_stays_finite():
    black = np.zeros((50, 61), np.uint8)
    assert still_score(LUMA, LUMA).score == still_score(black, black).score == 0
    assert 0 < still_score(black, LUMA[:50, :61]).score < 10


def test_noise_of_equal_strength_matters_less_in_higher_coefficients():
    noisy = (experiments.with_basis_noise(LUMA, index) for index in (1, 3, 5, 7))
    assert (np.diff([still_score(LUMA, each).score for each in noisy]) < 0).all()


def test_one_damaged_block_counts_for_more_than_its_share():
    result = still_score(LUMA, experiments.with_damaged_block(LUMA, 20))
    assert result.score > 5 * result.mean_distortion


def test_the_score_grows_nearly_in_line_with_the_quantiser():
    scores = [still_score(LUMA, quantise(LUMA, step)).score for step in experiments.STEPS]
    assert (np.diff(scores) > 0).all()
    assert np.corrcoef(experiments.STEPS, scores)[0, 1] > 0.9


def test_less_resolution_and_fewer_frames_cost_more():
    quarter = experiments.resized(experiments.resized(LUMA, 44, 36), 176, 144)
    half = experiments.at_half_resolution(LUMA)
    assert 0 < still_score(LUMA, half).score < still_score(LUMA, quarter).score
    outputs = (experiments.with_frames_dropped(LUMAS, count) for count in (0, 1, 4, 9))
    assert (np.diff([clip_score(LUMAS, output).score for output in outputs]) > 0).all()


def test_motion_lowers_sensitivity_the_more_at_a_higher_rate():
    def after(previous, rate):
        model = DctVqm(rate)
        model.measure(previous, previous)
        return model.measure(LUMA, quantise(LUMA, 24)).score

    assert after(LUMA, 60) == after(LUMA, 25) > after(LUMAS[9], 25) > after(LUMAS[9], 60)


def test_compare_gives_just_noticeable_differences_beside_the_score(tmp_path):
    frames = list(Scene(176, 144).frames(0.5))
    clips = [write_clip(tmp_path / f"{crf}.mp4", frames, crf=crf) for crf in (10, 40)]
    report = farend.compare(*clips, model="dct-vqm")
    assert sum(report.terms.values()) == pytest.approx(report.score)
    assert 8 * report.score < report.jnd < 8**1.1 * report.score
    assert f"{report.jnd:.2f} just-noticeable differences" in summarise(report)
