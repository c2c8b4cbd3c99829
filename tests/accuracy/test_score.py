"""The score falls with each impairment, names its cause, and ignores what is not one."""

from itertools import pairwise

import numpy as np
import pytest

from farend.lab.encode import write_clip
from farend.lab.full_reference import Labeller, decoded_frames
from farend.lab.impairments import framed, levelled
from farend_collector.scoring.measurement import pool
from farend_probe.media.pictures import view
from farend_shared.events import EventKind
from farend_shared.protocol import Fault
from tests.accuracy import bench
from tests.accuracy.bench import (
    TEN_K,
    VIDEO,
    blurred,
    noisy,
    packed,
    recoloured,
    scene,
    scored,
    seconds,
    source,
)


def decoded(path):
    return [[view(plane).copy() for plane in frame.planes] for frame in decoded_frames(path)]


@pytest.fixture(scope="module")
def coded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("coded")

    def through_x264(crf):
        path = folder / f"{crf}.mkv"
        if not path.exists():
            write_clip(path, scene(), crf=crf)
        return path

    return through_x264


def falling(measurements):
    scores = [100, *(measurement.score for measurement in measurements)]
    return all(better > worse + 1 for better, worse in pairwise(scores))


def main_cause(measurement):
    causes = measurement.causes.model_dump()
    assert sum(causes.values()) == pytest.approx(100 - measurement.score)
    return max(causes, key=causes.get)


@pytest.mark.parametrize("model", ["farend", "wolf-pinson"])
@pytest.mark.parametrize("layers", [1, 3, 5, 7])
def test_an_untouched_picture_scores_100(layers, model):
    found = scored(scene(), layers, model)
    assert (found.score, found.grade, found.dmos, found.damaged) == (100, "excellent", 0, False)
    assert set(found.parameters.model_dump().values()) == {0}
    assert found.estimates.psnr_db == 100
    assert found.estimates.vmaf > 96


@pytest.mark.parametrize("level", [0, 16, 255])
def test_a_plain_picture_against_itself_scores_100(level):
    plain = packed([[np.full_like(plane, level) for plane in scene()[0]]] * 30)
    assert seconds(plain, plain)[0].score == 100


@pytest.mark.parametrize("layers", [1, 3, 5])
def test_the_score_falls_with_quantisation(coded, layers):
    found = [scored(decoded(coded(crf)), layers) for crf in (14, 26, 34, 44)]
    assert falling(found)
    assert found[0].score > 90
    assert not any(measurement.damaged for measurement in found)


@pytest.mark.parametrize("model", ["farend", "wolf-pinson"])
@pytest.mark.parametrize(
    ("impair", "amounts", "cause", "parameters"),
    [
        (blurred, (0.6, 1.2, 2.5), "blur", ["spatial_loss"]),
        (noisy, (4, 9, 20), "noise", ["temporal_gain", "spatial_temporal_gain"]),
        (recoloured, (0.8, 0.5, 0), "colour", ["chroma_loss"]),
        (recoloured, (1.2, 1.5, 2), "colour", ["chroma_gain"]),
    ],
)
def test_an_impairment_raises_its_parameter_and_costs(impair, amounts, cause, parameters, model):
    found = [scored(impair(amount), model=model) for amount in amounts]
    for name in parameters:
        values = [0, *(getattr(measurement.parameters, name) for measurement in found)]
        assert all(less < more for less, more in pairwise(values))
    assert falling(found)
    assert {main_cause(measurement) for measurement in found} == {cause}


def test_the_score_falls_with_hue_shift():
    found = [scored(recoloured(hue_degrees=degrees)) for degrees in (8, 25, 90)]
    assert falling(found)
    assert main_cause(found[-1]) == "colour"


def test_coarse_blocks_are_blamed_on_blocking():
    def tiled(y):
        means = y[:176].reshape(22, 8, 40, 8).mean((1, 3))
        return np.vstack([bench.levels(np.kron(means, np.ones((8, 8)))), y[176:]])

    found = scored([frame._replace(y=tiled(frame.y)) for frame in scene()])
    assert main_cause(found) == "blocking"
    assert found.tiling.p_hv4 > 0.3


def test_the_score_falls_with_packet_loss(tmp_path):
    path = tmp_path / "whole.ts"
    write_clip(path, scene(), crf=20, options={"slices": "6", "g": "30", "bf": "0"})
    chunks = np.frombuffer(path.read_bytes(), np.uint8).reshape(-1, 188)
    # A packet that starts a picture is spared, so that the pictures stay paired.
    rng = np.where(chunks[:, 1] & 0x40, 1, np.random.default_rng(0).random(len(chunks)))
    found = []
    for share in (0, 0.01, 0.06):
        path.write_bytes(chunks[rng >= share].tobytes())
        found.append(scored(decoded(path)))
    assert falling(found)
    assert found[2].score < found[0].score - 25
    assert found[2].causes.local_damage > found[0].causes.local_damage + 5


def test_a_fade_costs():
    gains = np.linspace(1, 0.3, len(scene()))
    assert scored([levelled(f, gain, 0) for f, gain in zip(scene(), gains, strict=True)]).score < 60


def test_brightness_costs_only_once_it_can_be_seen():
    assert scored([levelled(frame, 1, 2) for frame in scene()]).score > 98
    assert scored([levelled(frame, 1, 40) for frame in scene()]).score < 85


def test_a_still_scene_is_not_charged_for_an_encoder_s_flicker(tmp_path):
    still = [scene()[0]] * 30
    write_clip(tmp_path / "still.mkv", still, crf=18, options={"g": "2"})
    assert seconds(packed(still), packed(decoded(tmp_path / "still.mkv")))[0].score > 85


def test_the_score_falls_with_the_length_of_a_freeze():
    found = []
    for frozen in (3, 12, 24, 30):
        fault = Fault(kind=EventKind.FREEZE, start_ms=1000 - frozen * 1000 // 30, end_ms=1000)
        shown = packed(scene()[:30], keep=lambda number, frozen=frozen: number < 30 - frozen)
        found += seconds(source()[:1], shown, faults=(fault,))
    assert falling(found)
    assert {main_cause(measurement) for measurement in found} == {"freezing"}
    assert found[-1].score < 20
    assert found[-1].estimates.vmaf is None


def test_a_second_without_layers_is_scored_only_for_its_faults():
    def without_layers(*faults):
        return seconds(source()[:1], [(30, ())], faults=faults)[0]

    black = without_layers(Fault(kind=EventKind.BLACK, start_ms=0, end_ms=1000))
    assert (black.score, black.causes.black, black.dmos, black.grade) == (0, 100, -3, "bad")
    assert without_layers() is None
    assert without_layers(Fault(kind=EventKind.FREEZE, start_ms=0, end_ms=100)) is None


@pytest.mark.parametrize("layers", [1, 3, 5])
@pytest.mark.parametrize(
    "keep", [lambda n: n % 2, lambda n: not n % 2, lambda n: n % 5, lambda n: n % 30 > 11]
)
def test_frames_that_are_not_shown_are_no_impairment(keep, layers):
    partly = packed(scene(), layers, keep=keep)
    for near, far in ((source(layers), partly), (partly, source(layers))):
        found = [second for second in seconds(near, far) if second]
        assert min(second.score for second in found) > 99.9
        assert len(found) == 2 or layers == 1


def test_a_corrected_gain_and_offset_change_little(coded):
    frames = [scene()[0]._make(planes) for planes in decoded(coded(26))]
    changed = packed([levelled(frame, 0.85, 14) for frame in frames], gain=0.85, offset=14)
    corrected, plain = pool(seconds(source(), changed)), scored(frames)
    assert corrected.score == pytest.approx(plain.score, abs=1)
    assert corrected.estimates.psnr_db == pytest.approx(plain.estimates.psnr_db, abs=0.3)


def test_blanked_edges_are_not_scored():
    blanked = [framed(framed(frame, -40, 0, -40, 0), 40, 0, 40, 0) for frame in scene()]
    valid = (40, 0, VIDEO.width - 40, VIDEO.height)
    assert scored(blanked).score < 80
    assert pool(seconds(source(), packed(blanked), valid=valid)).score == 100
    assert seconds(source(), packed(blanked), valid=(150, 0, 320, 180)) == [None, None]


def test_the_score_does_not_jump_between_rungs(coded):
    output = packed(decoded(coded(30)), 9)
    scores = [pool(seconds(source(layers), output)).score for layers in range(TEN_K, 10)]
    assert max(scores) - min(scores) < 3


@pytest.mark.parametrize("crf", [22, 36])
def test_the_estimates_are_near_the_full_reference_tools(coded, crf):
    with Labeller() as labeller:
        truth = labeller.label(coded(0), coded(crf))
    found = scored(decoded(coded(crf))).estimates
    assert abs(found.vmaf - truth.means["vmaf"]) < 3 * found.vmaf_error < 10
    assert abs(found.psnr_db - truth.psnr_db) < 3 * found.psnr_error_db < 1.2


def test_a_wrecked_patch_is_found_in_time_and_place():
    video = VIDEO.model_copy(update={"width": 1920, "height": 1080})
    still = scene()[0]._make(np.tile(plane, (6, 6)) for plane in scene()[0])
    wrecked = still._replace(y=still.y.copy())
    wrecked.y[300:364, 1400:1464] = np.random.default_rng(0).integers(16, 236, (64, 64))
    frames = [wrecked if 40 <= number < 50 else still for number in range(60)]
    before, during = seconds(
        packed([still] * 60, video=video), packed(frames, video=video), video=video
    )
    worst = during.worst_region
    assert (before.worst_region.damage, before.damaged) == (0, False)
    assert during.damaged and during.score < 100 and worst.damage > 0.3
    assert worst.left * 1920 < 1464 and worst.right * 1920 > 1400
    assert worst.top * 1080 < 364 and worst.bottom * 1080 > 300
