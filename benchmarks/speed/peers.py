"""FFmpeg's full-reference filters, timed on one thread with decoding apart."""

import time
from fractions import Fraction
from itertools import islice
from pathlib import Path

from av import VideoFrame
from av.filter import Graph
from av.filter.context import FilterContext

from farend.lab.full_reference import decoded_frames, drain

FILTERS = {"XPSNR": "xpsnr", "SSIM": "ssim", "libvmaf": "libvmaf"}
_TICK = Fraction(1, 30)


def filter_ms(name: str, reference: Path, output: Path, frames: int) -> float:
    """CPU time for each of the first pairs of frames, with the scaling of a smaller output."""
    graph = Graph()
    graph.threads = 1
    inputs: list[FilterContext] = []
    cpu_s, count = 0.0, 0
    for pair in islice(zip(decoded_frames(output), decoded_frames(reference), strict=True), frames):
        inputs = inputs or _connect(graph, FILTERS[name], *pair)
        start_s = time.process_time()
        for entry, frame in zip(inputs, pair, strict=True):
            frame.pts, frame.time_base = count, _TICK
            entry.push(frame)
        drain(graph)
        cpu_s, count = cpu_s + time.process_time() - start_s, count + 1
    return 1000 * cpu_s / count


def _connect(
    graph: Graph, name: str, output: VideoFrame, reference: VideoFrame
) -> list[FilterContext]:
    inputs = [
        graph.add_buffer(width=like.width, height=like.height, format=like.format, time_base=_TICK)
        for like in (output, reference)
    ]
    scaler = graph.add("scale", f"{reference.width}:{reference.height}:flags=bicubic")
    meter = graph.add(name)
    inputs[0].link_to(scaler)
    scaler.link_to(meter, 0, 0)
    inputs[1].link_to(meter, 0, 1)
    meter.link_to(graph.add("buffersink"))
    graph.configure()
    return inputs
