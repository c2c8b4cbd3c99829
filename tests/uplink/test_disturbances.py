"""Files give the same numbers every time, so whatever is done to their batches must not show."""

import itertools
import random
import threading

import pytest

import farend
from benchmarks.traffic import batch_in
from tests.uplink.rig import CollectorProcess, forward, http_server, make_clips, probes

pytestmark = pytest.mark.slow

SECONDS = 48


@pytest.fixture(scope="module")
def clips(tmp_path_factory):
    return make_clips(tmp_path_factory.mktemp("clips"), SECONDS)


@pytest.fixture(scope="module")
def undisturbed(clips):
    report = farend.compare(*clips).to_dict()
    assert report["period"]["measured_seconds"] >= SECONDS - 1
    return report


def run_through(answer, clips):
    """Run both probes to their end, with every request passing through `answer`."""
    with http_server(answer) as proxy, probes(clips, [proxy.url] * 2, "news"):
        pass


def assert_same(report, undisturbed):
    for part in ("timeline", "events", "score", "parameters", "calibration", "period"):
        assert report[part] == undisturbed[part], part


def seconds_in(body):
    batch = batch_in(body)
    return batch.source_seconds + batch.output_seconds


def test_killing_the_collector_at_any_moment_of_an_exchange(clips, undisturbed, tmp_path):
    def before_the_request(body):
        collector.kill()
        return forward(collector.url, body)

    def while_it_works(body):
        killer = threading.Timer(0.008, collector.process.kill)
        killer.start()
        answer = forward(collector.url, body)
        killer.join()
        return answer

    def before_the_reply_arrives(body):
        forward(collector.url, body)
        return 502, b""

    def after_the_reply(body):
        return forward(collector.url, body)

    moments = [before_the_request, while_it_works, before_the_reply_arrives, after_the_reply]
    turn, loaded = threading.Lock(), itertools.count()

    def answer(body):
        with turn:
            if not (moments and seconds_in(body) and next(loaded) % 2 == 0):
                return forward(collector.url, body)
            answered = moments.pop()(body)
            collector.restart()
            return answered

    with CollectorProcess(tmp_path / "farend.db") as collector:
        run_through(answer, clips)
        assert not moments
        assert_same(collector.report("news"), undisturbed)


def test_duplicated_and_reordered_batches(clips, undisturbed, tmp_path):
    rng, turn = random.Random(0), threading.Lock()
    past, held, overtaken = [], [], []

    def answer(body):
        with turn:
            batch = batch_in(body)
            if batch.source_seconds and not (held or batch.run or batch.status.ended):
                held.append(body)  # Acknowledged now, and delivered after its successor.
                return forward(collector.url, first_of_input())
            answered = forward(collector.url, body)
            if batch.point is None and held:
                overtaken.append(forward(collector.url, held.pop())[0])
            past.append(body)
            for repeat in (body, rng.choice(past)):
                assert forward(collector.url, repeat)[0] == 200
            return answered

    def first_of_input():
        return next(body for body in past if batch_in(body).point is None)

    with CollectorProcess(tmp_path / "farend.db") as collector:
        run_through(answer, clips)
        assert overtaken and set(overtaken) == {200}
        assert_same(collector.report("news"), undisturbed)
        for body in reversed(past):
            assert forward(collector.url, body)[0] == 200
        assert_same(collector.report("news"), undisturbed)


def test_killing_one_of_two_collectors_on_postgresql(clips, undisturbed, postgres_url):
    requests, outputs_seen, statuses = itertools.count(), [], []

    def balance(body):
        collector = (doomed, survivor)[next(requests) % 2]
        outputs_seen.extend(batch_in(body).output_seconds)
        if len(outputs_seen) >= SECONDS // 3 and not killer.ident:
            killer.start()
        status, reply = forward(collector.url, body)
        statuses.append((collector, status))
        return forward(survivor.url, body) if status == 502 else (status, reply)

    with CollectorProcess(postgres_url) as doomed, CollectorProcess(postgres_url) as survivor:
        killer = threading.Timer(0.005, doomed.process.kill)
        run_through(balance, clips)
        assert set(statuses) == {(doomed, 200), (doomed, 502), (survivor, 200)}
        assert_same(survivor.report("news"), undisturbed)
