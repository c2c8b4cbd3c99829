"""What full-reference tools print for a pair of aligned clips: the labels that estimates aim at."""

import gc
import json
import math
import tempfile
from collections.abc import Iterable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import av
import numpy as np
from av.filter import Graph
from av.filter.context import FilterContext

from farend_probe.media.pictures import view
from farend_shared.errors import MediaError

_LOSSLESS_PSNR_DB = 100.0
_TICK = Fraction(1, 25)


class FullReference(NamedTuple):
    vmaf: float
    """The mean of libvmaf's `vmaf_v0.6.1` over the frames."""
    psnr_db: float
    """Luma PSNR of the mean squared error."""


def decoded_frames(path: Path) -> Iterator[av.VideoFrame]:
    """Every picture of a file's video as 8-bit 4:2:0, passing over packets that do not decode."""
    try:
        with av.open(str(path)) as container:
            if not container.streams.video:
                raise MediaError(f"{path} holds no video")
            # With PyAV's second threads, H.264 does not conceal lost slices as players do.
            container.streams.video[0].codec_context.thread_count = 1
            for packet in container.demux(video=0):
                try:
                    frames = packet.decode()
                except av.InvalidDataError:
                    continue
                for frame in frames:
                    assert isinstance(frame, av.VideoFrame)
                    yield frame.reformat(format="yuv420p")
    except av.FFmpegError as error:
        raise MediaError(f"cannot read {path}: {error.strerror}") from None


def full_reference(
    pairs: Iterable[tuple[av.VideoFrame, av.VideoFrame]], *, vmaf_step: int = 1
) -> FullReference:
    """Measure (reference, output) pictures, the output scaled bicubically to the reference.

    VMAF is taken on every `vmaf_step`th picture; its motion term and PSNR always see them all.
    """
    errors: list[float] = []
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "vmaf.json"
        _run_libvmaf(pairs, log, vmaf_step, errors)
        gc.collect()  # The filter writes its log when its graph, which holds cycles, is freed.
        if not errors:
            raise MediaError("there are no pictures to label")
        vmaf = json.loads(log.read_text())["pooled_metrics"]["vmaf"]["mean"]
    error = float(np.mean(errors))
    return FullReference(vmaf, 10 * math.log10(255**2 / error) if error else _LOSSLESS_PSNR_DB)


def _run_libvmaf(
    pairs: Iterable[tuple[av.VideoFrame, av.VideoFrame]], log: Path, step: int, errors: list[float]
) -> None:
    graph = Graph()
    inputs: list[FilterContext] = []
    for number, (reference, output) in enumerate(pairs):
        scaled = output.reformat(reference.width, reference.height, interpolation="BICUBIC")
        difference = np.subtract(
            view(reference.planes[0]), view(scaled.planes[0]), dtype=np.float32
        ).ravel()
        errors.append(float(np.einsum("i,i", difference, difference)) / difference.size)
        inputs = inputs or _connect(graph, reference, log, step)
        for entry, frame in zip(inputs, (scaled, reference), strict=True):
            frame.pts, frame.time_base = number, _TICK
            frame.color_range, frame.colorspace = 0, 2  # Untagged, so that nothing is converted.
            entry.push(frame)
        drain(graph)
    for entry in inputs:
        entry.push(None)
    if inputs:
        drain(graph)


def _connect(graph: Graph, like: av.VideoFrame, log: Path, step: int) -> list[FilterContext]:
    inputs = [
        graph.add_buffer(width=like.width, height=like.height, format=like.format, time_base=_TICK)
        for _ in range(2)
    ]
    meter = graph.add("libvmaf", log_fmt="json", log_path=str(log), n_subsample=str(step))
    for pad, entry in enumerate(inputs):
        entry.link_to(meter, 0, pad)
    meter.link_to(graph.add("buffersink"))
    graph.configure()
    return inputs


def drain(graph: Graph) -> None:
    try:
        while True:
            graph.pull()
    except (av.BlockingIOError, av.EOFError):
        return
