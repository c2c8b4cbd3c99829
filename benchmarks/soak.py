"""Hours of video through two probes and a collector, as fast as they go, watching their memory.

The picture is small and slow, since what could leak is kept for each frame, second or request, not
each pixel. Memory is read from /proc, so this runs on Linux.
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import httpx

from farend.lab.encode import write_clip
from farend.lab.scene import Scene

_CHECKPOINTS = 12
_SETTLED_CHECKPOINT = 2
"""Caches and allocators have filled by then; growth is counted from there."""
_FLAT_MB = 5.0

Process = subprocess.Popen[str]


@contextmanager
def _farend(*arguments: object) -> Iterator[Process]:
    command = [sys.executable, "-m", "farend", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.terminate()


def _resident_mb(process: Process) -> float:
    found = re.search(r"VmRSS:\s+(\d+) kB", Path(f"/proc/{process.pid}/status").read_text())
    if found is None:
        raise SystemExit(f"{process.args!r} ended early")
    return int(found[1]) * 1024 / 1e6


def _soak(folder: Path, duration_s: int, rate: int, bandwidth: str) -> dict[str, list[float]]:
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
        memory: dict[str, list[float]] = {"input": [], "output": [], "collector": []}
        while any(probe.poll() is None for probe in probes.values()):
            for role, probe in probes.items():
                due = (len(memory[role]) + 0.5) / _CHECKPOINTS
                if due < 1 and _share_read(probe, clip) >= due:
                    memory[role].append(_resident_mb(probe))
                    if role == "output":
                        memory["collector"].append(_resident_mb(collector))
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
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=6)
    parser.add_argument("--rate", type=int, default=5, help="frames a second")
    parser.add_argument("--bandwidth", default="64k")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="farend-soak-") as folder:
        duration_s = round(options.hours * 3600)
        memory = _soak(Path(folder).resolve(), duration_s, options.rate, options.bandwidth)
    print(f"Resident MB in each of {_CHECKPOINTS} equal parts of the video, and the growth:")
    flat = True
    for role, samples in memory.items():
        growth_mb = max(samples[_SETTLED_CHECKPOINT:]) - samples[_SETTLED_CHECKPOINT]
        flat &= growth_mb <= _FLAT_MB
        print(f"{role:10}", *(f"{sample:6.1f}" for sample in samples), f"{growth_mb:+6.1f}")
    return 0 if flat else 1


if __name__ == "__main__":
    sys.exit(main())
