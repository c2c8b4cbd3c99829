"""Pictures of what the detectors see, as grey PNG files."""

from pathlib import Path

import av
import numpy as np

from farend_probe.detectors.flats import BLOCK, Block, find_flats
from farend_probe.features.tiling import gradient_histogram
from farend_probe.picture import Plane

_WHITE = 255
_HISTOGRAM_ZOOM = 2


def draw_flats(luma: Plane, threshold: int) -> Plane:
    """The luma with a white square on each flat and a white line along each ruled flat.

    The picture is dimmed a little, so that the marks show on white too.
    """
    marks = np.zeros((len(Block), BLOCK, BLOCK), np.uint8)
    marks[Block.FLAT, 2:6, 2:6] = _WHITE
    marks[Block.HORIZONTALLY_RULED, 3:5, 1:7] = _WHITE
    marks[Block.VERTICALLY_RULED, 1:7, 3:5] = _WHITE
    blocks = marks[find_flats(luma, threshold=threshold)]
    layer = blocks.swapaxes(1, 2).reshape(len(blocks) * BLOCK, -1)
    drawing = luma - luma // 4
    drawing[: layer.shape[0], : layer.shape[1]] |= layer
    return np.asarray(drawing, np.uint8)


def draw_histogram(luma: Plane) -> Plane:
    """The gradients' histogram, no gradient at the centre, brighter by the log of the count."""
    counts = np.log1p(gradient_histogram(luma))
    # Sobel's two sums are both odd or both even, so every other bin is empty.
    counts = np.maximum(counts[:, :-1], counts[:, 1:])[:-1]
    shades = np.sqrt(counts / max(counts.max(), 1.0)) * _WHITE
    return np.asarray(shades, np.uint8).repeat(_HISTOGRAM_ZOOM, 0).repeat(_HISTOGRAM_ZOOM, 1)


def write_png(path: Path, grey: Plane) -> None:
    encoder = av.CodecContext.create("png", "w")
    assert isinstance(encoder, av.VideoCodecContext)
    encoder.height, encoder.width = grey.shape
    encoder.pix_fmt = "gray"
    packets = encoder.encode(av.VideoFrame.from_ndarray(grey, "gray")) + encoder.encode(None)
    path.write_bytes(b"".join(map(bytes, packets)))
