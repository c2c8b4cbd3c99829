"""The uncompressed references of the ladder: each clip's opening, and varied cuts of it.

An estimate of VMAF errs mostly by content, and a corpus has few scenes. So each also yields short
variations, from other moments and places and at other scales, speeds and contrasts. They are for
fitting only, and are held out together with their source.
"""

import random
from collections.abc import Iterable, Iterator
from fractions import Fraction
from itertools import islice, pairwise, repeat
from pathlib import Path
from typing import NamedTuple

import av
from av.filter import Graph
from av.video.frame import PictureType

from farend.lab.encode import to_frame
from farend.lab.full_reference import decoded_frames
from farend_probe.media.pictures import view

OPENING_S, VARIATION_S = 5, 2
_STILL_RATE = Fraction(25)
_RATES = (24, 25, 30, 50, 60)
"""MPEG-2 takes few others."""
_SIZES = ((352, 288), (480, 270), (480, 360), (640, 360))
_MOST_ENLARGEMENT = 1.6
_LONGEST_S = 30
_FAST_RATE = 40

Filters = tuple[tuple[str, str], ...]


class Footage(NamedTuple):
    """A clip, or a still picture to pan across."""

    path: Path
    width: int
    height: int
    rate: Fraction
    frames: int

    @classmethod
    def of(cls, path: Path) -> "Footage":
        with av.open(str(path)) as container:
            stream = container.streams.video[0]
            frames = sum(1 for packet in container.demux(stream) if packet.size)
            stated = stream.average_rate if frames > 1 and stream.average_rate else _STILL_RATE
            rate = Fraction(min(_RATES, key=lambda usual: abs(usual - stated)))
            return cls(path, stream.width, stream.height, rate, frames)


class Excerpt(NamedTuple):
    footage: Footage
    name: str
    rate: Fraction
    frames: range
    filters: Filters
    interlaced: bool = False
    """Each two pictures are woven into one frame."""

    def write(self, target: Path) -> None:
        pictures = decoded_frames(self.footage.path)
        if self.footage.frames == 1:
            pictures = repeat(next(pictures))
        chosen = islice(pictures, self.frames.start, self.frames.stop, self.frames.step)
        partial = target.with_suffix(".partial")
        with partial.open("wb") as file:
            frames = filtered(chosen, self.filters, self.rate)
            for frame in _woven(frames) if self.interlaced else frames:
                if not file.tell():
                    rate = f"{self.rate.numerator}:{self.rate.denominator}"
                    size = f"W{frame.width} H{frame.height} F{rate}"
                    file.write(f"YUV4MPEG2 {size} Ip A1:1 C420mpeg2\n".encode())
                file.write(b"FRAME\n" + frame.to_ndarray().tobytes())
        partial.rename(target)


def opening(footage: Footage) -> Excerpt:
    """The first seconds as they are, but of even size."""
    frames = range(round(OPENING_S * footage.rate))
    even = ("crop", "trunc(iw/2)*2:trunc(ih/2)*2:0:0")
    return Excerpt(footage, "opening", footage.rate, frames, (even,))


def reduced_opening(footage: Footage) -> Excerpt:
    """At half size if it is larger than 720p."""
    whole = opening(footage)
    if footage.width * footage.height <= 1280 * 720:
        return whole
    return whole._replace(filters=(("scale", "trunc(iw/4)*2:trunc(ih/4)*2:flags=lanczos"),))


def variation(footage: Footage, number: int) -> Excerpt:
    rng = random.Random(f"{footage.path.stem} {number}")
    step = rng.choice((1, 1, 2))
    rate = footage.rate / step if footage.rate > _FAST_RATE else footage.rate
    span = round(VARIATION_S * rate) * step
    start = rng.randint(0, max(0, min(footage.frames, round(_LONGEST_S * footage.rate)) - span))
    width, height = rng.choice(_SIZES)
    widest = min(footage.width / width, footage.height / height)
    shrink = min(widest, rng.choice((1 / _MOST_ENLARGEMENT, 1, 1, widest**0.5, widest, widest)))
    if footage.frames == 1:
        shrink = min(shrink, 0.85 * widest)
    pan = rng.choice((0.02, 0.1, 0.3, 0.8)) / VARIATION_S if footage.frames == 1 else 0
    left, top = (f"{rng.random() * (1 - pan * VARIATION_S):.3f}+{pan}*t" for _ in range(2))
    size = f"{int(width * shrink) // 2 * 2}:{int(height * shrink) // 2 * 2}"
    gain, lift = rng.choice(((1, 0), (1, 0), (1, 0), (0.5, 8), (0.7, 35), (1.25, -25)))
    filters = (
        ("crop", f"{size}:(iw-ow)*({left}):(ih-oh)*({top})"),
        ("scale", f"{width}:{height}:flags=lanczos"),
        ("lutyuv", f"y=val*{gain}+{lift}"),
    )
    return Excerpt(footage, f"variation-{number}", rate, range(start, start + span, step), filters)


def interlaced_variation(footage: Footage) -> Excerpt:
    one = variation(footage, -1)
    rate = footage.rate / 2 if footage.rate > _FAST_RATE else footage.rate
    frames = range(2 * round(VARIATION_S * rate))
    return Excerpt(footage, "interlaced", rate, frames, one.filters, interlaced=True)


def _woven(frames: Iterator[av.VideoFrame]) -> Iterator[av.VideoFrame]:
    for first, second in zip(frames, frames, strict=False):
        y, cb, cr = planes = [view(plane).copy() for plane in first.planes]
        for plane, later in zip(planes, second.planes, strict=True):
            plane[1::2] = view(later)[1::2]
        yield to_frame((y, cb, cr))


def filtered(
    frames: Iterable[av.VideoFrame], filters: Filters, rate: Fraction
) -> Iterator[av.VideoFrame]:
    graph = None
    for number, frame in enumerate(frames):
        frame.pts, frame.time_base, frame.pict_type = number, 1 / rate, PictureType.NONE
        if graph is None:
            graph = Graph()
            entry = graph.add_buffer(
                width=frame.width, height=frame.height, format=frame.format, time_base=1 / rate
            )
            steps = [graph.add(name, arguments) for name, arguments in filters]
            for before, after in pairwise([entry, *steps, graph.add("buffersink")]):
                before.link_to(after)
            graph.configure()
        graph.vpush(frame)
        yield graph.vpull()
