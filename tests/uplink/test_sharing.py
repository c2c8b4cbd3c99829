"""Many runs on one connection, against a real collector behind a server that can misbehave."""

import time
from concurrent.futures import Future
from contextlib import closing, contextmanager

import pytest

from farend_collector.collector import Collector
from farend_probe.uplink import HttpTransport, Uplink
from farend_probe.uplink.sharing import SharedConnection, SharedTransport, Submission
from farend_probe.uplink.transport import ServerError, StrangerError, TooLargeError
from farend_shared import wire
from farend_shared.errors import CollectorError
from farend_shared.protocol import Batch, Batches, Replies, Reply, Run, State, Status
from tests.uplink.rig import http_server


def submission(number, **changes):
    batch = Batch(
        channel=f"channel {number}",
        point=None,
        run_id=number,
        status=Status(clock_ms=1, state=State.LOCKED),
        run=Run(live=True, budget_bps=64_000),
    )
    body = wire.encode(Batches(batches=(batch,)))
    return Submission(body, 6, 0, False, time.monotonic() + 300, 60)._replace(**changes)


def echo(batches):
    """Each reply names its run."""
    return 200, wire.encode(Replies(replies=tuple(Reply(now_ms=one.run_id) for one in batches)))


@contextmanager
def connected(answer):
    requests = []

    def record(body):
        requests.append(wire.decode(Batches, body).batches)
        return answer(requests[-1])

    with (
        http_server(record) as server,
        closing(SharedConnection(HttpTransport(server.url))) as connection,
    ):
        yield connection, requests


def exchange(connection, submissions):
    """All at once: only the last is in a hurry."""
    receipts = [Future() for _ in submissions]
    hurried = [*submissions[:-1], submissions[-1]._replace(leave_by_s=0)]
    for one, receipt in zip(hurried, receipts, strict=True):
        connection.submit(one, receipt.set_result)
    return [receipt.result(60) for receipt in receipts]


def numbers_in(receipts):
    return [
        wire.decode(Replies, one.answer).replies[0].now_ms
        if isinstance(one.answer, bytes)
        else type(one.answer)
        for one in receipts
    ]


@pytest.mark.parametrize(
    ("runs", "each", "sizes"),
    [
        (300, {}, [256, 44]),
        (5, {"arrays": wire.MAX_ARRAYS // 2}, [2, 2, 1]),
        (3, {"reply_bytes": wire.MAX_BODY_BYTES // 2}, [1, 1, 1]),
    ],
)
def test_batches_share_requests_within_the_protocols_limits(runs, each, sizes):
    with connected(echo) as (connection, requests):
        receipts = exchange(connection, [submission(number, **each) for number in range(runs)])
    assert list(map(len, requests)) == sizes
    assert numbers_in(receipts) == list(range(runs))


def test_each_run_pays_for_its_own_bytes_and_a_share_of_the_heads():
    with connected(echo) as (connection, _):
        (alone,) = exchange(connection, [submission(1)])
        together = exchange(connection, [submission(1)] * 10)
    assert together[0].traffic.sent < len(submission(1).body) + 15 < alone.traffic.sent
    assert sum(one.traffic.sent for one in together) >= alone.traffic.sent + 9 * 20


@pytest.mark.parametrize(("status", "error"), [(500, ServerError), (413, TooLargeError)])
def test_a_batch_that_fails_its_request_costs_no_other_run(status, error):
    def answer(batches):
        return (status, b"") if any(one.run_id == 2 for one in batches) else echo(batches)

    with connected(answer) as (connection, _):
        receipts = exchange(connection, [submission(number) for number in range(6)])
    assert numbers_in(receipts) == [0, 1, error, 3, 4, 5]


@pytest.mark.parametrize("answer", [lambda _: (503, b""), lambda batches: echo(batches[:1])])
def test_an_outage_or_a_wrong_answer_costs_one_request(answer):
    with connected(answer) as (connection, requests):
        receipts = exchange(connection, [submission(number) for number in range(4)])
    assert (numbers_in(receipts), len(requests)) == ([StrangerError] * 4, 1)


def test_a_refused_run_ends_with_the_reason_and_another_is_stored():
    def answer(batches):
        replies = (
            Reply(now_ms=0, refusal="not yours") if one.channel == "film" else collector.take(one)
            for one in batches
        )
        return 200, wire.encode(Replies(replies=tuple(replies)))

    def submit(one):
        connection.submit(one, (receipt := Future()).set_result)
        return receipt.result(60)

    def link(channel):
        transport = SharedTransport(submit, live=True)
        return Uplink(
            transport, channel=channel, point=None, title="A&E", budget_bps=64_000, live=True
        )

    with Collector.temporary() as collector, connected(answer) as (connection, _):
        with link("news"), pytest.raises(CollectorError, match="not yours"), link("film"):
            pass
        assert [(one.name, one.title) for one in collector.channels()] == [("news", "A&E")]
