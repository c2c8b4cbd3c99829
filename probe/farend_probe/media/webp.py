"""Pictures for people: reduced to square pixels, and coded as WebP."""

import math
from fractions import Fraction

import av
import numpy as np

from farend_probe.kernel import plane_kernel
from farend_probe.media.scaling import Scaler
from farend_probe.picture import Picture, Plane
from farend_probe.simd import convert, load_pixels, store, zeros
from farend_shared.thumbnails import MAX_SIDE
from farend_shared.video import MIN_SIDE, Matrix, Scan, VideoFormat

_QUALITIES = (2, 10, 20, 32, 45, 60, 75, 85)
_EFFORT = "3"
"""Of libwebp's 0 to 6. More takes twice as long for a few per cent."""
_SHRINK = 0.75
_STRIP = 32
"""Lanes of 16 bits, which hold the sums of the most columns that are ever taken together."""


def reduced(picture: Picture, width: int, scaler: Scaler) -> Picture:
    """A copy as a screen would show it, with no more pixels than 16:9 has at this width."""
    video = picture.format
    shape = video.width * video.pixel_aspect / video.height
    height = min(width * math.sqrt(9 / 16 / shape), video.height, MAX_SIDE, MAX_SIDE / shape)
    across, down = (max(MIN_SIDE, 2 * round(side / 2)) for side in (height * shape, height))
    # Scaling costs by the rows read, and two for each that is made are enough. An even step also
    # keeps to one field.
    step = max(1, video.height // (2 * down))
    step += step % 2 if picture.scan is not Scan.PROGRESSIVE else 0
    y, cb, cr = picture.y[::step], picture.cb[::step], picture.cr[::step]
    if (factor := video.width // (2 * across)) > 1:
        y, cb, cr = (narrowed(plane, factor) for plane in (y, cb, cr))
        y = y[:, : 2 * cb.shape[1]]
    size = {"width": y.shape[1], "height": len(y)}
    thinned = Picture(y, cb, cr, video.model_copy(update=size), 0)
    planes = scaler.scale(thinned, thinned.format.whole, across, down, interlaced=False)
    y, cb, cr = (plane.copy() for plane in planes)
    small = VideoFormat(
        width=across,
        height=down,
        frames_per_1000_s=video.frames_per_1000_s,
        matrix=video.shown_matrix,
    )
    return Picture(y, cb, cr, small, picture.time_s, picture.clock_s)


def narrowed(plane: Plane, factor: int) -> Plane:
    """The means of so many columns at a time: far quicker than a scaler's long filter."""
    narrow = np.empty((len(plane), plane.shape[1] // factor), np.uint8)
    _narrow(plane, factor, narrow)
    return narrow


@plane_kernel
def _narrow(plane: Plane, factor: int, narrow: Plane) -> None:
    width, share = plane.shape[1], 2**16 // factor
    sums = np.empty(width + _STRIP, np.int32)
    for line in range(len(plane)):
        for x in range(0, width, _STRIP):
            total = zeros(np.int16, _STRIP)
            for turn in range(factor):
                total += convert(load_pixels(plane, line, x + turn, _STRIP), np.int16)
            store(sums, x, convert(total, np.int32) * share + 2**15)
        for x in range(narrow.shape[1]):
            narrow[line, x] = sums[np.uint64(x * factor)] >> 16


class WebpEncoder:
    """Codes what `reduced` gives. Each picture starts from the quality that suited the last."""

    def __init__(self) -> None:
        self._scaler = Scaler()
        self._quality = len(_QUALITIES) // 2

    def encode(self, picture: Picture, max_bytes: int) -> bytes:
        """Within `max_bytes`: at a lower quality if need be, and failing that at a smaller size."""
        frame = self._frame(picture, 1.0)
        zoom = 1.0
        while len(image := _coded(frame, _QUALITIES[self._quality])) > max_bytes:
            if self._quality:
                self._quality = max(0, self._quality - (1 if len(image) < 1.3 * max_bytes else 2))
            elif min(frame.width, frame.height) > 2:
                zoom *= _SHRINK
                frame = self._frame(picture, zoom)
            else:
                break
        if len(image) < 0.8 * max_bytes and zoom == 1:
            self._quality = min(self._quality + 1, len(_QUALITIES) - 1)
        return image

    def best(self, picture: Picture) -> bytes:
        return _coded(self._frame(picture, 1.0), _QUALITIES[-1])

    def _frame(self, picture: Picture, zoom: float) -> av.VideoFrame:
        video = picture.format
        width, height = (max(2, 2 * round(side * zoom / 2)) for side in (video.width, video.height))
        # WebP has only BT.601, in limited range.
        planes = self._scaler.scale(picture, video.whole, width, height, matrix=Matrix.BT601)
        packed = np.concatenate([plane.ravel() for plane in planes]).reshape(-1, width)
        return av.VideoFrame.from_ndarray(packed, format="yuv420p")


def _coded(frame: av.VideoFrame, quality: int) -> bytes:
    codec = av.CodecContext.create("libwebp", "w")
    assert isinstance(codec, av.VideoCodecContext)
    codec.width, codec.height, codec.pix_fmt = frame.width, frame.height, "yuv420p"
    codec.time_base = Fraction(1)
    codec.options = {"quality": str(quality), "compression_level": _EFFORT}
    return b"".join(bytes(packet) for packet in (*codec.encode(frame), *codec.encode(None)))
