from fractions import Fraction

import numpy as np
import pytest

import farend
from farend.lab.impairments import blacked
from farend_collector.scoring.viewing import rate_factor
from tests.calibration.conftest import events, generated, near, scores


def delays(report):
    return [entry.delay_frames for entry in report.timeline]


@pytest.mark.generated
def test_a_plain_encode_is_locked_with_nothing_to_correct(bench):
    found = bench.baseline.calibration
    assert bench.baseline.state == "locked"
    assert (found.delay_frames, found.shift_x, found.shift_y) == (0, 0, 0)
    assert (found.gain, found.offset) == (1, 0)
    assert events(bench.baseline) == []


@pytest.mark.parametrize(("missing", "bandwidth"), [(1, "2.4k"), (7, "10k"), (100, "64k")])
@pytest.mark.generated
def test_an_output_without_its_first_frames_has_that_delay(bench, missing, bandwidth):
    report = bench.compare(bench.frames[missing:], bandwidth=bandwidth)
    assert report.calibration.delay_frames == -missing
    assert events(report) == []
    bench.assert_baseline(report, within=3 if bandwidth != "2.4k" else 8)


def test_a_late_output_is_found_behind_other_content(bench):
    leader = generated(45, seed=9, size=bench.frames[0].y.shape[::-1])
    report = bench.compare(leader + [blacked(leader[0])] * 20 + bench.frames)
    assert set(delays(report)) == {65}
    assert events(report) == []
    bench.assert_baseline(report, range(7))


@pytest.mark.parametrize("gap", [False, True], ids=["timestamps close up", "timestamps skip"])
@pytest.mark.generated
def test_vanished_frames_are_placed_in_time(bench, gap):
    kept = [n for n in range(len(bench.frames)) if not 100 <= n < 105]
    times_s = [n / 30 for n in kept] if gap else None
    report = bench.compare([bench.frames[n] for n in kept], times_s=times_s)
    assert events(report, "frames_dropped", "freeze") == [
        near("frames_dropped", 100 / 30, 105 / 30)
    ]
    assert delays(report)[:3] + delays(report)[4:] == [0] * 3 + [-5] * 3
    bench.assert_baseline(report, [0, 1, 2, 4, 5, 6])


@pytest.mark.parametrize("resumes", [150, 60], ids=["frames are lost", "it rebuffers"])
@pytest.mark.generated
def test_a_held_frame_is_a_freeze_with_a_low_score(bench, resumes):
    report = bench.compare(bench.frames[:60] + [bench.frames[59]] * 90 + bench.frames[resumes:])
    assert events(report, "freeze", "frames_dropped") == [near("freeze", 2, 5)]
    assert len(events(report, "delay_change")) == (resumes == 60)
    assert {entry.state for entry in report.timeline} == {"locked"}
    assert max(scores(report)[second] for second in (2, 3, 4)) < 30
    assert delays(report)[5:] == [150 - resumes] * 2
    bench.assert_baseline(report, [0, 1, 5, 6])


def test_a_freeze_that_lasts_to_the_end_is_still_a_freeze(bench):
    report = bench.compare(bench.frames[:45] + [bench.frames[44]] * 165)
    assert events(report) == [near("freeze", 1.5, 7)]


@pytest.mark.generated
def test_black_in_a_lit_programme_is_a_fault(bench):
    report = bench.compare(bench.frames[:90] + [blacked(bench.frames[0])] * 45 + bench.frames[135:])
    assert events(report) == [near("black", 3, 4.5)]
    assert scores(report)[3] < 20


def test_black_and_stillness_in_the_source_are_no_faults(bench):
    frames = bench.frames
    programme = frames[:60] + [frames[60]] * 150 + [blacked(frames[0])] * 45 + frames[60:120]
    report = bench.compare(programme[5:], source=bench.write(programme, crf=0))
    assert events(report) == []
    assert {(entry.state, entry.delay_frames) for entry in report.timeline} == {("locked", -5)}
    assert report.period.min_score > bench.baseline.period.min_score - 10


def test_a_jump_of_several_seconds_is_followed(bench):
    report = bench.compare(bench.frames[:60] + bench.frames[135:])
    assert events(report, "frames_dropped") == [near("frames_dropped", 2, 4.5)]
    assert (delays(report)[0], delays(report)[-1]) == (0, -75)
    bench.assert_baseline(report, [0, 1, 5, 6])


@pytest.mark.parametrize("length", [60, 240])
def test_an_inserted_advert_costs_nothing_and_changes_the_delay(bench, length):
    advert = generated(length, seed=9, size=bench.frames[0].y.shape[::-1])
    report = bench.compare(bench.frames[:105] + advert + bench.frames[105:])
    assert [kind for kind, *_ in events(report)] == ["delay_change"]
    assert (delays(report)[0], delays(report)[-1]) == (0, length)
    bench.assert_baseline(report, [0, 1, 2, 4, 5, 6])


@pytest.mark.generated
def test_an_advert_in_place_of_the_programme_is_a_mismatch_without_a_score(bench):
    advert = generated(60, seed=9, size=bench.frames[0].y.shape[::-1])
    report = bench.compare(bench.frames[:90] + advert + bench.frames[150:])
    assert [(entry.state, entry.score) for entry in report.timeline[3:5]] == [
        ("mismatch", None)
    ] * 2
    assert events(report) == []
    bench.assert_baseline(report, [0, 1, 2, 5, 6])


@pytest.mark.parametrize(("rate", "first"), [(50, 0), (50, 1), (60, 1)])
def test_half_the_frame_rate_locks_and_costs_only_what_viewers_say(bench, rate, first):
    source = bench.write(bench.frames, crf=0, rate=rate)
    whole = bench.compare(bench.frames, source=source, rate=rate // 2 * 2, crf=8)
    report = bench.compare(bench.frames[first::2], source=source, rate=rate // 2, crf=8)
    assert report.state == "locked"
    assert events(report) == []
    assert any("rate" in note for note in report.notes)
    assert report.estimates.psnr_db > whole.estimates.psnr_db - 2
    assert report.score == pytest.approx(whole.score * rate_factor(rate / 2, rate), abs=4)
    assert report.frame_rate.shown_fps == pytest.approx(rate / 2, abs=0.5)


@pytest.mark.parametrize(("source_rate", "rate"), [(24, 30), (30, 25), (Fraction(30000, 1001), 30)])
def test_rate_conversion_is_not_taken_for_drops_or_freezes(bench, source_rate, rate):
    source = bench.write(bench.frames, crf=0, rate=source_rate)
    step = source_rate / rate
    shown = [bench.frames[int(n * step + 0.5)] for n in range(int((len(bench.frames) - 1) / step))]
    report = bench.compare(shown, source=source, rate=rate, crf=0)
    assert report.state == "locked"
    assert events(report) == []
    assert report.period.min_score > 98


def test_the_same_pictures_at_uneven_times_lose_nothing(bench):
    times_s = np.cumsum(np.random.default_rng(0).uniform(0.03, 0.05, len(bench.frames)))
    uneven = bench.write(bench.frames, crf=0, times_s=times_s)
    for report in farend.compare(bench.source, uneven), farend.compare(uneven, bench.source):
        assert events(report) == []
        assert set(delays(report)) == {0}
        assert report.period.min_score > 98


@pytest.mark.parametrize("idle_from", [0, 60])
def test_a_source_s_long_frames_are_no_freezes_at_a_constant_rate(bench, idle_from):
    frames = bench.frames[:120]
    lengths = [20 if idle_from <= n < idle_from + 12 else 1 for n in range(len(frames))]
    times_s = np.cumsum([0, *lengths]) / 30
    source = bench.write(frames, crf=0, times_s=times_s, suffix=".mp4")
    repeated = [one for one, length in zip(frames, lengths, strict=True) for _ in range(length)]
    report = bench.compare(repeated, source=source, crf=0)
    assert events(report) == []
    assert report.period.min_score > 98
    assert report.period.measured_share > 0.9


@pytest.mark.generated
def test_periodic_motion_is_scored_but_its_delay_is_not_claimed(bench):
    looped = (bench.frames[:25] + bench.frames[25:0:-1]) * 5
    report = bench.compare(looped[57:], source=bench.write(looped, crf=0), crf=0)
    assert report.state == "still"
    assert report.score == 100
    assert any("more than one delay" in note for note in report.notes)


def test_a_delay_beyond_the_search_gets_no_score_until_the_search_is_widened(bench):
    frames = generated(25 * 10, rate=10, size=(96, 64))
    source, output = bench.write(frames, crf=0, rate=10), bench.write(frames[200:], rate=10)
    assert farend.compare(source, output, max_delay="5s").score is None
    assert farend.compare(source, output).calibration.delay_frames == -200
