"""Hours of video as fast as they go, watching memory. It is read from /proc, so this needs Linux.

python -m benchmarks.soak [--quick] [--release FOLDER] [--keep FOLDER]
python -m benchmarks.soak --probes [--quick]

The first replays real probes' traffic at 64k to a collector of each release, as `history` does,
while alarms and upkeep run and a client asks for the wall, metrics and reports.

The second runs both probes. Its picture is small and slow, since what could leak is kept for each
frame, second or request, not each pixel.
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import httpx

from benchmarks.history import add_releases, probes, releases, serving
from benchmarks.replay import Recording
from farend.lab.encode import write_clip
from farend.lab.scene import Scene

_CHECKPOINTS = 12
_SETTLED_CHECKPOINT = 2
"""Caches and allocators have filled by then; growth is counted from there."""
_FLAT_MB = 5.0
_CHANNELS = 4
_REQUEST_S = 3
_QUESTIONS = ("/v1/wall", "/metrics", "/v1/channels/soak-0/points/output/report?max_entries=100")

Process = subprocess.Popen[str]


@contextmanager
def _farend(*arguments: object) -> Iterator[Process]:
    command = [sys.executable, "-m", "farend", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.terminate()


def _resident_mb(pid: int) -> float:
    found = re.search(r"VmRSS:\s+(\d+) kB", Path(f"/proc/{pid}/status").read_text())
    if found is None:
        raise SystemExit(f"process {pid} ended early")
    return int(found[1]) * 1024 / 1e6


def _soak_collector(
    python: Sequence[str], ends: tuple[Recording, Recording], database: Path, duration_s: int
) -> list[float]:
    each_s = duration_s // _CHANNELS // _CHECKPOINTS
    runs = [run for n in range(_CHANNELS) for run in probes(ends, f"soak-{n}", 0, duration_s)]
    memory = []
    with serving(python, database) as served:
        for checkpoint in range(_CHECKPOINTS):
            for index in range(checkpoint * each_s, (checkpoint + 1) * each_s, _REQUEST_S):
                for run in runs:
                    served.feed([run], run.ready_s(index))
            for question in _QUESTIONS:
                served.get(question)
            memory.append(_resident_mb(served.pid))
    return memory


def _soak_probes(
    folder: Path, duration_s: int, rate: int, bandwidth: str
) -> dict[str, list[float]]:
    # The input probe may run far ahead of the output, so each is sampled by its own progress.
    scene = Scene(96, 54, rate=rate)
    clip = write_clip(folder / "clip.ts", scene.frames(duration_s), rate=rate, crf=23)
    with ExitStack() as stack:
        collector = stack.enter_context(
            _farend("collector", "--port", 0, "--database", folder / "soak.db")
        )
        assert collector.stdout is not None
        url = collector.stdout.readline().split()[-1]
        options = ["--collector", url, "--channel", "soak", "--bandwidth", bandwidth]
        probes = {
            role: stack.enter_context(_farend("probe", role, clip, *options, "--spool", folder))
            for role in ("input", "output")
        }
        memory: dict[str, list[float]] = {"input": [], "output": []}
        while any(probe.poll() is None for probe in probes.values()):
            for role, probe in probes.items():
                due = (len(memory[role]) + 0.5) / _CHECKPOINTS
                if due < 1 and _share_read(probe, clip) >= due:
                    memory[role].append(_resident_mb(probe.pid))
            time.sleep(0.2)
        if any(probe.returncode for probe in probes.values()):
            raise SystemExit("a probe failed")
        report = httpx.get(
            f"{url}/v1/channels/soak/points/output/report", timeout=120, trust_env=False
        ).json()
    print(f"{report['period']['measured_seconds']} of {duration_s} seconds were scored")
    return memory


def _share_read(probe: Process, clip: Path) -> float:
    """How far into the clip the probe has read."""
    try:
        for link in Path(f"/proc/{probe.pid}/fd").iterdir():
            if link.readlink() == clip:
                position = Path(f"/proc/{probe.pid}/fdinfo/{link.name}").read_text().split()[1]
                return int(position) / clip.stat().st_size
    except OSError:  # It has just ended.
        pass
    return 0.0


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--probes", action="store_true", help="watch the probes")
    parser.add_argument("--hours", type=float, default=6, help="of all channels together")
    parser.add_argument("--quick", action="store_const", dest="hours", const=2)
    parser.add_argument("--rate", type=int, default=5, help="the probes' frames a second")
    parser.add_argument("--bandwidth", default="64k", help="the probes'")
    add_releases(parser)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="farend-soak-") as temporary:
        folder, duration_s = Path(temporary).resolve(), round(options.hours * 3600)
        if options.probes:
            memory = _soak_probes(folder, duration_s, options.rate, options.bandwidth)
        else:
            memory = {
                name: _soak_collector(python, ends, folder / f"{name}.db", duration_s)
                for name, python, ends in releases(options, folder)
            }
    print(f"Resident MB in each of {_CHECKPOINTS} equal parts of the video, and the growth:")
    flat = True
    for role, samples in memory.items():
        growth_mb = max(samples[_SETTLED_CHECKPOINT:]) - samples[_SETTLED_CHECKPOINT]
        flat &= growth_mb <= _FLAT_MB or role == "first"
        print(f"{role:10}", *(f"{sample:6.1f}" for sample in samples), f"{growth_mb:+6.1f}")
    return 0 if flat else 1


if __name__ == "__main__":
    sys.exit(main())
