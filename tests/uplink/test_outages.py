"""Outages on a simulated clock. An output that is a copy scores 100 unless it is wrongly paired."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks.outage import Site, played
from farend.lab.impairments import blacked, levelled, shifted
from farend.lab.scene import Scene
from farend_probe.alignment.history import SourceHistory
from farend_probe.alignment.pictures import reduce_output
from farend_probe.fingerprint.coding import read_fingerprint
from farend_probe.media.live import MAX_LAG_S
from farend_probe.picture import Picture
from farend_probe.pipeline import outage
from farend_probe.pipeline.forecast import Forecast, PairedFrame
from farend_shared.video import VideoFormat
from tests.uplink.simulation import fingerprint

RATE, SIZE, LENGTH_S = 10, (96, 64), 70
DOWN = ((8, 56),)
ROOM_BYTES = 14_000_000
"""Under 15 s of pictures, so that from about 18 s to 45 s nothing is kept but what was packed."""
EVERY = set(range(LENGTH_S))
BACK_S = 15
"""A retry takes up to 4 s, the newest fingerprints 4 s, and their way down and back the rest."""


@cache
def programme(seed=0, rate=RATE):
    return list(Scene(*SIZE, rate=rate, seed=seed).frames(LENGTH_S))


def part(start_s, end_s=LENGTH_S):
    return programme()[round(start_s * RATE) : round(end_s * RATE)]


@pytest.fixture
def site(tmp_path):
    return Site(64_000, DOWN, DOWN, tmp_path, room_bytes=ROOM_BYTES)


def scores(site, output, *, delay_s=1, source_rate=RATE, output_rate=RATE):
    source = played(programme(rate=source_rate), source_rate)
    timeline = site.run(source, played(output, output_rate, delay_s))
    assert site.busiest_bps <= site.budget_bps
    return {second: entry.score for second, entry in timeline.items() if entry.score is not None}


def events(site):
    return [(event.kind, round(event.start_s, 1), round(event.end_s, 1)) for event in site.events]


def alarms(site):
    """Those that were raised, besides that the probes could not be heard."""
    raised = [(at_s, notice.alarm.kind) for at_s, notice in site.notices if "raised" in notice.type]
    return [(at_s, kind) for at_s, kind in raised if kind != "probe_silent"]


@pytest.mark.slow
def test_an_hour_s_outage_loses_no_second(tmp_path):
    rate, down, length_s = 4, ((20, 3620),), 3660
    frames = list(Scene(64, 64, rate=rate).frames(length_s))
    site = Site(4_700, down, down, tmp_path, spool_bytes=20_000_000, room_bytes=10_000_000)

    timeline = site.run(played(frames, rate), played(frames, rate, 2))

    assert [entry.score for entry in timeline.values()] == [100] * length_s
    assert site.scored_s[0] < 3620 + BACK_S
    assert site.busiest_bps <= site.budget_bps
    assert (events(site), alarms(site)) == ([], [])


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"input_down": ()},
        {"output_down": ()},
        {"spool": None},
        {"input_down": ((8, 24), (27, 44)), "output_down": ((15, 26), (40, 56))},
        {"input_down": ((8, 90),), "output_down": ((8, 85),)},
    ],
    ids=["output's link", "input's link", "no spool", "on and off", "past the end"],
)
def test_no_second_is_lost_whichever_link_is_down(site, changes):
    site = replace(site, **changes)

    assert scores(site, programme()) == dict.fromkeys(EVERY, 100)
    assert (events(site), alarms(site)) == ([], [])


@pytest.mark.slow
def test_a_slow_machine_makes_up_for_an_outage_without_falling_behind(monkeypatch):
    down, lags_s, play = ((6, 24),), [], outage._Replay.play
    site = Site(250_000, down, down)

    def slowly(*arguments):
        if was_played := play(*arguments):
            site.run_to(site.now_s + 0.75)
        return was_played

    def timed(pictures):
        for picture in pictures:
            lags_s.append(site.now_s - picture.clock_s)
            yield picture

    monkeypatch.setattr(outage._Replay, "play", slowly)
    timeline = site.run(played(part(0, 40), RATE), timed(played(part(0, 40), RATE, 1)))

    assert [entry.score for entry in timeline.values()] == [100] * 40
    assert 0.5 < max(lags_s) < MAX_LAG_S


@pytest.mark.parametrize("delay_s", [2, 3])
def test_a_copy_scores_100_from_its_first_second(delay_s):
    timeline = Site().run(played(part(0, 12), RATE), played(part(0, 12), RATE, delay_s))

    assert [entry.score for entry in timeline.values()] == [100] * 12


@pytest.mark.slow
def test_a_damaged_output_at_another_rate_scores_as_it_does_with_no_outage(site):
    def damaged(planes):
        return planes._replace(y=planes.y & 0xF8 | 4)

    output = [damaged(programme(rate=12)[round(1.2 * n)]) for n in range(RATE * LENGTH_S - 1)]

    found = scores(site, output, source_rate=12)

    assert found == scores(Site(), output, source_rate=12)
    assert found.keys() == EVERY and max(found.values()) < 98


@pytest.mark.slow
def test_the_first_second_that_leaves_memory_keeps_the_motion_of_its_first_frame(tmp_path):
    source = part(0, 40)
    output = [planes._replace(y=planes.y & 0xF0 | 8) for planes in source]

    def results(site):
        timeline = site.run(played(source, RATE), played(output, RATE, 1))
        return [(entry.score, entry.vmaf) for entry in timeline.values()]

    calm = results(Site(256_000))
    for start_s in (4, 5):  # A second's records are of its even or its odd frames, in turn.
        down = ((start_s, 37),)
        assert results(Site(256_000, down, down, tmp_path, room_bytes=ROOM_BYTES)) == calm


@pytest.mark.slow
def test_faults_in_an_outage_are_named_and_only_those_after_it_are_alarmed(site):
    output = [
        *part(0, 18.4),
        *part(18.3, 18.4) * 46,
        *part(23, 26),
        *map(blacked, part(26, 30.5)),
        *part(30.5, 33),
        *[None] * 5 * RATE,
        *part(38, 54),
        *map(blacked, part(54)),
    ]

    found = scores(site, output)

    assert events(site) == [
        ("freeze", 18.4, 23),
        ("black", 26, 30.5),
        ("no_signal", 33, 38),
        ("black", 54, LENGTH_S),
    ]
    healthy = {*range(18), *range(23, 26), 31, 32, *range(38, 54)}
    assert found.keys() == EVERY
    assert {second for second, score in found.items() if score == 100} == healthy
    ((raised_s, kind),) = alarms(site)
    assert kind == "black" and raised_s < DOWN[0][1] + BACK_S


@pytest.mark.slow
@pytest.mark.parametrize(
    ("after", "lost"),
    [
        (lambda: part(25.1), range(25, 26)),
        (lambda: part(24.9, 25) * 17 + part(25), range(25, 28)),
        (lambda: part(27), range(25, 50)),
        (lambda: programme(5)[: 8 * RATE] + part(33), range(24, 34)),
        (lambda: [shifted(one, 2, 0) for one in part(25, 36)] + part(36), range(19, 42)),
        (lambda: [levelled(one, 0.85, 10) for one in part(25, 36)] + part(36), range(25, 40)),
    ],
    ids=["slip", "stall", "jump", "other programme", "shift", "levels"],
)
def test_a_change_in_the_chain_costs_only_its_own_time_and_is_never_scored_wrongly(
    site, after, lost
):
    output = part(0, 25) + after()

    found, calm = scores(site, output, delay_s=3), scores(Site(), output, delay_s=3)

    assert found.keys() >= EVERY - set(lost)
    assert all(score >= calm.get(second, 100) for second, score in found.items())
    assert alarms(site) == []


@pytest.mark.slow
def test_an_input_that_is_killed_in_the_outage_loses_only_its_successor_s_time_in_it(site):
    first, later = played(part(0, 35), RATE), played(part(38), RATE, 38)

    timeline = site.run(first, played(programme(), RATE, 1), later)

    found = {second: one.score for second, one in timeline.items() if one.score is not None}
    assert set(found.values()) == {100}
    assert found.keys() >= {*range(33), *range(DOWN[0][1] + 5, LENGTH_S)}
    assert (events(site), alarms(site)) == ([], [])


@pytest.mark.slow
def test_past_the_spool_s_cap_the_oldest_seconds_go_and_the_chain_is_not_blamed(site):
    site = replace(site, input_down=(), spool_bytes=200_000)

    found = scores(site, programme())

    assert set(found.values()) == {100}
    assert 20 not in found and found.keys() >= set(range(38, LENGTH_S))
    assert {kind for kind, *_ in events(site)} <= {"probe_overload"}


@pytest.mark.parametrize("rate", [25, 12.5, 24_000 / 1001, 30_000 / 1001, 60_000 / 1001])
@pytest.mark.parametrize(("start_s", "tick_s"), [(0, 1 / 90_000), (0.0137, 0.001)])
def test_the_forecast_holds_the_input_s_cut_of_every_second_for_hours(rate, start_s, tick_s):
    video = VideoFormat(width=64, height=64, frames_per_1000_s=round(1000 * rate))
    times_s = np.rint((start_s + np.arange(round(4 * 3600 * rate)) / rate) / tick_s) * tick_s
    firsts = np.searchsorted(times_s + 1e-3, np.arange(4 * 3600)).tolist()
    history, second = (
        SourceHistory(video, lambda _: None),
        read_fingerprint(video, fingerprint(0, 1)),
    )
    for index in range(1, 43):
        history.add(replace(second, index=index, first_frame=firsts[index]))
    pairs = [PairedFrame(n - 7, times_s[n] + 3, n) for n in range(firsts[40], firsts[43])]
    picture = reduce_output(0, Picture(*Scene(64, 64).at(0), video, 0), None)

    forecast = Forecast(history, pairs, video.frame_rate)

    cuts = {index: forecast.cuts(index) for index in range(43, len(firsts) - 1)}
    assert all(range(firsts[n], firsts[n + 1]) in found for n, found in cuts.items())
    assert sum(map(len, cuts.values())) < (1.01 if rate % 0.5 == 0 else 1.3) * len(cuts)
    for number in range(firsts[43], len(times_s), 997):
        later = replace(picture, number=number - 7, time_s=times_s[number] + 3)
        assert forecast.frame(later) == number
        assert math.isclose(forecast.index(later), times_s[number], abs_tol=1.002)


@pytest.mark.slow
@pytest.mark.parametrize("back_s", [40, 41, 43])
def test_scores_return_soon_on_the_thinnest_link_whenever_it_comes_back(back_s, tmp_path):
    frames, down = list(Scene(64, 64, rate=4).frames(60)), ((20, back_s),)
    site = Site(4_700, down, down, tmp_path)

    site.run(played(frames, 4), played(frames, 4, 2))

    assert min(at_s for at_s in site.scored_s if at_s > back_s) < back_s + BACK_S
