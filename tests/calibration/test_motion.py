"""Each fault of motion is seen and named, whether its frames were repeated or never came."""

import numpy as np
import pytest

import farend
from benchmarks import motion
from farend.lab.impairments import blacked
from farend.lab.scene import Planes
from farend_collector.scoring.viewing import rate_factor
from farend_probe.alignment import states
from tests.calibration.conftest import events, generated, near, scores

pytestmark = pytest.mark.generated
ways = pytest.mark.parametrize("repeated", [False, True], ids=["missing", "repeated"])


def keeping(bench, keep, repeated, **options):
    """The report on an output that shows only these frames, each until the next."""
    kept = [n for n in range(len(bench.frames)) if keep(n)]
    if not repeated:
        times_s = [n / 30 for n in kept]
        return bench.compare([bench.frames[n] for n in kept], times_s=times_s, **options)
    shown = [max(k for k in kept if k <= n) for n in range(len(bench.frames))]
    return bench.compare([bench.frames[n] for n in shown], **options)


def kinds(report):
    return {event.kind for event in report.events}


def flat(like, y, cb, cr):
    return Planes(*(np.full_like(*pair) for pair in zip(like, (y, cb, cr), strict=True)))


@ways
@pytest.mark.parametrize("frames", [20, 90])
def test_a_hole_is_a_freeze_that_costs_score_and_availability(bench, frames, repeated):
    report = keeping(bench, lambda n: not 60 <= n < 60 + frames, repeated, bandwidth="10k")
    assert events(report) == [near("freeze", 2, 2 + frames / 30)]
    assert scores(report)[2] < 35
    assert report.period.availability == pytest.approx(1 - -(-frames // 30) / 7)


def test_a_stall_without_frames_is_a_freeze_though_no_picture_is_lost(bench):
    times_s = [n / 30 + (n >= 60) for n in range(len(bench.frames))]
    report = bench.compare(bench.frames, times_s=times_s)
    assert events(report, "freeze", "frames_dropped") == [near("freeze", 2, 3)]


@ways
@pytest.mark.parametrize("every", [2, 6])
def test_a_low_rate_costs_what_viewers_say_and_only_half_is_no_fault(bench, every, repeated):
    report = keeping(bench, lambda n: n % every == 0, repeated, bandwidth="10k")
    assert kinds(report) == ({"frame_rate_loss"} if every > 2 else set())
    assert report.frame_rate.source_fps == 30
    assert report.frame_rate.shown_fps == pytest.approx(30 / every, rel=0.12)
    assert 1 - report.causes.motion / 100 == pytest.approx(rate_factor(30 / every, 30), abs=0.04)
    assert report.period.measured_share == 1


@pytest.mark.parametrize("rate", [20, 25])
def test_the_small_steps_between_a_conversion_s_drops_are_not_repeats(bench, rate):
    kept = [bench.frames[round(n * 30 / rate)] for n in range(7 * rate - 1)]
    report = bench.compare(kept, rate=rate, bandwidth="10k")
    assert report.events == []
    assert report.frame_rate.shown_fps == pytest.approx(rate, abs=0.5)


@ways
def test_a_fall_to_half_the_rate_is_a_loss(bench, repeated):
    report = keeping(bench, lambda n: n < 90 or n % 2 == 0, repeated)
    assert events(report) == [near("frame_rate_loss", 3, 7)]


@ways
def test_stutter_is_dropped_frames(bench, repeated):
    report = keeping(bench, lambda n: n % 10 != 9 or n < 15, repeated)
    assert kinds(report) == {"frames_dropped"}
    assert 15 <= sum(event.frames for event in report.events) <= 20
    assert report.score < bench.baseline.score - 3


@pytest.mark.parametrize("bandwidth", ["2.4k", "64k"])
def test_animation_on_twos_is_no_loss_and_keeps_its_delay(bench, bandwidth):
    twos = [bench.frames[n // 2 * 2] for n in range(len(bench.frames))]
    report = bench.compare(twos[8:], source=bench.write(twos, crf=0), bandwidth=bandwidth)
    assert (report.state, report.calibration.delay_frames, report.events) == ("locked", -8, [])
    assert report.causes.motion == 0


@pytest.mark.parametrize("order", [(0, 2, 1, 3), (1, 0), (0, 3, 1, 2, 4, 5)])
def test_pictures_out_of_order_are_that_and_not_damage(bench, order):
    size = len(order)
    whole = len(bench.frames) // size * size
    report = bench.compare([bench.frames[n - n % size + order[n % size]] for n in range(whole)])
    assert kinds(report) == {"frame_order"}
    assert report.cause == "motion"


def test_a_stretch_played_again_is_out_of_order(bench):
    report = bench.compare(bench.frames[:120] + bench.frames[75:120] + bench.frames[165:])
    assert events(report, "frame_order", "frames_dropped") == [near("frame_order", 4, 5.5)]


def test_a_screen_of_one_colour_is_blank_even_where_its_luma_is_black(bench):
    green, blue = (flat(bench.frames[0], *colour) for colour in ((0, 0, 0), (41, 240, 110)))
    report = bench.compare(bench.frames[:90] + [green] * 30 + [blue] * 30 + bench.frames[150:])
    assert events(report) == [near("blank", 3, 5)]
    assert scores(report)[3] == scores(report)[4] == 0


def test_a_flat_slate_in_the_programme_is_no_fault(bench):
    programme = bench.frames[:90] + [flat(bench.frames[0], 41, 240, 110)] * 60 + bench.frames[150:]
    assert bench.compare(programme, source=bench.write(programme, crf=0)).events == []


@pytest.mark.parametrize("kind", ["black", "blank", "freeze"])
def test_a_fault_from_the_first_frame_needs_no_lock_and_ends_with_the_clip(bench, kind):
    first = bench.frames[0]
    picture = {"black": blacked(first), "blank": flat(first, 120, 90, 60), "freeze": first}[kind]
    source = bench.write(bench.frames[:195], crf=0)
    report = bench.compare([picture] * 195, source=source, bandwidth="2.4k")
    assert [(one.kind, one.start_s, one.end_s) for one in report.events] == [(kind, 0, 6.5)]
    assert report.period.availability == 0
    assert report.score <= 10


@pytest.mark.slow
def test_black_before_a_late_programme_is_withdrawn_once_that_turns_up(bench):
    report = bench.compare([blacked(bench.frames[0])] * 300 + bench.frames)
    assert report.events == []
    bench.assert_baseline(report, range(7))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda plane: np.rot90(plane, -1), "90° clockwise."),
        (np.fliplr, "mirrored left"),
        (lambda plane: np.fliplr(np.rot90(plane, -1)), "90° clockwise and mirrored"),
    ],
    ids=["turned", "mirrored", "both"],
)
def test_the_right_programme_the_wrong_way_up_is_said_to_be_that(bench, change, words):
    report = bench.compare(
        [Planes(*map(np.ascontiguousarray, map(change, one))) for one in bench.frames]
    )
    assert (report.score, kinds(report)) == (None, {"orientation_fault"})
    assert any(words in note for note in report.notes)


@pytest.mark.parametrize(("rate", "fault"), [(15, True), (45, True), (31.25, False)])
def test_the_right_programme_at_another_speed_is_said_to_be_that(bench, rate, fault):
    times_s = np.arange(len(bench.frames)) / rate
    report = bench.compare(bench.frames, times_s=times_s, suffix=".mp4")
    assert kinds(report) == ({"speed_fault"} if fault else set())
    assert any(f"at {rate / 30:.3g} times the source's speed" in note for note in report.notes)


@pytest.mark.slow
def test_a_slide_show_scores_alike_with_and_without_its_repeats(bench):
    slides = [generated(1, seed=seed)[0] for seed in range(5)]
    sparse = bench.write(slides, crf=0, times_s=[0, 2.5, 5, 7.5, 10], suffix=".mp4")
    itself = farend.compare(sparse, sparse)
    repeated = bench.compare([one for one in slides for _ in range(75)], source=sparse, crf=0)
    assert (itself.score, itself.events) == (repeated.score, repeated.events) == (100, [])


@pytest.mark.slow
@pytest.mark.parametrize(("clip", "crf"), [("akiyo_cif", 43), ("mother_daughter_cif", 44)])
def test_a_starved_encode_of_slow_pictures_has_no_fault_of_motion(corpus, clip, crf, tmp_path):
    outcome = motion.run(corpus / f"footage/{clip}.mp4", "plain", crf, 10_000, tmp_path)
    assert outcome.state.name == "LOCKED"
    assert outcome.events() == []


@pytest.mark.slow
def test_one_picture_that_fits_a_later_frame_by_chance_is_not_out_of_order(corpus, tmp_path):
    outcome = motion.run(corpus / "footage/bikes_272p25.mp4", "50 to 25", 33, 2_400, tmp_path)
    assert outcome.state.name == "LOCKED"
    assert outcome.events() == []


@pytest.mark.parametrize(
    ("source", "output", "repeats"),
    [([0, 1, 2, 3, 4], [0, 1, 1.3, 3, 4], [2]), ([0, 0, 1, 0, 0], [0, 0, 0.3, 0, 0], [])],
    ids=["blurred repeat", "smoothed flicker"],
)
def test_a_frame_behind_is_a_repeat_only_if_the_next_makes_up_for_it(source, output, repeats):
    shown, expected = (np.outer(one, np.ones(10, np.float32)) for one in (output, source))
    found = states._blurred_repeats(shown, expected, np.arange(5), coding_error=0.05)
    assert np.flatnonzero(found).tolist() == repeats
