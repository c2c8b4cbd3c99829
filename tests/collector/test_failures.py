"""An acknowledged batch is never lost, and a collector recovers from its database's troubles."""

import itertools
import resource
import signal
import subprocess
import threading
from contextlib import ExitStack

import httpx
import pytest

from farend_collector import Collector
from tests.collector.support import collector_process, conversation, served
from tests.postgres import private_server
from tests.support import wait_for

REPORT = "/v1/channels/news/points/output/report"
pytestmark = pytest.mark.slow


@pytest.fixture
def client():
    with httpx.Client(timeout=60, trust_env=False) as client:
        yield client


def deliver(client, url, bodies):
    """Send batches until one is not acknowledged, and return that one and the rest."""

    def is_acknowledged(body):
        try:
            return client.post(f"{url}/v1/ingest", content=body).is_success
        except httpx.TransportError:
            return False

    return list(itertools.dropwhile(is_acknowledged, bodies))


def kill_while_delivering(client, process, url, bodies, after_s):
    """Deliver a few batches, then kill the collector in the midst of the others."""
    assert not deliver(client, url, bodies[:4])
    killer = threading.Timer(after_s, process.kill)
    killer.start()
    left = deliver(client, url, bodies[4:-1])
    killer.join()
    return left + bodies[-1:]


def test_killing_the_collector_at_several_moments_loses_nothing(tmp_path, client, undisturbed):
    left = conversation()
    for after_s in (0.001, 0.008, 0.02):
        with collector_process(tmp_path / "farend.db") as (process, url):
            left = kill_while_delivering(client, process, url, left, after_s)
    with collector_process(tmp_path / "farend.db") as (_, url):
        assert not deliver(client, url, left)
        assert client.get(url + REPORT).json() == undisturbed.to_dict()


def test_killing_one_of_two_collectors_loses_nothing(postgres_url, client, undisturbed):
    bodies = conversation()
    with ExitStack() as stack:
        (doomed, first), (_, second) = (
            stack.enter_context(collector_process(postgres_url)) for _ in range(2)
        )
        assert not deliver(client, first, bodies[0:8:2]) + deliver(client, second, bodies[1:8:2])
        left = kill_while_delivering(client, doomed, first, bodies[8:], 0.008)
        assert not deliver(client, second, left)
        assert client.get(second + REPORT).json() == undisturbed.to_dict()


def test_a_full_disk_gives_503_until_there_is_room(tmp_path, client, undisturbed):
    bodies = conversation()
    with collector_process(tmp_path / "farend.db", stderr=subprocess.PIPE) as (process, url):
        assert not deliver(client, url, bodies[:6])
        # A limit on the size of files fails a write as a full disk does.
        limits = resource.prlimit(process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (1, limits[1]))
        assert client.post(f"{url}/v1/ingest", content=bodies[6]).status_code == 503
        assert client.get(f"{url}/healthz").status_code == 503
        assert client.get(url + REPORT).json()["period"]["measured_seconds"] == 15
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, limits)
        assert not deliver(client, url, bodies[6:])
        assert client.get(f"{url}/healthz").is_success
        assert client.get(url + REPORT).json() == undisturbed.to_dict()
        process.terminate()
        assert "Traceback" not in process.stderr.read()


def test_a_database_that_is_down_gives_503_until_it_is_back(undisturbed):
    bodies = conversation()
    with (
        private_server() as server,
        Collector(server.url) as collector,
        served(collector) as client,
    ):
        assert not deliver(client, "", bodies[:6])
        server.stop()
        assert client.post("/v1/ingest", content=bodies[6]).status_code == 503
        assert {client.get(path).status_code for path in ("/healthz", REPORT)} == {503}
        server.start()
        wait_for(lambda: not deliver(client, "", bodies[6:]))
        assert client.get(REPORT).json() == undisturbed.to_dict()


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_replies_are_bare_and_a_signal_stops_the_collector_quietly(tmp_path, client, number):
    with collector_process(tmp_path / "farend.db", stderr=subprocess.PIPE) as (process, url):
        reply = client.post(f"{url}/v1/ingest", content=conversation()[0])
        assert list(reply.headers) == ["content-length"]
        with client.stream("GET", f"{url}/v1/stream"):
            process.send_signal(number)
            assert process.wait(30) == 0
        assert process.stderr.read() == ""
