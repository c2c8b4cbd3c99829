"""Both probes on a simulated clock: the input's run is recorded, and played to the output."""

import math
from dataclasses import replace
from itertools import pairwise

import pytest

from farend.lab.impairments import shifted
from farend_collector.scoring.comparison import SecondPair
from farend_collector.scoring.picture.model import load_model
from farend_collector.scoring.second import compare
from farend_probe.alignment.search import DelaySearch
from farend_probe.media.live import UntilLarger
from farend_probe.picture import NoSignal, Picture
from farend_probe.pipeline.input import run_input_probe
from farend_probe.pipeline.output import OutputOptions, OutputProbe
from farend_shared.events import EventKind
from farend_shared.protocol import Fingerprint, Reference, SourceSecond, State
from farend_shared.video import VideoFormat
from tests.calibration.conftest import generated

RATE = 25
VIDEO = VideoFormat(width=160, height=120, frames_per_1000_s=RATE * 1000)
FRAMES = generated(60 * RATE, rate=RATE, size=(160, 120))
OTHER = generated(10 * RATE, rate=RATE, size=(160, 120), seed=5)


def played(frames, start_s=0.0):
    return [
        Picture(*planes, VIDEO, n / RATE, start_s + n / RATE) for n, planes in enumerate(frames)
    ]


def seconds(start, stop):
    return FRAMES[round(start * RATE) : round(stop * RATE)]


class End:
    """One probe's source and link. Its clock is that of the last picture read."""

    notes = ()
    started_s = 0.0

    def __init__(self, items, arrivals=()):
        self.now_s, self.sent, self.states = 0.0, [], []
        self._items, self._arrivals = items, list(arrivals)

    def __iter__(self):
        for item in self._items:
            self.now_s = item.clock_s
            yield item
        self.now_s = math.inf

    def describe(self, run):
        self.run = run

    def set_layers(self, layers):
        self.layers = layers

    def set_state(self, state, *, shed_frames=0, fault=None):
        self.states.append((self.now_s, state))

    def send(self, item):
        self.sent.append((self.now_s, item))

    def references(self, *, wait=False):
        count = sum(at_s <= self.now_s for at_s, _ in self._arrivals) or int(wait)
        due, self._arrivals = self._arrivals[:count], self._arrivals[count:]
        return [reference for _, reference in due]

    def first(self, state, after_s=0):
        return min(at_s for at_s, seen in self.states if seen is state and at_s >= after_s)

    def seconds(self):
        return {item.index: item for _, item in self.sent if not isinstance(item, Fingerprint)}


def input_run(items, run_id=1, *, live=True, batch=1, ends=True):
    """The input's end, and its fingerprints as they reach an output a second later."""
    end = End(items)
    run_input_probe(end, end, live=live, budget_bps=64_000)
    fingerprints = [(at_s, item) for at_s, item in end.sent if isinstance(item, Fingerprint)]
    arrivals = [
        (
            fingerprints[n : n + batch][-1][0] + 1,
            Reference(
                input_run=run_id,
                fingerprints=[fingerprint for _, fingerprint in fingerprints[n : n + batch]],
                ended=n + batch >= len(fingerprints),
                run=end.run if n == 0 else None,
            ),
        )
        for n in range(0, len(fingerprints), batch)
    ]
    return end, arrivals if ends else arrivals[:-1]


def output_run(items, arrivals, *, live=True, max_delay_s=30):
    end = End(items, arrivals)
    OutputProbe(end, end, OutputOptions(live, 64_000, max_delay_s)).run()
    return end


def scores(source, output, run_id=1):
    sources = {item.index: item for _, item in source.sent if isinstance(item, SourceSecond)}
    model = load_model("farend")
    measured = {
        item.index: compare(SecondPair(source.run, sources[item.index], item, model)).measurement
        for _, item in output.sent
        if item.input_run == run_id
    }
    return {index: round(one.score) for index, one in measured.items() if one is not None}


def faults(end):
    return {fault.kind for item in end.seconds().values() for fault in item.faults}


@pytest.fixture(scope="module")
def source():
    return input_run(played(seconds(0, 20)))


@pytest.mark.parametrize("latency_s", [0.2, 28, -20])
def test_it_locks_within_three_seconds_and_measures_the_latency(latency_s):
    source, arrivals = input_run(played(seconds(0, 40), 20))
    output = output_run(played(seconds(0, 40), 20 + latency_s), arrivals)
    assert output.first(State.LOCKED) - (20 + max(latency_s, 0)) <= 3
    assert scores(source, output) == dict.fromkeys(range(40), 100)
    latency_ms = output.seconds()[9].clock_ms - source.seconds()[9].clock_ms
    assert latency_ms == pytest.approx(1000 * latency_s, abs=1)


def test_frames_from_before_a_shift_is_found_get_no_score(source):
    output = output_run(played([shifted(one, 6, -4) for one in seconds(0, 20)], 1), source[1])
    found = scores(source[0], output)
    assert set(found.values()) == {100}
    assert found.keys() >= set(range(4, 20))


def test_a_freeze_is_sent_within_three_seconds_of_its_end_of_second(source):
    frames = seconds(0, 8) + [FRAMES[8 * RATE - 1]] * 4 * RATE + seconds(12, 20)
    output = output_run(played(frames, 0.2), source[1])
    frozen = {item.index: at_s for at_s, item in output.sent if item.faults}
    assert frozen.keys() == {8, 9, 10, 11}
    assert all(at_s - (index + 1) < 1.5 for index, at_s in frozen.items())


@pytest.mark.parametrize("jump_s", [-6, 3])
def test_a_changed_delay_is_found_within_three_seconds(source, jump_s):
    output = output_run(played(seconds(0, 9) + seconds(9 + jump_s, 20), 4), source[1])
    found, replayed = scores(source[0], output), range(9, 9 - jump_s)
    assert {score for index, score in found.items() if index not in replayed} == {100}
    assert all(found[index] < 50 for index in replayed)
    assert (EventKind.FRAME_ORDER in faults(output)) == (jump_s < 0)
    assert output.seconds()[18].calibration.delay_frames == -jump_s * RATE
    assert {state for at_s, state in output.states if at_s > 4 + 9 + 3} == {State.LOCKED}


def test_wrong_content_is_a_mismatch_until_the_programme_returns(source):
    output = output_run(played(seconds(0, 5) + OTHER[: 8 * RATE] + seconds(13, 20), 2), source[1])
    assert 7 < output.first(State.MISMATCH) < 13
    assert output.first(State.LOCKED, after_s=13) <= 15 + 3
    assert scores(source[0], output) == dict.fromkeys([*range(5), *range(13, 20)], 100)
    assert {output.seconds()[index].state for index in range(5, 13)} == {State.MISMATCH}


def test_a_lost_signal_scores_as_a_freeze_does(source):
    pictures = played(seconds(0, 20), 1)
    silence = [NoSignal(at_s) for at_s in range(9, 14)]
    output = output_run(pictures[: 6 * RATE] + silence + pictures[13 * RATE :], source[1])
    assert output.first(State.NO_SIGNAL) == 9
    assert scores(source[0], output) == {n: 10 if 6 <= n < 13 else 100 for n in range(20)}
    assert output.seconds()[8].state is State.NO_SIGNAL
    assert faults(output) <= {EventKind.NO_SIGNAL}


@pytest.mark.parametrize("end", ["input", "output"])
def test_a_probe_that_sheds_frames_blames_itself(end):
    whole = played(seconds(0, 20))
    shedding = [*whole[:160], replace(whole[285], shed_before=125), *whole[286:]]
    source, arrivals = input_run(shedding if end == "input" else whole)
    output = output_run(shedding if end == "output" else whole, arrivals)
    assert faults(source) | faults(output) == {EventKind.PROBE_OVERLOAD}
    found = scores(source, output)
    assert set(found.values()) == {100}
    assert found.keys() >= {*range(6), *range(12, 20)}
    assert State.MISMATCH not in dict(output.states).values()


@pytest.mark.parametrize(("kept", "period"), [(3, 80), (12, 83), (40, 61)])
def test_what_a_starved_input_missed_is_not_paired_with_something_like_it(kept, period):
    whole = played(seconds(0, 30))
    numbers = [n for n in range(750) if not 150 <= n < 600 or n % period < kept]
    starved = [replace(whole[n], shed_before=n - m - 1) for m, n in pairwise([-1, *numbers])]
    source, arrivals = input_run(starved)
    output = output_run(played(seconds(0, 30), 0.5), arrivals)
    assert faults(source) | faults(output) == {EventKind.PROBE_OVERLOAD}
    found = scores(source, output)
    assert set(found.values()) == {100}
    assert found.keys() >= {*range(6), *range(25, 30)}
    assert State.MISMATCH not in dict(output.states).values()


def test_time_that_an_output_shed_does_not_count_towards_a_mismatch():
    _, arrivals = input_run(played(seconds(0, 30)))
    whole = played(seconds(0, 15) + OTHER)
    resumed = replace(whole[15 * RATE], shed_before=15 * RATE - 5)
    output = output_run([*whole[:5], resumed, *whole[15 * RATE + 1 :]], arrivals, max_delay_s=5)
    assert 19 <= output.first(State.MISMATCH) < 21


def test_what_comes_after_the_input_has_stopped_is_not_paired_with_something_like_it():
    source, arrivals = input_run(played(seconds(0, 8)))
    whole = played(seconds(0, 8) + seconds(6, 8))
    output = output_run([*whole[:170], replace(whole[210], shed_before=40), *whole[211:]], arrivals)
    assert faults(output) == set()
    assert scores(source, output) == dict.fromkeys(range(7), 100)


def test_the_output_follows_an_input_that_restarts():
    first, arrivals = input_run(played(seconds(0, 9)), ends=False)
    second, later = input_run(played(seconds(11, 25), 11), run_id=2)
    output = output_run(played(seconds(0, 25), 0.5), arrivals + later)
    assert scores(first, output) == dict.fromkeys(range(8), 100)
    assert scores(second, output, 2) == dict.fromkeys(range(14), 100)
    assert faults(output) == set()


@pytest.mark.parametrize("source_time_runs", [False, True])
def test_the_lock_returns_after_both_ends_were_off_the_air_for_a_day(source_time_runs):
    def interrupted(start_s, time_runs):
        pictures, day_s = played(seconds(0, 30), start_s), 86_400
        return [*pictures[: 6 * RATE], NoSignal(start_s + 11)] + [
            replace(one, clock_s=one.clock_s + day_s, time_s=one.time_s + day_s * time_runs)
            for one in pictures[6 * RATE :]
        ]

    source, arrivals = input_run(interrupted(0, source_time_runs))
    output = output_run(interrupted(5, True), arrivals)
    assert list(scores(source, output).values()) == [100] * 30


def test_an_input_that_grows_for_good_gets_a_new_run():
    large = VIDEO.model_copy(update={"width": 320, "height": 240})
    planes = generated(1, size=(320, 240))[0]
    pictures = played(seconds(0, 12))
    for n in (*range(25, 50), *range(100, 300)):
        pictures[n] = Picture(*planes, large, n / RATE)
    source = UntilLarger(End(pictures))
    first, second = End(source), End(source)
    for end in first, second:
        run_input_probe(end, end, live=True, budget_bps=10_000)
    assert [(end.run.format.width, *end.seconds()) for end in (first, second)] == [
        (160, *range(9)),
        (320, *range(3)),
    ]
    assert "first size" in first.run.notes[0]
    assert not source.has_grown


def test_an_output_that_outlives_its_input_is_not_called_wrong():
    _, arrivals = input_run(played(seconds(0, 6)))
    output = output_run(played(seconds(0, 25), 0.5), arrivals)
    assert set(dict(output.states).values()) == {State.SEARCHING, State.LOCKED}


@pytest.mark.slow
def test_seconds_whose_fingerprints_were_late_are_all_measured_in_the_end():
    source, arrivals = input_run(played(FRAMES))
    held_up = [(at_s if at_s < 6 else max(at_s, 56), reference) for at_s, reference in arrivals]
    # Pictures wait in memory as long as the longest delay. After that it is an outage.
    output = output_run(played(FRAMES, 1), held_up, max_delay_s=50)
    assert scores(source, output) == dict.fromkeys(range(60), 100)


@pytest.mark.slow
def test_how_fingerprints_are_batched_changes_nothing_for_a_file():
    frames = seconds(2, 20) + [FRAMES[20 * RATE - 1]] * RATE + seconds(23, 45)
    sent = [
        output_run(
            played(frames), input_run(played(seconds(0, 45)), live=False, batch=n)[1], live=False
        ).seconds()
        for n in (1, 25, 37)
    ]
    assert len(sent[0]) == 43
    assert sent[0] == sent[1] == sent[2]


@pytest.mark.parametrize("closes_up", [False, True], ids=["timestamps skip", "timestamps close up"])
def test_a_stream_that_is_absent_for_less_than_the_timeout_is_frozen(source, closes_up):
    pictures = played(seconds(0, 20), 1)
    later = [replace(one, time_s=one.time_s - 4 * closes_up) for one in pictures[10 * RATE :]]
    output = output_run(pictures[: 6 * RATE] + later, source[1])
    assert scores(source[0], output) == {n: 10 if 6 <= n < 10 else 100 for n in range(20)}
    assert faults(output) - {EventKind.DELAY_CHANGE} == {EventKind.FREEZE}


def test_timestamps_that_jump_while_pictures_keep_coming_are_no_stall(source):
    pictures = played(seconds(0, 20), 1)
    later = [replace(one, time_s=one.time_s + 4) for one in pictures[6 * RATE :]]
    output = output_run(pictures[: 6 * RATE] + later, source[1])
    assert scores(source[0], output) == dict.fromkeys(range(20), 100)


@pytest.mark.slow
def test_once_the_input_dies_the_output_is_neither_locked_nor_wrong_and_rests(
    monkeypatch,
):
    _, arrivals = input_run(played(seconds(0, 10)), ends=False)
    searched_s, find = [], DelaySearch.find

    def counted(self, pictures, *others, **options):
        searched_s.append(pictures[-1].time_s)
        return find(self, pictures, *others, **options)

    monkeypatch.setattr(DelaySearch, "find", counted)
    monkeypatch.setattr("farend_probe.pipeline.output._LAST_FINGERPRINTS_S", 0)
    output = output_run(played(FRAMES * 3, 0.5), arrivals)
    assert {state for at_s, state in output.states if 25 < at_s < 180} == {State.SEARCHING}
    assert not [at_s for at_s in searched_s if 25 < at_s < 179]
