"""Who may do what: every route against every kind of token, and the checks without tokens."""

import json
import re
import ssl
import subprocess
from shutil import which

import httpx
import pytest

from benchmarks.traffic import Probe, request
from farend_collector import Collector
from farend_collector.store import tokens
from farend_collector.store.tokens import Role
from farend_collector.web.app import Settings
from farend_collector.web.guard import RateLimit
from farend_shared.errors import UsageError
from tests.collector.support import collector_process, served
from tests.support import assert_refused, need, run_farend, wait_for

POINT = "/v1/channels/{channel}/points/{point}"
LEAST_ROLE = {
    "GET /healthz": None,
    "POST /v1/ingest": "ingest",
    "GET /v1/access": "read",
    "GET /v1/channels": "read",
    "GET /v1/channels/{channel}": "read",
    f"GET {POINT}": "read",
    f"GET {POINT}/timeline": "read",
    f"GET {POINT}/report": "read",
    "GET /v1/wall": "read",
    "GET /v1/stream": "read",
    "GET /v1/alarms": "read",
    "GET /v1/alarms/{alarm_id}": "read",
    "GET /v1/alarms/{alarm_id}/evidence": "read",
    "GET /v1/channels/{channel}/picture": "read",
    f"GET {POINT}/picture": "read",
    f"GET {POINT}/pictures": "read",
    "GET /v1/pictures": "read",
    "GET /v1/pictures/{picture_id}": "read",
    "GET /metrics": "read",
    "POST /v1/alarms/{alarm_id}/acknowledge": "admin",
    "DELETE /v1/channels/{channel}": "admin",
    f"DELETE {POINT}": "admin",
}


def bearer(token):
    return {"Authorization": f"Bearer {token}"} if token else {}


def batch(channel="news"):
    return request(Probe(None, channel=channel).batch())


@pytest.fixture(scope="module")
def guarded():
    """A client of a collector with tokens, and the tokens by name."""
    with Collector.temporary() as collector:
        made = {"none": None, "wrong": "x" * 22}
        for name, role in (*((role.value, role) for role in Role), ("revoked", Role.ADMIN)):
            channels = ["news", "sport-*"] if role == Role.INGEST else []
            made[name] = tokens.create(collector.store, name, role, channels, 0)
        tokens.revoke(collector.store, "revoked", 1)
        with served(collector) as client:
            yield client, made


@pytest.fixture(scope="module")
def open_client():
    with Collector.temporary() as collector, served(collector, Settings(hosts=["qc"])) as client:
        yield client


def test_the_table_of_roles_names_every_route(guarded):
    paths = guarded[0].get("/openapi.json").json()["paths"]
    assert {f"{method.upper()} {path}" for path in paths for method in paths[path]} == {*LEAST_ROLE}


@pytest.mark.parametrize(("route", "least"), LEAST_ROLE.items())
def test_each_token_may_do_what_its_role_allows_and_no_more(guarded, route, least):
    client, made = guarded
    method, path = re.sub(r"{\w+}", "absent", route.replace("{picture_id}", "1")).split()
    for name, token in made.items():
        body = batch() if least == "ingest" else None
        reply = client.request(method, f"{path}?limit=1", headers=bearer(token), content=body)
        if least is None or name in (least, "admin"):
            assert reply.status_code == (404 if "{" in route else 200), name
        else:
            assert reply.status_code == (403 if name in ("ingest", "read") else 401), name


@pytest.mark.parametrize(
    ("channel", "status"), [("news", 200), ("sport-2", 200), ("news2", 403), ("News", 403)]
)
def test_an_ingest_token_feeds_only_its_channels(guarded, channel, status):
    client, made = guarded
    reply = client.post("/v1/ingest", content=batch(channel), headers=bearer(made["ingest"]))
    assert reply.status_code == status
    known = client.get(f"/v1/channels/{channel}", headers=bearer(made["read"]))
    assert known.is_success == reply.is_success


def test_a_token_works_at_once_and_revoking_the_last_opens_nothing(collector):
    with served(collector) as client:
        assert not client.get("/v1/access").json()["tokens_required"]
        token = tokens.create(collector.store, "wall", Role.READ, [], 0)
        assert client.get("/v1/access", headers=bearer(token)).json()["name"] == "wall"
        tokens.revoke(collector.store, "wall", 1)
        wait_for(lambda: client.get("/v1/channels", headers=bearer(token)).status_code == 401)
        assert client.get("/v1/channels").status_code == 401


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "localhost:8400"}, 200),
        ({"Host": "[::1]:8400"}, 200),
        ({"Host": "QC:8400", "Origin": "http://qc:8400"}, 200),
        ({"Host": "elsewhere.example"}, 403),
        ({"Host": "localhost.elsewhere.example"}, 403),
        ({"Host": "192.0.2.1"}, 403),
        ({"Host": "[::1"}, 403),
        ({"Origin": "https://elsewhere.example"}, 403),
        ({"Host": "localhost:8400", "Origin": "http://localhost:3000"}, 403),
        ({"Origin": "null"}, 403),
    ],
)
def test_without_tokens_foreign_hosts_and_origins_are_refused(open_client, headers, status):
    assert open_client.get("/v1/channels", headers=headers).status_code == status
    assert open_client.post("/v1/ingest", content=batch(), headers=headers).status_code == status


BROWSER = {"Accept-Language": "en"}


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        (BROWSER | {"Referer": "http://qc/farend/"}, 200),
        (BROWSER | {"Origin": "http://qc:8080"}, 200),
        (BROWSER | {"Host": "qc", "Origin": "http://qc:8080"}, 200),
        (BROWSER | {"Sec-Fetch-Mode": "navigate"}, 200),
        ({"Origin": "http://localhost:8080", "Sec-Fetch-Site": "same-origin"}, 200),
        ({"Origin": "http://localhost:8080", "Sec-Fetch-Site": "same-site"}, 403),
        (BROWSER, 403),
        (BROWSER | {"Referer": "http://elsewhere.example/"}, 403),
        (BROWSER | {"X-Forwarded-Host": "qc"}, 403),
        (BROWSER | {"Host": "qc", "X-Forwarded-Host": "qc, elsewhere.example"}, 403),
        (BROWSER | {"Host": "qc:8400", "Origin": "http://qc:3000"}, 403),
    ],
)
def test_where_a_proxy_replaces_the_host_the_page_s_name_counts(open_client, headers, status):
    assert open_client.get("/v1/channels", headers=headers).status_code == status


def test_a_client_past_its_rate_is_refused_and_others_are_not():
    limit = RateLimit(per_s=4)
    assert sum(limit.admits("eager", 0.0) for _ in range(50)) == 8
    assert limit.admits("other", 0.0)
    assert sum(limit.admits("eager", 1.0) for _ in range(50)) == 4
    with Collector.temporary() as collector, served(collector, Settings(max_rate=0.1)) as client:
        assert [client.get("/healthz").status_code for _ in range(2)] == [200, 429]


@pytest.mark.slow
def test_tokens_are_made_listed_and_revoked_on_the_command_line(tmp_path):
    def token(*arguments):
        return run_farend("token", *arguments, cwd=tmp_path)

    assert_refused(token("list"), "no database")
    assert_refused(token("create", "site", "--role", "ingest"), "--channel")
    secret = token("create", "site", "--role", "ingest", "--channel", "news").stdout.strip()
    assert len(secret) == 22
    assert not any(secret.encode() in file.read_bytes() for file in tmp_path.iterdir())
    assert_refused(token("create", "site", "--role", "read"), "another name")
    assert token("revoke", "site").returncode == 0
    (listed,) = json.loads(token("list", "--json").stdout)
    assert (listed["name"], listed["channels"], bool(listed["revoked"])) == ("site", ["news"], True)


@pytest.mark.slow
def test_listening_beyond_loopback_needs_a_token(tmp_path):
    refused = run_farend("collector", "--host", "0.0.0.0", "--port", 0, cwd=tmp_path, timeout_s=60)
    assert_refused(refused, "farend token create", "--allow-anonymous")


@pytest.mark.slow
def test_tls_with_a_private_certificate(tmp_path):
    need(which("openssl"), "openssl is not installed")
    certificate, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=farend"
    files = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run([*make.split(), *files], check=True, capture_output=True)
    assert_refused(run_farend("collector", "--tls-cert", certificate, cwd=tmp_path), "PEM")
    options = ("--tls-cert", certificate, "--tls-key", key)
    with collector_process(tmp_path / "farend.db", *options) as (_, url):
        trusting = ssl.create_default_context(cafile=certificate)
        assert httpx.get(f"{url}/healthz", verify=trusting, trust_env=False).is_success
        with pytest.raises(httpx.ConnectError, match="CERTIFICATE_VERIFY_FAILED"):
            httpx.get(f"{url}/healthz", trust_env=False)


def test_a_token_can_be_limited_to_one_end_or_to_points():
    places = (None, "london-hd", "leeds")
    with Collector.temporary() as collector, served(collector) as client:
        for name, limits, allowed in (
            ("any", {}, places),
            ("studio", {"only_end": "input"}, places[:1]),
            ("decoders", {"only_end": "output"}, places[1:]),
            ("london", {"only_points": ["london*", "dover"]}, places[1:2]),
        ):
            token = tokens.create(collector.store, name, Role.INGEST, ["*"], 0, **limits)
            for point in places:
                body = request(Probe(None, point, channel=name).batch())
                answer = client.post("/v1/ingest", content=body, headers=bearer(token))
                assert answer.status_code == (200 if point in allowed else 403), (name, point)
        assert collector.channel("london").input is None


@pytest.mark.parametrize(
    ("role", "channels", "limits", "words"),
    [
        (Role.READ, [], {"only_end": "input"}, "only an ingest token"),
        (Role.INGEST, ["*"], {"only_end": "input", "only_points": ["a"]}, "not both"),
        (Role.INGEST, ["*"], {"only_points": ["<b>"]}, "not a valid name"),
    ],
)
def test_limits_that_make_no_sense_are_refused(role, channels, limits, words):
    with Collector.temporary() as collector, pytest.raises(UsageError, match=words):
        tokens.create(collector.store, "site", role, channels, 0, **limits)
