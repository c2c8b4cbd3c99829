"""The live uplink's promises, in simulated time."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from farend.link_simulator import PRESETS, Conditions, Outage, RateChange
from farend_probe.uplink.capacity import Adaptation
from farend_probe.uplink.conversation import Epoch
from farend_probe.uplink.outbox import Limits
from farend_shared.budget import STEADY_SHARE, WINDOW_S
from farend_shared.profiles import PROFILES, interval_s
from tests.uplink.simulation import PERFECT, RUN_IDS, Simulation, busiest_bps, output_second

LONGEST_RETRY_S = 4

ends = pytest.mark.parametrize("point", [None, "output"])


def assert_within_budget(run):
    assert busiest_bps(run.sent) <= run.budget_bps
    assert busiest_bps(run.received) <= run.budget_bps


def layers_of(run, seconds):
    return {run.seconds[second].layers for second in seconds}


@ends
@pytest.mark.parametrize("profile", PROFILES, ids=lambda profile: profile.name)
def test_every_profile_delivers_promptly_within_its_budget(profile, point):
    run = Simulation(profile.budget_bps, PERFECT, point).run(35)

    assert_within_budget(run)
    assert layers_of(run, range(20)) == {run.layers}
    assert max(arrival.late_s for arrival in run.seconds.values()) < 2 * profile.interval_s + 0.1


@ends
@pytest.mark.parametrize("budget_bps", [2_400, 10_000, 64_000])
@pytest.mark.parametrize("run_id", RUN_IDS)
def test_after_an_outage_live_seconds_go_first_and_the_backlog_follows_whole(
    run_id, budget_bps, point
):
    link = Conditions(outages=(Outage(20, 60),))
    missed, live = range(20, 70), range(70, 180)  # The outage's last 10 s may count as the newest.

    run = Simulation(budget_bps, link, point, run_id=run_id).run(200, finish=True)

    assert_within_budget(run)
    assert layers_of(run, range(180)) == {run.layers}
    assert sorted(run.fingerprints) == list(range(len(run.fingerprints)))
    first, *rest = (second for second in run.seconds if second >= missed.start)
    assert first in live
    assert [second for second in rest if second in missed] == list(missed)
    prompt_s = 3 + 2 * interval_s(budget_bps)
    assert first + 1 + run.seconds[first].late_s < 80 + LONGEST_RETRY_S + prompt_s
    assert max(run.seconds[second].late_s for second in live if second >= 90) < prompt_s


def test_seconds_queued_as_the_link_failed_go_before_those_that_an_output_makes_up():
    talk = Simulation(64_000, point="output").talk
    for index in (17, 18, 78, 79):
        talk.outbox.add(output_second(index, 1))
    for index in (19, 20):
        talk.outbox.add_late(output_second(index, 1))

    load = talk.outbox.choose(talk.run_id, Limits(1, 10**6, 10**6, 10**6, live_seconds=2))
    talk.outbox.close()

    assert [item.index for item in load.items] == [78, 79, 17, 18, 19, 20]


@pytest.mark.parametrize("profile", PROFILES[:5], ids=lambda profile: profile.name)
def test_a_backlog_is_given_nearly_all_that_the_budget_has_left(profile):
    run = Simulation(profile.budget_bps, Conditions(outages=(Outage(5, 100),))).run(240)

    assert_within_budget(run)
    used = 8 * sum(size for at_s, size in run.sent if 120 < at_s <= 240) / 120 / run.budget_bps
    assert used > 1 - STEADY_SHARE / WINDOW_S  # Items are whole, so a window may lack one second's.


@pytest.mark.parametrize("budget_bps", [2_400, 64_000])
def test_after_a_long_outage_live_fingerprints_go_first_and_none_is_lost(budget_bps):
    run = Simulation(budget_bps, Conditions(outages=(Outage(20, 700),))).run(760, finish=True)

    assert_within_budget(run)
    assert sorted(run.fingerprints) == list(range(run.produced))
    live = [index for index in run.fingerprints if index >= 720]
    assert live == sorted(live)
    assert max(run.seconds[second].late_s for second in range(745, 750)) < 12
    assert run.fingerprints.index(730) < run.fingerprints.index(200)
    waiting = set(range(run.produced))
    for batch in run.batches:
        delivered = run.fingerprints[: run.produced - len(waiting)]
        if waiting and min(waiting) < max(delivered, default=0):
            assert batch.status.backlog_from == min(waiting)
        waiting -= {one.index for one in batch.fingerprints}


@ends
@pytest.mark.parametrize("name", PRESETS)
def test_a_link_that_is_only_distant_or_lossy_costs_no_layers(name, point):
    run = Simulation(10_000, PRESETS[name], point).run(150)

    assert layers_of(run, range(140)) == {run.layers}


@ends
def test_a_short_stall_costs_no_layers(point):
    for length_s in (1, 3, 5, 8, 11):
        run = Simulation(64_000, Conditions(outages=(Outage(10.2, length_s),)), point).run(70)
        assert layers_of(run, range(11)) | layers_of(run, range(24, 65)) == {run.layers}, length_s


@ends
@pytest.mark.parametrize(
    ("budget_bps", "link_bps", "layers"),
    [(256_000, 10_000, 3), (64_000, 40_000, 4), (10_000, 5_000, 2), (1_000_000, 4_000, 1)],
)
def test_a_squeezed_link_gets_the_finest_profile_that_it_carries(
    budget_bps, link_bps, layers, point
):
    patience_s = 5 + 2 * interval_s(link_bps)
    link = Conditions(changes=(RateChange(10, link_bps), RateChange(70, 10**9)))

    run = Simulation(budget_bps, link, point).run(125)

    assert_within_budget(run)
    assert set(run.seconds) >= set(range(120))
    assert layers_of(run, range(45, 62)) == {layers}
    assert max(run.seconds[second].late_s for second in range(45, 62)) < patience_s
    assert layers_of(run, range(112, 120)) == {run.layers}


def exchanged(*exchanges):
    """A 256k link after a quick heartbeat, and these (time, bytes, duration) with no second."""
    link = Adaptation(256_000)
    for now_s, size, took_s in ((0, 250, 0.01), *exchanges):
        link.observe(size=size, seconds=0, took_s=took_s, now_s=now_s)
    return link


def test_slow_thumbnails_and_fingerprints_show_a_weak_link_and_late_heartbeats_do_not():
    thumbnail, fingerprints = (4, 3400, 2.8), (9, 2500, 2.0)

    assert exchanged(thumbnail, (5, 250, 0.2)).in_doubt
    assert not exchanged(thumbnail, (40, 250, 0.2)).in_doubt
    assert PROFILES[exchanged(thumbnail, fingerprints).layers - 1].name == "10k"
    late = exchanged((4, 250, 3), (8, 900, 3))
    assert not (late.weak or late.in_doubt)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    budget_bps=st.integers(2_400, 300_000),
    point=st.sampled_from([None, "output"]),
    run_id=st.integers(0, 2**32 - 1),
    link=st.builds(
        Conditions,
        bandwidth_bps=st.integers(3_000, 10**6),
        delay_s=st.floats(0, 1),
        jitter_s=st.floats(0, 0.5),
        loss=st.floats(0, 0.2),
        outages=st.lists(st.builds(Outage, st.floats(0, 50), st.floats(0, 20)), max_size=2),
    ),
)
def test_on_any_link_the_budget_holds_and_nothing_queued_is_lost(budget_bps, point, run_id, link):
    run = Simulation(budget_bps, link, point, run_id=run_id).run(70, finish=True)

    assert_within_budget(run)
    queued = run.produced if point is None else len(run.fingerprints)
    assert sorted(run.seconds) == list(range(queued))
    assert run.batches[-1].status.ended


def test_the_epoch_is_within_its_stated_uncertainty_however_lopsided_the_link():
    epoch, truth_ms = Epoch(), 1_800_000_000_000
    for sent_ms, up_ms, down_ms in [(0, 900, 10), (1000, 5, 300), (2000, 40, 20), (3000, 2000, 1)]:
        received_ms = sent_ms + up_ms + down_ms
        collector_ms = truth_ms + sent_ms + up_ms
        epoch.observe(sent_ms=sent_ms, received_ms=received_ms, collector_ms=collector_ms)
        assert abs(epoch.utc_ms - truth_ms) <= epoch.uncertainty_ms(received_ms)
    assert epoch.uncertainty_ms(5001) < 35

    epoch.observe(sent_ms=6000, received_ms=6200, collector_ms=truth_ms + 3_600_000 + 6100)
    assert epoch.utc_ms == truth_ms + 3_600_000
