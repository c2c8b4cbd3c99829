"""The REST API over a real socket."""

import csv
import socket
import subprocess
import sys

import msgpack
import pytest

from benchmarks.traffic import Probe
from farend_collector import Collector
from farend_shared import wire
from tests.collector.support import over_http, served

POINT = "/v1/channels/Märchen 1/points/a+b"


@pytest.fixture(scope="module")
def collector():
    with Collector.temporary() as collector:
        yield collector


@pytest.fixture(scope="module")
def client(collector):
    with served(collector) as client:
        Probe(over_http(client), channel="Märchen 1").feed(range(6), ended=True)
        Probe(over_http(client), "a+b", "Märchen 1").show([0, 1, 2, 4, 5], 3, ended=True)
        yield client


def test_the_report_route_gives_the_python_report(collector, client):
    assert client.get(f"{POINT}/report").json() == collector.report("Märchen 1", "a+b").to_dict()


def test_a_point_is_the_same_in_every_route(client):
    (listed,) = client.get("/v1/channels").json()[0]["points"]
    assert 0 < listed["score"] == client.get(POINT).json()["score"] < 100


def test_csv_holds_what_json_does(client):
    query = {"from": 2, "to": 5}
    entries = client.get(f"{POINT}/timeline", params=query).json()["timeline"]
    reply = client.get(f"{POINT}/timeline", params=query | {"format": "csv"})
    rows = list(csv.DictReader(reply.text.splitlines()))
    assert [row["t_s"] for row in rows] == ["2.0", "3.0", "4.0"]
    assert [float(row["score"]) if row["score"] else None for row in rows] == [
        entry["score"] for entry in entries
    ]
    assert reply.headers["content-disposition"] == 'attachment; filename="M_rchen_1-a_b.csv"'
    assert rows[0]["utc"] == entries[0]["utc"]
    accepted = client.get(f"{POINT}/timeline", params=query, headers={"Accept": "text/csv"})
    assert accepted.text == reply.text


def test_a_removed_channel_is_gone(client):
    Probe(over_http(client), channel="brief").send()
    assert [client.delete("/v1/channels/brief").status_code for _ in range(2)] == [204, 404]


@pytest.mark.parametrize(
    ("path", "status", "words"),
    [
        ("/v1/channels/absent", 404, "no channel 'absent'"),
        ("/v1/channels/Märchen 1/points/absent/report", 404, "no point 'absent'"),
        ("/v1/channels/%00", 422, "not a valid name"),
        (f"{POINT}/timeline?from=yesterday", 422, "is not a time"),
        (f"{POINT}/report?from=5&to=2", 422, "ends before it starts"),
        (f"{POINT}/timeline?max_entries=0", 422, "max_entries"),
    ],
)
def test_a_wrong_question_gets_one_line(client, path, status, words):
    reply = client.get(path)
    assert reply.status_code == status
    assert words in reply.json()["detail"]


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (b"", "not msgpack"),
        (b'{"channel": "news"}', "not msgpack"),
        (b"\x91" * 5000, "not msgpack"),
        (b"\xdd\xff\xff\xff\xff", "limits"),
        (msgpack.packb([3, []]), "version 3"),
        (msgpack.packb([2, [[]]]), "batches"),
        (msgpack.packb([1, ["=cmd()", None, 1, [0, 0]]]), "not a valid name"),
    ],
    ids=range(7),
)
def test_a_malformed_batch_gets_a_400(client, body, words):
    reply = client.post("/v1/ingest", content=body)
    assert reply.status_code == 400
    assert words in reply.json()["detail"]


@pytest.mark.parametrize("path", ["/v1/ingest", "/v1/alarms/1/acknowledge"])
def test_a_large_body_is_refused_before_it_is_sent(client, path):
    head = f"POST {path} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {10**10}\r\n\r\n"
    with socket.create_connection(("127.0.0.1", client.base_url.port), 30) as connection:
        connection.sendall(head.encode())
        assert connection.recv(12) == b"HTTP/1.1 413"


def test_a_large_body_of_unstated_length_is_refused(client):
    chunks = (bytes(2**20) for _ in range(wire.MAX_BODY_BYTES // 2**20 + 1))
    assert client.post("/v1/ingest", content=chunks).status_code == 413


def test_comparing_needs_neither_the_server_nor_migrations():
    script = (
        "import sys, farend_collector; farend_collector.Collector.temporary().close();"
        "sys.exit(str({'fastapi', 'alembic', 'av', 'numba'} & set(sys.modules) or '') or 0)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
