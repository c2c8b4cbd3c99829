"""Live output probes at 1080p when they have the most to hold. It needs Linux's /proc."""

import re
import subprocess
import tempfile
import time
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path

from benchmarks.speed.processes import Probes, Program

UNFED_S, OUTAGE_S, STEADY_S = 60, 70, 100
"""Long enough to fill a probe's room for pictures, and the last its thumbnails too."""
_LOCKED_S = 5
_PATIENCE_S = 60
_MOST_STARVED_S = 40
"""A thread that has waited longer in all for a core may have shed frames, and so holds fewer."""


def without_input_mb(program: Program, clip: Path) -> float:
    with program.probes() as run, _live(run, "output", clip) as output:
        time.sleep(UNFED_S + _LOCKED_S)
        return _peak_mb(output)


def flooded_mb(program: Program, clip: Path) -> float:
    """It has no input either, and its whole stream comes down a pipe at once."""
    with program.probes() as run, subprocess.Popen(["cat", clip], stdout=subprocess.PIPE) as pipe:
        arguments = "-m", "farend", "probe", "output", "-", *run.options("unfed")
        return program.usage(*arguments, stdin=pipe.stdout).peak_mb


def outage_mb(program: Program, clip: Path) -> float:
    """The collector stops once the output has been scored."""
    with program.probes() as run, ExitStack() as probes:
        _, output = (probes.enter_context(_live(run, end, clip)) for end in ("input", "output"))
        _await_scores(run, "output", _LOCKED_S)
        run.collector.terminate()
        time.sleep(OUTAGE_S)
        return _peak_mb(output)


def site_mb(program: Program, clip: Path, outputs: int) -> float:
    """All the processes of a site with one worker, whose outputs are locked."""
    with program.probes() as run, tempfile.TemporaryDirectory() as folder:
        file, points = Path(folder, "site.toml"), [f"point{n}" for n in range(outputs)]
        source = f"[[source]]\nend = 'output'\nurl = '{clip.resolve()}'\nchannel = 'news'\n"
        file.write_text("workers = 1\n" + "".join(f"{source}point = '{one}'\n" for one in points))
        arguments = "-m", "farend", "probe", "site", file, "--collector", run.url, "--realtime"
        with _live(run, "input", clip), program.running(*arguments) as site:
            for point in points:
                _await_scores(run, point, STEADY_S)
            return _peak_mb(site)


def _live(run: Probes, end: str, clip: Path) -> AbstractContextManager[subprocess.Popen[str]]:
    arguments = "-m", "farend", "probe", end, clip, "--realtime", *run.options("news")
    return run.program.running(*arguments, stderr=subprocess.DEVNULL)


def _await_scores(run: Probes, point: str, seconds: int) -> None:
    deadline_s = time.monotonic() + seconds + _PATIENCE_S
    while time.monotonic() < deadline_s:
        timeline = run.report("news", point).get("timeline", ())
        if sum(entry["score"] is not None for entry in timeline) >= seconds:
            return
        time.sleep(1 + seconds / 25)
    raise RuntimeError("a live output was not scored: the machine may be too busy")


def _peak_mb(process: subprocess.Popen[str]) -> float:
    """With its children. Libraries that they share are counted in each."""
    if process.poll() is not None:
        raise RuntimeError("a probe has ended early")
    total_kb, waiting = 0, [str(process.pid)]
    while waiting:
        folder = Path("/proc", waiting.pop())
        waits_ns = [int(one.read_text().split()[1]) for one in folder.glob("task/*/schedstat")]
        if max(waits_ns, default=0) > _MOST_STARVED_S * 1e9:
            raise RuntimeError("the machine is too busy to play 1080p in real time")
        total_kb += int(re.findall(r"VmHWM:\s*(\d+)", (folder / "status").read_text())[0])
        waiting += [
            pid for one in folder.glob("task/*/children") for pid in one.read_text().split()
        ]
    return total_kb * 1024 / 1e6
