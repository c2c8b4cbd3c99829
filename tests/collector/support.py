"""A clock that tests move, and a collector served on loopback."""

import csv
import subprocess
import threading
from contextlib import contextmanager

import httpx
import uvicorn
from sqlalchemy import func, select

from benchmarks.traffic import (
    Probe,
    fingerprint,
    output_second,
    request,
    source_second,
)
from farend_collector.web import server
from farend_collector.web.app import create_app
from farend_collector.web.channels import to_csv
from farend_shared.events import EventKind
from farend_shared.protocol import Fault, State
from tests.support import started, wait_for

START_S = 1_800_000_000


class Clock:
    def __init__(self):
        self.now_s = START_S

    def __call__(self):
        return self.now_s


def fault(kind, start_ms=0, end_ms=1000, frames=0):
    return (Fault(kind=kind, start_ms=start_ms, end_ms=end_ms, frames=frames),)


def count(collector, table):
    with collector.store.reading() as connection:
        return connection.scalar(select(func.count()).select_from(table))


def csv_rows(collector, channel, point):
    text = b"".join(to_csv(collector.charted_timeline(channel, point))).decode()
    return list(csv.DictReader(text.splitlines()))


def play(clock, near, far, start, end, noise=lambda index: 2):
    """A live pair's seconds from `start` up to `end`, a minute at a time, as the clock moves."""
    for first in range(start, end, 60):
        indexes = range(first, min(first + 60, end))
        clock.now_s = near.epoch_ms / 1000 + indexes.stop
        near.feed(indexes)
        for level in sorted(set(map(noise, indexes))):
            far.show([index for index in indexes if noise(index) == level], level)


@contextmanager
def served(collector, settings=None):
    """A client of the real application, which runs in a thread."""
    app = create_app(collector, settings)
    running = uvicorn.Server(uvicorn.Config(app, ws="none", log_config=None))
    with server.bind("127.0.0.1", 0) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        thread = threading.Thread(target=running.run, args=([listener],))
        thread.start()
        try:
            wait_for(lambda: running.started, interval_s=0.01)
            with httpx.Client(base_url=url, timeout=60, verify=False, trust_env=False) as client:
                yield client
        finally:
            app.state.stopping.set()
            running.should_exit = True
            thread.join()


@contextmanager
def collector_process(database, *options, **popen):
    """`farend collector` on a free port: its process and its address."""
    arguments = ("collector", "--port", 0, "--database", database, *options)
    with started(*arguments, stdout=subprocess.PIPE, text=True, **popen) as process:
        yield process, process.stdout.readline().split()[-1]


def over_http(client, **options):
    """An `exchange` for scripted probes."""
    return lambda body: (
        client.post("/v1/ingest", content=body, **options).raise_for_status().content
    )


def conversation():
    """Both ends' batches for 70 s that cross a minute and hold a freeze and a lost lock."""
    near, far = Probe(None), Probe(None, "output")
    special = {index: {"faults": fault(EventKind.FREEZE), "layers": ()} for index in range(57, 63)}
    special[20] = {"state": State.SEARCHING, "layers": ()}
    batches = []
    for first in range(0, 70, 5):
        indexes, ended = range(first, first + 5), first == 65
        sources = tuple(map(source_second, indexes))
        outputs = tuple(output_second(i, i % 3, **special.get(i, {})) for i in indexes)
        batches.append(
            near.batch(
                fingerprints=tuple(map(fingerprint, indexes)), source_seconds=sources, ended=ended
            )
        )
        batches.append(far.batch(output_seconds=outputs, ended=ended))
    return [request(batch) for batch in batches]
