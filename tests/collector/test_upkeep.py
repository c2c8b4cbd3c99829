"""Roll-ups stand for their seconds, and retention keeps the database bounded."""

import pytest

from benchmarks.traffic import Probe, source_second
from farend_collector.history.retention import Retention, apply_retention
from farend_collector.store import schema
from farend_shared.events import EventKind
from tests.collector.support import count, fault, play

HOUR_S = 3600


def tidy_up(collector, **retention):
    list(apply_retention(collector.store, Retention(**retention), collector.now_ms()))


def assert_same_summary(one, other):
    assert one.score == pytest.approx(other.score, abs=0.011)
    assert one.period.mean_score == pytest.approx(other.period.mean_score, abs=0.011)
    assert one.estimates.psnr_db == pytest.approx(other.estimates.psnr_db, abs=0.011)
    for name in ("seconds", "states", "errored_seconds", "min_score", "percentile_5"):
        assert getattr(one.period, name) == getattr(other.period, name)
    assert [m.t_s for m in one.period.worst_moments] == [m.t_s for m in other.period.worst_moments]


def test_roll_ups_agree_with_their_seconds_even_after_late_data(collector, clock, live):
    indexes = [*range(100), *range(3550, 3700)]
    late = indexes[40:70]
    ends = [(live(), live("output"))]
    ends += [
        (Probe(collector.exchange, channel="file"), Probe(collector.exchange, "output", "file"))
    ]
    for near, far in ends:
        near.feed(indexes)
        far.show([index for index in indexes if index not in late], 2)
        tidy_up(collector)
        far.show(late, 12)
    seconds = collector.report("file", "output")
    assert_same_summary(collector.report("news", "output"), seconds)
    tidy_up(collector)
    with collector.store.writing() as connection:
        connection.execute(schema.minutes.delete().where(schema.minutes.c.t_s < HOUR_S))
    assert_same_summary(collector.report("news", "output"), seconds)


def test_expired_seconds_live_on_as_minutes(collector, clock, live):
    play(clock, live(), live("output"), 0, 200, lambda index: 15 if index == 70 else 2)
    before = collector.report("news", "output")
    for age_s, kept, durations in ((0, 80, [60, 60] + [1] * 80), (HOUR_S, 0, [60, 60, 60, 20])):
        clock.now_s += age_s
        tidy_up(collector, seconds_s=75)
        after = collector.report("news", "output", end=200)
        assert count(collector, schema.seconds) == kept
        assert [entry.duration_s for entry in after.timeline] == durations
        assert after.timeline[1].score == before.period.min_score
        assert_same_summary(after, before)
    assert collector.report("news", "output", 65, 75).period.measured_seconds == 60


def test_features_go_once_scored_but_wait_for_a_point_that_is_behind(collector, clock, live):
    near, prompt, behind = live(), live("prompt"), live("behind")
    play(clock, near, prompt, 0, 60)
    behind.show([*range(10), *range(30, 60)])
    tidy_up(collector)
    assert count(collector, schema.source_seconds) == 60
    clock.now_s += HOUR_S
    tidy_up(collector)
    assert (count(collector, schema.source_seconds), count(collector, schema.fingerprints)) == (
        20,
        20,
    )
    behind.show(range(10, 20))
    assert collector.report("news", "behind").period.measured_seconds == 50
    clock.now_s += 24 * HOUR_S
    tidy_up(collector)
    assert count(collector, schema.source_seconds) == count(collector, schema.fingerprints) == 0


def test_a_files_features_wait_a_day_for_new_points(collector, clock, probe):
    probe().feed(range(5), ended=True)
    probe("first").show(range(6), ended=True)
    tables = (schema.source_seconds, schema.fingerprints, schema.waiting_seconds)
    for hours, rows in ((23, [5, 5, 1]), (2, [0, 0, 0])):
        clock.now_s += hours * HOUR_S
        tidy_up(collector)
        assert [count(collector, table) for table in tables] == rows
    assert collector.report("news", "first").score == 100


def test_the_database_stops_growing_while_probes_keep_restarting(collector, clock, live):
    sizes = []
    for run in range(1, 9):
        near, far = live(run_id=run), live("output", run_id=run)
        near.send(source_seconds=tuple(map(source_second, range(55, 65))))
        far.show(range(55, 65), input_run=run, faults=fault(EventKind.BLACK, 0, 100))
        clock.now_s += HOUR_S
        tidy_up(collector, features_s=HOUR_S, seconds_s=HOUR_S, minutes_s=2.5 * HOUR_S)
        sizes.append({name: count(collector, t) for name, t in schema.metadata.tables.items()})
    assert sizes[-1] == sizes[-3]
    assert sizes[-1]["pairings"] == 2
