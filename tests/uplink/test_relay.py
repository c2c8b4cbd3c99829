import json
import random
import socket
import socketserver
import subprocess
import threading
import time
from contextlib import contextmanager

import pytest

from farend.link_simulator import Address, Conditions, Outage, RateChange, Relay
from tests.support import assert_refused, free_port, run_farend, started

ANY_PORT = Address("127.0.0.1", 0)


class Echo(socketserver.BaseRequestHandler):
    def handle(self):
        try:
            while data := self.request.recv(65536):
                self.request.sendall(data)
        except ConnectionError:
            pass


@pytest.fixture(scope="module")
def echo():
    with socketserver.ThreadingTCPServer(ANY_PORT, Echo) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,)).start()
        yield Address(*server.server_address)
        server.shutdown()


def round_trip(address, data):
    with socket.create_connection(address, timeout=60) as connection:
        connection.sendall(data)
        connection.shutdown(socket.SHUT_WR)
        with connection.makefile("rb") as replies:
            return replies.read()


@contextmanager
def taking_at_least(seconds):
    start = time.monotonic()
    yield
    assert time.monotonic() - start >= seconds


def test_bytes_arrive_whole_and_in_order_through_jitter_and_loss(echo):
    data = random.Random(0).randbytes(60_000)
    conditions = Conditions(10**7, delay_s=0.01, jitter_s=0.05, loss=0.03)

    with Relay(ANY_PORT, echo, conditions) as relay:
        assert round_trip(relay.address, data) == data

    assert relay.forward.total_bytes == relay.back.total_bytes == len(data)
    assert relay.forward.peak_bps == 8 * len(data) / 10


@pytest.mark.parametrize(
    "conditions",
    [
        Conditions(bandwidth_bps=8_000),
        Conditions(changes=(RateChange(0, 8_000), RateChange(600, 10**9))),
        Conditions(delay_s=0.125),
        Conditions(outages=(Outage(0, 0.5),)),
    ],
)
def test_each_condition_takes_its_time(echo, conditions):
    with taking_at_least(0.48), Relay(ANY_PORT, echo, conditions) as relay:
        assert round_trip(relay.address, bytes(500)) == bytes(500)


def test_connections_share_the_bandwidth(echo):
    with taking_at_least(0.58), Relay(ANY_PORT, echo, Conditions(8_000)) as relay:
        threads = [
            threading.Thread(target=round_trip, args=(relay.address, bytes(200))) for _ in range(3)
        ]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()


def test_heavy_loss_and_a_dead_target_show_as_resets(echo):
    for target, loss in [(echo, 1.0), (Address("127.0.0.1", free_port()), 0.0)]:
        with Relay(ANY_PORT, target, Conditions(loss=loss)) as relay, pytest.raises(OSError):
            round_trip(relay.address, b"hello")
        assert relay.resets == loss


def test_the_same_seed_gives_the_same_luck():
    conditions = Conditions(jitter_s=0.1, loss=0.3)
    first, again, other = (
        [conditions.transit_s(rng) for _ in range(200)] for rng in map(random.Random, "aab")
    )

    assert first == again != other
    assert 0.2 < sum(transit is None or transit > 0.2 for transit in first) / 200 < 0.4


def test_the_command_reports_its_counts_when_stopped(echo):
    arguments = ["link", "--listen", 0, "--to", echo, "--preset", "lan", "--json"]
    with started(*arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as link:
        address = Address.parse(link.stderr.readline().split()[1])
        round_trip(address, bytes(1234))
        link.terminate()
        counts = json.loads(link.communicate(timeout=60)[0])

    assert link.returncode == 0
    assert (counts["forward"]["bytes"], counts["back"]["bytes"]) == (1234, 1234)


@pytest.mark.parametrize(
    ("option", "value", "cause"),
    [
        ("--preset", "pigeon", "satellite"),
        ("--loss", "200%", "share"),
        ("--outage", "30s", "30s+1min"),
        ("--change", "10k", "30s=10k"),
        ("--bandwidth", "0", "at least"),
        ("--delay", "300", "300ms"),
        ("--listen", "99999", "not an address"),
    ],
)
def test_a_bad_option_gets_one_line(echo, option, value, cause):
    assert_refused(run_farend("link", "--listen", 0, "--to", echo, option, value), cause)


def test_a_busy_port_gets_one_line(echo):
    result = run_farend("link", "--listen", echo.port, "--to", free_port())

    assert_refused(result, "cannot listen", "in use")
