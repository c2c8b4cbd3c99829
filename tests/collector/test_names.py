"""Names in any script and spelling, and titles, which stay text wherever they are shown."""

import io
import shutil
import sqlite3
import unicodedata
from contextlib import closing
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from prometheus_client.parser import text_string_to_metric_families
from rich.console import Console

from farend.watch import wall_table
from farend_collector import Collector
from farend_collector.alarms.settings import AlarmSettings
from farend_collector.store import tokens
from farend_collector.web.wall import Wall
from farend_probe.uplink.spool import spool_path
from farend_shared import wire
from farend_shared.errors import ProtocolError, UsageError
from farend_shared.names import MAX_TITLE, check_name, clean_title, safe_name
from farend_shared.protocol import Run
from tests.collector.support import csv_rows, served
from tests.control_room.chains import FROZEN, Room

SINHALA_WITH_JOINER = "ශ්\u200dරී ලංකා"
NAMES = ("दूरदर्शन", "ช่อง 7 เอชดี", "பொதிகை", SINHALA_WITH_JOINER, "Télé Québec", "한국방송", "Canal+")
OHM_SIGN, OMEGA = "\u2126", "\u03a9"


def nfd(text):
    return unicodedata.normalize("NFD", text)


@pytest.mark.parametrize("name", NAMES)
def test_a_name_of_any_script_is_the_same_composed_or_not(name, tmp_path):
    assert check_name(name) == check_name(nfd(name)) == safe_name(nfd(name)) == name
    assert spool_path(tmp_path, nfd(name), nfd(name)) == spool_path(tmp_path, name, name)


@pytest.mark.parametrize(
    "name",
    [
        "",
        "\u0301e",
        "a \u0301",
        "news\u200d",
        "क\u200d\u200d",
        "a\u202eb",
        "कि/ब",
        "कि\0",
        "कि" * 33,
    ],
)
def test_stray_marks_and_invisible_twins_are_no_names(name):
    with pytest.raises(UsageError, match="not a valid name"):
        check_name(name)


def test_a_safe_name_reads_like_its_text():
    texts = ("A&E", "Sky Sports (HD)", "Kids' TV / West", "=cmd()", "***", "\x86BBC\x87\x8aOne")
    assert [safe_name(text, fallback="service 7") for text in texts] == [
        *("A-E", "Sky Sports HD", "Kids TV West", "cmd", "service 7", "BBC One")
    ]
    assert safe_name("A&E", taken={"A-E", "A-E-2"}) == "A-E-3"
    assert safe_name("x" * 80, taken={"x" * 64}) == "x" * 62 + "-2"


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.text() | st.text("कि्\u200d\u0301e .+-&'\u0958\u1100\u1161\ud800", max_size=150))
def test_any_text_gives_a_name_and_a_title_that_the_wire_keeps(text):
    name, title = safe_name(text), clean_title(text)
    assert check_name(name) == safe_name(name) == name
    run = Run(live=True, budget_bps=1, after=name, title=title)
    assert wire.decode(Run, wire.encode(run)).title == title


def test_the_wire_refuses_a_long_title():
    fields = Run(live=True, budget_bps=1).model_dump() | {"title": "x" * (MAX_TITLE + 1)}
    with pytest.raises(ProtocolError, match=f"longer than {MAX_TITLE} characters"):
        wire.validate(Run, fields)


def test_both_spellings_are_one_channel_to_probes_routes_tokens_and_alarms(collector, probe):
    name, point = "Télé पर", "Zürich"
    probe(channel=nfd(name)).feed(range(3))
    probe(nfd(point), channel=name).show(range(3))
    with served(collector) as client:
        for spelt in (str, nfd):
            found = client.get(f"/v1/channels/{spelt(name)}/points/{spelt(point)}/report").json()
            assert found["period"]["measured_seconds"] == 3
        assert [one["name"] for one in client.get("/v1/channels").json()] == [name]
    assert collector.point(nfd(name), nfd(point)).name == point

    tokens.create(collector.store, nfd("clé"), tokens.Role.INGEST, [nfd("Télé*")], 0)
    (caller,) = tokens.by_digest(collector.store).values()
    assert caller.refusal(name, point) is None
    assert caller.refusal("Tele", point)
    tokens.revoke(collector.store, "clé", 1)

    quiet = AlarmSettings({"channels": {nfd(f"{name}/{point}"): {"freeze": {"enabled": False}}}})
    assert not quiet.rules_for(name, point).freeze.enabled


def test_names_that_the_first_release_stored_uncomposed_still_open(tmp_path):
    path = shutil.copy(Path(__file__).parent / "kept/0.1.0/farend.sqlite", tmp_path)
    korean, long = nfd("한국"), "\u0958" * 64
    with closing(sqlite3.connect(path)) as old, old:
        key, point = old.execute("SELECT channel_id, name FROM points WHERE id = 2").fetchone()
        old.execute("UPDATE channels SET name = ? WHERE id = ?", (korean, key))
        old.execute("UPDATE points SET name = ? WHERE name = ?", (OHM_SIGN, point))
        old.execute("UPDATE alarms SET channel = ?, point = ?", (korean, OHM_SIGN))
        old.execute("UPDATE runs SET point = ? WHERE point = ?", (OHM_SIGN, point))
        old.execute("DELETE FROM tokens")
        for name in (OHM_SIGN, OMEGA, long):
            old.execute("INSERT INTO channels (name) VALUES (?)", (name,))
    with Collector(str(path)) as collector, served(collector) as client:
        assert {"한국", OMEGA, f"{OMEGA}-2", long} <= {one.name for one in collector.channels()}
        report = client.get(f"/v1/channels/{korean}/points/{OHM_SIGN}/report").json()
        assert report["period"]["measured_seconds"]
        assert client.get("/v1/alarms", params={"channel": korean, "point": OMEGA}).json()["alarms"]
        assert client.get(f"/v1/channels/{long}").status_code == 200


def test_a_title_is_shown_everywhere_and_stays_text(collector):
    title = '=1+"A&E", <!here> [b]दूरदर्शन[/b] \\'
    room = Room(collector, channel="A-E")
    room.chain.run = room.chain.run.model_copy(update={"title": title})
    room.play([FROZEN] * 6)
    (notice,) = (one for one in room.notices if one.alarm.kind == "freeze")
    assert notice.alarm.title == title
    assert 'A-E / edge "=1+"A&E", (!here) (b)दूरदर्शन(/b) \\"' in notice.text

    point = "/v1/channels/A-E/points/edge"
    with served(collector) as client:
        for path in ("/v1/channels/A-E", point, f"{point}/timeline"):
            assert client.get(path).json()["title"] == title
        wall = Wall.model_validate_json(client.get("/v1/wall").content)
        families = text_string_to_metric_families(client.get("/metrics").text)
    (info,) = next(one.samples for one in families if one.name == "farend_channel_info")
    assert info.labels == {"channel": "A-E", "title": title}
    assert {row["title"] for row in csv_rows(collector, "A-E", "edge")} == {f"'{title}"}
    assert wall.alarms[0].title == title
    console = Console(width=200, file=io.StringIO())
    console.print(wall_table(wall))
    assert all(word in console.file.getvalue() for word in title.split())


def test_the_inputs_title_wins_and_a_new_run_changes_it(collector, probe):
    probe("b", title="From b").send()
    probe("a").send()
    assert collector.channel("news").title == "From b"
    for run_id, title, shown in ((1, "News\n at  Ten", "News at Ten"), (2, "", "From b")):
        probe(run_id=run_id, title=title).send()
        assert collector.point("news", "a").title == shown
