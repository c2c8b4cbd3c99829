"""The estimates of VMAF against libvmaf, and the labels that they are fitted to."""

from dataclasses import replace

import numpy as np
import pytest

import farend
from benchmarks.models import ladder
from benchmarks.models.excerpts import Footage
from farend.comparison.job import record
from farend.comparison.summary import summarise
from farend.fitting.manifest import ManifestRow
from farend.fitting.refit import refit
from farend.fitting.samples import Sample
from farend.lab.encode import write_clip
from farend.lab.full_reference import Labeller
from farend.lab.scene import Scene
from farend_collector.scoring.picture.estimates import estimate_all
from farend_collector.scoring.picture.model import load_model
from farend_shared.errors import MediaError
from farend_shared.vmaf import VMAF_MODELS
from tests.accuracy.test_models import KEPT


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """By lines and CRF."""
    folder, found = tmp_path_factory.mktemp("estimates"), {}
    for width, lines, length_s, crfs in ((480, 270, 2, (0, 26, 36)), (426, 240, 0.4, (0,))):
        frames = list(Scene(width, lines, rate=15).frames(length_s))
        for crf in crfs:
            found[lines, crf] = folder / f"{lines}-{crf}.mkv"
            write_clip(found[lines, crf], frames, crf=crf, rate=15)
    return found


@pytest.fixture(scope="module")
def labeller():
    with Labeller(vmaf_step=3) as one:
        yield one


@pytest.fixture(scope="module")
def sample(files):
    pair = files[270, 0], files[270, 36]
    return Sample(ManifestRow(*pair, "scene"), record(*pair, bandwidth="10k"))


@pytest.mark.parametrize("crf", [0, 26, 36])
def test_each_estimate_is_near_libvmaf(files, labeller, crf):
    pair = files[270, 0], files[270, crf]
    truth, report = labeller.label(*pair).means, farend.compare(*pair, bandwidth="10k")
    found = report.estimates.model_dump()
    for name in VMAF_MODELS:
        assert abs(found[name] - truth[name]) < 3 * found[f"{name}_error"] < 15, name
        seconds = [getattr(entry, name) for entry in report.timeline]
        assert np.mean(seconds) == pytest.approx(found[name], abs=0.02)
    assert f"VMAF v1 {found['vmaf_v1']:.1f} ± " in summarise(report)


def test_a_source_of_under_270_lines_has_no_v1(files, labeller):
    pair = files[240, 0], files[240, 0]
    found = farend.compare(*pair, calibrate=False).estimates.model_dump(exclude_none=True)
    assert found.keys() == {"vmaf", "vmaf_error", "psnr_db", "psnr_error_db"}
    assert labeller.label(*pair).means.keys() == {"vmaf"}


@pytest.mark.slow
def test_labelling_outlives_a_model_that_refuses_or_crashes(files, labeller, monkeypatch, tmp_path):
    write_clip(tmp_path / "tiny.mkv", Scene(176, 144).frames(0.1))
    monkeypatch.setattr("farend_shared.vmaf._LEAST_V1_SIDE", 0)
    for path in (tmp_path / "tiny.mkv", files[240, 0]):
        assert labeller.label(path, path).means["vmaf"] > 95
    with pytest.raises(MediaError, match=r"cannot read .*none\.mkv"):
        labeller.label(files[240, 0], tmp_path / "none.mkv")


def test_a_second_s_estimates_do_not_depend_on_those_beside_it(sample):
    video = sample.recording.video
    seconds = [(video, one.evidence) for layers in (1, 2, 3) for one in sample.seconds(layers)]
    for model in (load_model("farend"), load_model(KEPT / "model-format-1.json")):
        alone = [estimate_all([second], model)[0] for second in seconds]
        assert estimate_all(seconds * 7, model) == alone * 7
        assert None not in [found.vmaf_v1 for found, _ in alone]


def test_what_a_cropped_or_slower_output_lacks_moves_an_estimate_little(sample):
    whole = sample.seconds()[1].evidence
    less = replace(whole, tiling=None, activity=whole.activity._replace(temporal=None))
    seconds = [(sample.recording.video, evidence) for evidence in (whole, less)]
    (first, _), (second, _) = estimate_all(seconds, load_model("farend"))
    assert 0 < abs(first.vmaf - second.vmaf) < first.vmaf_error


def test_a_refit_moves_only_the_estimates_that_have_labels(sample, tmp_path):
    before = sample.scored(load_model("farend")).estimates
    labels = {"vmaf_v1": before.vmaf_v1 - 10}
    clips = [replace(sample, entry=replace(sample.entry, source=s, labels=labels)) for s in "abcd"]
    (tmp_path / "own.json").write_text(refit(load_model("farend"), clips).to_json())
    after = sample.scored(load_model(tmp_path / "own.json")).estimates
    assert after.vmaf_v1 == pytest.approx(labels["vmaf_v1"], abs=3)
    assert (after.vmaf, after.vmaf_v1_phone) == (before.vmaf, before.vmaf_v1_phone)


def test_the_ladder_labels_an_encode_once_and_a_changed_one_again(files, tmp_path, capsys):
    (clip,) = ladder.openings([Footage.of(files[240, 0])], tmp_path, systems=1)
    coarser = clip._replace(system=clip.system._replace(options={"crf": "45"}))
    first = [one.labels for one in ladder.labelled([clip])]
    clip.reference.unlink()
    again, other = (one.labels for one in ladder.labelled([clip, coarser]))
    assert capsys.readouterr().err.count("labelling") == 2
    assert [again] == first and other.psnr_db < again.psnr_db
