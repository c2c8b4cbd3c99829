"""What full-reference tools print for a pair of aligned clips: the labels that estimates aim at.

libvmaf runs in a child process, because its v1 models crash on some sizes of picture, and write a
warning for every frame of plain colour.
"""

import gc
import json
import math
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple, Self

import av
import numpy as np
from av.filter import Graph
from av.filter.context import FilterContext

from farend_probe.media.pictures import view
from farend_shared.errors import MediaError
from farend_shared.vmaf import VMAF_MODELS, models_for

_LOSSLESS_PSNR_DB = 100.0
_TICK = Fraction(1, 25)


class FullReference(NamedTuple):
    psnr_db: float
    """Luma PSNR of the mean squared error."""
    frames: dict[str, list[float]]
    """For each of `VMAF_MODELS` that takes the pictures, its value for each that was measured."""

    @property
    def means(self) -> dict[str, float]:
        return {name: float(np.mean(values)) for name, values in self.frames.items()}


class Labeller:
    """Measures pairs of files in one child process, which is replaced if libvmaf kills it."""

    def __init__(self, *, vmaf_step: int = 1) -> None:
        """VMAF is taken on every `vmaf_step`th picture; its motion term and PSNR see them all."""
        self._step = vmaf_step
        self._child: subprocess.Popen[str] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._end_child()

    def label(self, reference: Path, output: Path) -> FullReference:
        """The output is scaled bicubically to the reference, and pictures are paired in order."""
        first = next(decoded_frames(reference), None)
        if first is None:
            raise MediaError(f"{reference} has no pictures to label")
        names = models_for(first.width, first.height)
        found = self._ask(reference, output, names)
        if found is None and len(names) > 1:
            found = self._ask(reference, output, names[:1])
        if found is None:
            raise MediaError(f"libvmaf crashed on {output}; give its VMAF in a vmaf column")
        return found

    def _ask(self, reference: Path, output: Path, names: Sequence[str]) -> FullReference | None:
        child = self._child = self._child or subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
        )
        assert child.stdin and child.stdout
        with suppress(BrokenPipeError):
            request = [str(reference), str(output), names, self._step]
            print(json.dumps(request), file=child.stdin, flush=True)
        if not (line := child.stdout.readline()).endswith("\n"):
            self._end_child()
            return None
        if isinstance(answer := json.loads(line), str):
            raise MediaError(answer)
        return FullReference(*answer)

    def _end_child(self) -> None:
        child, self._child = self._child, None
        if child:
            with suppress(BrokenPipeError), child:
                child.kill()


def decoded_frames(path: Path) -> Iterator[av.VideoFrame]:
    """Every picture of a file's video as 8-bit 4:2:0, passing over packets that do not decode."""
    try:
        with av.open(str(path)) as container:
            if not container.streams.video:
                raise MediaError(f"{path} holds no video")
            # With PyAV's slice threads, H.264 does not conceal lost slices as players do.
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


def drain(graph: Graph) -> None:
    try:
        while True:
            graph.pull()
    except (av.BlockingIOError, av.EOFError):
        return


def _serve() -> None:
    """The child: a line of JSON in for each pair, and one out with its labels or its error."""
    for line in sys.stdin:
        reference, output, names, step = json.loads(line)
        try:
            answer: object = _measure(Path(reference), Path(output), names, step)
        except MediaError as error:
            answer = str(error)
        print(json.dumps(answer), flush=True)


def _measure(reference: Path, output: Path, names: list[str], step: int) -> FullReference:
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "vmaf.json"
        options = {
            "model": "|".join(f"version={VMAF_MODELS[name]}:name={name}" for name in names),
            "n_subsample": str(step),
            "log_fmt": "json",
            "log_path": str(log),
        }
        errors = _run_libvmaf(reference, output, options)
        gc.collect()  # The filter writes its log when its graph, which holds cycles, is freed.
        if not errors:
            raise MediaError(f"{output} has no pictures to label")
        frames = json.loads(log.read_text())["frames"]
    error = float(np.mean(errors))
    return FullReference(
        10 * math.log10(255**2 / error) if error else _LOSSLESS_PSNR_DB,
        {name: [round(frame["metrics"][name], 3) for frame in frames] for name in names},
    )


def _run_libvmaf(reference: Path, output: Path, options: dict[str, str]) -> list[float]:
    """Returns each picture's mean squared error."""
    graph, errors = Graph(), []
    inputs: list[FilterContext] = []
    pairs = zip(decoded_frames(reference), decoded_frames(output), strict=False)
    for number, (source, shown) in enumerate(pairs):
        scaled = shown.reformat(source.width, source.height, interpolation="BICUBIC")
        difference = np.subtract(
            view(source.planes[0]), view(scaled.planes[0]), dtype=np.float32
        ).ravel()
        errors.append(float(np.einsum("i,i", difference, difference)) / difference.size)
        inputs = inputs or _connect(graph, source, options)
        for entry, frame in zip(inputs, (scaled, source), strict=True):
            frame.pts, frame.time_base = number, _TICK
            frame.color_range, frame.colorspace = 0, 2  # Untagged, so that nothing is converted.
            entry.push(frame)
        drain(graph)
    for entry in inputs:
        entry.push(None)
    if inputs:
        drain(graph)
    return errors


def _connect(graph: Graph, like: av.VideoFrame, options: dict[str, str]) -> list[FilterContext]:
    inputs = [
        graph.add_buffer(width=like.width, height=like.height, format=like.format, time_base=_TICK)
        for _ in range(2)
    ]
    meter = graph.add("libvmaf", None, **options)
    for pad, entry in enumerate(inputs):
        entry.link_to(meter, 0, pad)
    meter.link_to(graph.add("buffersink"))
    graph.configure()
    return inputs


if __name__ == "__main__":
    _serve()
