"""The wall, the stream, alarms and metrics, from a real collector; and `farend watch`."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.traffic import request
from farend.comparison.summary import summarise
from farend_collector import Collector
from farend_collector.web.metrics import Metrics
from farend_collector.web.pages import STATIC
from farend_collector.web.wall import current_wall
from farend_shared.events import EventKind
from farend_shared.protocol import Batch, State, Status
from tests.collector.support import collector_process, csv_rows
from tests.control_room.chains import FROZEN, GOOD, POOR, Chain, Room, mismatched, second
from tests.support import assert_refused, free_port, need, run_farend, wait_for

DEPLOY = Path(__file__).parents[2] / "deploy"


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    """A collector that has judged a file with two freezes, the second still going on."""
    folder = tmp_path_factory.mktemp("routes")
    (folder / "alarms.toml").write_text("[alarms.probe_silent]\nenabled = false")
    database = str(folder / "farend.db")
    with (
        Collector(database) as collector,
        collector_process(database, "--alarms", folder / "alarms.toml") as (_, url),
        httpx.Client(base_url=url, timeout=60) as client,
    ):
        client.chain = Chain(collector, "Télé 1", live=False)
        client.chain.record([FROZEN] * 2 + [GOOD] * 10 + [FROZEN] * 2)
        wait_for(lambda: len(client.get("/v1/alarms").json()["alarms"]) == 2)
        yield client


def promtool(*arguments, text=None):
    need(shutil.which("promtool"), "promtool is not installed")
    result = subprocess.run(["promtool", *arguments], input=text, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def samples(collector):
    families = Metrics(collector.channels(), [], 0).collect()
    return {(each.name, *each.labels.values()): each.value for f in families for each in f.samples}


def test_the_wall_puts_alarms_then_unscored_then_low_scores_first(collector):
    room = Room(collector, channel="frozen")
    room.play([FROZEN, FROZEN, second(99)])
    for name, score in (("good", 90), ("fair", 55), ("done", 10)):
        chain = Chain(collector, name, live=name != "done")
        chain.record([second(score)])
    chain.report(ended=True)
    Chain(collector, "lost").report(State.SEARCHING)
    Chain(collector, "alone")
    collector.remove("alone", "edge")
    wall = current_wall(collector)
    assert [(tile.channel, tile.state) for tile in wall.points] == [
        ("frozen", "locked"),
        ("alone", "waiting"),
        ("lost", "searching"),
        ("fair", "locked"),
        ("good", "locked"),
        ("done", "ended"),
    ]


def test_an_old_score_is_stale_on_the_wall_and_absent_from_the_metrics(collector):
    room = Room(collector)
    room.play([POOR])
    names = ("score", "estimated_vmaf_v1", "estimated_vmaf_v1_phone")
    assert [samples(collector)[f"farend_{name}", "news", "edge"] for name in names] == [
        30,
        27,
        28.5,
    ]
    assert not current_wall(collector).points[0].stale
    room.wait(10)
    assert not current_wall(collector).points[0].stale  # It may be between HLS segments.
    room.wait(2)
    assert ("farend_score", "news", "edge") not in samples(collector)
    (tile,) = current_wall(collector).points
    assert tile.stale
    assert tile.sparkline[-13:] == [30] + [None] * 12


def test_a_profile_below_the_budget_is_shown_as_adapted(collector):
    room = Room(collector)
    for profile, adapted in (("64k", False), ("10k", True), ("8x8x6", False)):
        room.play([second(profile=profile)])
        assert current_wall(collector).points[0].adapted == adapted
        assert samples(collector)["farend_profile_adapted", "news", "edge"] == adapted


def test_ongoing_events_and_skipped_parts_are_exported(collector):
    def ongoing():
        return {key[2:] for key in samples(collector) if key[0] == "farend_event_ongoing"}

    room = Room(collector)
    room.play([FROZEN.model_copy(update={"skipped": 2})], source_fault=EventKind.BLACK)
    assert ongoing() == {("edge", "freeze"), ("", "black")}
    assert samples(collector)["farend_skipped_parts", "news", "edge"] == 2
    room.play([GOOD] * 2)
    assert ongoing() == set()
    room.wait(1, state=State.MISMATCH, fault=EventKind.BLANK)
    assert ongoing() == {("edge", "blank")}


def test_the_rate_shown_is_in_the_metrics_the_csv_and_the_summary(collector):
    Room(collector).play([None, second(shown_fps=12.5, faults=[("frame_rate_loss", 0, 1000)])])
    rates = [
        samples(collector)[f"farend_{end}_frames_per_second", "news", "edge"]
        for end in ("source", "shown")
    ]
    assert rates == [25, 12.5]
    row = csv_rows(collector, "news", "edge")[-1]
    assert (row["source_fps"], row["shown_fps"]) == ("25.0", "12.5")
    summary = summarise(collector.report("news", "edge"))
    assert "12.5 fps shown, of the source's 25" in summary
    assert EventKind.FRAME_RATE_LOSS.sentence in summary


@pytest.mark.parametrize(
    ("turned_s", "words"),
    [(4, "the right programme is turned"), (1, "does not show the reference")],
)
def test_the_summary_names_the_fault_that_explains_a_mismatch(collector, turned_s, words):
    shown = [mismatched("orientation_fault")] * turned_s + [mismatched()] * (5 - turned_s)
    Chain(collector, live=False).record(shown)
    assert words in summarise(collector.report("news", "edge")).splitlines()[0]


def test_the_dashboard_has_the_table_of_events_and_no_list_of_its_own(client):
    script = client.get("/static/event-kinds.js").text
    assert all(kind.sentence in script for kind in EventKind)
    own = "".join(path.read_text("utf-8") for path in STATIC.rglob("*.js"))
    code = re.sub(r"//.*|/\*\*.*?\*/", "", own)
    assert [kind.key for kind in EventKind if re.search(rf"\b{kind.key}\b", code)] == []


def test_alarms_are_filtered_and_paged(client):
    def page(**query):
        return client.get("/v1/alarms", params=query).json()

    newest, oldest = page()["alarms"]
    assert page(state="open")["alarms"] == [newest]
    assert page(state="cleared", channel="Télé 1", point="edge")["alarms"] == [oldest]
    assert page(channel="other")["alarms"] == []
    assert page(limit=1, before=page(limit=1)["next"]) == {"alarms": [oldest], "next": None}


@pytest.mark.parametrize("name", ["<b>x</b>", 'a"b', "a'b", "=1+1", "+1", "@a", "a\nb", "a{b}"])
@pytest.mark.parametrize("field", ["channel", "point"])
def test_a_name_that_could_be_read_as_markup_or_a_formula_never_gets_in(client, field, name):
    status = Status(clock_ms=0, state=State.LOCKED)
    batch = Batch(channel="new", point="edge", run_id=1, status=status, run=client.chain.run)
    answer = client.post("/v1/ingest", content=request(batch.model_copy(update={field: name})))
    assert answer.is_client_error
    assert "not a valid name" in answer.json()["detail"]
    assert [tile["channel"] for tile in client.get("/v1/wall").json()["points"]] == ["Télé 1"]


def test_the_first_acknowledgement_stands(client):
    alarm = client.get("/v1/alarms").json()["alarms"][0]
    first, again = (client.post(f"/v1/alarms/{alarm['id']}/acknowledge").json() for _ in range(2))
    assert first == again
    assert first["acknowledged_at"] and not first["cleared_at"]
    assert client.post("/v1/alarms/unknown/acknowledge").status_code == 404


def test_the_stream_sends_walls(client):
    response = client.get("/v1/stream?limit=2")
    assert response.headers["content-type"].startswith("text/event-stream")
    first, later = map(json.loads, re.findall(r"^event: wall\ndata: (.*)\n\n", response.text, re.M))
    assert first["time"] < later["time"]
    assert later["alarms"][0]["kind"] == "freeze"


@pytest.mark.slow
def test_an_open_stream_does_not_hold_up_shutdown(tmp_path, capfd):
    with (
        collector_process(tmp_path / "farend.db") as (process, url),
        httpx.stream("GET", f"{url}/v1/stream", timeout=60) as response,
    ):
        lines = response.iter_lines()
        next(lines)
        process.terminate()
        list(lines)  # It would raise if the stream were cut off instead of ended.
        assert process.wait(60) == 0
    assert "Traceback" not in capfd.readouterr().err


def test_promtool_accepts_the_metrics_and_the_rules(client):
    client.chain.record([FROZEN])
    text = client.get("/metrics").text
    assert 'farend_alarm_open{acknowledged="' in text
    promtool("check", "metrics", text=text)
    promtool("check", "rules", DEPLOY / "prometheus" / "rules.yml")


def test_the_rules_and_the_grafana_dashboard_ask_valid_questions(client, tmp_path):
    panels = json.loads((DEPLOY / "grafana" / "farend.json").read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel["targets"]]
    group = {"name": "grafana", "rules": [{"record": "query", "expr": query} for query in queries]}
    (tmp_path / "queries.yml").write_text(json.dumps({"groups": [group]}))
    promtool("check", "rules", "--lint=none", tmp_path / "queries.yml")

    families = text_string_to_metric_families(client.get("/metrics").text)
    suffixes = {"counter": "_total", "histogram": "_bucket"}
    served = {each.name + suffixes.get(each.type, "") for each in families}
    asked = " ".join(queries) + (DEPLOY / "prometheus" / "rules.yml").read_text()
    assert set(re.findall(r"farend_\w+", asked)) <= served


def test_only_the_dashboards_files_are_served_and_the_browser_may_keep_them(client):
    script = client.get("/static/main.js")
    assert "javascript" in script.headers["content-type"]
    again = client.get("/static/main.js", headers={"if-none-match": script.headers["etag"]})
    assert again.status_code == 304
    assert client.get("/static/%2e%2e/__init__.py").status_code == 404


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_watch_prints_the_wall(client, encoding):
    environment = {"PYTHONIOENCODING": encoding}
    arguments = ("watch", "--collector", client.base_url, "--channel", "T*")
    result = run_farend(*arguments, env=environment, encoding=encoding)
    assert re.search(r"Télé 1 / edge .*CRITICAL freeze since", result.stdout), result.stderr


def test_watch_names_a_collector_that_is_not_there():
    address = f"127.0.0.1:{free_port()}"
    assert_refused(run_farend("watch", "--collector", address), "cannot reach", address)
