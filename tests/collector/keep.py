"""At a release, write down what later ones must honour: python -m tests.collector.keep VERSION"""

import json
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

from benchmarks.traffic import Probe, output_second, request, source_second
from farend_collector import Collector
from farend_collector.alarms.monitor import Monitor
from farend_collector.alarms.settings import load_alarm_settings
from farend_collector.history.retention import Retention, apply_retention
from farend_collector.store import tokens
from farend_collector.web.app import create_app
from farend_shared.events import EventKind
from farend_shared.families.detectors import Detection
from tests.collector.support import Clock, fault, served
from tests.pictures import pieces, webp
from tests.uplink.keep import conversation

KEPT = Path(__file__).parent / "kept"
QUESTIONS = (
    "/v1/channels",
    "/v1/alarms",
    "/v1/channels/file/points/output/report",
    "/v1/channels/news/points/output/report?max_entries=4",
    "/v1/channels/news/points/output/timeline?from=3598&to=3603&detail=true",
    "/v1/channels/news/points/output/timeline?from=4396&to=4402&detail=true",
    "/v1/channels/heard/points/output/report",
)


def fill(collector, clock):
    """Rows in every table that ingest, upkeep and alarms write."""
    Probe(collector.exchange, channel="file").feed(range(3), ended=True)
    Probe(collector.exchange, "output", "file").show(range(4), 4, detection=Detection(flats=2))
    conversation(collector, "heard")
    live = {"live": True, "epoch_ms": collector.now_ms() - 3_600_000, "title": "A&E (HD)"}
    near, far = Probe(collector.exchange, **live), Probe(collector.exchange, "output", **live)
    monitor = Monitor(collector, load_alarm_settings(None))
    for index in range(3596, 3606):
        clock.now_s += 1
        near.feed([index])
        far.show([index], 3, faults=fault(EventKind.FREEZE) if index > 3599 else ())
        for probe in (near, far):
            for piece in pieces(webp(index % 100), index, input_run=probe.point and 1):
                probe.send(thumbnail=piece)
        monitor.run_round()
    # By now those seconds have lost their rows, and are only in their minutes' archives.
    clock.now_s += 790
    for index in range(4396, 4402):
        clock.now_s += 1
        near.feed([index])
        far.show([index], 3)
        monitor.run_round()
    list(apply_retention(collector.store, Retention(), collector.now_ms()))


def main(version):
    folder, clock = KEPT / version, Clock()
    folder.mkdir(parents=True)
    with Collector(str(folder / "farend.sqlite"), clock=clock) as collector:
        fill(collector, clock)
        token = tokens.create(collector.store, "kept", tokens.Role.ADMIN, [], collector.now_ms())
        with served(collector) as client:
            client.headers["Authorization"] = f"Bearer {token}"
            answers = {path: client.get(path).raise_for_status().json() for path in QUESTIONS}
        document = create_app(collector).openapi()
    with closing(sqlite3.connect(folder / "farend.sqlite")) as database:
        database.executescript("PRAGMA journal_mode = DELETE; PRAGMA page_size = 1024; VACUUM")
    # One batch meets a stored output second, and the other a stored source second.
    batches = (
        Probe(None, channel="file").batch(source_seconds=(source_second(3),)),
        Probe(None, "later", "file").batch(output_seconds=(output_second(0),)),
    )
    expected = {"now_s": clock.now_s, "token": token, "answers": answers}
    expected["batches"] = [request(batch).hex() for batch in batches]
    for name, content in (("expected", expected), ("openapi", document)):
        (folder / f"{name}.json").write_text(json.dumps(content, indent=1) + "\n")


if __name__ == "__main__":
    main(sys.argv[1])
