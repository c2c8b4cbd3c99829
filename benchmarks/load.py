"""What a channel costs a collector, beside the first release, and how many one core keeps up with.

python -m benchmarks.load [--quick] [--only sqlite|postgresql] [--no-trial] [--keep FOLDER]

Real probes of each release measure programmes from FAREND_CORPUS at 64k, and what they sent is
replayed live, one point a channel. Linux only.

Cost is the CPU time of the whole process, with its alarms, roll-ups and upkeep. Three collectors
run at once, each on a database of its own: the first release, and the present one fed by single
probes and by sites. Everything is kept for a minute only, so that as much is deleted as is stored.
A quick run is over before upkeep has anything to do.

A score's age runs from when the output's second was ready to be sent until both ends' are
acknowledged, by when the score is stored and can be read.
"""

import argparse
import asyncio
import math
import os
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from importlib import import_module
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psycopg

from benchmarks.replay import TICK_S, Recording, Run, introduce, record, send

FRESH_S = 2.0
SITE_CHANNELS = 50
"""A channel's input and its output are at different sites, which is the dearer way."""
_OUTPUT_LAG_S = 1.25
_WORTH = {"first release": 1, "single probes": 2, "sites": 5}
"""How many channels each has for one of the first release's. At the aims, the loads are equal."""


class Timing(NamedTuple):
    warm_s: int
    measured_s: int

    def skips_at(self, number: int) -> float:
        """A short run would see few minutes end, so each channel's is ended early, in its turn."""
        return math.inf if self.measured_s >= 60 else self.warm_s + number % self.measured_s


_QUICK, _FULL = Timing(4, 14), Timing(70, 120)


class Program(NamedTuple):
    python: list[str]
    recordings: list[tuple[Recording, Recording]]


class Outcome(NamedTuple):
    channels: int
    collector_ms: float
    """CPU time for each channel-second, as is `database_ms`."""
    database_ms: float
    ages_s: list[float]

    @property
    def is_fresh(self) -> bool:
        return bool(np.percentile(self.ages_s, 99) < FRESH_S)

    def __str__(self) -> str:
        median, high = np.percentile(self.ages_s, (50, 99))
        cost = f"{self.collector_ms:6.2f} ms {self.database_ms:6.2f} ms"
        return f"{self.channels:8} {cost} {median:7.2f} s {high:7.2f} s"


@dataclass
class Bench:
    """Collectors on one empty database, and the channels that they are fed."""

    program: Program
    channels: int
    per_request: int
    database: str
    pids: list[int]
    ports: list[int]

    async def run(self, timing: Timing, *, catch_up: bool) -> Outcome:
        senders = []
        for first in range(0, self.channels, self.per_request):
            numbers = range(first, min(first + self.per_request, self.channels))
            phase_s = 2 * TICK_S * first / self.channels
            senders += [[self._probe(n, end, phase_s, timing) for n in numbers] for end in (0, 1)]
        await introduce(list(chain(*senders)), self.ports[0])
        start_s = time.time() + 1
        for run in chain(*senders):
            run.start_s += start_s
        sending = asyncio.gather(*(send(runs, self.ports, catch_up=catch_up) for runs in senders))
        near, far = ([run for runs in senders[end::2] for run in runs] for end in (0, 1))
        while not sending.done() and min(run.sent for run in far) < timing.warm_s:
            await asyncio.sleep(0.1)
        before = self._cpu_s(), sum(len(run.stored_s) for run in far)
        await sending
        after = self._cpu_s(), sum(len(run.stored_s) for run in far)
        if (scored := self._ask("SELECT count(score) FROM seconds")) < len(far) * min(
            far[0].stop, 50
        ):
            raise SystemExit(f"only {scored} seconds of {len(far)} channels were scored")
        ages_s = [
            max(stored_s, source.stored_s[index]) - output.ready_s(index)
            for source, output in zip(near, far, strict=True)
            for index, stored_s in output.stored_s.items()
            if index >= timing.warm_s
        ]
        costs_ms = 1000 * np.subtract(after[0], before[0]) / (after[1] - before[1])
        return Outcome(self.channels, costs_ms[0], costs_ms[1], ages_s)

    def _probe(self, number: int, end: int, start_s: float, timing: Timing) -> Run:
        recording = self.program.recordings[number % len(self.program.recordings)][end]
        names = f"channel-{number}", "output" if end else None
        stop = timing.warm_s + timing.measured_s + 2
        return Run(recording, *names, stop, start_s + end * _OUTPUT_LAG_S, timing.skips_at(number))

    def _cpu_s(self) -> tuple[float, float]:
        """The collectors', and that of every process of the database's server."""
        server_s = 0.0
        if "://" in self.database:
            first = int(self._ask("SELECT pg_read_file('postmaster.pid')").split()[0])
            for process in Path("/proc").glob("[0-9]*"):
                with suppress(OSError):
                    parent, used_s = _process(int(process.name))
                    server_s += used_s * (first in (parent, int(process.name)))
        return sum(_process(pid)[1] for pid in self.pids), server_s

    def _ask(self, query: str) -> Any:
        connect: Any = psycopg.connect if "://" in self.database else sqlite3.connect
        with closing(connect(self.database)) as connection:
            return connection.execute(query).fetchone()[0]


def _process(pid: int) -> tuple[int, float]:
    """Its parent, and its CPU time with that of the children that it has waited for."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return int(fields[1]), sum(map(int, fields[11:15])) / os.sysconf("SC_CLK_TCK")


def start(
    stack: ExitStack, program: Program, kind: str, feed: str, channels: int, collectors: int = 1
) -> Bench:
    database = f"{stack.enter_context(tempfile.TemporaryDirectory())}/farend.db"
    if kind == "postgresql":
        private_server = import_module("tests.postgres").private_server
        database = stack.enter_context(private_server(durable=True)).url
    options = "--port 0 --max-rate 100000 --keep-features 1min --keep-seconds 1min"
    options += "" if feed == "first release" else " --keep-pictures 1min"
    command = [*program.python, "-m", "farend", "collector", "--database", database]
    pids, ports = [], []
    for _ in range(collectors):
        process = subprocess.Popen([*command, *options.split()], stdout=subprocess.PIPE, text=True)
        stack.enter_context(process)
        stack.callback(process.terminate)
        assert process.stdout is not None
        pids.append(process.pid)
        ports.append(int(process.stdout.readline().rpartition(":")[2]))
    return Bench(program, channels, SITE_CHANNELS if feed == "sites" else 1, database, pids, ports)


async def _together(benches: Sequence[Bench], timing: Timing) -> list[Outcome]:
    return await asyncio.gather(*(bench.run(timing, catch_up=False) for bench in benches))


def costs(first: Program, present: Program, kind: str, channels: int, timing: Timing) -> Outcome:
    """Print each feed's cost beside the first release's, and return that of sites."""
    with ExitStack() as stack:
        benches = [
            start(stack, first if worth == 1 else present, kind, feed, worth * channels)
            for feed, worth in _WORTH.items()
        ]
        outcomes = asyncio.run(_together(benches, timing))
    base = outcomes[0]
    for feed, one in zip(_WORTH, outcomes, strict=True):
        whole = (one.collector_ms + one.database_ms) / (base.collector_ms + base.database_ms)
        shares = f"{one.collector_ms / base.collector_ms:6.2f} {whole:9.2f}"
        print(f"{kind:11}{feed:14}{one} {shares}", flush=True)
    return outcomes[-1]


def trial(
    program: Program, kind: str, channels: int, timing: Timing, *, tries: int, collectors: int
) -> None:
    """Feed collectors that are each held to one core, with more channels or fewer each time."""
    fresh, stale, cores = 0, 0, sorted(os.sched_getaffinity(0))
    for _ in range(tries):
        with ExitStack() as stack:
            bench = start(stack, program, kind, "sites", channels, collectors)
            for number, pid in enumerate(bench.pids):
                for thread in Path(f"/proc/{pid}/task").iterdir():
                    os.sched_setaffinity(int(thread.name), {cores[-1 - number % len(cores)]})
            outcome = asyncio.run(bench.run(timing, catch_up=True))
        print(f"{kind:11}{'trial':14}{outcome}", flush=True)
        fresh, stale = (channels, stale) if outcome.is_fresh else (fresh, channels)
        guess = (fresh + stale) / 2 if fresh and stale else (1.2 * fresh or 0.75 * stale)
        channels = max(10, 10 * round(guess / 10))
    found = f"{fresh} channels" if fresh else f"fewer than {stale} channels"
    print(f"{kind}: 99% of scores are under {FRESH_S:g} s old with {found}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="3 minutes, with a trial on SQLite")
    parser.add_argument("--only", choices=("sqlite", "postgresql"))
    parser.add_argument("--channels", type=int, default=25, help="of the first release")
    parser.add_argument("--no-trial", action="store_true")
    parser.add_argument("--trial", type=int, metavar="CHANNELS", help="try so many, and no more")
    parser.add_argument("--collectors", type=int, default=1, help="in a trial on PostgreSQL")
    parser.add_argument(
        "--release", type=Path, help="the first release's tree; else it is exported"
    )
    parser.add_argument(
        "--keep", type=Path, help="a folder that keeps the recordings for next time"
    )
    options = parser.parse_args()
    if "FAREND_CORPUS" not in os.environ:
        parser.error("set FAREND_CORPUS")
    timing = _QUICK if options.quick else _FULL
    with tempfile.TemporaryDirectory() as temporary:
        folder = options.keep or Path(temporary)
        folder.mkdir(exist_ok=True)
        released = import_module("tests.release.released")
        tree = options.release
        python = (released.Release(tree) if tree else released.exported(folder / "release")).python
        first = Program(python, record(python, folder, "first"))
        present = Program([sys.executable], record([sys.executable], folder, "present"))
        print(f"{'':25}{'':9}CPU a channel-second  Age of a score      Of the first release")
        print(f"{'':25}Channels Collector  Database    median       99%  alone  with database")
        for kind in [options.only] if options.only else ["sqlite", "postgresql"]:
            collectors = options.collectors if kind == "postgresql" else 1
            if options.trial:
                trial(present, kind, options.trial, timing, tries=1, collectors=collectors)
                continue
            sites = costs(first, present, kind, options.channels, timing)
            if not options.no_trial and (kind == "sqlite" or options.only or not options.quick):
                channels = 10 * round(100 * collectors / sites.collector_ms)
                trial(present, kind, channels, timing, tries=3, collectors=collectors)
    print(f"Load average {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores")


if __name__ == "__main__":
    main()
