"""What raises and clears each alarm, and what must not."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from farend_collector import Collector
from farend_collector.alarms.monitor import Monitor
from farend_collector.alarms.settings import AlarmSettings
from farend_shared.protocol import State
from tests.collector.support import Clock
from tests.control_room.chains import FROZEN, GOOD, POOR, Chain, Room, frozen, second

BLACK = second(0, cause="black", faults=[("black", 0, 1000)])


@pytest.mark.parametrize(
    ("bad", "kind", "raise_s", "clear_s"),
    [
        (FROZEN, "freeze", 2, 10),
        (BLACK, "black", 2, 10),
        (POOR, "low_quality", 5, 5),
        (second(gain=1.164, offset=-18.6), "level", 10, 10),
        (second(delay_s=75), "latency", 10, 10),
    ],
    ids=["freeze", "black", "low_quality", "level", "latency"],
)
def test_a_fault_in_the_picture_raises_one_alarm_on_time(collector, bad, kind, raise_s, clear_s):
    room = Room(collector)
    room.play([GOOD] * 3 + [bad] * 12 + [GOOD] * 12)
    assert room.story == [(3 + raise_s, "raised", kind), (15 + clear_s, "cleared", kind)]
    (alarm,) = room.alarms()
    assert alarm.started_at.timestamp() * 1000 == room.chain.begun_ms + 3000


@pytest.mark.parametrize(
    ("status", "kind", "point", "raise_s"),
    [
        ({"state": State.NO_SIGNAL}, "no_signal", "edge", 3),
        ({"source": State.NO_SIGNAL}, "no_signal", None, 3),
        ({"state": State.MISMATCH}, "wrong_content", "edge", 5),
        ({"state": None}, "probe_silent", "edge", 15),
        ({"source": None}, "probe_silent", None, 15),
        ({"state": State.SEARCHING}, "not_measured", "edge", 60),
    ],
)
def test_a_probe_in_trouble_raises_one_alarm_on_time(collector, status, kind, point, raise_s):
    room = Room(collector)
    room.play([GOOD] * 2)
    room.wait(raise_s - 1, **status)
    assert room.story == []
    room.wait(2, **status)
    assert [(alarm.kind, alarm.point) for alarm in room.alarms("open")] == [(kind, point)]
    room.play([GOOD] * 12)
    assert [what for _, what, _ in room.story] == ["raised", "cleared"]


def test_brief_faults_do_not_add_up_where_the_rule_does_not_count_them(collector):
    room = Room(collector, {"alarms": {"freeze": {"bad_seconds": 0}}})
    room.play([frozen(500), FROZEN, frozen(0, 400), GOOD, POOR, POOR, POOR, GOOD] * 3)
    assert room.story == []


def test_a_freeze_counts_to_the_millisecond_and_over_a_single_new_frame(collector):
    room = Room(collector)
    room.play([frozen(500), frozen(40), frozen(0, 540)])
    assert room.story == [(3, "raised", "freeze")]


def test_a_fault_that_flickers_is_one_alarm(collector):
    room = Room(collector)
    room.play([FROZEN, FROZEN, GOOD, GOOD] * 4 + [GOOD] * 28)
    assert [what for _, what, _ in room.story] == ["raised", "cleared"]


def test_unmeasured_time_clears_nothing(collector):
    room = Room(collector)
    room.play([POOR] * 5 + [None] * 20)
    assert [alarm.kind for alarm in room.alarms("open")] == ["low_quality"]


def test_brief_gaps_hide_no_fault_and_no_recovery(collector):
    room = Room(collector)
    room.play([POOR, POOR, None] * 3 + [GOOD, GOOD, None] * 3)
    assert room.story == [(7, "raised", "low_quality"), (16, "cleared", "low_quality")]


def test_wrong_content_lasts_until_the_programme_is_seen(collector):
    room = Room(collector)
    room.wait(8, state=State.MISMATCH)
    room.wait(8, state=State.SEARCHING)
    assert [alarm.kind for alarm in room.alarms("open")] == ["wrong_content"]


def test_with_its_own_rule_off_a_freeze_is_still_low_quality(collector):
    room = Room(collector, {"alarms": {"freeze": {"enabled": False}}})
    room.play([FROZEN] * 6)
    assert room.story == [(5, "raised", "low_quality")]


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.tuples(st.sampled_from([GOOD, POOR, FROZEN, None]), st.integers(1, 6)), max_size=6),
    st.integers(2, 10),
)
def test_batching_changes_no_alarm(stretches, batch):
    seconds = [each for each, length in stretches for _ in range(length)]
    outcomes = []
    for size in (1, batch):
        with Collector.temporary(clock=Clock()) as collector:
            room = Room(collector)
            room.play(seconds, batch=size)
            outcomes.append(
                [(each.type, each.alarm.kind, each.alarm.started_at) for each in room.notices]
            )
    assert outcomes[0] == outcomes[1]


@pytest.mark.parametrize("live_first", [True, False])
def test_a_backlog_raises_no_stale_alarm(collector, live_first):
    room = Room(collector)
    room.play([GOOD] * 2)
    collector.clock.now_s += 60
    room.monitor = Monitor(collector, room.settings)
    backlog = [GOOD] * 10 + [FROZEN] * 10 + [POOR] * 10 + [GOOD] * 29
    parts = [(2, backlog[:25]), (27, backlog[25:]), (61, [GOOD])]
    for first, seconds in reversed(parts) if live_first else parts:
        room.chain.report()
        room.chain.record(seconds, first=first)
        room.look()
    assert room.story == []
    assert "freeze" in {event.kind for event in collector.report("news", "edge").events}


def test_a_fault_that_outlasts_an_outage_is_raised(collector):
    room = Room(collector)
    room.play([GOOD] + [FROZEN] * 59, batch=60)
    assert room.story == [(60, "raised", "freeze")]


def test_a_point_whose_data_is_always_late_is_not_taken_for_healthy(collector):
    room = Room(collector, age_s=100)
    room.play([FROZEN] * 62)
    assert [alarm.kind for alarm in room.alarms()] == ["not_measured"]


def test_probes_are_not_blamed_for_the_collectors_absence(collector):
    room = Room(collector)
    room.play([GOOD])
    collector.clock.now_s += 3600
    room.monitor = Monitor(collector, room.settings)
    room.wait(10, state=None, source=None)
    assert room.story == []
    room.wait(10, state=None)
    assert [(alarm.kind, alarm.point) for alarm in room.alarms()] == [("probe_silent", "edge")]
    room.monitor = Monitor(collector, room.settings)
    room.wait(10, state=None)
    assert len(room.story) == 1


@pytest.mark.parametrize(("live", "left_open"), [(True, {"probe_silent"}), (False, set())])
def test_an_ended_probe_keeps_no_fault_and_only_a_live_one_is_missed(collector, live, left_open):
    room = Room(collector, live=live)
    room.play([FROZEN] * 3)
    room.wait(1, ended=True)
    room.wait(20, state=None, source=None)
    assert [alarm.kind for alarm in room.alarms("cleared")] == ["freeze"]
    assert {alarm.kind for alarm in room.alarms("open")} == left_open


def test_a_file_read_at_once_raises_what_it_would_live(collector):
    room = Room(collector, live=False)
    room.chain.record([GOOD] * 350 + [FROZEN] * 3 + [GOOD] * 100)
    room.look()
    room.look()
    assert room.story == [(0, "raised", "freeze"), (0, "cleared", "freeze")]


def test_removing_the_channel_or_the_rule_clears_the_alarm_and_keeps_its_history(collector):
    room = Room(collector)
    room.play([POOR] * 5 + [FROZEN] * 2)
    room.monitor = Monitor(collector, AlarmSettings({"alarms": {"freeze": {"enabled": False}}}))
    room.look()
    assert [alarm.kind for alarm in room.alarms("open")] == ["low_quality"]
    collector.remove("news")
    room.look()
    assert len(room.alarms("cleared")) == len(room.alarms()) == 2


def test_history_is_bounded(collector):
    at_once = {"raise_after": 0, "clear_after": 0, "bad_seconds": 0}
    room = Room(collector, {"keep_history": 100, "alarms": {"freeze": at_once}}, live=False)
    room.play([FROZEN, GOOD] * 140, batch=280)
    assert len(room.notices) == 280
    assert len(room.alarms()) == 100
    assert room.alarms()[-1].id == room.notices[80].alarm.id


def test_alarms_and_their_counts_survive_a_restart(database_url):
    clock = Clock()
    with Collector(database_url, clock=clock) as collector:
        room = Room(collector)
    for seconds in ([POOR] * 3, [POOR] * 2, [POOR, GOOD, GOOD], [GOOD] * 3):
        with Collector(database_url, clock=clock) as collector:
            room.collector = room.chain.collector = collector
            room.monitor = Monitor(collector, room.settings)
            room.play(seconds)
    assert room.story == [(5, "raised", "low_quality"), (11, "cleared", "low_quality")]


def test_several_collectors_raise_and_clear_each_alarm_once(database_url):
    clock = Clock()
    with (
        Collector(database_url, clock=clock) as one,
        Collector(database_url, clock=clock) as other,
        ThreadPoolExecutor(4) as pool,
    ):
        chains = [Chain((one, other)[number % 2], f"channel {number}") for number in range(4)]
        monitors = [Monitor(each, AlarmSettings({})) for each in (one, other) * 2]
        notices = []
        for each in ([FROZEN] * 3 + [GOOD] * 10) * 2:
            clock.now_s += 1
            for chain in chains:
                chain.report()
                chain.record([each])
            for found in pool.map(Monitor.run_round, monitors):
                notices += found
    for chain in chains:
        told = [notice.type for notice in notices if notice.alarm.channel == chain.channel]
        assert told == ["alarm.raised", "alarm.cleared"] * 2
