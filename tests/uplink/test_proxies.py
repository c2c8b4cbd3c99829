"""A proxy's answers are not the collector's: they end no live probe and erase no spool."""

from contextlib import closing, contextmanager

import pytest

from benchmarks.traffic import batch_in
from farend_probe.uplink.spool import Spool, spool_path
from farend_shared.budget import plan
from farend_shared.errors import CollectorError
from farend_shared.protocol import Run
from tests.proxies import bare_nginx
from tests.support import wait_for
from tests.uplink.rig import CollectorProcess, http_server, open_uplink
from tests.uplink.simulation import VIDEO, Simulation, fingerprint, source_second
from tests.uplink.test_http import ACKNOWLEDGED
from tests.uplink.test_spool import NEVER_UP

PAGE = b"<html><body><h1>No</h1></body></html>"


def link_to(url, *, budget_bps=64_000, live=True, **options):
    return open_uplink(
        collector=url, channel="news", point=None, budget_bps=budget_bps, live=live, **options
    )


@contextmanager
def behind(refusal):
    """A proxy that gives `refusal(body)`, if anything, and the seconds that got past it."""
    passed = []

    def answer(body):
        if refused := refusal(body):
            return refused
        passed.extend(batch_in(body).source_seconds)
        return ACKNOWLEDGED

    with http_server(answer) as server:
        yield server.url, passed


def leave_in_spool(folder, seconds):
    path = spool_path(folder, "news", None)
    return Simulation(10_000, NEVER_UP, spool=Spool(path)).run(seconds).produced


@pytest.mark.parametrize(
    "refused",
    [(400, PAGE), (403, PAGE), (413, PAGE), (422, b'{"detail": "a gateway of the same make"}')],
    ids=lambda refused: refused[0],
)
def test_a_proxy_s_refusal_does_not_erase_the_spool(tmp_path, refused):
    left, once = leave_in_spool(tmp_path, 3), [refused]

    def refusal(body):
        return once.pop() if once and batch_in(body).source_seconds else None

    with behind(refusal) as (url, passed), link_to(url, live=False, spool=tmp_path):
        pass

    assert not once
    assert [(one.index, one.layer_count) for one in passed] == [(n, 3) for n in range(left)]


@pytest.mark.slow
@pytest.mark.parametrize("contacts", [0, 1])
def test_no_answer_of_a_proxy_ends_a_live_probe(contacts, monkeypatch):
    monkeypatch.setattr("farend_probe.uplink.sender.FIRST_CONTACT_S", 0.1)
    answers = [None] * contacts + [(status, PAGE) for status in (404, 400, 403, 401)]

    with behind(lambda _: answers and answers.pop(0)) as (url, passed), link_to(url) as link:
        link.send(source_second(0, 1))
        wait_for(lambda: link.set_layers(1) or passed)

    assert not answers


def test_the_first_release_s_collector_is_known_by_its_words_and_the_spool_is_kept(tmp_path):
    left = leave_in_spool(tmp_path, 3)
    refused = 400, b'{"detail":"protocol version 2 is unknown; this end speaks 1"}'

    with (
        behind(lambda _: refused) as (url, _),
        pytest.raises(CollectorError, match="older than this probe; upgrade it"),
        link_to(url, spool=tmp_path),
    ):
        pass

    with closing(Spool(spool_path(tmp_path, "news", None))) as spool:
        assert spool.items == 2 * left


@pytest.mark.slow
@pytest.mark.parametrize(("limit_bytes", "layers"), [(12_000, 5), (4_000, 4)])
def test_a_batch_is_split_to_a_proxy_s_limit_and_only_a_lone_second_is_cut(limit_bytes, layers):
    with (
        behind(lambda body: len(body) > limit_bytes and (413, PAGE)) as (url, passed),
        link_to(url, live=False, patience="0") as link,
    ):
        for index in range(12):
            link.send(source_second(index, 5))

    assert [(one.index, one.layer_count) for one in passed] == [(n, layers) for n in range(12)]


def test_a_proxy_that_finds_everything_too_large_is_given_up_with_the_reason():
    with (
        behind(lambda _: (413, PAGE)) as (url, _),
        pytest.raises(CollectorError, match=r"a proxy .* too large"),
        link_to(url, live=False, patience="0"),
    ):
        pass


@pytest.mark.slow
def test_behind_nginx_a_10m_probe_loses_no_layer_and_the_collector_s_refusal_counts(
    tmp_path, caplog
):
    budget_bps, layers = 10_000_000, 9
    with (
        CollectorProcess(tmp_path / "farend.db") as collector,
        bare_nginx(tmp_path, collector.url) as url,
    ):
        for live in (False, True):
            run = Run(
                live=live, budget_bps=budget_bps, format=VIDEO, layouts=plan(VIDEO, None, layers)
            )
            with link_to(url, budget_bps=budget_bps, live=live) as link:
                link.describe(run)
                link.set_layers(layers)
                for index in range(6):
                    link.send(fingerprint(index, layers))
                    link.send(source_second(index, layers))
            status = collector.get("channels/news")["input"]
            assert (status["ended"], status["backlog"], status["discarded"]) == (True, 0, 0)
            assert "a proxy refuses" not in caplog.text

        with pytest.raises(CollectorError, match="refused a batch"), link_to(url) as link:
            link.send(source_second(0, 1))  # Before the run has a format.

    assert " 413 " in (tmp_path / "access.log").read_text()
