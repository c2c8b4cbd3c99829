"""A decoder's frame as upright, 8-bit, limited-range 4:2:0 planes."""

import math
import struct
from typing import NamedTuple, cast

import av
import numpy as np
from av.video.plane import VideoPlane
from av.video.reformatter import ColorRange, Colorspace, Interpolation, VideoReformatter

from farend_probe.picture import Plane
from farend_shared.errors import MediaError
from farend_shared.video import Matrix, Scan, Transfer

Planes = tuple[Plane, Plane, Plane]

# The numbers are those of ITU-T H.273, which FFmpeg uses too.
_MATRICES = {1: Matrix.BT709, 5: Matrix.BT601, 6: Matrix.BT601, 9: Matrix.BT2020, 10: Matrix.BT2020}
_TRANSFERS = {16: Transfer.PQ, 18: Transfer.HLG}
_FULL_RANGE = int(ColorRange.JPEG)
# FFmpeg's AVFieldOrder. Its muxers write TB for top first and BT for bottom first.
_FIELD_ORDERS = {2: Scan.TOP_FIRST, 3: Scan.BOTTOM_FIRST, 4: Scan.TOP_FIRST, 5: Scan.BOTTOM_FIRST}


def view(plane: VideoPlane) -> Plane:
    """An 8-bit plane's own memory, which the array keeps alive."""
    memory = cast(memoryview, plane)
    return np.ndarray((plane.height, plane.width), np.uint8, memory, 0, (plane.line_size, 1))


def _is_rgb(frame: av.VideoFrame) -> bool:
    return frame.format.is_rgb or frame.format.has_palette


def matrix_of(frame: av.VideoFrame) -> Matrix:
    """The matrix of the planes that `Converter` makes of this frame."""
    return Matrix.BT601 if _is_rgb(frame) else _MATRICES.get(frame.colorspace, Matrix.UNTAGGED)


def transfer_of(frame: av.VideoFrame) -> Transfer:
    return _TRANSFERS.get(frame.color_trc, Transfer.SDR)


def scan_of(frame: av.VideoFrame, field_order: int) -> Scan:
    """Which field is shown first, by the frame's own flags or else by the container's."""
    if not frame.interlaced_frame:
        return _FIELD_ORDERS.get(field_order, Scan.PROGRESSIVE)
    # PyAV hides the frame's top-field-first flag, but this filter acts on it without copying.
    graph = av.filter.Graph()
    graph.threads = 1
    try:
        source = graph.add(
            "buffer",
            video_size=f"{frame.width}x{frame.height}",
            pix_fmt=frame.format.name,
            time_base="1/25",
        )
        graph.link_nodes(source, graph.add("separatefields"), graph.add("buffersink")).configure()
        graph.vpush(frame)
        on_top = graph.vpull().planes[0].buffer_ptr == frame.planes[0].buffer_ptr
    except av.FFmpegError:  # An odd number of lines.
        return _FIELD_ORDERS.get(field_order, Scan.TOP_FIRST)
    return Scan.TOP_FIRST if on_top else Scan.BOTTOM_FIRST


class Orientation(NamedTuple):
    """What stands a frame upright: anticlockwise quarter turns, after any mirroring."""

    turns: int
    mirrored: bool

    def apply(self, plane: Plane) -> Plane:
        return np.ascontiguousarray(np.rot90(plane[::-1] if self.mirrored else plane, self.turns))


UPRIGHT = Orientation(0, mirrored=False)


def orientation_of(frame: av.VideoFrame) -> Orientation:
    display = frame.side_data.get("DISPLAYMATRIX")
    if display is None:
        return UPRIGHT
    a, b, _, c, d = struct.unpack_from("5i", bytes(display))
    return Orientation(round(math.degrees(math.atan2(-b, a)) / 90) % 4, mirrored=a * d < b * c)


class Converter:
    """Copies nothing where the decoder already gives what is wanted."""

    def __init__(self) -> None:
        self._reformatter = VideoReformatter()

    def planes(self, frame: av.VideoFrame, orientation: Orientation) -> Planes:
        y, cb, cr = map(view, self._as_limited_420(frame).planes)
        if orientation == UPRIGHT:
            return y, cb, cr
        return orientation.apply(y), orientation.apply(cb), orientation.apply(cr)

    def _as_limited_420(self, frame: av.VideoFrame) -> av.VideoFrame:
        if frame.format.name == "yuv420p" and frame.color_range != _FULL_RANGE:
            return frame
        try:
            return self._reformatter.reformat(
                frame,
                format="yuv420p",
                # Naming one matrix twice converts none, and hides tags that the scaler refuses.
                src_colorspace=None if _is_rgb(frame) else Colorspace.ITU601,
                # FFmpeg's own choice for RGB, so an untagged encode of the same pictures matches.
                dst_colorspace=Colorspace.ITU601,
                dst_color_range=ColorRange.MPEG,
                interpolation=Interpolation.BICUBIC,
                threads=1,
            )
        except av.FFmpegError:
            raise MediaError(f"its pixel format, {frame.format.name}, cannot be read") from None
