"""Many runs in one request: grouping changes nothing, and no batch harms another."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import msgpack
import pytest
from sqlalchemy import select

from benchmarks.traffic import Probe, features, fingerprint, output_second, request, source_second
from farend_collector import Collector
from farend_collector.ingest import exchange
from farend_collector.scoring.comparison import SecondPair
from farend_collector.scoring.picture import score
from farend_collector.scoring.picture.model import load_model
from farend_collector.scoring.second import compare, compare_all
from farend_collector.store import runs, schema
from farend_shared import wire
from farend_shared.events import EventKind
from farend_shared.families.quantisers import MISSING
from farend_shared.protocol import Calibration, Replies, State, Want
from tests.collector.support import count, fault

CHANNELS = ("news", "sport", "films")


def replies_to(collector, *batches):
    return wire.decode(Replies, collector.exchange(request(*batches))).replies


def both_ends(channel, index=0):
    near = {"fingerprints": (fingerprint(index),), "source_seconds": (source_second(index),)}
    return (
        Probe(None, channel=channel).batch(**near),
        Probe(None, "output", channel).batch(output_seconds=(output_second(index, 3),)),
    )


def a_site_s_batches():
    """Across the end of a minute: faults, a second point, a restart, and ends that overtake."""
    chance, batches = random.Random(1), []
    special = {58: {"faults": fault(EventKind.FREEZE), "layers": ()}}
    special[61] = {"state": State.SEARCHING, "layers": ()}
    for index in range(56, 64):
        tick = []
        for number, channel in enumerate(CHANNELS):
            tick.append(both_ends(channel, index)[0])
            for point in ("output", "edge")[: number + 1]:
                shown = output_second(index, (index + number) % 3, **special.get(index, {}))
                far = Probe(None, point, channel, run_id=1 + (index > 60))
                tick.append(far.batch(output_seconds=(shown,)))
        batches += chance.sample(tick, len(tick)) if batches else tick
    return batches


def stored(collector):
    found = {}
    for channel in collector.channels():
        for point in channel.points:
            place = channel.name, point.name
            found[place] = collector.report(*place), collector.timeline(*place, detail=True)
    return found


@pytest.mark.parametrize("size", [7, 256])
def test_how_batches_are_grouped_or_resent_changes_nothing(collector, clock, size):
    batches = a_site_s_batches()
    with Collector.temporary(clock=clock) as singly:
        for batch in batches:
            singly.take(batch)
        expected = stored(singly)

    for _ in range(2):
        for first in range(0, len(batches), size):
            replies_to(collector, *batches[first : first + size])

        assert stored(collector) == expected
    assert [report.period.measured_seconds for report, _ in expected.values()] == [7] * 5
    assert count(collector, schema.waiting_seconds) == 0


def test_a_second_scores_the_same_to_the_last_bit_alone_and_among_any_others():
    chance, run, model = random.Random(2), Probe(None).batch().run, load_model("farend")

    def spoiled(layer):
        start = chance.randrange(len(layer))
        length = len(layer[start : start + chance.choice([0, 0, 10, 80])])
        filling = chance.choice([bytes([MISSING]) * length, chance.randbytes(length)])
        return layer[:start] + filling + layer[start + length :]

    pairs = []
    for index in range(120):
        layers = tuple(map(spoiled, features(index, index % 3 * 3)))[: chance.choice([1, 2, 3, 3])]
        valid = chance.choice([None, None, (20, 10, 300, 170)])
        found = Calibration(delay_frames=0, delay_ms=0, valid=valid)
        output = output_second(index, layers=layers, calibration=found)
        pairs.append(SecondPair(run, source_second(index), output, model))

    together = compare_all(pairs)

    assert together == list(map(compare, pairs))
    assert len({one.measurement.score for one in together if one.measurement}) > 60


def test_a_second_that_cannot_be_scored_is_left_out_alone(collector, monkeypatch, caplog):
    find_grading = score.find_grading

    def failing(pair, *others):
        return 1 / 0 if pair.channel == "sport" else find_grading(pair, *others)

    monkeypatch.setattr(score, "find_grading", failing)
    replies_to(collector, *(batch for channel in CHANNELS for batch in both_ends(channel)))

    scores = [collector.report(channel, "output").score for channel in CHANNELS]
    assert [one is None for one in scores] == [False, True, False]
    assert caplog.text.count("could not be scored") == 1


def test_every_kind_of_bad_batch_fails_alone_and_leaves_nothing(collector, monkeypatch):
    monkeypatch.setattr(runs, "MAX_POINTS", 1)
    check_input = exchange.check_input
    monkeypatch.setattr(
        exchange,
        "check_input",
        lambda one, run: 1 / (one.channel != "bug") and check_input(one, run),
    )
    near, far = both_ends("news")
    want = Want(layers=3, max_bytes=2000, reach_s=30, input_run=1)
    batches = [
        near,
        Probe(None, channel="short").batch(source_seconds=(source_second(0, layers=(b"x",)),)),
        near.model_copy(update={"channel": "no/name"}),
        both_ends("bug")[0],
        far.model_copy(update={"want": want}),
        far.model_copy(update={"point": "one too many"}),
    ]
    version, (fields,) = msgpack.unpackb(request(*batches))

    answer = collector.exchange(msgpack.packb([version, [[*fields, "no batch"]]]))

    replies = wire.decode(Replies, answer).replies
    assert [bool(one.refusal) for one in replies] == [False, True, True, False, False, True, True]
    assert [one.need_run for one in replies] == [n == 3 for n in range(7)]
    assert replies[4].reference.fingerprints == near.fingerprints
    assert collector.report("news", "output").period.measured_seconds == 1
    tables = (schema.channels, schema.points, schema.runs, schema.source_seconds)
    assert [count(collector, table) for table in tables] == [1, 1, 2, 1]


@pytest.mark.slow
def test_collectors_that_are_sent_the_same_channels_in_any_order_never_deadlock(postgres_url):
    Collector(postgres_url).close()  # The tables are made before the race.
    ends = [both_ends("news", index) for index in range(6)]
    together = threading.Barrier(4)

    def send(seed):
        chance = random.Random(seed)
        with Collector(postgres_url) as collector, ExitStack() as on_failure:
            on_failure.callback(together.abort)
            for index in range(6):  # Each tick brings new channels too.
                names = [f"channel {n}" for n in range(4 * index + 4)]
                chosen = chance.sample(names, len(names) - 2 * bool(seed))
                batches = [
                    one.model_copy(update={"channel": name})
                    for name in chosen
                    for one in ends[index]
                ]
                together.wait(120)
                assert not any(
                    one.need_run or one.refusal for one in replies_to(collector, *batches)
                )
            on_failure.pop_all()

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(send, range(4)))
    with Collector(postgres_url) as collector, collector.store.reading() as connection:
        scores = connection.scalars(select(schema.seconds.c.score)).all()
    assert len(scores) == sum(range(4, 28, 4)) and all(scores)


def test_a_site_s_minutes_are_rolled_up_at_different_times_and_reports_miss_none(collector):
    def send(indexes):
        for number in range(6):
            Probe(collector.exchange, channel=f"c{number}").feed(indexes)
            shown = Probe(collector.exchange, "output", f"c{number}")
            shown.show(indexes, state=State.NO_SIGNAL, layers=())

    rolled = []
    for indexes in (range(50, 60), range(60, 61), range(61, 90), range(90, 120)):
        send(indexes)
        rolled.append(count(collector, schema.minutes))
        for number in range(6):
            report = collector.report(f"c{number}", "output", max_entries=1)
            assert report.period.measured_seconds == indexes.stop - 50

    assert rolled[0] == 0 < rolled[1] < rolled[2] < rolled[3] == 6
