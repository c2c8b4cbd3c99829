"""The rules of the exchange, on both databases."""

import asyncio
import random
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from benchmarks.traffic import (
    VIDEO,
    Probe,
    features,
    fingerprint,
    output_second,
    request,
    source_second,
)
from farend_collector import Collector
from farend_collector.store import runs, schema
from farend_collector.web.ingest import Writer
from farend_shared import wire
from farend_shared.errors import ProtocolError
from farend_shared.events import EventKind
from farend_shared.families.picture import PICTURE, PictureLayer
from farend_shared.protocol import Layout, Replies, Section, State
from tests.collector.support import conversation, count, fault


@pytest.mark.parametrize("seed", range(2))
def test_repeated_and_reordered_batches_change_nothing(collector, undisturbed, seed):
    first, *rest = conversation()
    rest *= 2
    random.Random(seed).shuffle(rest)
    for body in (first, *rest):
        collector.exchange(body)
    assert undisturbed.period.measured_seconds == 69
    assert collector.report("news", "output") == undisturbed
    assert count(collector, schema.waiting_seconds) == 0


def test_two_collectors_racing_score_each_second_once(database_url, collector, undisturbed):
    first, *rest = conversation()
    with Collector(database_url) as other, ThreadPoolExecutor(6) as threads:
        list(threads.map(lambda either: either.exchange(first), [collector, other] * 3))
        jobs = [threads.submit(c.exchange, body) for body in rest for c in (collector, other)]
        assert all(job.result() for job in jobs)
        assert other.report("news", "output") == undisturbed


def test_an_unknown_run_is_asked_for_and_nothing_is_stored(collector, probe):
    assert probe().send(run=None, fingerprints=(fingerprint(0),)).need_run
    assert collector.channels() == []
    assert not probe().send().need_run
    assert not probe().send(run=None, fingerprints=(fingerprint(0),)).need_run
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
        (
            near,
            {"fingerprints": (fingerprint(1), fingerprint(2, wrong))},
        ),
        (near, {"source_seconds": (source_second(1), source_second(2, layers=wrong))}),
        (far, {"output_seconds": (output_second(0), output_second(1, layers=wrong))}),
        (probe(run_id=2, video=None), {"fingerprints": (fingerprint(0),)}),
        (probe(video=VIDEO.model_copy(update={"width": 640})), {}),
    ):
        with pytest.raises(ProtocolError):
            sender.send(**items)
    tables = (schema.fingerprints, schema.source_seconds, schema.seconds, schema.runs)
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
        probe(name).show(range(72), faults=fault(EventKind.BLACK, 0, 200))
    collector.remove("news", "first")
    assert [point.name for point in collector.channel("news").points] == ["second"]
    assert count(collector, schema.seconds) == 70
    collector.remove("news")
    assert not any(count(collector, table) for table in schema.metadata.tables.values())
    assert probe().send(run=None).need_run


def test_a_bad_batch_fails_alone_among_those_that_arrive_with_it(collector):
    batches = [
        Probe(None, channel=f"channel {n}", video=None if n == 5 else VIDEO).batch(
            fingerprints=(fingerprint(0),)
        )
        for n in range(9)
    ]

    async def send_all():
        with closing(Writer(collector)) as writer:
            requests = [writer.submit(batches[first : first + 3]) for first in (0, 3, 6)]
            return [one for outcomes in await asyncio.gather(*requests) for one in outcomes]

    outcomes = asyncio.run(send_all())
    assert [isinstance(outcome, ProtocolError) for outcome in outcomes] == [
        n == 5 for n in range(9)
    ]
    assert count(collector, schema.fingerprints) == 8


def test_unknown_sections_and_events_are_counted_and_skipped_and_the_rest_is_scored(collector):
    unknown = (
        Section(family=999, version=1, layers=(b"new",)),
        Section(family=PICTURE.tag, version=999, layers=(b"newer",)),
    )

    def extended(item, **changes):
        return item.model_copy(update={"sections": (*unknown, *item.sections), **changes})

    near, far = Probe(collector.exchange), Probe(collector.exchange, "output")
    run = near.batch().run
    layouts = (*run.layouts, Layout(family=999, version=1, rows=((3,),)))
    near.send(
        run=run.model_copy(update={"layouts": layouts}),
        fingerprints=(extended(fingerprint(0)),),
        source_seconds=(extended(source_second(0)),),
    )
    faults = fault(999) + fault(EventKind.DELAY_CHANGE)
    for _ in range(2):
        far.send(output_seconds=(extended(output_second(0, 3), faults=faults),))
    Probe(collector.exchange, "plain").show([0], 3)

    report, plain = (collector.report("news", point) for point in ("output", "plain"))
    assert report.score == plain.score < 100
    assert [event.kind for event in report.events] == ["delay_change"]
    assert (report.period.skipped, plain.period.skipped) == (5, 2)
    assert "upgrade the collector" in report.notes[0]


def test_one_request_carries_many_runs_and_a_bad_one_fails_alone(collector):
    batches = [
        Probe(None).batch(source_seconds=(source_second(0),)),
        Probe(None, channel="bad").batch(source_seconds=(source_second(0, layers=(b"short",)),)),
        Probe(None, "output").batch(output_seconds=(output_second(0),)),
    ]

    replies = wire.decode(Replies, collector.exchange(request(*batches))).replies

    assert ["wrong sizes" in reply.refusal for reply in replies] == [False, True, False]
    assert collector.report("news", "output").score == 100
    assert [channel.name for channel in collector.channels()] == ["news"]


@pytest.mark.parametrize(
    "changes",
    [{"columns": 3}, {"rows": 0}, {"grids": 10**6}, {"omitted": 99}, {"first": 0}, {"number": -1}],
)
def test_a_layout_that_could_not_be_measured_is_refused(collector, changes):
    probe = Probe(collector.exchange)
    run = probe.batch().run
    row = PictureLayer(*run.rows_of(PICTURE)[0])._replace(**changes)
    layout = Layout(family=PICTURE.tag, version=PICTURE.version, rows=(row,))

    with pytest.raises(ProtocolError, match="layout of the picture"):
        probe.send(run=run.model_copy(update={"layouts": (layout,)}))


def test_seconds_are_read_by_the_layout_that_their_run_states(collector):
    near, far = Probe(collector.exchange), Probe(collector.exchange, "output")
    run = near.batch().run
    first = PictureLayer(*run.rows_of(PICTURE)[0])
    other = first._replace(sketches=first.sketches - 2, omitted=0)
    layout = Layout(family=PICTURE.tag, version=PICTURE.version, rows=(other,))
    source, noisy = ((features(0, noise)[0][: other.size],) for noise in (0, 6))

    near.send(
        run=run.model_copy(update={"layouts": (layout,)}),
        source_seconds=(source_second(0, layers=source),),
    )
    far.show([0], layers=noisy)

    assert 20 < collector.report("news", "output").score < 95
