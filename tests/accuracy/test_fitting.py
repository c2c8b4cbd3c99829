"""`farend fit` and `farend evaluate`, as a user runs them."""

import json
from dataclasses import replace

import numpy as np
import pytest

import farend
from farend.fitting import score_fit, validation
from farend.fitting.manifest import read_manifest
from farend.fitting.samples import measure_entries
from farend.lab.encode import write_clip
from farend.lab.scene import Scene
from farend_collector.scoring.measurement import points
from farend_collector.scoring.picture.model import load_model
from tests.accuracy.bench import blurred, noisy
from tests.support import assert_refused, run_farend

NAMES = ("spatial_loss", "tiling", "temporal_gain")
# A panel that minds noise far more, and blur far less, than the shipped model does.
SYSTEMS = {
    "soft": (blurred, 0.8, 4.8),
    "softer": (blurred, 1.6, 4.4),
    "grainy": (noisy, 4, 3.0),
    "grainier": (noisy, 9, 1.5),
}


@pytest.fixture(scope="module")
def manifest(tmp_path_factory):
    folder = tmp_path_factory.mktemp("panel")
    rows = ["reference,output,mos,system"]
    for seed in range(3):
        frames = list(Scene(160, 96, seed=seed).frames(1))
        write_clip(folder / f"{seed}.mkv", frames)
        for system, (impair, amount, mos) in SYSTEMS.items():
            write_clip(folder / f"{seed}-{system}.mkv", impair(amount, frames))
            rows.append(f"{seed}.mkv,{seed}-{system}.mkv,{mos},{system}")
    (folder / "panel.csv").write_text("\n".join(rows))
    return folder / "panel.csv"


def test_a_fit_finds_the_weights_that_made_the_ratings():
    impairments = np.random.default_rng(0).random((200, 3))
    scores = points(impairments @ [0.5, 0, 0.2])
    ratings = score_fit.Ratings(impairments, np.arange(200), np.ones(200), scores, in_points=True)
    found = score_fit.fit_weights([ratings], dict.fromkeys(NAMES, 0.1), prior_clips=0.001)
    assert list(found.values()) == pytest.approx([0.5, 0, 0.2], abs=0.005)


def test_an_impairment_that_the_clips_barely_show_gets_no_large_weight():
    random = np.random.default_rng(0)
    impairments = np.c_[random.random((50, 2)), np.r_[0.001, np.zeros(49)]]
    scores = points(impairments @ [0.5, 0.1, 0]) - np.r_[20, np.zeros(49)]
    ratings = score_fit.Ratings(impairments, np.arange(50), np.ones(50), scores, in_points=True)
    found = score_fit.fit_weights([ratings], dict.fromkeys(NAMES, 0.0), prior_clips=0.1)
    assert found[NAMES[-1]] < 0.01


def test_no_source_is_on_both_sides_of_a_fold():
    sources = [f"source {number % 23}" for number in range(100)]
    folds = list(validation.folds(sources))
    assert sorted(number for _, unseen in folds for number in unseen) == list(range(100))
    for seen, unseen in folds:
        assert not {sources[n] for n in seen} & {sources[n] for n in unseen}


def test_a_source_s_own_ratings_do_not_reach_its_held_out_predictions(manifest):
    entries = read_manifest(manifest)
    samples = measure_entries(entries, bandwidth="10k", calibrate=False, region=None, label=False)
    spoiled = [replace(s, entry=replace(s.entry, rating=9 - s.entry.rating)) for s in samples[:4]]

    def predictions(given):
        held_out = validation.comparisons(load_model("farend"), given)[-1]
        return [point.predicted for point in held_out.points]

    honest, other = predictions(samples), predictions(spoiled + samples[4:])
    assert honest[:4] == other[:4]
    assert honest[4:] != other[4:]


@pytest.mark.slow
def test_a_fitted_model_follows_the_panel_and_names_its_results(manifest, tmp_path):
    model, plot = tmp_path / "our panel.json", tmp_path / "plots.html"
    result = run_farend("fit", manifest, "--output", model, "--plot", plot, "--json")
    assert result.returncode == 0, result.stderr
    given, refitted = json.loads(result.stdout)["comparisons"]
    assert refitted["held_out"] and refitted["systems"]["count"] == len(SYSTEMS)
    assert refitted["clips"]["rms_error"] < given["clips"]["rms_error"] / 2
    assert "Systems: Pearson" in plot.read_text()

    reference = manifest.with_name("0.mkv")
    soft, grainy = (
        farend.compare(reference, manifest.with_name(f"0-{system}.mkv"), model=model)
        for system in ("softer", "grainier")
    )
    assert soft.model == "our panel"
    assert soft.score > grainy.score


@pytest.mark.slow
def test_clips_without_ratings_are_labelled_with_vmaf(manifest):
    unrated = manifest.with_name("unrated.csv")
    unrated.write_text(manifest.read_text().replace("mos", "remark"))
    result = run_farend("evaluate", unrated, "--json")
    assert result.returncode == 0, result.stderr
    found = {(c["quantity"], c["held_out"]): c for c in json.loads(result.stdout)["comparisons"]}
    assert found["vmaf", True]["clips"]["pearson"] > 0.95
    assert found["psnr_db", False]["clips"]["rms_error"] < 0.5


@pytest.mark.slow
def test_bad_settings_are_refused_before_anything_is_measured(manifest, tmp_path):
    assert_refused(run_farend("evaluate", tmp_path / "none.csv"), "none.csv")
    assert_refused(run_farend("fit", manifest, "-o", manifest), ".json")
    assert_refused(run_farend("fit", manifest, "-o", tmp_path / "farend.json"), "--name")
    assert_refused(run_farend("evaluate", manifest, "--plot", tmp_path / "no" / "p.html"), "folder")


@pytest.mark.slow
def test_the_score_ranks_rated_pictures_as_viewers_did(corpus):
    entries = read_manifest(corpus / "rated" / "manifest.csv")[::4]
    samples = measure_entries(entries, bandwidth="256k", calibrate=True, region=None, label=False)
    scores = [sample.scored(load_model("farend")).score for sample in samples]
    assert validation.agreement(scores, [entry.rating for entry in entries]).spearman < -0.95
