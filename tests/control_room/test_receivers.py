"""Named receivers, Retry-After, proxies and the test alarm. All go to servers on loopback."""

import json
import subprocess
import time
from base64 import b64encode
from email.utils import formatdate

import httpx
import pytest
from markdown_it import MarkdownIt

from benchmarks.webhook_receiver import receiving
from farend_collector import Collector
from farend_collector.alarms.settings import AlarmSettings
from farend_collector.store import tokens
from farend_shared.errors import UsageError
from tests.collector.support import Clock, served
from tests.control_room.chains import FROZEN, GOOD, Room
from tests.control_room.test_delivery import ONE_FREEZE, deliver, hooked, waiting
from tests.proxies import DEPLOY, PASSWORD, USER, forward_proxy, shipped
from tests.support import assert_refused, free_port, listening, run_farend, wait_for

CHANNEL = "_Télé_ __1__ @everyone"
TEXT = f"CRITICAL freeze on {CHANNEL} / edge: The picture is frozen while the source moves"
QUIET = {"stderr": subprocess.DEVNULL}


def room_with(collector, kind, keys):
    rules = {"freeze": {"bad_seconds": 0, "clear_after": 3}}
    return Room(collector, {kind: [keys], "alarms": rules}, channel=CHANNEL)


def one_freeze(collector, kind, **keys):
    with receiving() as (url, calls):
        room = room_with(collector, kind, {"url": f"{url}?sig=a%2Fb"} | keys)
        room.play(ONE_FREEZE)
        deliver(room)
    assert {call.headers["content-type"] for call in calls} == {"application/json"}
    assert all(call.path.startswith("/hook?sig=a%2Fb") for call in calls)
    return calls


def test_pagerduty_resolves_what_it_triggered(collector, monkeypatch):
    monkeypatch.setenv("KEY", "k" * 32 + "\r\n")
    raised, cleared = (
        one.notice for one in one_freeze(collector, "pagerduty", routing_key_env="KEY")
    )
    assert (raised["event_action"], raised["routing_key"]) == ("trigger", "k" * 32)
    required = {"summary": TEXT, "source": CHANNEL, "severity": "critical"}
    assert raised["payload"].items() >= required.items()
    same = {key: raised[key] for key in ("routing_key", "dedup_key")}
    assert cleared == same | {"event_action": "resolve"}


@pytest.mark.parametrize("kind", ["webhooks", "alertmanager", "pagerduty", "teams", "discord"])
def test_a_notice_links_to_its_alarms_page(collector, kind):
    secrets = {"webhooks": {"secret": "s" * 32}, "pagerduty": {"routing_key": "k" * 32}}
    with receiving() as (url, calls):
        receiver = {"url": url} | secrets.get(kind, {})
        room = Room(collector, {kind: [receiver], "dashboard_url": "https://qc.test/farend"})
        room.play([FROZEN] * 4)
        deliver(room)
    (alarm,) = room.alarms()
    assert f"https://qc.test/farend/#/alarms/{alarm.id}" in json.dumps(calls[0].notice)


@pytest.mark.parametrize("url", ["https://me:secret@qc.test/", "https://qc.test/#/", "qc.test"])
def test_a_dashboard_url_must_be_a_plain_address(url):
    with pytest.raises(UsageError, match="dashboard_url"):
        AlarmSettings({"dashboard_url": url})


def test_teams_gets_a_card_without_markdown(collector):
    raised, _ = one_freeze(collector, "teams")
    (attachment,) = raised.notice["attachments"]
    assert attachment["contentType"] == "application/vnd.microsoft.card.adaptive"
    ((run,),) = [block["inlines"] for block in attachment["content"]["body"]]
    assert (run["type"], run["text"]) == ("TextRun", TEXT)


def test_discord_shows_a_name_as_it_is_and_calls_nobody(collector):
    raised, _ = one_freeze(collector, "discord")
    assert MarkdownIt().renderInline(raised.notice["content"]) == TEXT
    assert raised.notice["allowed_mentions"] == {"parse": []}
    assert raised.path.endswith("&wait=true")


@pytest.mark.parametrize(
    ("document", "words"),
    [
        ({"pagerduty": [{}]}, "give either routing_key or routing_key_env"),
        ({"pagerduty": [{"routing_key": "secret"}] * 2}, "pagerduty: the same address"),
        ({"teams": [{"url_env": "ABSENT"}]}, "url_env names 'ABSENT', which is not set"),
        ({"teams": [{"url_env": "HOOK"}]}, r"teams\[1\].url: .*URL"),
        ({"discord": [{"url_env": "HOOK", "url": "http://127.0.0.1/"}]}, "either url or url_env"),
        ({"alertmanager": {"url": "http://127.0.0.1/"}}, "double brackets"),
    ],
)
def test_a_mistake_is_named_without_its_secret(monkeypatch, document, words):
    monkeypatch.setenv("HOOK", "secret")
    with pytest.raises(UsageError, match=words) as caught:
        AlarmSettings(document)
    assert "secret" not in str(caught.value)


@pytest.mark.parametrize(
    ("header", "too_soon_s", "due_s"),
    [("120", 119, 120), ("2.5", 2, 3), (600, 500, 600), ("9" * 400, 3599, 3600), ("soon", 0, 1)],
    ids=["seconds", "fraction", "date", "endless", "nonsense"],
)
def test_retry_after_is_honoured(collector, header, too_soon_s, due_s):
    if isinstance(header, int):
        header = formatdate(time.time() + header, usegmt=True)
    with receiving([429], header) as (url, calls):
        room = hooked(collector, url)
        room.play(ONE_FREEZE)
        deliver(room)
        deliver(room, after_s=too_soon_s)
        assert len(calls) == 1
        deliver(room, after_s=due_s - too_soon_s)
    assert len(calls) == 3


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["http", "socks5"])
def test_a_webhook_follows_the_proxy_variables(collector, tmp_path, monkeypatch, scheme):
    for name in ("http_proxy", "HTTP_PROXY", "all_proxy", "no_proxy"):
        monkeypatch.delenv(name, raising=False)
    with receiving() as (url, calls):
        room = hooked(collector, url)
        with forward_proxy(scheme, tmp_path) as port:
            monkeypatch.setenv("ALL_PROXY", f"{scheme}://{USER}:{PASSWORD}@127.0.0.1:{port}")
            monkeypatch.setenv("NO_PROXY", "[::1],10.0.0.0/8")
            room.play(ONE_FREEZE)
            deliver(room)
        room.play(ONE_FREEZE)
        deliver(room)
        assert (len(calls), waiting(room)) == (2, 2)  # The proxy has gone.
        monkeypatch.setenv("NO_PROXY", "[::1],127.0.0.0/8")
        deliver(room, after_s=1)
    assert len(calls) == 4


def test_a_password_in_the_url_is_sent_and_not_logged(collector, caplog):
    with receiving([503]) as (url, calls):
        room = room_with(collector, "alertmanager", {"url": url.replace("//", "//me:p%40ss@")})
        room.play([FROZEN] * 2)
        deliver(room)
    assert calls[0].path == "/hook/api/v2/alerts"
    assert calls[0].headers["Authorization"] == f"Basic {b64encode(b'me:p@ss').decode()}"
    assert "answered 503" in caplog.text and "ss@" not in caplog.text


def test_a_dead_alertmanager_gathers_no_reminders(collector):
    room = room_with(collector, "alertmanager", {"url": f"http://127.0.0.1:{free_port()}"})
    room.play([FROZEN] * 130, batch=10)
    assert waiting(room) == 1


def alertmanager(folder, port):
    return listening(
        port,
        "prometheus-alertmanager",
        f"--config.file={DEPLOY / 'prometheus' / 'alertmanager.yml'}",
        f"--storage.path={folder / 'alertmanager'}",
        f"--web.listen-address=127.0.0.1:{port}",
        "--cluster.listen-address=",
        **QUIET,
    )


def firing(address):
    alerts = httpx.get(f"http://{address}/api/v2/alerts", trust_env=False, timeout=60).json()
    return [alert["labels"] for alert in alerts if alert["labels"].get("kind") == "freeze"]


LABELS = {
    "alertname": "FarendAlarm",
    "channel": CHANNEL,
    "point": "edge",
    "kind": "freeze",
    "severity": "critical",
}


@pytest.mark.slow
def test_alertmanager_fires_through_its_own_restart_until_the_alarm_clears(tmp_path):
    port, clock = free_port(), Clock()
    clock.now_s = int(time.time()) - 120
    with Collector.temporary(clock=clock) as collector:
        room = room_with(collector, "alertmanager", {"url": f"http://127.0.0.1:{port}/"})
        with alertmanager(tmp_path, port) as address:
            room.play([FROZEN] * 2)
            deliver(room)
            assert firing(address) == [LABELS]
        with alertmanager(tmp_path, port) as address:
            for seconds, alerts in (([], []), ([FROZEN] * 60, [LABELS]), ([GOOD] * 3, [])):
                room.play(seconds, batch=10)
                deliver(room)
                assert firing(address) == alerts


@pytest.mark.slow
def test_the_shipped_prometheus_passes_an_alarm_to_alertmanager(collector, tmp_path):
    Room(collector, channel=CHANNEL).play([FROZEN] * 2)
    token = tokens.create(collector.store, "prometheus", tokens.Role.READ, [], 0)
    (tmp_path / "token").write_text(f"{token}\n")
    with served(collector) as client, alertmanager(tmp_path, free_port()) as address:
        changes = {
            '"collector-1:8400", "collector-2:8400"': f'"127.0.0.1:{client.base_url.port}"',
            "alertmanager:9093": address,
            "/run/secrets/prometheus.token": tmp_path / "token",
            "rules.yml": DEPLOY / "prometheus" / "rules.yml",
            ": 5s": ": 1s",
        }
        (settings := tmp_path / "prometheus.yml").write_text(
            shipped("prometheus/prometheus.yml", changes)
        )
        port = free_port()
        options = [f"--config.file={settings}", f"--web.listen-address=127.0.0.1:{port}"]
        with listening(port, "prometheus", *options, f"--storage.tsdb.path={tmp_path}", **QUIET):
            assert wait_for(lambda: firing(address), interval_s=0.5) == [LABELS]


@pytest.mark.slow
def test_the_test_alarm_reaches_every_receiver_and_names_the_one_that_fails(tmp_path):
    settings, alarms = tmp_path / "farend.toml", tmp_path / "alarms.toml"
    settings.write_text(f"[collector]\nalarms = {json.dumps(str(alarms))}")
    alarms.write_text("version = 1")
    assert_refused(run_farend("alarm", "test", "--alarms", alarms), "lists no receiver")
    with receiving() as (good, calls), receiving([404]) as (bad, _):
        alarms.write_text(
            f'[[webhooks]]\nurl = "{good}"\nsecret = "s"\nmin_severity = "major"\n'
            '[[discord]]\nurl_env = "HOOK"'
        )
        result = run_farend("alarm", "test", "--config", settings, env={"HOOK": f"{bad}/private"})
    told = [(call.notice["type"], call.notice["alarm"]["severity"]) for call in calls]
    assert told == [("alarm.raised", "major"), ("alarm.cleared", "major")]
    assert (result.returncode, result.stderr) == (1, "")
    (failure,) = [line for line in result.stdout.splitlines() if not line.startswith("Sent")]
    assert "Discord" in failure and "answered 404" in failure and "private" not in failure
