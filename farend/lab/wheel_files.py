"""The spinning wheel written out without loss."""

from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO

import av
from av.filter import Graph

from farend.lab.encode import to_frame, write_clip
from farend.lab.wheel import WheelClip
from farend_shared.errors import MediaError, UsageError

_CONTAINERS = (".mkv", ".mp4", ".mov", ".ts")


def write_wheel(clip: WheelClip, path: Path) -> None:
    """Write YUV4MPEG2, headerless 4:2:0 or lossless H.264, as the name's ending says."""
    ending = path.suffix.lower()
    if ending in (".y4m", ".yuv"):
        with path.open("wb") as file:
            write_uncompressed(clip, file, headers=ending == ".y4m")
    elif ending in _CONTAINERS:
        options = {"colorspace": "bt709" if clip.is_bt709 else "smpte170m", "color_range": "tv"}
        if clip.interlaced:
            if clip.height % 4:
                raise UsageError("interlaced H.264 needs a height that divides by 4; write .y4m")
            options["flags"] = "+ildct+ilme"
        try:
            write_clip(path, _flagged_frames(clip), rate=clip.rate, options=options)
        except av.FFmpegError as error:
            raise MediaError(f"cannot write {path}: {error.strerror}") from None
    else:
        endings = ", ".join((".y4m", ".yuv", *_CONTAINERS))
        raise UsageError(f"{path}: the name must end in one of {endings}, or be - for stdout")


def write_uncompressed(clip: WheelClip, file: BinaryIO, *, headers: bool = True) -> None:
    """Planar 4:2:0, as YUV4MPEG2 unless `headers` is off."""
    if headers:
        rate, scan = f"{clip.rate.numerator}:{clip.rate.denominator}", "pt"[clip.interlaced]
        fields = f"W{clip.width} H{clip.height} F{rate} I{scan} A1:1 C420jpeg XCOLORRANGE=LIMITED"
        file.write(f"YUV4MPEG2 {fields}\n".encode())
    for planes in clip:
        file.write(b"FRAME\n" * headers + b"".join(plane.tobytes() for plane in planes))
    file.flush()


def _flagged_frames(clip: WheelClip) -> Iterator[av.VideoFrame]:
    """Frames that carry their field order, which PyAV lets only a filter set."""
    graph = Graph()
    source = graph.add_buffer(
        width=clip.width,
        height=clip.height,
        format=av.VideoFormat("yuv420p"),
        time_base=1 / Fraction(clip.rate),
    )
    order = graph.add("setfield", "tff" if clip.interlaced else "prog")
    graph.link_nodes(source, order, graph.add("buffersink")).configure()
    for planes in clip:
        graph.vpush(to_frame(planes))
        yield graph.vpull()
