"""What reports, timelines and the present say of the seconds that were sent."""

import json
import re
from datetime import UTC, datetime

import pytest

from benchmarks.traffic import (
    BUDGET_BPS,
    DELAY,
    VIDEO,
    Probe,
    fingerprint,
    output_second,
    source_second,
)
from farend_collector import Collector
from farend_collector.errors import NotFoundError
from farend_collector.reports.periods import Bound, parse_bound
from farend_shared.errors import UsageError
from farend_shared.events import EventKind
from farend_shared.protocol import State
from farend_shared.video import Transfer
from tests.collector.support import START_S, fault, play


def test_an_untouched_picture_scores_100_and_more_noise_scores_less(collector, probe):
    probe().feed(range(3), ended=True)
    for noise in (0, 3, 12):
        probe(f"noise {noise}").show(range(3), noise, ended=True)
    clean, mild, strong = (collector.report("news", f"noise {noise}") for noise in (0, 3, 12))
    assert clean.score == 100 > mild.score > strong.score
    assert (clean.state, clean.calibration.delay_frames, clean.calibration.delay_s) == (
        "locked",
        12,
        0.48,
    )
    assert BUDGET_BPS / 2 < clean.bandwidth.used_bps <= clean.bandwidth.budget_bps == BUDGET_BPS
    assert not re.search(r"\.\d{5}|\de-|-0\.0\b", json.dumps(strong.to_dict(), allow_nan=False))
    assert sum(vars(strong.causes).values()) == pytest.approx(100 - strong.score)


def test_seconds_in_which_a_file_has_no_frame_count_against_nothing(collector, probe):
    fingerprints = (fingerprint(0), fingerprint(1).model_copy(update={"index": 3}))
    probe().send(
        fingerprints=fingerprints, source_seconds=(source_second(0), source_second(3)), ended=True
    )
    probe("output").show([0, 3], ended=True)
    report = collector.report("news", "output")
    assert [entry.state for entry in report.timeline] == ["locked", "still", "still", "locked"]
    assert (report.period.measured_share, report.period.availability, report.notes) == (1, 1, [])


def test_a_report_on_files_does_not_depend_on_the_clock_or_the_database(collector):
    with Collector.temporary() as other:
        for each in (collector, other):
            Probe(each.exchange).feed(range(130), ended=True)
            far = Probe(each.exchange, "output")
            far.show(range(130), 4, faults=fault(EventKind.FREEZE, 0, 300), ended=True)
        assert collector.report("news", "output") == other.report("news", "output")


def test_every_source_second_has_an_entry_and_unmeasured_ones_have_no_score(collector, probe):
    probe().feed(range(7), ended=True)
    far = probe("output")
    far.show([1, 3])
    far.show([4], state=State.MISMATCH, layers=(), ended=True)
    report = collector.report("news", "output")
    assert [(entry.t_s, entry.state, entry.score) for entry in report.timeline] == [
        (0, "searching", None),
        (1, "locked", 100),
        (2, "silent", None),
        (3, "locked", 100),
        (4, "mismatch", None),
        (5, "no_signal", None),
        (6, "no_signal", None),
    ]
    states = {"searching": 1, "locked": 2, "mismatch": 1, "no_signal": 2, "silent": 1}
    assert (report.period.states, report.period.availability) == (states, 2 / 5)
    assert "covers 2 of 7 seconds" in report.notes[0]


def test_other_content_gets_no_score_even_if_it_brings_features(collector, probe):
    probe().feed(range(2), ended=True)
    probe("output").show(range(2), state=State.MISMATCH, ended=True)
    for answer in (collector.report("news", "output"), collector.point("news", "output")):
        assert (answer.state, answer.score, answer.calibration.delay_frames) == (
            "mismatch",
            None,
            None,
        )


def test_neighbouring_faults_are_one_event_and_a_freeze_scores_low(collector, probe):
    probe().feed(range(9))
    far = probe("output")
    far.show([0, 4, 5, 8])
    far.show([3], faults=fault(EventKind.FREEZE, 0, 240))
    far.show([1], faults=fault(EventKind.FREEZE, 600, 1000))
    far.show([2], faults=fault(EventKind.FREEZE), layers=())
    far.show([6], faults=fault(EventKind.FRAMES_DROPPED, 920, 1000, frames=2))
    far.show([7], faults=fault(EventKind.FRAMES_DROPPED, 0, 120, frames=3))
    report = collector.report("news", "output")
    assert [(event.kind, event.start_s, event.end_s, event.frames) for event in report.events] == [
        ("freeze", 1.6, 3.24, 0),
        ("frames_dropped", 6.92, 7.12, 5),
    ]
    worst = report.period.worst_moments[0]
    assert (worst.t_s, worst.cause, report.period.errored_seconds) == (2, "freezing", 5)
    assert worst.score == report.period.min_score < 20
    assert collector.report("news", "output", 4, 6).events == []


def test_the_delay_of_still_seconds_counts_only_when_there_is_no_other(collector, probe):
    probe().feed(range(5))
    far = probe("output")
    far.show(range(4), state=State.STILL, calibration=DELAY.model_copy(update={"delay_frames": 0}))
    far.show([4])
    assert collector.report("news", "output").calibration.delay_frames == 12
    still = collector.report("news", "output", end=4)
    assert (still.state, still.calibration.delay_frames) == ("still", 0)


@pytest.mark.parametrize(
    ("source", "output", "words"),
    [
        ({"transfer": Transfer.PQ}, {"transfer": Transfer.PQ}, "fitted on SDR"),
        ({"transfer": Transfer.HLG}, {}, "HDR (HLG) against SDR"),
        ({}, {"frames_per_1000_s": 12_500}, "from 25 fps to 12.5 fps"),
    ],
)
def test_notes_name_what_bears_on_the_score(source, output, words):
    with Collector.temporary() as collector:
        Probe(collector.exchange, video=VIDEO.model_copy(update=source)).feed([0])
        far = Probe(collector.exchange, "output", video=VIDEO.model_copy(update=output))
        far.notes = ("The file is cut short.",)
        far.show([0])
        own, found = collector.report("news", "output").notes
    assert own == "Output: The file is cut short."
    assert words in found


def test_a_period_scored_by_two_models_says_so(collector, database_url, probe):
    probe().feed(range(2))
    probe("output").show([0], 3)
    with Collector(database_url, "wolf-pinson") as other:
        Probe(other.exchange, "output").show([1], 3)
        assert other.report("news", "output", end=1).model == "farend"
        assert "farend, wolf-pinson" in other.report("news", "output").notes[0]


def test_a_period_without_seconds_claims_no_lock(collector, probe):
    probe().feed([0])
    probe("output").show([0])
    report = collector.report("news", "output", start=50)
    assert (report.state, report.score, report.timeline) == ("searching", None, [])


def test_live_latency_comes_from_the_two_clocks(collector, clock, live):
    live().feed([10])
    clock.now_s += 7
    live("output").show([10], clock_ms=5_250)
    calibration = collector.point("news", "output").calibration
    assert (calibration.delay_s, calibration.delay_uncertainty_s) == (2.25, 0.04)


def test_a_point_keeps_no_stale_score(collector, clock, live):
    near, far = live(), live("output")
    near.feed(range(3))
    far.show([0, 2], faults=fault(EventKind.BLACK, 500))
    now = collector.point("news", "output", recent_s=4)
    assert (now.state, now.t_s, now.recent) == ("locked", 2, [None, now.recent[1], None, now.score])
    assert [event.start_s for event in now.events] == [2.5]
    clock.now_s += 20
    near.feed(range(3, 20))
    now = collector.point("news", "output")
    assert (now.state, now.score) == ("silent", None)
    assert collector.report("news", "output").period.states == {"locked": 2, "silent": 18}
    far.send()
    now = collector.point("news", "output")
    assert (now.state, now.score) == ("searching", None)


def test_a_finished_file_keeps_its_last_score(collector, clock, probe):
    probe().feed(range(3), ended=True)
    probe("output").show(range(2), ended=True)
    clock.now_s += 3600
    now = collector.point("news", "output")
    assert (now.state, now.score, now.probe.ended) == ("locked", 100, True)


def test_time_without_an_input_probe_counts_as_unmeasured(collector, clock, live):
    far = live("output")
    play(clock, live(), far, 0, 10)
    clock.now_s += 30
    live(run_id=2).feed(range(10))
    far.show(range(10), input_run=2)
    report = collector.report("news", "output")
    assert [entry.t_s for entry in report.timeline] == [*range(10), *range(10)]
    assert (report.period.seconds, report.period.measured_share) == (50, 0.4)


@pytest.mark.parametrize("down", ["source", "stopped output", "dead output", "spooling input"])
def test_all_downtime_counts_as_unmeasured(collector, clock, live, down):
    near, far = live(), live("output")
    play(clock, near, far, 0, 20)
    restarted = live(run_id=2)
    clock.now_s += 80
    if down == "source":
        for probe in near, far:
            probe.send(state=State.NO_SIGNAL)
    elif down == "stopped output":
        far.send(ended=True)
        near.feed(range(20, 100))
    elif down == "dead output":
        restarted.feed(range(80))
    else:
        live(run_id=2).send()
        near.send(ended=True)
    period = collector.report("news", "output").period
    assert (period.seconds, period.measured_share) == (100, 0.2)


@pytest.mark.parametrize("point", [None, "output"])
def test_a_probe_that_outlives_a_brief_rival_is_shown_again(collector, clock, live, point):
    near, far = live(), live("output")
    play(clock, near, far, 0, 5)
    rival = live(point, run_id=2)
    if point:
        near.feed([5])
        rival.show([5])
    else:
        rival.feed([0])
        far.show([0], input_run=2)
    rival.send(ended=True)
    play(clock, near, far, 6, 8)
    play(clock, near, far, 8, 10)
    now = collector.point("news", "output")
    assert (now.t_s, now.score is None) == (9, False)


def test_a_utc_period_follows_a_source_clock_that_drifts(collector, clock, live):
    live().send(source_seconds=tuple(source_second(i, clock_ms=1050 * i) for i in range(200)))
    live("output").send(output_seconds=tuple(map(output_second, range(200))))
    whole = collector.timeline("news", "output").timeline
    for first, last in ((0, 1), (59, 61), (100, 185), (190, 199)):
        part = collector.timeline("news", "output", whole[first].utc, whole[last].utc)
        assert part.timeline == whole[first:last]


@pytest.mark.parametrize("most", [1, 3, 45])
def test_thinning_keeps_the_minima_and_accounts_for_every_second(collector, clock, live, most):
    play(clock, live(), live("output"), 0, 250, lambda index: {77: 20, 201: 9}.get(index, 1))
    whole = collector.timeline("news", "output", start=13).timeline
    thin = collector.timeline("news", "output", start=13, max_entries=most, detail=True).timeline
    assert len(thin) <= most
    assert sum(entry.duration_s for entry in thin) == len(whole) == 237
    for entry in thin:
        scores = [s.score for s in whole if 0 <= s.t_s - entry.t_s < entry.duration_s]
        assert (entry.score, entry.measured_s) == (min(scores), len(scores))
        assert entry.mean_score == pytest.approx(sum(scores) / len(scores), abs=0.01)
        assert entry.measurement.parameters


def test_a_far_off_second_cannot_make_a_timeline_huge(collector, probe):
    probe().feed([0, 2**30 - 1], ended=True)
    probe("output").show([0, 2**30 - 1], ended=True)
    report = collector.report("news", "output", max_entries=100)
    assert (len(report.timeline), report.period.seconds, report.score) == (100, 2**30, 100)


def test_unknown_names_and_backward_periods_are_refused(collector, probe):
    probe("output").send(state=State.SEARCHING)
    assert collector.report("news", "output").state == "searching"
    with pytest.raises(NotFoundError):
        collector.report("news", "elsewhere")
    with pytest.raises(UsageError, match="ends before it starts"):
        collector.report("news", "output", 9, 3)


@pytest.mark.parametrize(
    "spelling",
    [
        "2027-01-15T08:00:00Z",
        "2027-01-15 08:00",
        "2027-01-15T09:00:00+01:00",
        "2027-01-15T09:00:00 01:00",
        "1800000000.0",
        "-15min",
        "now-900s",
        datetime(2027, 1, 15, 8, tzinfo=UTC),
    ],
)
def test_times_are_read_as_people_write_them(spelling):
    assert parse_bound(spelling, 1000 * (START_S + 900)) == Bound(1000 * START_S, is_utc=True)


@pytest.mark.parametrize(
    "spelling", ["yesterday", "nan", "1800000000000", "-5 weeks", "2027-13-01"]
)
def test_other_times_are_refused(spelling):
    with pytest.raises(UsageError):
        parse_bound(spelling, 0)


def test_a_past_period_has_the_output_format_that_it_had_then(collector, clock, live):
    near, far = live(), live("output")
    play(clock, near, far, 0, 130)
    far.video = VIDEO.model_copy(update={"width": 96, "height": 64})
    play(clock, near, far, 130, 150)
    periods = (0, 10), (0, 130), (135, 145), (None, None)
    widths = [collector.report("news", "output", *one).output_format.width for one in periods]
    assert widths == [VIDEO.width, VIDEO.width, 96, 96]


@pytest.mark.parametrize(("late_ms", "lost"), [(0, 0), (6000, 3)], ids=["in time", "after a stall"])
def test_seconds_without_signal_stay_lost_if_they_only_come_after_a_stall(collector, late_ms, lost):
    live = {"live": True, "epoch_ms": collector.now_ms()}
    near, far = Probe(collector.exchange, **live), Probe(collector.exchange, "output", **live)
    near.feed(range(8))
    far.show([0, 1])
    far.show(range(2, 7), state=State.NO_SIGNAL, layers=())
    assert [(e.kind, e.start_s, e.end_s) for e in collector.report("news", "output").events] == [
        ("no_signal", 2, 7)
    ]

    for index in (3, 4, 5):
        far.show([index], clock_ms=1000 * index + 480 + late_ms)

    report = collector.report("news", "output", end=7)
    assert [(e.start_s, e.end_s) for e in report.events] == ([(2, 7)] if lost else [(2, 3), (6, 7)])
    assert report.period.availability == pytest.approx((5 - lost) / 7)
    assert report.period.mean_score == pytest.approx(100 - 90 * (2 + lost) / 7, abs=0.01)
    assert report.score == pytest.approx(100 - 90 * ((2 + lost) / 7) ** (1 / 3), abs=0.01)
    assert report.cause == "no_signal"
