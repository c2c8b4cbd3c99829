"""What a stored second takes, how long the largest answers take, and what they cost ingest.

python -m benchmarks.history [--quick] [--release FOLDER] [--keep FOLDER]

Each figure stands beside the first release's. That release's and the present probes measure 69 s
of a programme from FAREND_CORPUS at 64k, from transport streams with sound. It is replayed to a
real collector on SQLite, with times that wander as a live source's do. Linux only.

A second's size is the growth of the database's pages in use, less the features and pictures that
are kept only for a while. It includes indexes and roll-ups. The first quarter of an hour is then
copied to make a day, and channels are added to make a wall.
"""

import argparse
import http.client
import os
import random
import sqlite3
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

import msgpack
import numpy as np

from benchmarks.replay import TICK_S, Recording, Run, record

PROGRAMME, _CRF, _CLIP_S = "tears_of_steel_stereo.webm", 28, 69
_DAY_S, _COPIED_S = 86_400, 900
_WALL_CHANNELS = 500
_JITTER_MS = 20
_POINT = "/v1/channels/day/points/output"
_DAYS_REPORT, _WALL = "a day's report", f"the wall of {_WALL_CHANNELS} channels"
_QUESTIONS = {
    _DAYS_REPORT: f"{_POINT}/report",
    "the same in 1,000 entries": f"{_POINT}/report?max_entries=1000",
    "a day's timeline as CSV": f"{_POINT}/timeline?format=csv",
    _WALL: "/v1/wall",
    "their metrics": "/metrics",
}
_ABOUT_DAY = 3
"""So many are asked before there is a wall, whose alarm rounds would count as their CPU time."""
_PASSING = ("fingerprints", "source_seconds", "thumbnails", "cues", "source_slices")
"""The tables of features and pictures, in either release."""
_FEEDERS = 10
_HEADINGS = {
    "first": "The first release",
    "present": "The present release",
    "upgraded": "The same, on the first's data",
}
_ATTEMPTS = 5
"""A probe also tries again when a starved collector says that it is too busy."""

Figures = dict[str, str]


@dataclass
class Served:
    """A collector's process."""

    pid: int
    port: int

    def __post_init__(self) -> None:
        self.link = http.client.HTTPConnection("127.0.0.1", self.port, timeout=600)

    def cpu_s(self) -> float:
        return time.clock_gettime(~self.pid << 3 | 2)  # What Linux's clock_getcpuclockid gives.

    def get(self, path: str) -> int:
        """The length of the answer."""
        self.link.request("GET", path)
        answer, length = self.link.getresponse(), 0
        while chunk := answer.read(2**20):
            length += len(chunk)
        if answer.status != 200:
            raise SystemExit(f"{path} was answered {answer.status}")
        return length

    def feed(self, runs: Sequence[Run], now_s: float) -> None:
        """One request with all that these probes would have ready by then."""
        batches, version = [run.batch(now_s) for run in runs], runs[0].recording.version
        for run, batch in zip(runs, batches, strict=True):
            if not run.stored_s:
                batch[8:9] = [run.recording.run]
            for seconds, clock in ((batch[5], 2), (batch[6], 3)):
                for second in seconds:
                    second[clock] += random.randrange(2 * _JITTER_MS)
        body = msgpack.packb([version, batches[0] if version == 1 else [batches]])
        replies = msgpack.unpackb(self._post(body))[1]
        for run, reply in zip(runs, [replies] if version == 1 else replies[0], strict=True):
            run.acknowledge(reply, now_s)

    def _post(self, body: bytes) -> bytes:
        for _ in range(_ATTEMPTS):
            self.link.request("POST", "/v1/ingest", body)
            answer = self.link.getresponse()
            content = answer.read()
            if answer.status == 200:
                return content
        raise SystemExit(f"a request was refused: {content!r}")


@contextmanager
def serving(python: Sequence[str], database: Path, *options: str) -> Iterator[Served]:
    command = [*python, "-m", "farend", "collector", "--database", str(database), *options]
    command += ["--port", "0", "--max-rate", "100000"]
    quiet = subprocess.DEVNULL  # It tells of the alarms on the probes that have stopped.
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=quiet, text=True) as process:
        try:
            assert process.stdout is not None
            served = Served(process.pid, int(process.stdout.readline().rpartition(":")[2]))
            with closing(served.link):
                yield served
        finally:
            process.terminate()


def probes(ends: tuple[Recording, Recording], channel: str, first: int, age_s: float) -> list[Run]:
    """A channel's input and output, whose second `first` was ready so long ago."""
    start_s = time.time() - age_s - first
    return [
        Run(recording, channel, point, stop=2**31, start_s=start_s, sent=first, wanted=first)
        for recording, point in zip(ends, (None, "output"), strict=True)
    ]


def play(served: Served, runs: Sequence[Run], until: int) -> None:
    """Send the seconds before this one, half a minute at a time."""
    while runs[0].sent < until:
        now_s = runs[0].ready_s(min(runs[0].sent + 30, until) - 1)
        if not runs[0].due(now_s):
            raise SystemExit("the replayed probes have stopped")
        for run in runs:
            served.feed([run], now_s)


class Database:
    """Of either release. The first called a second a slice."""

    def __init__(self, path: Path) -> None:
        self._connection = sqlite3.connect(path, timeout=60, isolation_level=None)
        self._tables = self._values("SELECT name FROM sqlite_master WHERE type = 'table'")
        self._t_s = "t_s" if "archives" in self._tables else "slice"

    def close(self) -> None:
        self._connection.close()

    def lasting_bytes(self) -> int:
        with closing(sqlite3.connect("")) as copy:
            self._connection.backup(copy)
            for table in set(_PASSING) & set(self._tables):
                copy.execute(f"DELETE FROM {table}")
            names = ("page_count", "freelist_count", "page_size")
            pages, free, size = (copy.execute(f"PRAGMA {name}").fetchone()[0] for name in names)
        return int((pages - free) * size)

    def make_day(self) -> None:
        """Whatever is stored for the first quarter of an hour, again and again."""
        t_s = self._t_s
        for table in {"seconds", "archives", "minutes"} & set(self._tables):
            self._run(f"DELETE FROM {table} WHERE {t_s} >= {_COPIED_S}")
            self._copy(table, range(_COPIED_S, _DAY_S, _COPIED_S), f"{t_s} < {_COPIED_S}")
        self._run("DELETE FROM hours")
        for hour in range(0, _DAY_S, 3600):
            self._run(f"INSERT INTO hours (pairing_id, {t_s}) SELECT id, {hour} FROM pairings")
        self._run(f"UPDATE pairings SET last_{t_s} = {_DAY_S - 1}")

    def hours_due(self) -> int:
        """But for the last, which is not over."""
        return int(self._values("SELECT count(*) FROM hours WHERE digest IS NULL")[0]) - 1

    def fill_wall(self, newest: int) -> None:
        """Give the other points a minute of seconds, of which the newest stays fresh."""
        chosen = f"pairing_id > 1 AND {self._t_s} = {newest}"
        self._copy("seconds", range(-newest, 0), chosen)
        later_ms = round(1000 * (time.time() + 3600))
        self._run(f"UPDATE seconds SET stored_ms = {later_ms} WHERE {chosen}")
        for table in ("alarms", "alarm_watches"):
            self._run(f"DELETE FROM {table}")
        self.keep_heard()

    def keep_heard(self) -> None:
        self._run(f"UPDATE runs SET heard_ms = {round(1000 * (time.time() + 3600))}")

    def _copy(self, table: str, moves: range, chosen: str) -> None:
        names = self._values(f"SELECT name FROM pragma_table_info('{table}')")
        steps = {self._t_s: 1, "utc_ms": 1000, "shown_ms": 1000}
        moved = ", ".join(f"{n} + :move * {steps[n]}" if n in steps else n for n in names)
        self._run("BEGIN IMMEDIATE")
        self._connection.executemany(
            f"INSERT INTO {table} SELECT {moved} FROM {table} WHERE {chosen}",
            [{"move": move} for move in moves],
        )
        self._run("COMMIT")

    def _run(self, statement: str) -> None:
        self._connection.execute(statement)

    def _values(self, query: str) -> list[str]:
        return [row[0] for row in self._connection.execute(query)]


def measure(
    python: Sequence[str], ends: tuple[Recording, Recording], path: Path, *, quick: bool
) -> Figures:
    played_s = (2 if quick else 6) * _COPIED_S
    with serving(python, path) as served, closing(Database(path)) as database:
        day = probes(ends, "day", 0, _DAY_S)
        play(served, day, _COPIED_S + 30)
        before = database.lasting_bytes()
        play(served, day, played_s + 30)
        size = (database.lasting_bytes() - before) / (played_s - _COPIED_S)
        database.make_day()
    figures = {"a stored second": f"{size:.0f} bytes"}
    print(f"A second takes {size:.0f} bytes in {path.name}.", file=sys.stderr, flush=True)
    with closing(Database(path)) as database:
        for left in (database.hours_due() - 12, 0):  # Each start's upkeep makes twelve.
            with serving(python, path):
                while database.hours_due() > left:
                    time.sleep(0.2)
        with serving(python, path) as served:
            figures |= _costs(served, list(_QUESTIONS)[:_ABOUT_DAY], quick=quick)
            for number in range(1, _WALL_CHANNELS):
                play(served, probes(ends, f"channel-{number}", 59, 1), 60)
                if number % 10 == 0:
                    database.keep_heard()
        database.fill_wall(59)
    with serving(python, path) as served:
        figures |= _costs(served, list(_QUESTIONS)[_ABOUT_DAY:], quick=quick)
        return figures | _delays(served, ends, duration_s=6 if quick else 20)


def _costs(served: Served, names: Sequence[str], *, quick: bool) -> Figures:
    repeats = 2 if quick else 5
    return {name: _cost(served, _QUESTIONS[name], repeats=repeats) for name in names}


def _cost(served: Served, question: str, *, repeats: int) -> str:
    timings = []
    for _ in range(repeats):
        began = served.cpu_s(), time.monotonic()
        length = served.get(question)
        timings.append(np.subtract((served.cpu_s(), time.monotonic()), began))
    cpu_s, elapsed_s = np.min(timings, axis=0)
    return f"{cpu_s:.2f} s CPU, {elapsed_s:.2f} s, {length / 1e6:.1f} MB"


def _delays(served: Served, ends: tuple[Recording, Recording], *, duration_s: float) -> Figures:
    """How long live probes wait for each reply, while a client asks one question without pause."""
    figures = {}
    for number, asked in enumerate((None, _DAYS_REPORT, _WALL)):
        runs = [run for n in range(_FEEDERS) for run in probes(ends, f"live-{number}-{n}", 0, 0)]
        for run in runs:
            served.feed([run], time.time())
        with _asking(served, _QUESTIONS.get(asked or "")):
            waits_ms, used_ms = 1000 * np.transpose(_paced(served, runs, duration_s))
        name = f"a reply, beside {asked}" if asked else "a reply to a probe, with no reader"
        used, waited = (np.percentile(each, (50, 95)) for each in (used_ms, waits_ms))
        figures[name] = "{:.0f}/{:.0f} ms CPU, {:.0f}/{:.0f} ms".format(*used, *waited)
    return figures


def _paced(served: Served, runs: Sequence[Run], duration_s: float) -> list[tuple[float, float]]:
    """For each request: the wait, and the CPU time that the collector spent on anything meanwhile.

    Each probe sends once a tick, unless the one before it is still waiting.
    """
    found: list[tuple[float, float]] = []
    end_s = time.monotonic() + duration_s
    while (began_s := time.monotonic()) < end_s:
        cpu_s = served.cpu_s()
        served.feed([runs[len(found) % len(runs)]], time.time())
        found.append((time.monotonic() - began_s, served.cpu_s() - cpu_s))
        time.sleep(max(0, TICK_S / len(runs) - found[-1][0]))
    return found


@contextmanager
def _asking(served: Served, question: str | None) -> Iterator[None]:
    reader, stop = Served(served.pid, served.port), threading.Event()

    def ask() -> None:
        while question and not stop.is_set():
            reader.get(question)

    thread = threading.Thread(target=ask)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
        reader.link.close()


def add_releases(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--release", type=Path, help="the first release's tree, if not exported")
    parser.add_argument("--keep", type=Path, help="a folder that keeps recordings for next time")
    parser.add_argument("--only", choices=("first", "present"))


def releases(
    options: argparse.Namespace, temporary: Path
) -> Iterator[tuple[str, list[str], tuple[Recording, Recording]]]:
    """The name of each, its Python, and what its probes sent."""
    if "FAREND_CORPUS" not in os.environ:
        raise SystemExit("set FAREND_CORPUS")
    folder = (options.keep or temporary) / "long"
    folder.mkdir(parents=True, exist_ok=True)
    for name in [options.only] if options.only else ["first", "present"]:
        python = [sys.executable]
        if name == "first":
            released, tree = import_module("tests.release.released"), options.release
            python = (released.Release(tree) if tree else released.exported(folder / name)).python
        yield name, python, record(python, folder, name, {PROGRAMME: _CRF}, _CLIP_S)[0]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="fewer seconds and repeats")
    add_releases(parser)
    options = parser.parse_args()
    random.seed(0)
    with tempfile.TemporaryDirectory() as folder:
        found = {
            name: measure(python, ends, Path(folder) / f"{name}.db", quick=options.quick)
            for name, python, ends in releases(options, Path(folder))
        }
        if len(found) > 1:
            with serving([sys.executable], Path(folder) / "first.db") as served:
                found["upgraded"] = _costs(served, [_DAYS_REPORT], quick=options.quick)
    print(f"{'':42}", *(f"{_HEADINGS[name]:32}" for name in found))
    for figure in next(iter(found.values())):
        print(f"{figure:42}", *(f"{each.get(figure, ''):32}" for each in found.values()))
    print(
        "An answer's times are the least of several. A reply's are the median/the 95th percentile."
    )
    print(f"Load average {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores")


if __name__ == "__main__":
    main()
