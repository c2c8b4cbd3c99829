"""Whole processes, from start to exit: their CPU time and peak memory."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, NamedTuple

import httpx

from benchmarks.processes import running_collector

_BARE_DECODE = """
import av, sys
with av.open(sys.argv[1]) as container:
    container.streams.video[0].thread_count = 1
    for _ in container.decode(video=0):
        pass
"""
# A child starts with its parent's peak memory as its own, so a small process stands between.
_METER = """
import resource, subprocess, sys, time
start_s = time.monotonic()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, time.monotonic() - start_s, usage.ru_maxrss)
"""
_RSS_UNIT_BYTES = 1 if sys.platform == "darwin" else 1024


class Usage(NamedTuple):
    cpu_s: float
    wall_s: float
    peak_mb: float


def usage(*arguments: object, stdin: IO[bytes] | None = None, **variables: str) -> Usage:
    """Of Python with these arguments, keeping its bytecode as an installation does."""
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | variables
    command = [sys.executable, "-c", _METER, sys.executable, *map(str, arguments)]
    done = subprocess.run(command, stdin=stdin, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    cpu_s, wall_s, peak = map(float, done.stdout.split())
    return Usage(cpu_s, wall_s, peak * _RSS_UNIT_BYTES / 1e6)


def farend(*arguments: object, **variables: str) -> Usage:
    return usage("-m", "farend", *arguments, stdin=None, **variables)


def bare_decode(clip: Path) -> Usage:
    return usage("-c", _BARE_DECODE, clip)


class Probes:
    """Runs probes on files, one at a time, against a collector."""

    def __init__(self, url: str) -> None:
        self._url, self._channels, self._points = url, 0, 0

    def input(self, clip: Path) -> Usage:
        """Begins a new channel."""
        self._channels += 1
        return farend("probe", "input", clip, *self._connection(str(self._channels)))

    def output(self, clip: Path, *, delay_s: int = 0) -> Usage:
        """On the newest channel. It must find the delay, or its cost would mean nothing."""
        self._points += 1
        channel, point = str(self._channels), str(self._points)
        used = farend("probe", "output", clip, *self._connection(channel), "--point", point)
        report = httpx.get(f"{self._url}/v1/channels/{channel}/points/{point}/report").json()
        if report["score"] is None or round(report["calibration"]["delay_s"]) != delay_s:
            raise RuntimeError(f"{clip.name} was not found {delay_s} s after its source")
        return used

    def output_without_input(self, clip: Path) -> Usage:
        """A live probe that hears of no source, and so holds as many features as it ever will."""
        arguments = "-m", "farend", "probe", "output", "-", *self._connection("unfed")
        with subprocess.Popen(["cat", clip], stdout=subprocess.PIPE) as pipe:
            return usage(*arguments, stdin=pipe.stdout)

    def _connection(self, channel: str) -> tuple[str, ...]:
        return "--collector", self._url, "--channel", channel


@contextmanager
def probes() -> Iterator[Probes]:
    with (
        tempfile.TemporaryDirectory() as folder,
        running_collector(Path(folder, "farend.db"), stderr=subprocess.DEVNULL) as url,
    ):
        yield Probes(url)
