"""Real clips through chains and encoders, set among other footage to give them long delays."""

import subprocess
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain as joined
from itertools import cycle, islice
from pathlib import Path
from statistics import median
from typing import NamedTuple

import imageio_ffmpeg
import numpy as np

from benchmarks.calibration.chains import KEEPING_FIELDS, KINDS, Chain
from benchmarks.calibration.replay import cached, reduce_file
from farend_probe.alignment.pictures import OutputPicture
from farend_probe.fingerprint.reduction import Floats, ReducedPicture
from farend_probe.media import open_source
from farend_probe.picture import Picture
from farend_shared.video import Scan, VideoFormat

LONGEST_DELAY_S = 29.5
ENCODERS = {
    "x264": "libx264 -preset veryfast -crf 23",
    "x265": "libx265 -preset ultrafast -crf 28 -x265-params log-level=none",
    "MPEG-2": "mpeg2video -q:v 8 -bf 2",
    "starved x264": "libx264 -preset veryfast -crf 36",
    "VP9": "libvpx-vp9 -deadline realtime -cpu-used 7 -crf 38 -b:v 0",
    "AV1": "libsvtav1 -preset 11 -crf 40",
    "x264 for streaming": "libx264 -preset veryfast -tune zerolatency -crf 28 -g 50",
}
_CODING_FIELDS = ("x264", "MPEG-2", "starved x264")
_LONGEST_S, _MOST_FRAMES = 8, 360
_CHAINS_A_CLIP = 8
_LEAST_MOTION = 0.05
"""In grey levels from frame to frame, in at least half the frames: more than a cursor moves."""


@dataclass(frozen=True)
class Clip:
    path: Path
    cache: Path

    @cached_property
    def pictures(self) -> list[OutputPicture]:
        return cached(self.cache / f"{self.path.stem}.reduced", self._reduce)

    @property
    def video(self) -> VideoFormat:
        return self.pictures[0].format

    @property
    def moves(self) -> bool:
        return median(one.step for one in self.pictures) > _LEAST_MOTION

    def _reduce(self) -> list[OutputPicture]:
        with open_source(self.path) as source:
            video = next(one for one in source if isinstance(one, Picture)).format
        frames = min(round(_LONGEST_S * video.frame_rate), _MOST_FRAMES)
        raw = self.write(self.cache / "raw.y4m", video, frames, (), "wrapped_avframe")
        pictures = reduce_file(raw)
        raw.unlink()
        return pictures

    def write(
        self, path: Path, video: VideoFormat, frames: int, filters: Sequence[str], encoder: str
    ) -> Path:
        """Its first frames, at an even rate and a size that fields allow, through these filters."""
        rate, partial = video.frame_rate, path.with_name(f"part.{path.name}")
        even = f"trim=end_frame={frames},format=yuv420p,crop=trunc(iw/2)*2:trunc(ih/4)*4:0:0"
        graph = ",".join([even, f"settb=1/{rate},setpts=N,fps={rate}", *filters])
        command = [imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", "-y", "-i", str(self.path)]
        options = f"-an -fps_mode passthrough -threads 1 -c:v {encoder}".split()
        if not path.exists():
            subprocess.run([*command, "-vf", graph, *options, partial], check=True, env=_QUIET)
            partial.rename(path)
        return path


_QUIET = {"SVT_LOG": "1"}


class Ends(NamedTuple):
    """The pictures at both ends, and how many of each come before the clip's."""

    source: list[OutputPicture]
    output: list[OutputPicture]
    source_lead: int = 0
    output_lead: int = 0


@dataclass(frozen=True)
class Case:
    clip: Clip
    kind: str
    chain: Chain
    encoder: str
    delay_s: float
    others: Sequence[Clip]
    is_first: bool
    """Of its clip's cases."""

    @property
    def name(self) -> str:
        return f"{self.clip.path.stem}, {self.kind}, {self.encoder}"

    def encode(self) -> Path:
        clip, chain, encoder = self.clip, self.chain, ENCODERS[self.encoder]
        if _has_fields(chain):
            encoder += " -flags +ilme+ildct"
        key = zlib.crc32(repr((chain.filters, encoder)).encode())
        path = clip.cache / f"{clip.path.stem}.{self.kind}.{key:08x}.mkv"
        return clip.write(path, chain.video, len(clip.pictures), chain.filters, encoder)

    def ends(self) -> Ends:
        """With no delay."""
        chain, path = self.chain, self.encode()
        source = _evenly(self.clip.pictures, chain.video)
        if chain.source_frames is not None:
            source = [replace(source[at], number=n) for n, at in enumerate(chain.source_frames)]
        output = cached(path.with_suffix(".reduced"), lambda: reduce_file(path, chain.video))
        return Ends(source, output[: len(chain.shows)])

    def as_files(self) -> Ends:
        """One end begins with other footage, for as long as the delay."""
        source, output, *_ = self.ends()
        lead = self._other_footage((output if self.delay_s > 0 else source)[0], abs(self.delay_s))
        if self.delay_s > 0:
            return Ends(source, _after(lead, output), output_lead=len(lead))
        return Ends(_after(lead, source), output, source_lead=len(lead))

    def as_live(self) -> Ends:
        """The source goes on with other footage, while the output shows the clip late."""
        source, output, *_ = self.ends()
        return Ends(_after(source, self._other_footage(source[0], abs(self.delay_s) + 4)), output)

    def _other_footage(self, like: OutputPicture, length_s: float) -> list[OutputPicture]:
        def stretched(profile: Floats, length: int) -> Floats:
            places = np.linspace(0, len(profile) - 1, length)
            return np.interp(places, np.arange(len(profile)), profile).astype(np.float32)

        video, pictures = like.format, []
        every = joined.from_iterable(clip.pictures for clip in cycle(self.others))
        for one in islice(every, round(length_s * video.frame_rate)):
            cells, *profiles = one.reduced
            small = ReducedPicture(cells, *map(stretched, profiles, like.reduced.size))
            pictures.append(replace(one, reduced=small))
        return _evenly(pictures, video)


def cases(clips: Sequence[Clip], seed: int = 0) -> Iterator[Case]:
    """Kinds and encoders take turns. All else is drawn from the clip's name and the turn."""
    turns = islice(enumerate(cycle(KINDS)), seed * _CHAINS_A_CLIP, None)
    for n, clip in enumerate(clips):
        others = [other for other in (*clips[n + 1 :], *clips[:n]) if other.moves]
        for turn, kind in islice(turns, _CHAINS_A_CLIP):
            if clip.video.scan is not Scan.PROGRESSIVE and kind not in KEEPING_FIELDS:
                kind = KEEPING_FIELDS[turn % 2]
            random = np.random.default_rng([zlib.crc32(clip.path.name.encode()), turn])
            chain = kind(Chain.plain(clip.video, len(clip.pictures)), random)
            encoders = _CODING_FIELDS if _has_fields(chain) else list(ENCODERS)
            encoder = encoders[(turn + turn // len(KINDS) * (len(encoders) == 3)) % len(encoders)]
            delay_s = random.uniform(-LONGEST_DELAY_S, LONGEST_DELAY_S)
            is_first = turn % _CHAINS_A_CLIP == 0
            yield Case(clip, kind.__name__, chain, encoder, delay_s, others, is_first)


def _has_fields(chain: Chain) -> bool:
    return chain.video.scan is not Scan.PROGRESSIVE or any("setfield" in f for f in chain.filters)


def _evenly(pictures: Sequence[OutputPicture], video: VideoFormat) -> list[OutputPicture]:
    return [
        replace(one, number=n, time_s=n / video.frame_rate, format=video)
        for n, one in enumerate(pictures)
    ]


def _after(first: list[OutputPicture], then: list[OutputPicture]) -> list[OutputPicture]:
    start_s = first[-1].time_s + 1 / first[-1].format.frame_rate if first else 0
    later = (
        replace(one, number=one.number + len(first), time_s=one.time_s + start_s) for one in then
    )
    return [*first, *later]
