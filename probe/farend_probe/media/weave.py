"""Interlaced HEVC codes each field as a picture, and FFmpeg's decoder leaves them apart."""

from collections.abc import Iterable
from typing import cast

import av
import numpy as np
from av.video.plane import VideoPlane
from numpy.typing import NDArray

# FFmpeg's AVFieldOrder.
_TOP_FIRST, _BOTTOM_FIRST = 2, 3
_KEPT = ("pts", "dts", "colorspace", "color_range", "color_trc", "color_primaries", "pict_type")


class FieldFlag:
    """Reads the top-field-first flag, which PyAV hides, from frames of one size and format.

    This filter acts on the flag without copying. It refuses an odd number of lines.
    """

    def __init__(self, like: av.VideoFrame) -> None:
        self._graph = graph = av.filter.Graph()
        graph.threads = 1
        source = graph.add(
            "buffer",
            video_size=f"{like.width}x{like.height}",
            pix_fmt=like.format.name,
            time_base="1/25",
        )
        graph.link_nodes(source, graph.add("separatefields"), graph.add("buffersink")).configure()
        self._used = False

    def is_top(self, frame: av.VideoFrame) -> bool:
        self._graph.vpush(frame)
        if self._used:
            self._graph.vpull()  # The second field of the frame before.
        self._used = True
        return self._graph.vpull().planes[0].buffer_ptr == frame.planes[0].buffer_ptr


class Weaver:
    """Pairs fields into frames. The flag of a field says which it is, so in fields it alternates.

    Until it is seen to, flagged pictures are whole frames and pass through, one picture late.
    """

    def __init__(self) -> None:
        self.field_order = 0
        """As FFmpeg numbers it; 0 unless the latest frame was woven."""
        self._flag: FieldFlag | None = None
        self._shape: tuple[int, int, str] | None = None
        self._held: tuple[av.VideoFrame, bool] | None = None

    def add(self, pictures: Iterable[av.VideoFrame]) -> list[av.VideoFrame]:
        frames = []
        for picture in pictures:
            shape = picture.width, picture.height, picture.format.name
            is_field = picture.interlaced_frame and picture.height % 2 == 0
            if not is_field or shape != self._shape or self._flag is None:
                frames += self.flush()
                self.field_order, self._shape = 0, shape
                self._flag = FieldFlag(picture) if is_field else None
            frames += self._pair(picture, self._flag.is_top(picture)) if self._flag else [picture]
        return frames

    def flush(self) -> list[av.VideoFrame]:
        """A frame that was held back. A field without a partner is no picture."""
        held, self._held = self._held, None
        return [held[0]] if held and not self.field_order else []

    def _pair(self, picture: av.VideoFrame, is_top: bool) -> list[av.VideoFrame]:
        if self._held is not None and self._held[1] != is_top:
            (first, _), self._held = self._held, None
            self.field_order = _BOTTOM_FIRST if is_top else _TOP_FIRST
            return [_weave(first, picture, first_line=int(is_top))]
        frames = self.flush()
        if self.field_order != (_BOTTOM_FIRST if is_top else _TOP_FIRST):
            self._held = picture, is_top  # Else it is a second field whose first was lost.
        return frames


def _weave(first: av.VideoFrame, second: av.VideoFrame, first_line: int) -> av.VideoFrame:
    frame = av.VideoFrame(first.width, 2 * first.height, first.format.name)
    for name in _KEPT:
        setattr(frame, name, getattr(first, name))
    for field, line in ((first, first_line), (second, 1 - first_line)):
        for whole, half in zip(frame.planes, field.planes, strict=True):
            length = min(whole.line_size, half.line_size)
            _lines(whole)[line::2, :length] = _lines(half)[:, :length]
    return frame


def _lines(plane: VideoPlane) -> NDArray[np.uint8]:
    return np.ndarray((plane.height, plane.line_size), np.uint8, cast(memoryview, plane))
