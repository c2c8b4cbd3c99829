"""Real footage as H.264 with stereo AAC, at the sizes that are timed. Each file is made once."""

import subprocess
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import av
import imageio_ffmpeg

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
_SOUND = "sound/tears_of_steel_stereo.webm"
_SOUND_KBIT_PER_S = 192


@dataclass(frozen=True)
class Clips:
    corpus: Path
    cache: Path

    def programme(self, size: str, seconds: int, *, share: float = 1) -> Path:
        """The footage clip after clip, largest first, at a share of the size's usual bit rate."""
        path = self.cache / f"{size}.{seconds}s.{share:g}.mp4"
        if not path.exists():
            rate = round(_KBIT_PER_S[size] * share)
            options = {"preset": "veryfast", "x264-params": f"bitrate={rate}:keyint=60"}
            frames = islice(self._frames(), seconds * RATE)
            silent = path.with_suffix(".silent.mp4")
            write_clip(silent, frames, rate=RATE, crf=None, options=options, size=SIZES[size])
            sound = f"-c:a aac -ar 48000 -b:a {round(_SOUND_KBIT_PER_S * share)}k -t {seconds}"
            _ffmpeg(path, [silent, self.corpus / _SOUND], f"-map 0:v -map 1:a -c:v copy {sound}")
            silent.unlink()
        return path

    def excerpt(self, clip: Path, start_s: float, end_s: float) -> Path:
        """Part of a clip as Matroska, not coded again. It must begin on a keyframe."""
        path = self.cache / f"{clip.stem}.{start_s:.0f}-{end_s:.0f}.mkv"
        if not path.exists():
            _ffmpeg(path, [clip], f"-c copy -t {end_s - start_s}", f"-ss {start_s}")
        return path

    def looped(self, clip: Path, times: int) -> Path:
        path = self.cache / f"{clip.stem}.x{times}.ts"
        if not path.exists():
            _ffmpeg(path, [clip], "-c copy", f"-stream_loop {times - 1}")
        return path

    def _frames(self) -> Iterator[av.VideoFrame]:
        clips = sorted(
            path for path in (self.corpus / "footage").iterdir() if path.suffix != ".csv"
        )
        for path in sorted(clips, key=_pixels, reverse=True):
            with av.open(path) as container:
                yield from container.decode(video=0)


def last_keyframe_s(clip: Path, before_s: float) -> float:
    """The time of the last keyframe that is no later than this."""
    with av.open(clip) as container:
        packets = enumerate(islice(container.demux(video=0), round(before_s * RATE) + 1))
        return max(number for number, packet in packets if packet.is_keyframe) / RATE


def _ffmpeg(path: Path, inputs: list[Path], options: str, reading: str = "") -> None:
    partial = path.with_suffix(f".partial{path.suffix}")
    command = [imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", "-y", *reading.split()]
    command += [word for one in inputs for word in ("-i", str(one))]
    subprocess.run([*command, *options.split(), partial], check=True)
    partial.rename(path)


def _pixels(path: Path) -> int:
    with av.open(path) as container:
        return container.streams.video[0].width * container.streams.video[0].height
