"""What reading and scaling cost, beside a bare PyAV decode of the same file.

Run `python -m benchmarks.sources CLIP` with a 1080p clip.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from itertools import islice
from pathlib import Path

import av

from farend.lab.encode import write_clip
from farend_probe.media import Scaler, open_source
from farend_probe.picture import Picture

FRAMES = 150
ROUNDS = 5
FULL, SMALL = (1920, 1080), (1280, 720)


def _encode(clip: Path, target: Path, size: tuple[int, int]) -> Path:
    with av.open(clip) as container:
        return write_clip(target, islice(container.decode(video=0), FRAMES), crf=23, size=size)


def _decode(path: Path) -> None:
    with av.open(path) as container:
        container.streams.video[0].thread_count = 1
        for _ in container.decode(video=0):
            pass


def _read_at_full_size(path: Path) -> None:
    scaler = Scaler()
    with open_source(path) as source:
        for picture in source:
            assert isinstance(picture, Picture)
            scaler.scale(picture, picture.format.whole, *FULL)


def _cpu_s(job: Callable[[Path], None], path: Path) -> float:
    start_s = time.process_time()
    job(path)
    return time.process_time() - start_s


def main(clip: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        full = _encode(clip, Path(folder, "full.mp4"), FULL)
        small = _encode(clip, Path(folder, "small.mp4"), SMALL)
        jobs = {
            "1080p, bare decode": (_decode, full),
            "1080p, read": (_read_at_full_size, full),
            "720p, bare decode": (_decode, small),
            "720p, read and scaled to 1080p": (_read_at_full_size, small),
        }
        # In turn, so that a busy spell on the machine falls on all of them alike.
        rounds = [[_cpu_s(*job) for job in jobs.values()] for _ in range(ROUNDS)]
    best_s = [min(times_s) for times_s in zip(*rounds, strict=True)]
    for name, cpu_s in zip(jobs, best_s, strict=True):
        print(f"{name:32}{cpu_s:6.2f} s{cpu_s / best_s[0]:6.2f}x")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
