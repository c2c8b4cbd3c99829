"""The uplink against a real collector process: bytes, tokens, TLS and clear refusals."""

import codecs
import shutil
import socket
import subprocess
import threading
from contextlib import closing

import pytest

from benchmarks.traffic import batch_in, request, response
from farend_probe.uplink import DirectTransport, HttpTransport, Uplink
from farend_shared.errors import CollectorError, UsageError
from farend_shared.protocol import Batch, Reply, Run, State, Status
from tests.support import free_port, need, run_farend, wait_for
from tests.uplink.rig import LOOPBACK, CollectorProcess, counting_proxy, http_server, open_uplink
from tests.uplink.simulation import source_second

HEARTBEAT = request(
    Batch(
        channel="news",
        point=None,
        run_id=1,
        status=Status(clock_ms=0, state=State.NO_SIGNAL),
        run=Run(live=True, budget_bps=64_000),
    )
)
ACKNOWLEDGED = (200, response(Reply(now_ms=1_800_000_000_000)))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("http")


@pytest.fixture(scope="module")
def token(folder):
    arguments = ["--role", "ingest", "--channel", "news", "--database", folder / "farend.db"]
    return run_farend("token", "create", "site", *arguments, check=True).stdout.strip()


@pytest.fixture(scope="module")
def collector(folder, token):
    with CollectorProcess(folder / "farend.db") as process:
        yield process


@pytest.fixture(scope="module")
def certificate(folder):
    need(shutil.which("openssl"), "openssl is not installed")
    command = "openssl req -x509 -newkey rsa:2048 -nodes -days 2 -keyout key.pem -out cert.pem"
    names = ["-subj", "/CN=farend", "-addext", f"subjectAltName=IP:{LOOPBACK}"]
    subprocess.run([*command.split(), *names], cwd=folder, check=True, capture_output=True)
    return folder / "cert.pem"


@pytest.fixture(scope="module")
def tls_collector(folder, token, certificate):
    options = ["--tls-cert", certificate, "--tls-key", folder / "key.pem"]
    with CollectorProcess(folder / "farend.db", *options) as process:
        yield process


def link_to(url, *, channel="news", live=False, patience="0", budget_bps=64_000, **options):
    return open_uplink(
        collector=url,
        channel=channel,
        point=None,
        budget_bps=budget_bps,
        live=live,
        patience=patience,
        **options,
    )


def assert_fails(url, cause, **options):
    with pytest.raises(CollectorError, match=cause) as caught, link_to(url, **options):
        pass
    assert "\n" not in str(caught.value)


def count_both_ways(port, scheme, token, ca=None):
    """What the transport says that three exchanges moved, and what a proxy saw."""
    with counting_proxy(port) as proxy:
        url = proxy.url.replace("http", scheme)
        with closing(HttpTransport(url, token, ca)) as transport:
            moved = []
            for _ in range(3):
                transport.exchange(HEARTBEAT, timeout_s=60)
                moved.append(transport.last_traffic)
    assert proxy.connections == 1
    seen = [sum(size for _, size in way) for way in (proxy.up, proxy.down)]
    return [sum(way) for way in zip(*moved, strict=True)], seen


def test_the_transport_counts_exactly_what_is_on_the_connection(collector, token):
    counted, seen = count_both_ways(collector.port, "http", token)

    assert counted == seen


def test_with_tls_it_counts_no_less(tls_collector, token, certificate):
    counted, seen = count_both_ways(tls_collector.port, "https", token, certificate)

    assert counted[0] >= seen[0] and counted[1] >= seen[1]


def test_tokens(collector, token):
    with link_to(f" {LOOPBACK}:{collector.port}/ ", token=f"{token}\r\n") as link:
        assert link.finish()
    assert_fails(collector.url, "needs a token")
    assert_fails(collector.url, "refused the token: .*unknown", token="wrong")
    assert_fails(collector.url, "refused the token: .*'sport'", token=token, channel="sport")
    assert_fails(f"{collector.url}/dashboard", "not a Farend collector", token=token)


def test_tls_needs_the_right_ca_and_scheme(tls_collector, collector, token):
    assert_fails(tls_collector.url, "not trusted.*--ca", token=token)
    assert_fails(tls_collector.url.replace("https", "http"), "https://")
    assert_fails(collector.url.replace("http", "https"), "cannot reach")


def test_a_certificate_for_another_name_is_refused(tls_collector, certificate):
    assert_fails(tls_collector.url.replace(LOOPBACK, "localhost"), "mismatch", ca=certificate)


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
        lambda text: f"# Autorité\n{text}".encode("utf-16"),
        lambda text: text.replace("\n", "  \n\n").encode(),
    ],
)
def test_a_ca_file_reads_as_editors_save_it(tls_collector, token, certificate, tmp_path, saved):
    (tmp_path / "ca.pem").write_bytes(saved(certificate.read_text()))

    with link_to(tls_collector.url, token=token, ca=tmp_path / "ca.pem") as link:
        assert link.finish()


def test_bad_options_are_refused_before_anything_is_sent(tmp_path):
    url = f"http://{LOOPBACK}:{free_port()}"
    (tmp_path / "empty.pem").touch()
    for address in ["", "http://", f"ftp://{LOOPBACK}", f"{LOOPBACK}:99999", f"{LOOPBACK}:port"]:
        with pytest.raises(UsageError, match="not a collector's address"):
            link_to(address)
    for cause, address, options in [
        ("no user or password", url.replace("//", "//me:secret@"), {}),
        ("ASCII", url, {"token": "two\r\nlines"}),
        ("only with an https", url, {"ca": tmp_path / "empty.pem"}),
        ("no readable PEM", url.replace("http", "https"), {"ca": tmp_path / "empty.pem"}),
        ("needs --spool", url, {"spool_size": "5MB"}),
        ("at least 1MB", url, {"spool": tmp_path, "spool_size": "5"}),
        ("not a size", url, {"spool": tmp_path, "spool_size": "large"}),
        ("not a valid name", url, {"channel": "<b>"}),
    ]:
        with pytest.raises(UsageError, match=cause):
            link_to(address, **options)


def test_other_servers_get_a_clear_message():
    assert_fails(f"{LOOPBACK}:{free_port()}", "cannot reach the collector at .*refused")
    for answer, cause in [
        ((200, b"<html>\nWelcome</html>"), "not a Farend collector"),
        ((302, b""), "not a Farend collector.*302"),
        ((503, b'{"detail": "the disk\\nis full"}'), "unavailable: the disk is full"),
        ((422, b'{"detail": "protocol version 1 is unknown"}'), "refused a batch: protocol"),
        ((404, b"<html>Not Found</html>"), "not a Farend collector.*404"),
    ]:
        with http_server(lambda _, answer=answer: answer) as server:
            assert_fails(server.url, cause)


def test_a_server_that_never_answers_holds_up_neither_a_live_probe_nor_its_end(caplog):
    with (
        socket.create_server((LOOPBACK, 0)) as silent,
        link_to(f"{LOOPBACK}:{silent.getsockname()[1]}", live=True, patience="60") as link,
    ):
        for index in range(100):
            link.send(source_second(index, 1))
        assert not link.finish(timeout_s=0.1)
    assert "100 items were not sent" in caplog.text


def test_a_live_probe_with_a_spool_waits_for_a_collector_that_starts_late(tmp_path):
    answers = iter([(502, b"")] * 2)
    bodies = []

    def answer(body):
        bodies.append(body)
        return next(answers, ACKNOWLEDGED)

    with http_server(answer) as server, link_to(server.url, live=True, spool=tmp_path) as link:
        link.send(source_second(0, 1))
        wait_for(lambda: any(batch_in(body).source_seconds for body in bodies))


def test_a_collector_that_answers_heartbeats_but_stores_nothing_is_given_up():
    def answer(body):
        return (503, b"") if batch_in(body).source_seconds else ACKNOWLEDGED

    with (
        http_server(answer) as server,
        pytest.raises(CollectorError, match="unavailable"),
        link_to(server.url, patience="1s") as link,
    ):
        link.send(source_second(0, 1))


def test_a_file_s_probe_waits_for_a_slow_collector_and_hears_of_its_failure():
    release, sent = threading.Event(), []

    def exchange(_):
        release.wait()
        raise CollectorError("it broke")

    options = {"channel": "news", "point": None, "budget_bps": 64_000, "live": False}
    with (
        pytest.raises(CollectorError, match="it broke"),
        Uplink(DirectTransport(exchange), **options) as link,
    ):
        threading.Timer(0.5, release.set).start()
        for index in range(1000):
            link.send(source_second(index, 1))
            sent.append(index)
    assert len(sent) < 50
