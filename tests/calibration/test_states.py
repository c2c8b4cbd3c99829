import json

import numpy as np
import pytest

import farend
from farend.lab.impairments import blacked, shifted
from farend.lab.scene import Planes
from tests.calibration.conftest import events, generated, near


@pytest.mark.generated
def test_a_clip_against_itself_is_perfect(bench):
    report = farend.compare(bench.source, bench.source)
    assert (report.state, report.score, report.events) == ("locked", 100, [])


@pytest.mark.parametrize("black", [False, True], ids=["a still", "black"])
@pytest.mark.generated
def test_a_motionless_clip_against_itself_is_still_and_perfect(bench, black):
    clip = bench.write([blacked(bench.frames[0]) if black else bench.frames[0]] * 90, crf=0)
    report = farend.compare(clip, clip)
    assert (report.state, report.score, report.events) == ("still", 100, [])
    assert report.period.measured_seconds == 3
    json.dumps(report.to_dict(), allow_nan=False)


def test_a_still_is_scored_and_its_shift_found(bench):
    source = bench.write([bench.frames[0]] * 150, crf=0)
    report = bench.compare([shifted(bench.frames[0], 12, -6)] * 150, source=source, crf=30)
    assert (report.state, report.calibration.shift_x, report.calibration.shift_y) == (
        "still",
        12,
        -6,
    )
    assert 40 < report.score < 100


def test_a_long_still_opening_is_no_freeze_and_the_delay_follows(bench):
    programme = [bench.frames[0]] * 360 + bench.frames[:120]
    report = bench.compare(programme[:75] + programme, source=bench.write(programme, crf=0), crf=0)
    assert events(report) == []
    assert (report.timeline[-1].state, report.calibration.delay_frames) == ("locked", 75)
    assert report.period.min_score == 100


def test_black_is_a_fault_even_where_the_source_is_still(bench):
    still = [bench.frames[0]] * 420
    output = still[:300] + [blacked(still[0])] * 60 + still[:60]
    report = bench.compare(output, source=bench.write(still, crf=0))
    assert events(report) == [near("black", 10, 12)]


@pytest.mark.parametrize("bandwidth", ["2.4k", "10k", "64k"])
@pytest.mark.generated
def test_other_content_is_a_mismatch_without_a_score(bench, bandwidth):
    report = bench.compare(generated(seed=2), bandwidth=bandwidth)
    assert (report.state, report.score) == ("mismatch", None)
    assert {entry.score for entry in report.timeline} == {None}


def test_a_mirrored_picture_is_not_scored(bench):
    report = bench.compare([Planes(*map(np.fliplr, one)) for one in bench.frames])
    assert report.score is None


def test_a_wrecked_passage_stays_locked_and_scores_low(bench):
    random = np.random.default_rng(0)

    def wrecked(picture):
        y = picture.y.copy()
        for top in random.integers(0, len(y) - 32, 3):
            y[top : top + 32] = np.roll(y[top - 32 : top if top > 31 else None][:1], 50)
        return picture._replace(y=y)

    report = bench.compare(
        [*bench.frames[:60], *map(wrecked, bench.frames[60:180]), *bench.frames[180:]]
    )
    assert {(entry.state, entry.delay_frames) for entry in report.timeline} == {("locked", 0)}
    assert events(report) == []
    assert report.timeline[3].score < bench.baseline.timeline[3].score - 20


@pytest.mark.parametrize("frames", [2, 5, 20])
@pytest.mark.generated
def test_a_clip_too_short_to_calibrate_is_compared_and_says_so(bench, frames):
    source = bench.write(bench.frames[:frames], crf=0)
    report = bench.compare(bench.frames[:frames], source=source, crf=30)
    assert 30 < report.score < 100
    assert report.calibration.delay_frames == 0
    if frames < 10:
        assert any("too short" in note for note in report.notes)


def test_without_calibration_frames_are_paired_in_order(bench):
    late = bench.write(bench.frames[6:], crf=0)
    report = farend.compare(bench.source, late, calibrate=False)
    assert report.calibration.assumed
    assert report.calibration.delay_frames == 0
    assert report.score < 95 < farend.compare(bench.source, late).score
