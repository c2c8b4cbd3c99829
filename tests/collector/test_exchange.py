"""The rules of the exchange, on both databases."""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from benchmarks.traffic import VIDEO, Probe, cue, output_slice, source_slice
from farend_collector import Collector
from farend_collector.ingest import runs
from farend_collector.store import schema
from farend_shared import wire
from farend_shared.errors import ProtocolError
from farend_shared.messages import FaultKind, State
from tests.collector.support import count, fault


def conversation():
    """Both ends' batches for 70 s that cross a minute and hold a freeze and a lost lock."""
    near, far = Probe(None), Probe(None, "output")
    special = {index: {"faults": fault(FaultKind.FREEZE), "layers": ()} for index in range(57, 63)}
    special[20] = {"state": State.SEARCHING, "layers": ()}
    batches = []
    for first in range(0, 70, 5):
        indexes, ended = range(first, first + 5), first == 65
        sources = tuple(map(source_slice, indexes))
        outputs = tuple(output_slice(i, i % 7, **special.get(i, {})) for i in indexes)
        batches.append(
            near.batch(cues=tuple(map(cue, indexes)), source_slices=sources, ended=ended)
        )
        batches.append(far.batch(output_slices=outputs, ended=ended))
    return [wire.encode(batch) for batch in batches]


@pytest.fixture(scope="module")
def undisturbed():
    with Collector.temporary() as collector:
        for body in conversation():
            collector.exchange(body)
        return collector.report("news", "output")


@pytest.mark.parametrize("seed", range(3))
def test_repeated_and_reordered_batches_change_nothing(collector, undisturbed, seed):
    first, *rest = conversation()
    rest *= 2
    random.Random(seed).shuffle(rest)
    for body in (first, *rest):
        collector.exchange(body)
    assert undisturbed.period.measured_seconds == 69
    assert collector.report("news", "output") == undisturbed
    assert count(collector, schema.waiting_slices) == 0


def test_two_collectors_racing_score_each_second_once(database_url, collector, undisturbed):
    first, *rest = conversation()
    with Collector(database_url) as other, ThreadPoolExecutor(6) as threads:
        list(threads.map(lambda either: either.exchange(first), [collector, other] * 3))
        jobs = [threads.submit(c.exchange, body) for body in rest for c in (collector, other)]
        assert all(job.result() for job in jobs)
        assert other.report("news", "output") == undisturbed


def test_an_unknown_run_is_asked_for_and_nothing_is_stored(collector, probe):
    assert probe().send(run=None, cues=(cue(0),)).need_run
    assert collector.channels() == []
    assert not probe().send().need_run
    assert not probe().send(run=None, cues=(cue(0),)).need_run
    assert probe("output").send(run=None).need_run
    assert collector.channel("news").points == []


def test_a_measured_second_replaces_an_unmeasured_one_and_never_the_reverse(collector, probe):
    probe().feed(range(2))
    far = probe("output")
    far.show([0], state=State.SEARCHING, layers=())
    far.show([0, 1])
    far.show([1], state=State.SEARCHING, layers=())
    far.show([0, 1], noise=9)
    assert [entry.score for entry in collector.report("news", "output").timeline] == [100, 100]


def test_the_run_begun_last_stays_current_when_an_earlier_one_empties_its_spool(
    collector, clock, live
):
    earlier = live(run_id=1)
    clock.now_s += 30
    live(run_id=2).send()
    earlier.feed(range(5))
    earlier.send(ended=True)
    assert collector.channel("news").input.started.timestamp() == clock.now_s


def test_an_overtaken_batch_does_not_turn_the_status_back(collector, probe):
    near = probe()
    old, new = near.batch(state=State.NO_SIGNAL), near.batch(ended=True)
    collector.take(new)
    collector.take(old)
    status = collector.channel("news").input
    assert (status.state, status.ended) == ("locked", True)


def test_a_batch_with_a_wrong_size_is_refused_whole(collector, probe):
    near, far = probe(), probe("output")
    near.feed([0])
    wrong = (b"short",)
    for sender, items in (
        (near, {"cues": (cue(1), cue(2).model_copy(update={"layers": wrong}))}),
        (near, {"source_slices": (source_slice(1), source_slice(2, layers=wrong))}),
        (far, {"output_slices": (output_slice(0), output_slice(1, layers=wrong))}),
        (probe(run_id=2, video=None), {"cues": (cue(0),)}),
        (probe(video=VIDEO.model_copy(update={"width": 640})), {}),
    ):
        with pytest.raises(ProtocolError):
            sender.send(**items)
    tables = (schema.cues, schema.source_slices, schema.seconds, schema.runs)
    assert [count(collector, table) for table in tables] == [1, 1, 0, 1]


def test_channels_and_points_are_limited(database_url, monkeypatch):
    monkeypatch.setattr(runs, "MAX_POINTS", 1)
    with Collector(database_url, max_channels=1) as collector:
        Probe(collector.exchange, "first").send()
        with pytest.raises(ProtocolError, match="limit of 1 points"):
            Probe(collector.exchange, "second").send()
        with pytest.raises(ProtocolError, match="limit of 1 channels"):
            Probe(collector.exchange, channel="sport").send()


def test_removing_a_channel_leaves_none_of_its_rows(collector, probe):
    probe().feed(range(70))
    for name in ("first", "second"):
        probe(name).show(range(72), faults=fault(FaultKind.BLACK, 0, 200))
    collector.remove("news", "first")
    assert [point.name for point in collector.channel("news").points] == ["second"]
    assert count(collector, schema.seconds) == 70
    collector.remove("news")
    assert not any(count(collector, table) for table in schema.metadata.tables.values())
    assert probe().send(run=None).need_run
