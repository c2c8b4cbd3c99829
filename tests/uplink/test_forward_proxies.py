"""Dialling out through a forward proxy, or past a gateway that wants its headers."""

import os
import socket
from contextlib import ExitStack, closing

import httpx
import pytest

from farend.watch import WallSource
from farend_collector import Collector
from farend_probe.uplink import HttpTransport
from farend_probe.uplink.transport import StrangerError, UnreachableError
from farend_shared.errors import CollectorError, UsageError
from farend_shared.proxies import EnvironmentTransport, environment_proxy, parse_proxy
from tests.collector.support import served
from tests.proxies import PASSWORD, USER, bare_nginx, forward_proxy, make_certificate, nginx
from tests.support import free_port, run_farend
from tests.uplink.rig import LOOPBACK, counting_proxy
from tests.uplink.test_http import HEARTBEAT, link_to


@pytest.fixture(autouse=True)
def no_variables(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


@pytest.fixture(scope="module")
def pem(tmp_path_factory):
    return make_certificate(tmp_path_factory.mktemp("tls"))


@pytest.fixture(scope="module")
def urls(pem):
    """One collector, by scheme."""
    with Collector.temporary() as collector, served(collector) as client:
        plain, port = str(client.base_url).rstrip("/"), free_port()
        tls = f"listen {LOOPBACK}:{port} ssl; ssl_certificate {pem}; ssl_certificate_key {pem};"
        site = f"server {{ {tls} location / {{ proxy_pass {plain}; }} }}"
        with nginx(pem.parent, port, site) as address:
            yield {"http": plain, "https": f"https://{address}"}


@pytest.fixture(params=["http", "socks5"])
def proxy(request, tmp_path):
    """A real proxy, and a count of the bytes that go to it and come back."""
    with forward_proxy(request.param, tmp_path) as port, counting_proxy(port) as counted:
        counted.url = counted.url.replace("http://", f"{request.param}://{USER}:{PASSWORD}@")
        yield counted


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["http", "https"])
def test_through_a_proxy_every_byte_is_still_counted(urls, pem, proxy, scheme):
    ca = pem if scheme == "https" else None
    with closing(HttpTransport(urls[scheme], None, ca, proxy=proxy.url)) as transport:
        first = transport.exchange(HEARTBEAT, timeout_s=60)
        counted = list(transport.last_traffic)
        seen = [sum(size for _, size in way) for way in (proxy.up, proxy.down)]
        # At once, so that they meet a connection that Tinyproxy is closing.
        assert {len(transport.exchange(HEARTBEAT, timeout_s=60)) for _ in range(5)} == {len(first)}
    assert counted[0] >= seen[0] > len(HEARTBEAT) and counted[1] >= seen[1]
    assert ca or counted == pytest.approx(seen, abs=8)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["http", "https"])
def test_a_wrong_password_is_named_and_not_shown(urls, proxy, scheme):
    wrong = HttpTransport(urls[scheme], proxy=proxy.url.replace(PASSWORD, "hunter3"))
    with closing(wrong), pytest.raises(StrangerError, match=r"proxy at .*password") as caught:
        wrong.exchange(HEARTBEAT, timeout_s=60)
    assert "hunter" not in str(caught.value)


@pytest.mark.slow
def test_a_failed_handshake_does_not_block_the_next(urls, proxy):
    with closing(HttpTransport(urls["https"], proxy=proxy.url)) as transport:
        for _ in range(2):
            with pytest.raises(CollectorError, match=r"collector at .* is not trusted"):
                transport.exchange(HEARTBEAT, timeout_s=60)


@pytest.mark.slow
def test_watch_and_the_hls_client_use_a_proxy_too(urls, proxy, monkeypatch):
    with WallSource(urls["http"], "absent", None, None, proxy.url) as source:
        assert source.fetch().points == []
    monkeypatch.setenv("ALL_PROXY", proxy.url)
    for exempt in ("[::1]", "127.0.0.0/8"):
        monkeypatch.setenv("NO_PROXY", exempt)
        with httpx.Client(transport=EnvironmentTransport(verify=False), timeout=60) as client:
            assert client.get(f"{urls['http']}/healthz").is_success
        assert proxy.connections == 2


@pytest.mark.slow
def test_the_command_takes_a_proxy():
    options = ["--collector", f"{LOOPBACK}:{free_port()}", "--channel", "news", "--patience", 0]
    source = ["testsrc=96x64", "--input-format", "lavfi"]
    proxy = f"{USER}:{PASSWORD}@{LOOPBACK}:{free_port()}"
    result = run_farend("probe", "input", *source, *options, "--proxy", proxy)
    assert result.returncode == 2
    assert f"through the proxy at http://{LOOPBACK}:" in result.stderr.splitlines()[-1]
    assert PASSWORD not in result.stderr


@pytest.mark.parametrize("scheme", ["http", "socks5"])
def test_a_silent_proxy_is_given_up(scheme):
    with ExitStack() as stack:
        port = stack.enter_context(socket.create_server((LOOPBACK, 0))).getsockname()[1]
        transport = HttpTransport(f"{LOOPBACK}:{port}", proxy=f"{scheme}://{LOOPBACK}:{port}")
        with closing(transport), pytest.raises(UnreachableError, match=r"no (SOCKS5 )?answer"):
            transport.exchange(HEARTBEAT, timeout_s=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("budget_bps", "refusals"), [(24_000, 0), (10_000, 1)])
def test_a_gateway_gets_its_headers_at_once_or_when_it_asks(urls, tmp_path, budget_bps, refusals):
    wants = 'if ($http_user_agent = "") { return 403; } if ($content_type = "") { return 415; }'
    with (
        bare_nginx(tmp_path, urls["http"], wants) as url,
        link_to(url, budget_bps=budget_bps, patience="60") as link,
    ):
        assert link.finish()
    assert (tmp_path / "access.log").read_text().count('" 403 ') == refusals


@pytest.mark.parametrize(
    ("exempt", "hosts", "others"),
    [
        ("10.0.0.0/8, 192.168.1.7", ["10.2.3.4", "192.168.1.7"], ["11.0.0.1", "192.168.1.70"]),
        ("[::1],fd00::/8", ["[::1]", "[fd12::1]:9093"], ["[fe80::1]", "a.test"]),
        ("::1 localhost", ["[::1]:80", "LOCALHOST"], ["127.0.0.1"]),
        (".a.test,*.b.test,C.test.", ["a.test", "x.b.test", "x.c.test"], ["xa.test", "test"]),
        ("a.test:80,[::1]:9,https://b.test", ["a.test", "[::1]:9"], ["a.test:81", "b.test"]),
        ("*", ["a.test", "10.0.0.1"], []),
        (",,[,10.0.0.0/99,:", [], ["a.test", "10.0.0.1"]),
    ],
)
def test_no_proxy_is_read_as_people_write_it(monkeypatch, exempt, hosts, others):
    monkeypatch.setenv("http_proxy", "proxy.test:3128")
    monkeypatch.setenv("NO_PROXY", exempt)
    direct = [one for one in hosts + others if not environment_proxy(httpx.URL(f"http://{one}"))]
    assert direct == hosts


def test_a_proxy_s_address_is_read_whatever_its_password_holds():
    for password in ("p@ss/w?rd#", "p%40ss%2Fw%3Frd%23"):
        proxy = parse_proxy(f" SOCKS5://me:{password}@[::1]/\r\n")
        assert (str(proxy.url), proxy.auth) == ("socks5://[::1]:1080", ("me", "p@ss/w?rd#"))
    for wrong in ("socks4://me:secret@a", "http://me:secret", "a:99999", "http://a/secret.pac"):
        with pytest.raises(UsageError, match="written like") as caught:
            parse_proxy(wrong)
        assert "secret" not in str(caught.value)
