"""Whole processes, from start to exit: their CPU time and peak memory."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import httpx

_BARE_DECODE = """
import av, sys
with av.open(sys.argv[1]) as container:
    container.streams.video[0].thread_count = 1
    for _ in container.decode(video=0, audio=0):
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


class Program:
    """Farend of one release. `python` is the command that runs Python with it on the path."""

    def __init__(self, name: str, python: Sequence[str] = (sys.executable,)) -> None:
        self.name = name
        # Bytecode is kept, as an installation keeps it.
        self._python = ["env", "PYTHONDONTWRITEBYTECODE=", *python]

    def usage(self, *arguments: object, stdin: IO[bytes] | None = None, **variables: str) -> Usage:
        """Of Python with these arguments."""
        command = [sys.executable, "-c", _METER, *self._python, *map(str, arguments)]
        environment = os.environ | variables
        done = subprocess.run(command, stdin=stdin, env=environment, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(done.stderr)
        cpu_s, wall_s, peak = map(float, done.stdout.split())
        return Usage(cpu_s, wall_s, peak * _RSS_UNIT_BYTES / 1e6)

    def farend(self, *arguments: object, **variables: str) -> Usage:
        return self.usage("-m", "farend", *arguments, stdin=None, **variables)

    def bare_decode(self, clip: Path) -> Usage:
        """Of picture and sound, with PyAV alone."""
        return self.usage("-c", _BARE_DECODE, clip)

    @contextmanager
    def running(self, *arguments: object, **options: Any) -> Iterator[subprocess.Popen[str]]:
        """Python with these arguments, until the block ends."""
        command = [*self._python, *map(str, arguments)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options) as process:
            try:
                yield process
            finally:
                process.terminate()

    @contextmanager
    def analyser(self) -> Iterator[Callable[[Path, Path, str], float]]:
        """`analysis.analysis_ms`, in a process that stays warm."""
        script = Path(__file__).with_name("analysis.py")
        with self.running("-P", script, stdin=subprocess.PIPE) as process:

            def analysis_ms(reference: Path, output: Path, bandwidth: str) -> float:
                assert process.stdin is not None and process.stdout is not None
                request = json.dumps([str(reference), str(output), bandwidth])
                print(request, file=process.stdin, flush=True)
                return float(process.stdout.readline())

            yield analysis_ms

    @contextmanager
    def probes(self) -> Iterator["Probes"]:
        with tempfile.TemporaryDirectory() as folder:
            arguments = "collector", "--port", 0, "--database", Path(folder, "farend.db")
            with self.running("-m", "farend", *arguments, stderr=subprocess.DEVNULL) as collector:
                yield Probes(self, collector)


class Probes:
    """Runs probes against a collector of their own release."""

    def __init__(self, program: Program, collector: subprocess.Popen[str]) -> None:
        assert collector.stdout is not None
        self.program, self.collector = program, collector
        self.url = collector.stdout.readline().split()[-1]
        self._channels = self._points = 0

    def input(self, clip: Path) -> Usage:
        """Begins a new channel."""
        self._channels += 1
        return self.program.farend("probe", "input", clip, *self.options(str(self._channels)))

    def output(self, clip: Path, *, delay_s: int = 0) -> Usage:
        """On the newest channel. It must find the delay, or its cost would mean nothing."""
        self._points += 1
        channel, point = str(self._channels), str(self._points)
        used = self.program.farend(
            "probe", "output", clip, *self.options(channel), "--point", point
        )
        report = self.report(channel, point)
        if report["score"] is None or round(report["calibration"]["delay_s"]) != delay_s:
            raise RuntimeError(f"{clip.name} was not found {delay_s} s after its source")
        return used

    def report(self, channel: str, point: str) -> Any:
        url = f"{self.url}/v1/channels/{channel}/points/{point}/report"
        return httpx.get(url, timeout=60, trust_env=False).json()

    def options(self, channel: str) -> tuple[str, ...]:
        return "--collector", self.url, "--channel", channel
