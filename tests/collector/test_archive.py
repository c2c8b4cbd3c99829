"""Old seconds live only in their minute's archive, and answer as their rows did."""

import json
import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import TypeAdapter
from sqlalchemy import delete, func, select

from farend_collector.history import archive
from farend_collector.history.retention import Retention, apply_retention
from farend_collector.reports import tables
from farend_collector.results import DetailedEntry, Loudness, Sound, Transport
from farend_collector.scoring.second import Second
from farend_collector.store import priority, schema
from farend_collector.store.columns import (
    as_column,
    flatten,
    pack_columns,
    records_of,
    unpack_columns,
)
from farend_collector.store.records import utc
from farend_shared.protocol import State
from tests.collector.support import count, csv_rows, play
from tests.control_room.chains import FROZEN, GOOD, Chain, Room, mismatched, second

quick = settings(max_examples=100, derandomize=True, deadline=None)
OLD_S = archive.RECENT_S + 130
"""Once a point has so many seconds, its first minute has no rows."""

numbers = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-(2**52), 2**52)
decimals = st.builds(round, st.floats(-1e4, 1e4), st.integers(0, 9))
records = st.fixed_dictionaries(
    {"n": numbers | decimals},
    optional={
        "word": st.text(max_size=3),
        "cells": st.lists(st.integers(0, 300), max_size=3),
        "part": st.dictionaries(st.sampled_from("abc"), decimals | st.booleans(), min_size=1),
    },
)


@quick
@given(st.lists(st.lists(records, min_size=1, max_size=4), min_size=1, max_size=3))
def test_columns_lose_nothing(groups):
    every = [record for group in groups for record in group]
    columns = unpack_columns(pack_columns(group, {}) for group in groups)
    assert records_of(columns, range(len(every))) == every


def test_columns_keep_the_digits_that_are_asked_for():
    packed = pack_columns([{"a": 1.2345, "part": {"b": 1e300, "c": -0.126}}], {"a": 3, "part": 2})
    found = records_of(unpack_columns([packed]), [0])
    assert found == [{"a": pytest.approx(1.2345, abs=5e-4), "part": {"b": 1e300, "c": -0.13}}]


levels = st.none() | st.builds(round, st.floats(-70, 0), st.just(2))
entries = st.builds(
    DetailedEntry,
    t_s=st.integers(0, 2**31),
    utc=st.none() | st.builds(utc, st.sampled_from([0, 61_000]) | st.integers(0, 2**42)),
    state=st.sampled_from(["locked", "silent"]),
    score=st.none() | st.floats(0, 100),
    cause=st.sampled_from([None, "blur"]),
    delay_frames=st.none() | st.integers(-(2**40), 2**40),
    transport=st.none() | st.builds(Transport, packets=st.integers(0, 9)),
    sound=st.none()
    | st.builds(Sound, sync_ms=levels, loudness=st.builds(Loudness, source_lufs=levels)),
)


@quick
@given(st.lists(entries, min_size=1, max_size=4))
def test_columns_are_written_as_pydantic_writes_their_rows(some):
    dated = [vars(one) | {"utc": one.utc and round(1000 * one.utc.timestamp())} for one in some]
    columns = {name: as_column(values) for name, values in flatten(dated)}
    written = b"".join(tables.json_rows(DetailedEntry, columns))
    assert b"[" + written[1:] + b"]" == TypeAdapter(list[DetailedEntry]).dump_json(some)


def figures(n):
    """Of every family, with names that differ from second to second."""
    levels = {"+in@": 2.3761e-5 * 9**n, f"+in@{-110 + 19 * n}": 7, "source_momentary": -29.23 - n}
    levels |= {"+out@": 0.023849, "+out@-52": 10, "+sound_locked": 1, f"+sync@{n - 2}": 1}
    rates = {"source_fps": 30_000 / 1001, "shown_fps": 25 / (n + 1), "mcea": -0.1 / (n + 3)}
    return levels | rates | ({"packets": 354, "lost_packets": n} if n else {})


def test_an_archive_answers_as_its_rows_did(collector, clock, live):
    near, far = live(), live("output")
    play(clock, near, far, 0, 4, lambda index: 3 + index)
    with collector.store.reading() as connection:
        scored = [one.second for one in archive.stored_seconds(connection, 1, 0, 4)]
    mixed = [one.model_copy(update={"figures": figures(n)}) for n, one in enumerate(scored)]
    chain = Chain(collector, "old", age_s=OLD_S)
    searching = Second(state=State.SEARCHING)
    chain.record([None, *mixed, None, FROZEN, mismatched("black"), searching, *mixed])

    def answers():
        ask = collector.charted_timeline
        timelines = [
            json.loads(b"".join(ask("old", "edge", 0, 13, max_entries=n, detail=detail).json()))
            for n, detail in ((13, False), (13, True), (5, True))
        ]
        since = collector.timeline("old", "edge", utc(chain.begun_ms + 2500), 13).timeline
        return timelines, since, csv_rows(collector, "old", "edge")[:13]

    before, report = answers(), collector.report("old", "edge", 0, 13)
    assert before[0][1]["timeline"][3]["sound"]["loudness"]["output_lufs"]
    assert before[1][0].t_s == 3
    chain.record([GOOD], first=OLD_S)
    assert count(collector, schema.seconds) == len(scored) + 1
    assert answers() == before
    after = collector.report("old", "edge", 0, 13)
    assert (after.sound, after.damage_map) == (report.sound, report.damage_map)
    assert after.period.states == report.period.states
    assert after.score == pytest.approx(report.score, abs=0.011)
    assert dict(after.estimates) == pytest.approx(dict(report.estimates), abs=0.011)


def test_a_second_that_comes_late_or_again_finds_its_archive(collector):
    chain = Chain(collector, age_s=OLD_S)
    chain.record([second(80), None, mismatched("black"), FROZEN])
    chain.record([GOOD], first=OLD_S)
    chain.record([second(10), second(70), second(60), FROZEN], first=0)
    report = collector.report("news", "edge", 0, 4)
    assert [entry.score for entry in report.timeline] == [80, 70, 60, 5]
    assert [(event.kind, event.start_s, event.end_s) for event in report.events] == [
        ("freeze", 3, 4)
    ]
    assert collector.report("news", "edge").period.measured_seconds == 5
    assert count(collector, schema.seconds) == 1


def test_a_run_that_is_replaced_leaves_only_its_archives(collector, clock):
    Chain(collector, age_s=125).record([second(60)] * 125)
    Chain(collector, run_id=2).record([GOOD])
    assert count(collector, schema.seconds) == 5 + 1
    assert [one.score for one in collector.report("news", "edge").timeline] == [60] * 125 + [90]


def test_an_ended_point_still_shows_its_last_score(collector):
    chain = Chain(collector, live=False)
    chain.record([second(77)])
    chain.record([mismatched()], first=OLD_S)
    chain.report(ended=True)
    assert collector.point("news", "edge").score == 77


def test_a_file_that_is_far_ahead_of_its_alarms_still_raises_them(collector):
    room = Room(collector, live=False)
    room.chain.record([GOOD, *[FROZEN] * 10, *[GOOD] * 20])
    room.chain.record([GOOD], first=OLD_S)
    assert count(collector, schema.seconds) == 1
    room.look()
    assert "freeze" in [alarm.kind for alarm in room.alarms()]


def test_features_go_once_archived_and_archives_go_with_their_seconds(collector, clock, live):
    near, far = live(), live("output")
    near.feed(range(10))
    far.show([0, 1, 2, 3, 4, 5, 6, 9])
    play(clock, near, far, OLD_S, OLD_S + 1)
    for age_s, features, archives in ((3600, [7, 8], 1), (8 * 86_400, [], 0)):
        clock.now_s += age_s
        list(apply_retention(collector.store, Retention(), collector.now_ms()))
        with collector.store.reading() as connection:
            assert sorted(connection.scalars(select(schema.source_seconds.c.t_s))) == features
        assert count(collector, schema.archives) == archives


def test_a_report_is_the_same_before_and_after_its_hours_are_made(collector):
    chain, random = Chain(collector, live=False), np.random.default_rng(1)
    for first in (0, 70, 3000, 3700, 7300):
        chain.record([second(random.uniform(20, 90)) for _ in range(3)], first=first)
    before = collector.report("news", "edge", max_entries=10)
    list(apply_retention(collector.store, Retention(), collector.now_ms()))
    with collector.store.writing() as connection:
        assert connection.scalar(select(func.count(schema.hours.c.digest))) == 2
        connection.execute(delete(schema.archives))  # Which a long report has no need of.
    assert collector.report("news", "edge", max_entries=10) == before


def test_a_reader_waits_for_a_writer_but_not_for_ever(collector, monkeypatch):
    def reader():
        thread = threading.Thread(target=priority.give_way)
        thread.start()
        return thread

    with collector.store.writing():
        reader().join()
        monkeypatch.setattr(priority, "_LONGEST_WAIT_S", 300)
        priority.give_way()  # A writer does not wait for itself.
        waiting = reader()
        waiting.join(0.05)
        assert waiting.is_alive()
    waiting.join()
