"""Grain that is replaced by like grain costs less than none. Other noise still costs."""

from functools import cache

import pytest

import farend
from farend.comparison.job import record
from farend.lab.encode import write_clip
from farend.lab.scene import Scene
from farend_collector.scoring.picture import grain
from farend_shared.families.grain import GRAIN
from tests.media.clips import H264, LOSSLESS, convert

NOISE = "noise=c0s={}:c0f=t:all_seed={}"
COARSE = (
    f"split[a][b];[b]lutyuv=128:128:128,scale=iw/2:ih/2,{NOISE},scale=2*iw:2*ih[c];"
    "[a][c]blend=all_mode=grainmerge"
)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    path = tmp_path_factory.mktemp("grain") / "clean.mkv"
    return write_clip(path, Scene(320, 180, rate=20).frames(3), rate=20)


@cache
def grainy(clean, strength, seed=1, kind=NOISE):
    target = clean.with_name(f"{strength}-{seed}-{len(kind)}.mkv")
    return convert(clean, target, f"-vf {kind.format(strength, seed)} {LOSSLESS}")


def compare(source, output):
    return farend.compare(source, output, bandwidth="10k")


def is_noted(report):
    return any("film grain synthesis" in note for note in report.notes)


def test_like_grain_scores_above_none_and_far_stronger_grain_below(clean):
    source = grainy(clean, 12)
    removed, like = compare(source, clean), compare(source, grainy(clean, 12, seed=2))
    assert removed.score + 3 < like.score < 99
    assert compare(source, grainy(clean, 6, seed=2)).score > removed.score
    assert compare(source, grainy(clean, 36, seed=2)).score < removed.score - 10
    assert like.estimates.psnr_db < removed.estimates.psnr_db - 2
    assert is_noted(like) and not is_noted(removed) and not like.events


def test_noise_on_a_clean_source_is_not_forgiven(clean, monkeypatch):
    report = compare(clean, grainy(clean, 12))
    assert report.cause == "noise" and not is_noted(report)
    monkeypatch.setattr(grain, "with_like_grain", lambda _, evidence: evidence)
    assert compare(clean, grainy(clean, 12)).score == report.score < 90


def test_moving_texture_is_not_grain_and_costs_no_bytes(clean):
    recording = record(clean, convert(clean, clean.with_name("coded.mp4"), H264))
    assert recording.pairs
    assert not any(end.layers_of(GRAIN) for pair in recording.pairs for end in pair)


@pytest.mark.slow
def test_grain_that_came_through_hides_no_other_fault(clean):
    source = grainy(clean, 12)
    marked = convert(source, clean.with_name("box.mkv"), f"-vf drawbox=80:40:40:40:red:fill {H264}")
    assert compare(source, source).score == 100
    report = farend.compare(source, marked)
    assert report.score < 70 and [event.kind for event in report.events] == ["picture_damage"]


@pytest.mark.slow
def test_coarse_grain_is_grain_too(clean):
    soft = convert(clean, clean.with_name("soft.mkv"), f"-vf gblur=sigma=1.5 {LOSSLESS}")
    source, like = (grainy(soft, 14, seed, COARSE) for seed in (1, 2))
    assert compare(source, like).score > compare(source, soft).score + 3


@pytest.mark.slow
def test_av1_scores_higher_with_its_grain_than_decoded_without_it(clean):
    source = grainy(clean, 12)
    svt = "-c:v libsvtav1 -preset 10 -crf 35 -svtav1-params film-grain=40:film-grain-denoise=1"
    coded = convert(source, clean.with_name("av1.mkv"), svt)
    bare = convert(coded, clean.with_name("bare.mkv"), LOSSLESS, "-export_side_data film_grain")
    report = compare(source, coded)
    assert report.score > compare(source, bare).score + 1
    assert not report.events
