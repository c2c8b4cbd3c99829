"""A decoder's frame as upright, 8-bit, limited-range 4:2:0 planes."""

from typing import cast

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
_UNSPECIFIED_MATRIX = 2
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


def quarter_turns(frame: av.VideoFrame) -> int:
    """Anticlockwise turns that stand the frame upright."""
    return round(frame.rotation / 90) % 4


class Converter:
    """Copies nothing where the decoder already gives what is wanted."""

    def __init__(self) -> None:
        self._reformatter = VideoReformatter()

    def planes(self, frame: av.VideoFrame, turns: int) -> Planes:
        y, cb, cr = self._as_limited_420(frame).planes
        planes = view(y), view(cb), view(cr)
        if turns:
            first, second, third = (np.ascontiguousarray(np.rot90(each, turns)) for each in planes)
            return first, second, third
        return planes

    def _as_limited_420(self, frame: av.VideoFrame) -> av.VideoFrame:
        if frame.format.name == "yuv420p" and frame.color_range != _FULL_RANGE:
            return frame
        rgb = _is_rgb(frame)
        if not rgb and frame.colorspace not in _MATRICES:
            frame.colorspace = _UNSPECIFIED_MATRIX  # The scaler refuses rare and reserved ones.
        try:
            return self._reformatter.reformat(
                frame,
                format="yuv420p",
                # FFmpeg's own choice for RGB, so an untagged encode of the same pictures matches.
                dst_colorspace=Colorspace.ITU601 if rgb else None,
                dst_color_range=ColorRange.MPEG,
                interpolation=Interpolation.BICUBIC,
                threads=1,
            )
        except av.FFmpegError:
            raise MediaError(f"its pixel format, {frame.format.name}, cannot be read") from None
