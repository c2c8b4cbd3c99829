"""Real footage as H.264 at the sizes that are timed. Each file is made once."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import av

from farend.lab.encode import write_clip

RATE = 30
SIZES = {
    "CIF": (352, 288),
    "SD": (720, 576),
    "720p": (1280, 720),
    "1080p": (1920, 1080),
    "2160p": (3840, 2160),
}
_KBIT_PER_S = {"CIF": 600, "SD": 1500, "720p": 3000, "1080p": 5000, "2160p": 16000}


@dataclass(frozen=True)
class Clips:
    footage: Path
    cache: Path

    def programme(self, size: str, seconds: int, *, share: float = 1) -> Path:
        """The footage clip after clip, largest first, at a share of the size's usual bit rate."""
        path = self.cache / f"{size}.{seconds}s.{share:g}.mp4"
        if not path.exists():
            rate = round(_KBIT_PER_S[size] * share)
            options = {"preset": "veryfast", "x264-params": f"bitrate={rate}:keyint=60"}
            frames = islice(self._frames(), seconds * RATE)
            partial = path.with_suffix(".partial.mp4")
            write_clip(partial, frames, rate=RATE, crf=None, options=options, size=SIZES[size])
            partial.rename(path)
        return path

    def excerpt(self, clip: Path, first_frame: int, frames: int) -> Path:
        """Part of a clip as Matroska, not coded again. It must begin on a keyframe."""
        path = self.cache / f"{clip.stem}.{first_frame}+{frames}.mkv"
        with av.open(clip) as source, av.open(path, "w") as target:
            stream = target.add_stream_from_template(source.streams.video[0])
            packets = (packet for packet in source.demux(video=0) if packet.size)
            for packet in islice(packets, first_frame, first_frame + frames):
                packet.stream = stream
                target.mux(packet)
        return path

    def _frames(self) -> Iterator[av.VideoFrame]:
        clips = sorted(path for path in self.footage.iterdir() if path.suffix != ".csv")
        for path in sorted(clips, key=_pixels, reverse=True):
            with av.open(path) as container:
                yield from container.decode(video=0)


def last_keyframe(clip: Path, frames: int) -> int:
    """The number of the last keyframe that has no more than `frames` before it."""
    with av.open(clip) as container:
        packets = enumerate(islice(container.demux(video=0), frames + 1))
        return max(number for number, packet in packets if packet.is_keyframe)


def _pixels(path: Path) -> int:
    with av.open(path) as container:
        return container.streams.video[0].width * container.streams.video[0].height
