"""Real footage as H.264 at the sizes that are timed. Each file is made once."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import av

from farend.lab.encode import write_clip

RATE = 30
SIZES = {"SD": (720, 576), "720p": (1280, 720), "1080p": (1920, 1080), "2160p": (3840, 2160)}
_KBIT_PER_S = {"SD": 1500, "720p": 3000, "1080p": 5000, "2160p": 16000}


def programme(footage: Path, cache: Path, size: str, seconds: int, *, share: float = 1) -> Path:
    """The clips one after another, largest first, at a share of the size's usual bit rate."""
    path = cache / f"{size}.{seconds}s.{share:g}.mp4"
    if not path.exists():
        rate = round(_KBIT_PER_S[size] * share)
        options = {"preset": "veryfast", "x264-params": f"bitrate={rate}:keyint=60"}
        frames = islice(_frames(footage), seconds * RATE)
        partial = path.with_suffix(".partial.mp4")
        write_clip(partial, frames, rate=RATE, crf=None, options=options, size=SIZES[size])
        partial.rename(path)
    return path


def _frames(footage: Path) -> Iterator[av.VideoFrame]:
    def pixels(path: Path) -> int:
        with av.open(path) as container:
            return container.streams.video[0].width * container.streams.video[0].height

    clips = sorted(path for path in footage.iterdir() if path.suffix != ".csv")
    for path in sorted(clips, key=pixels, reverse=True):
        with av.open(path) as container:
            yield from container.decode(video=0)
