"""Which fingerprints an output probe is given."""

import pytest

from benchmarks.traffic import LAYERS, VIDEO, fingerprint, response
from farend_shared import wire
from farend_shared.protocol import Gap, Want


def ask(probe, **fields):
    want = Want(**{"layers": LAYERS, "max_bytes": 100_000, "reach_s": 30} | fields)
    return probe.send(want=want).reference


def indexes(reference):
    return [item.index for item in reference.fingerprints] if reference else []


def test_a_file_is_given_from_its_start_whichever_probe_is_first(probe):
    far = probe("output")
    assert ask(far) is None
    probe().feed(range(50), ended=True)
    reference = ask(far)
    assert indexes(reference) == list(range(50))
    assert reference.ended
    assert reference.run.format == VIDEO


def test_a_live_input_is_given_from_the_reach_before_its_newest(live):
    live().feed(range(50))
    assert indexes(ask(live("output"), reach_s=3)) == [46, 47, 48, 49]


def test_a_reply_never_exceeds_its_allowance_and_the_fingerprints_come_in_order(probe):
    probe().feed(range(40), ended=True)
    far, got, named = probe("output"), [], None
    for most in range(20, 2000, 23):
        want = Want(layers=1, max_bytes=most, reach_s=0, input_run=named, next_index=len(got))
        reply = far.send(want=want)
        assert len(response(reply)) <= most
        if reference := reply.reference:
            assert (reference.run is None) == (named is not None)
            named, got = reference.input_run, got + list(reference.fingerprints)
            assert reference.ended == (len(got) == 40)
    assert [item.index for item in got] == list(range(40))
    assert {item.sections for item in got} == {fingerprint(0).cut(1).sections}


def test_a_missing_fingerprint_is_waited_for_but_not_for_ever(probe, clock):
    near, far = probe(), probe("output")
    near.feed([0, 2, 5], ended=True)
    assert indexes(ask(far)) == [0]
    near.feed([1])
    reference = ask(far, input_run=1, next_index=1)
    assert (indexes(reference), reference.ended) == ([1, 2], False)
    clock.now_s += 3
    reference = ask(far, input_run=1, next_index=3)
    assert (indexes(reference), reference.ended) == ([5], True)


def test_a_rerun_pairs_the_new_runs_even_when_the_output_starts_first(probe, clock):
    probe().feed(range(3), ended=True)
    first = probe("output")
    ask(first)
    first.show(range(3), ended=True)
    clock.now_s += 60
    second = probe("output", run_id=2)
    assert ask(second) is None
    assert ask(probe("another")).input_run == 1
    probe(run_id=7).feed(range(2))
    assert ask(second).input_run == 7


def test_a_live_output_drains_a_restarted_input_and_then_follows_the_new_run(live, clock):
    live().feed(range(5))
    far = live("output")
    clock.now_s += 10
    live(run_id=2).feed(range(2))
    assert indexes(ask(far, input_run=1, next_index=3)) == [3, 4]
    reference = ask(far, input_run=1, next_index=5)
    assert (reference.input_run, indexes(reference)) == (2, [0, 1])


def test_a_file_output_stays_with_the_finished_input_that_it_began(probe, clock):
    probe().feed(range(5), ended=True)
    far = probe("output")
    clock.now_s += 10
    probe(run_id=2).feed(range(2))
    reference = ask(far, input_run=1, next_index=5)
    assert (reference.input_run, reference.ended) == (1, True)


def after_an_outage(live, clock, resumed):
    """An input that has sent its first and its newest fingerprints, and still has those between."""
    near = live()
    near.feed(range(10))
    near.feed(range(resumed, resumed + 5), backlog_from=10)
    clock.now_s += 3
    return near


def fill(probe, start, stop, *, max_bytes=100_000, **fields):
    gap = Gap(input_run=1, next_index=start, stop=stop, max_bytes=max_bytes)
    want = {"layers": LAYERS, "max_bytes": 100_000, "reach_s": 30, "input_run": 1} | fields
    return probe.send(want=Want(**want, gap=gap))


@pytest.mark.parametrize(("resumed", "waits"), [(100, True), (1000, False)])
def test_overtaken_fingerprints_are_awaited_if_few_unless_the_probe_skips(
    live, clock, resumed, waits
):
    after_an_outage(live, clock, resumed)
    far, newest = live("output"), list(range(resumed, resumed + 5))
    assert indexes(ask(far, input_run=1, next_index=8)) == [8, 9]
    assert indexes(ask(far, input_run=1, next_index=10)) == ([] if waits else newest)
    for skip_to in (resumed - 3, resumed + 500):
        assert indexes(ask(far, input_run=1, next_index=8, skip_to=skip_to)) == newest


def test_a_gap_is_filled_as_the_input_delivers_it_and_past_what_it_never_had(live, clock):
    near, far = after_an_outage(live, clock, 100), live("output")
    assert fill(far, 10, 102).late is None
    near.feed([10, 11, 50], backlog_from=51)
    late = fill(far, 10, 102).late
    assert (indexes(late), late.ended) == ([10, 11, 50], False)
    assert fill(far, 51, 102).late is None
    near.feed([51])
    late = fill(far, 51, 102).late
    assert (indexes(late), late.ended) == ([51, 100, 101], True)


def test_the_gap_of_a_killed_input_ends_once_its_successor_has_no_backlog(live, clock):
    after_an_outage(live, clock, 100)
    far, successor = live("output"), live(run_id=2)
    successor.feed([0], backlog=90)
    assert fill(far, 10, 90).late is None
    successor.feed([1])
    assert fill(far, 10, 90).late.ended


def test_a_gap_takes_only_its_share_and_what_live_fingerprints_leave(live):
    live().feed(range(50))
    far, size = live("output"), wire.encoded_size(fingerprint(0))
    assert indexes(fill(far, 0, 40, max_bytes=1, next_index=50).late) == [0]
    assert indexes(fill(far, 0, 40, max_bytes=7 * size // 2, next_index=50).late) == [0, 1, 2]
    gap = Gap(input_run=1, next_index=0, stop=40, max_bytes=100_000)
    for most in range(2 * size + 60, 6 * size, 37):
        want = Want(layers=LAYERS, max_bytes=most, reach_s=0, input_run=1, next_index=48, gap=gap)
        reply = far.send(want=want)
        assert len(response(reply)) <= most
        assert indexes(reply.reference) == [48, 49]
        assert not (reply.late and reply.late.ended)
