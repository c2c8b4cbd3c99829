"""Each kind of event has its alarm, what comes and goes is counted, and one cause is one alarm."""

import json
from copy import copy

import pytest
from sqlalchemy import insert, update

from farend_collector.alarms.rules import Kind
from farend_collector.store.schema import alarm_watches, alarms
from farend_collector.web.wall import Wall, current_wall
from farend_shared.events import SOUND_EVENTS, EventKind
from farend_shared.protocol import State
from tests.control_room.chains import FROZEN, GOOD, Chain, Room, faulty, mismatched, second

ALARMED = [kind for kind in EventKind if kind.rule]
SEEN = [kind for kind in ALARMED if kind is not EventKind.TRANSPORT_ERRORS]
WITHOUT_LOCK = ["black", "blank", "freeze", "orientation_fault", "speed_fault"]
ABSENT = faulty("no_signal").model_copy(update={"state": State.NO_SIGNAL, "alignment": None})


def changes(room):
    return [(what, kind) for _, what, kind in room.story]


def once(kind):
    return [("raised", kind), ("cleared", kind)]


def now_open(room):
    return [(alarm.kind, alarm.point) for alarm in room.alarms("open")]


def repeating(kind, length_ms, period_ms, seconds_s, offset_ms=300):
    """Seconds in which a fault of this length begins once in every period."""
    for at_ms in range(0, 1000 * seconds_s, 1000):
        starts = range(offset_ms - at_ms, 1000, period_ms)
        parts = [(kind, max(ms, 0), min(ms + length_ms, 1000)) for ms in starts if ms > -length_ms]
        yield second(20, cause="freezing", faults=parts) if parts else GOOD


@pytest.mark.parametrize("kind", SEEN, ids=lambda kind: kind.key)
def test_a_lasting_event_raises_its_own_alarm_and_not_low_quality(collector, kind):
    room = Room(collector)
    bad = second(faults=[(kind.key, 0, 1000)]) if kind in SOUND_EVENTS else faulty(kind.key)
    room.play([GOOD] + [bad] * 12 + [GOOD] * 10)
    assert room.story == [
        (1 + kind.rule.raise_after_s, "raised", kind.rule_name),
        (13 + kind.rule.clear_after_s, "cleared", kind.rule_name),
    ]
    assert room.alarms()[0].message == kind.sentence


def test_a_single_glitch_of_any_kind_is_an_event_and_no_alarm(collector):
    room = Room(collector)
    for kind in EventKind:
        room.play([*repeating(kind.key, 1900, 60_000, 4, offset_ms=500)], batch=4)
    assert room.story == []
    assert len(collector.report("news", "edge").events) == len(EventKind)


def test_bad_coding_is_not_hidden_by_a_fault_that_does_not_explain_it(collector):
    room = Room(collector)
    room.play([second(30, cause="blocking", faults=[("aspect_fault", 0, 1000)])] * 11)
    assert changes(room) == [("raised", "low_quality"), ("raised", "aspect_fault")]


def test_what_a_starved_encoder_drops_is_part_of_its_low_quality(collector):
    room = Room(collector)
    room.play([second(20, faults=[("frames_dropped", 0, 40)]), second(20)] * 8)
    assert changes(room) == [("raised", "low_quality")]


def test_damage_that_lingers_under_its_alarm_is_not_low_quality_too(collector):
    room = Room(collector)
    room.play(
        ([faulty("picture_damage")] * 2 + [GOOD]) * 3 + [second(20, cause="local_damage")] * 8
    )
    assert changes(room) == [("raised", "picture_damage")]


def test_widened_limits_of_level_hold_for_its_event_too(collector):
    room = Room(collector, {"alarms": {"level": {"max_gain_error": 0.2, "max_offset": 20}}})
    room.play([second(gain=1.164, offset=-18.6, faults=[("level_fault", 0, 1000)])] * 12)
    assert room.story == []


@pytest.mark.parametrize(
    ("kind", "length_ms", "period_ms"),
    [
        ("freeze", 1800, 3000),
        ("freeze", 4000, 10_000),
        ("freeze", 400, 1000),
        ("black", 500, 7000),
        ("no_signal", 4000, 10_000),
        ("no_signal", 1500, 12_000),
        ("picture_damage", 600, 5000),
        ("frames_dropped", 80, 2000),
        ("frames_dropped", 40, 9000),
        ("frame_order", 80, 4000),
        ("colour_fault", 2000, 4000),
    ],
)
def test_what_comes_and_goes_is_one_alarm_within_half_a_minute(
    collector, kind, length_ms, period_ms
):
    room = Room(collector)
    room.play([*repeating(kind, length_ms, period_ms, 75)], batch=3)
    assert changes(room) == [("raised", kind)]
    assert room.story[0][0] <= 30
    assert room.alarms()[0].started_at.timestamp() - room.chain.begun_ms / 1000 < 1
    room.play([GOOD] * 30, batch=10)
    assert changes(room) == once(kind)


def test_glitches_far_apart_do_not_add_up(collector):
    room = Room(collector)
    room.play([*repeating("freeze", 1500, 16_000, 120)], batch=10)
    assert room.story == []


def test_any_rule_of_the_picture_can_count(collector):
    room = Room(collector, {"alarms": {"low_quality": {"bad_seconds": 3, "within": "10s"}}})
    room.play([second(30), GOOD, GOOD] * 4 + [GOOD] * 9)
    assert room.story == [(7, "raised", "low_quality"), (20, "cleared", "low_quality")]


@pytest.mark.parametrize("lag_s", [0, 2, 6])
def test_an_absence_seen_in_the_status_and_later_in_the_seconds_is_one_alarm(collector, lag_s):
    room = Room(collector)
    debris = second(30, cause="local_damage", faults=[("picture_damage", 0, 1000)])
    shown = [GOOD, *[ABSENT] * 4, debris, debris, GOOD, GOOD, GOOD] * 6 + [GOOD] * 40
    for now, late in zip(shown, [GOOD] * lag_s + shown, strict=False):
        room.play([late], state=now.state)
    assert changes(room) == once("no_signal")


def test_seconds_that_newer_ones_overtook_are_still_judged(collector):
    room = Room(collector)
    room.play([GOOD] * 2)
    collector.clock.now_s += 5
    for first, seconds in ((5, [GOOD] * 2), (2, [FROZEN]), (3, [FROZEN] * 2)):
        room.chain.report(backlog=len(seconds))
        room.chain.record(seconds, first=first)
        room.look()
    assert changes(room) == [("raised", "freeze")]


def test_seconds_that_never_come_hold_up_an_alarm_only_for_a_while(collector):
    room = Room(collector)
    room.play([GOOD, None, None] + [FROZEN] * 12, backlog=1)
    assert room.story == [(12, "raised", "freeze")]


def test_a_fault_counts_in_a_second_that_it_left_nothing_to_measure_in(collector):
    room = Room(collector)
    lost, unmeasured = (
        each.model_copy(update={"measurement": None}) for each in (faulty("frames_dropped"), GOOD)
    )
    room.play([lost] * 5 + [unmeasured] * 10)
    assert changes(room) == [("raised", "frames_dropped")]


def test_an_absence_is_over_when_any_video_comes(collector):
    room = Room(collector)
    room.play([ABSENT] * 4, state=State.NO_SIGNAL)
    room.wait(12, state=State.SEARCHING)
    assert changes(room) == once("no_signal")


def test_lost_packets_are_one_alarm_but_an_outage_is_still_told(collector):
    room = Room(collector)
    lossy = second(
        30, cause="noise", faults=[("picture_damage", 0, 1000), ("frames_dropped", 0, 40)]
    )
    room.play([lossy, lossy, GOOD] * 4 + [lossy] * 8)
    assert len(room.story) == 1
    room.play([FROZEN] * 2 + [faulty("black")] * 2)
    assert changes(room)[1:] == [("raised", "freeze"), ("raised", "black")]


@pytest.mark.parametrize("kind", WITHOUT_LOCK)
@pytest.mark.parametrize("seconds_come", [True, False])
def test_a_fault_without_a_lock_is_that_fault_and_not_wrong_content(collector, kind, seconds_come):
    room = Room(collector)
    shown = mismatched(kind) if seconds_come else None
    room.play([shown] * 8, state=State.MISMATCH, fault=EventKind[kind.upper()])
    (tile,) = current_wall(collector).points
    assert (tile.state, tile.fault, now_open(room)) == ("mismatch", kind, [(kind, "edge")])
    room.play([mismatched() if seconds_come else None] * 12, state=State.MISMATCH)
    assert sorted(changes(room)) == sorted([*once(kind), ("raised", "wrong_content")])
    assert current_wall(collector).points[0].fault is None


def test_seconds_without_a_score_are_judged_once_and_again_if_they_get_one(collector):
    room = Room(collector, live=False)
    room.chain.record([mismatched()] * 350 + [mismatched("speed_fault")] * 4)
    for _ in range(4):
        room.look()
    assert room.story == []
    room.chain.record([mismatched("speed_fault")])
    room.look()
    room.chain.record([FROZEN] * 2, first=353)
    room.look()
    assert changes(room) == [("raised", "speed_fault"), ("raised", "freeze")]


@pytest.mark.parametrize("kind", [kind for kind in ALARMED if kind.rule.at_source], ids=str)
@pytest.mark.parametrize("has_points", [True, False])
def test_a_still_source_is_one_late_alarm_on_the_input(collector, kind, has_points):
    room = Room(collector)
    status = {"state": State.SEARCHING if has_points else None, "source_fault": kind}
    if not has_points:
        collector.remove("news", "edge")

    def wait(seconds_s, **changed):
        for _ in range(seconds_s // 2):
            collector.clock.now_s += 2
            room.chain.report(**status | changed)
            room.look()

    wait(kind.rule.at_source.raise_after_s - 2)
    assert room.story == []
    wait(40)
    assert now_open(room) == [(kind.key, None)]
    assert room.alarms()[0].message == kind.rule.at_source.sentence
    wait(14, source_fault=None)
    assert changes(room) == once(kind.key)


@pytest.mark.parametrize(
    ("source", "raised"), [(EventKind.BLACK, []), (EventKind.FREEZE, [("black", "edge")])], ids=str
)
def test_a_black_output_is_the_chains_fault_unless_the_source_is_black(collector, source, raised):
    room = Room(collector)
    room.wait(6, state=State.MISMATCH, fault=EventKind.BLACK, source_fault=source)
    assert now_open(room) == raised


def test_the_alarm_on_a_still_source_can_be_turned_off_alone(collector):
    room = Room(collector, {"alarms": {"freeze": {"at_source": False, "source_raise_after": 1}}})
    room.play([GOOD] * 4, source_fault=EventKind.FREEZE)
    room.play([FROZEN] * 2)
    assert [(alarm.kind, alarm.point) for alarm in room.alarms()] == [("freeze", "edge")]


@pytest.mark.parametrize(
    ("source", "kind"), [(State.NO_SIGNAL, "no_signal"), (None, "probe_silent")]
)
@pytest.mark.parametrize("state", [State.NO_SIGNAL, State.MISMATCH, State.LOCKED], ids=str)
def test_a_lost_source_is_one_alarm_and_not_one_for_each_point(collector, source, kind, state):
    room = Room(collector, {"alarms": {"not_measured": {"raise_after": 10}}})
    room.play([GOOD] * 2)
    room.wait(1, source=source)
    room.wait(20, state=state, source=source)
    assert now_open(room) == [(kind, None)]
    point = collector.point("news", "edge")
    assert (
        point.state
        == point.probe.state
        == ("no_signal" if state == State.NO_SIGNAL else "searching")
    )
    room.wait(4, state=state)
    room.play([GOOD] * 8)
    assert changes(room) == once(kind)


def test_a_point_is_excused_for_as_long_as_its_delay_and_no_longer(collector):
    room = Room(collector)
    room.play([second(delay_s=12)])
    room.wait(5, source=State.NO_SIGNAL)
    room.wait(16, state=State.NO_SIGNAL)
    assert changes(room) == once("no_signal")
    room.wait(6, state=State.NO_SIGNAL)
    assert now_open(room) == [("no_signal", "edge")]


def test_points_speak_for_themselves_where_the_input_may_not(collector):
    off, on = ({"no_signal": {"enabled": enabled}} for enabled in (False, True))
    room = Room(collector, {"alarms": off, "channels": {"news/*": on}})
    room.wait(5, state=State.NO_SIGNAL, source=State.NO_SIGNAL)
    assert now_open(room) == [("no_signal", "edge")]


@pytest.mark.parametrize("point", [None, "edge"])
def test_two_live_probes_under_one_name_are_reported(collector, point):
    room = Room(collector)
    room.play([GOOD])
    twin = copy(room.chain)
    twin.run_id, twin.begun_ms = 2, collector.now_ms()
    for _ in range(18):
        collector.take(twin.batch(point, State.LOCKED))
        room.wait(1)
    assert now_open(room) == [("duplicate_probe", point)]
    channel = collector.channel("news")
    assert (channel.input.duplicated, channel.points[0].probe.duplicated) == (
        not point,
        bool(point),
    )
    assert [note[:15] for note in channel.points[0].notes] == ["Two live probes"]
    room.wait(20)
    assert changes(room) == once("duplicate_probe")


def test_a_restart_and_its_spooled_earlier_run_are_not_two_probes(collector):
    room = Room(collector, {"alarms": {"duplicate_probe": {"raise_after": 0}}})
    room.play([GOOD] * 10)
    earlier, last_words = room.chain, room.chain.batch("edge", State.LOCKED)
    room.chain = Chain(collector, run_id=2)
    for seconds_s in range(20):
        if seconds_s < 3:
            earlier.report()
        collector.take(last_words)
        room.play([GOOD])
    assert room.story == []
    assert collector.point("news", "edge").notes == []


def test_what_the_first_release_stored_carries_on_and_unknown_kinds_break_nothing(collector):
    room = Room(collector)
    room.play([GOOD])
    now_ms = collector.now_ms()
    timers = {kind: [True, now_ms, 3000, 0] for kind in ("no_signal", "freeze", "from_later")}
    state = {"version": 1, "pairing_id": 1, "slice": 0, "looked_ms": None, "timers": timers}
    place = {"channel": "news", "point": "edge"}
    row = place | {"severity": "major", "message": "", "started_ms": now_ms, "raised_ms": now_ms}
    with collector.store.writing() as connection:
        connection.execute(update(alarm_watches).filter_by(**place).values(state=json.dumps(state)))
        connection.execute(insert(alarms), [row | {"uid": kind, "kind": kind} for kind in timers])
    wall = Wall.model_validate_json(current_wall(collector).model_dump_json())
    assert {alarm.kind for alarm in wall.alarms} == set(timers)
    room.wait(1, state=State.MISMATCH, fault=999)
    room.play([GOOD] * 11)
    assert sorted(changes(room)) == [("cleared", kind) for kind in sorted(timers)]
    assert "from_later" not in list(Kind)
