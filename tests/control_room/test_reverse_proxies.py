"""A collector without tokens behind nginx and HAProxy: as shipped, and as people first try them."""

import csv
import ssl
from contextlib import contextmanager

import httpx
import pytest

from farend_collector import Collector
from farend_collector.web.app import Settings
from tests.collector.support import served
from tests.control_room.chains import GOOD, Chain
from tests.proxies import DEPLOY, bare_nginx, haproxy, make_certificate, nginx, shipped
from tests.support import free_port, wait_for
from tests.uplink.test_proxies import link_to

pytestmark = pytest.mark.slow

CHANNEL = "Télé 1+"
CHECKS = ["", "GET /healthz", "HEAD /healthz", "/healthz"]


@pytest.fixture(scope="module")
def backend():
    with Collector.temporary() as collector:
        Chain(collector, CHANNEL, age_s=1).record([GOOD])
        with served(collector, Settings(hosts=["qc.test"])) as client:
            yield f"127.0.0.1:{client.base_url.port}"


def shipped_nginx(folder, port, pem, backend):
    files = {"/etc/farend/cert.pem": pem, "/etc/farend/key.pem": pem}
    addresses = {"127.0.0.1:8400": backend, "listen 443": f"listen 127.0.0.1:{port}"}
    return nginx(folder, port, shipped("nginx/farend.conf", files | addresses))


def shipped_haproxy(_, port, pem, backend):
    return haproxy(
        port,
        DEPLOY / "haproxy" / "haproxy.cfg",
        FAREND_PROXY_ADDRESS=f"127.0.0.1:{port}",
        FAREND_PROXY_PEM=str(pem),
        FAREND_COLLECTOR_1=backend,
        FAREND_COLLECTOR_2=backend,
    )


@contextmanager
def visit(browser, url):
    with browser.new_context(ignore_https_errors=True) as context:
        context.set_default_timeout(60_000)
        page = context.new_page()
        page.goto(url)
        yield page


def post_from(page):
    """An alarm that does not exist gives 404, to a request that is let in."""
    return page.evaluate("fetch('v1/alarms/x/acknowledge', {method: 'POST'}).then(r => r.status)")


@pytest.mark.parametrize("proxy", [shipped_nginx, shipped_haproxy])
def test_a_shipped_example_carries_everything_under_a_prefix(tmp_path, backend, browser, proxy):
    pem = make_certificate(tmp_path)
    with proxy(tmp_path, free_port(), pem, backend) as address:
        url = f"https://{address}/farend"
        with link_to(url, live=False, ca=pem) as link:
            assert link.finish()
        with visit(browser, url) as page:
            page.get_by_text(CHANNEL).first.wait_for()
            assert post_from(page) == 404
        trusting = ssl.create_default_context(cafile=pem)
        with httpx.Client(base_url=url, verify=trusting, trust_env=False, timeout=60) as client:
            path = f"v1/channels/{CHANNEL}"
            assert client.get(path, headers={"Host": "qc.test"}).json()["name"] == CHANNEL
            assert client.get(path, headers={"Host": "other.test"}).status_code == 403


def test_behind_bare_nginx_the_dashboard_works_under_its_own_names_only(tmp_path, backend, browser):
    with bare_nginx(tmp_path, f"http://{backend}") as url:
        for name in ("localhost", "qc.test"):
            with visit(browser, url.replace("127.0.0.1", name)) as page:
                page.get_by_text(CHANNEL).first.wait_for()
                assert post_from(page) == 404
        with visit(browser, url.replace("127.0.0.1", "other.test")) as page:
            page.get_by_text("add the name with --allow-host").wait_for()
            unnamed = "fetch('v1/wall', {referrerPolicy: 'no-referrer'}).then(r => r.status)"
            assert (page.evaluate(unnamed), post_from(page)) == (403, 403)


def test_each_of_haproxy_s_usual_checks_passes(tmp_path, backend):
    port = free_port()
    lines = [
        "defaults",
        "mode http",
        *(f"timeout {of} 30s" for of in ("client", "server", "connect")),
    ]
    lines += ["listen stats", f"bind 127.0.0.1:{port}", "stats uri /"]
    for n, check in enumerate(CHECKS):
        lines += [f"backend b{n}", f"option httpchk {check}", f"server one {backend} check"]
    (settings := tmp_path / "haproxy.cfg").write_text("\n".join([*lines, ""]))

    def answers():
        rows = csv.DictReader(httpx.get(f"http://{address}/;csv", trust_env=False).iter_lines())
        codes = [row["check_code"] for row in rows if row["svname"] == "one"]
        return all(codes) and codes

    with haproxy(port, settings) as address:
        assert wait_for(answers) == ["200"] * len(CHECKS)
