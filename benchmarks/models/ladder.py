"""A labelled ladder of encodes. Everything is cached, so an interrupted run goes on from there."""

import json
import os
import random
import sys
import time
from collections.abc import Iterator
from fractions import Fraction
from itertools import islice, pairwise
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import av
from av.filter import Graph
from av.video.frame import PictureType

from benchmarks.models.systems import SYSTEMS, System
from farend.lab.full_reference import decoded_frames, full_reference

CLIP_S = 5
VMAF_STEP = 7
"""VMAF is taken on every seventh picture: no B-frame pattern here has that period."""
_START_CODE = b"\0\0\1"
_PREDICTED_SLICE = 1
_Packet: TypeAlias = "av.Packet[Any]"


class Clip(NamedTuple):
    reference: Path
    output: Path
    system: str

    @property
    def labels(self) -> Path:
        return self.output.with_suffix(".json")


def build(footage: Path, cache: Path, systems: int = len(SYSTEMS)) -> list[Clip]:
    """Encode and label whatever the cache lacks."""
    os.environ.setdefault("SVT_LOG", "0")
    sources = sorted(path for path in footage.iterdir() if path.suffix != ".csv")
    references = [_excerpt(path, cache / path.stem / "reference.y4m") for path in sources]
    clips = []
    for rank, system in enumerate(SYSTEMS[:systems]):
        for reference in references:
            if rank < _system_count(reference):
                clips.append(_labelled(reference, system))
    return clips


def _system_count(reference: Path) -> int:
    megabytes = reference.stat().st_size / 1e6
    return len(SYSTEMS) if megabytes < 100 else 22 if megabytes < 250 else 16


def _excerpt(source: Path, target: Path) -> Path:
    """The first seconds of a source, uncompressed and of even size."""
    if target.exists():
        return target
    target.parent.mkdir(parents=True, exist_ok=True)
    rate = _frame_rate(source)
    partial = target.with_suffix(".partial")
    with partial.open("wb") as file:
        frames = islice(decoded_frames(source), round(CLIP_S * rate))
        for frame in _filtered(frames, (("crop", "trunc(iw/2)*2:trunc(ih/2)*2:0:0"),), rate):
            if not file.tell():
                size = f"W{frame.width} H{frame.height} F{rate.numerator}:{rate.denominator}"
                file.write(f"YUV4MPEG2 {size} Ip A1:1 C420mpeg2\n".encode())
            file.write(b"FRAME\n" + frame.to_ndarray().tobytes())
    return partial.rename(target)


def _frame_rate(path: Path) -> Fraction:
    with av.open(str(path)) as container:
        return Fraction(round(container.streams.video[0].average_rate or 25))


def _labelled(reference: Path, system: System) -> Clip:
    clip = Clip(reference, reference.with_name(f"{system.name}.mkv"), system.name)
    if not clip.labels.exists():
        began = time.process_time()
        _encode(reference, system, clip.output)
        pairs = zip(decoded_frames(reference), decoded_frames(clip.output), strict=True)
        labels = full_reference(pairs, vmaf_step=VMAF_STEP)
        clip.labels.write_text(json.dumps(labels._asdict()))
        spent = time.process_time() - began
        print(f"{reference.parent.name} {system.name}: {labels}, {spent:.1f} s", file=sys.stderr)
    return clip


def _filtered(
    frames: Iterator[av.VideoFrame], filters: tuple[tuple[str, str], ...], rate: Fraction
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


def _encode(reference: Path, system: System, target: Path) -> None:
    rate = _frame_rate(reference)
    rng = random.Random(reference.parent.name)
    with av.open(str(target), "w") as container:
        stream = container.add_stream(system.codec, rate, system.options)
        assert isinstance(stream, av.VideoStream)
        stream.codec_context.thread_count = 1
        for frame in _filtered(decoded_frames(reference), system.filters, rate):
            if frame.pts == 0:
                stream.width, stream.height = frame.width, frame.height
            container.mux([_with_loss(p, system.loss, rng) for p in stream.encode(frame)])
        container.mux(stream.encode(None))


def _with_loss(packet: _Packet, share: float, rng: random.Random) -> _Packet:
    """An H.264 picture less some slices. Its last stays, so that no whole picture goes missing."""
    if not share:
        return packet
    lead, *units, last = bytes(packet).split(_START_CODE)
    kept = [u for u in units if u[0] & 31 != _PREDICTED_SLICE or rng.random() >= share]
    damaged: _Packet = av.Packet(_START_CODE.join([lead, *kept, last]))
    damaged.stream, damaged.time_base = packet.stream, packet.time_base
    damaged.pts, damaged.dts, damaged.is_keyframe = packet.pts, packet.dts, packet.is_keyframe
    return damaged
