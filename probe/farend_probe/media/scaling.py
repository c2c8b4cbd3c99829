"""An output picture brought to the source's size and colour matrix."""

import functools

import av
import numpy as np
from av.video.reformatter import Interpolation, VideoReformatter
from numpy.typing import NDArray

from farend_probe.kernel import kernel
from farend_probe.media.planes import Planes, view
from farend_probe.picture import Picture, Plane
from farend_shared.video import Matrix, Rect, Scan

# The shares of red and of blue in luma.
_LUMA_WEIGHTS = {
    Matrix.BT601: (0.299, 0.114),
    Matrix.BT709: (0.2126, 0.0722),
    Matrix.BT2020: (0.2627, 0.0593),
}
_FRACTION_BITS = 14


class Scaler:
    """Bicubic scaling, as FFmpeg's `scale` filter does it. Keeps its tables between pictures."""

    def __init__(self) -> None:
        self._luma = VideoReformatter()
        self._chroma = VideoReformatter()

    def scale(
        self,
        picture: Picture,
        crop: Rect,
        width: int,
        height: int,
        *,
        matrix: Matrix = Matrix.UNTAGGED,
        interlaced: bool = True,
    ) -> Planes:
        """The planes of `crop` at the given size. They are views where nothing has to change.

        Colours are converted to `matrix` only if it and the picture's are both tagged.
        An interlaced picture is scaled field by field, unless `interlaced` is false to say that
        it was made from progressive pictures.
        """
        y, cb, cr = _crop(picture, crop)
        own = picture.format.matrix
        if own != matrix and Matrix.UNTAGGED not in (own, matrix):
            y, cb, cr = _convert((y, cb, cr), own, matrix)
        if y.shape == (height, width):
            return y, cb, cr
        by_field = interlaced and picture.format.scan != Scan.PROGRESSIVE and len(y) != height
        resize = _resize_fields if by_field else _resize
        chroma_size = (width + 1) // 2, (height + 1) // 2
        return (
            resize(self._luma, y, width, height),
            resize(self._chroma, cb, *chroma_size),
            resize(self._chroma, cr, *chroma_size),
        )


def _crop(picture: Picture, crop: Rect) -> Planes:
    top, left = crop.top // 2, crop.left // 2
    chroma = np.s_[top : top + (crop.height + 1) // 2, left : left + (crop.width + 1) // 2]
    luma = picture.y[crop.top : crop.bottom, crop.left : crop.right]
    return luma, picture.cb[chroma], picture.cr[chroma]


def _resize(reformatter: VideoReformatter, plane: Plane, width: int, height: int) -> Plane:
    frame = av.VideoFrame.from_numpy_buffer(plane, "gray")
    scaled = reformatter.reformat(
        frame, width, height, interpolation=Interpolation.BICUBIC, threads=1
    )
    return plane if scaled is frame else view(scaled.planes[0])


def _resize_fields(reformatter: VideoReformatter, plane: Plane, width: int, height: int) -> Plane:
    woven = np.empty((height, width), np.uint8)
    for parity in (0, 1):
        field = woven[parity::2]
        field[:] = _resize(reformatter, plane[parity::2], width, len(field))
    return woven


def _from_rgb(matrix: Matrix) -> NDArray[np.float64]:
    red, blue = _LUMA_WEIGHTS[matrix]
    luma = np.array([red, 1 - red - blue, blue])
    cb = (np.array([0, 0, 1]) - luma) / (1 - blue)
    cr = (np.array([1, 0, 0]) - luma) / (1 - red)
    return np.array([219 * luma, 112 * cb, 112 * cr])


@functools.cache
def _chroma_weights(old: Matrix, new: Matrix) -> list[list[int]]:
    """How much of the old Cb and Cr goes into the new Y, Cb and Cr. Grey stays as it is."""
    conversion = _from_rgb(new) @ np.linalg.inv(_from_rgb(old))
    return [[round(weight * 2**_FRACTION_BITS) for weight in row[1:]] for row in conversion]


def _convert(planes: Planes, old: Matrix, new: Matrix) -> Planes:
    y, cb, cr = (np.array(plane, order="C") for plane in planes)
    _mix_in_place(y, cb, cr, np.array(_chroma_weights(old, new), np.int32))
    return y, cb, cr


@kernel
def _mix_in_place(y: Plane, cb: Plane, cr: Plane, weights: NDArray[np.int32]) -> None:
    (y_b, y_r), (b_b, b_r), (r_b, r_r) = weights[0], weights[1], weights[2]
    half = 1 << (_FRACTION_BITS - 1)
    lift = np.empty(2 * cb.shape[1], np.int16)
    for row in range(cb.shape[0]):
        blues, reds = cb[row], cr[row]
        for x in range(len(blues)):
            blue, red = np.int32(blues[x]) - 128, np.int32(reds[x]) - 128
            lift[2 * x] = lift[2 * x + 1] = (y_b * blue + y_r * red + half) >> _FRACTION_BITS
            blues[x] = min(max(((b_b * blue + b_r * red + half) >> _FRACTION_BITS) + 128, 0), 255)
            reds[x] = min(max(((r_b * blue + r_r * red + half) >> _FRACTION_BITS) + 128, 0), 255)
        for line in range(2 * row, min(2 * row + 2, y.shape[0])):
            lumas = y[line]
            for x in range(len(lumas)):
                lumas[x] = min(max(lumas[x] + lift[x], 0), 255)
