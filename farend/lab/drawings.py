"""Pictures of what the detectors see, as grey PNG files."""

from pathlib import Path

import av
import numpy as np

from farend_probe.families.detectors.coding import BLOCK
from farend_probe.families.detectors.flats import Block, find_flats
from farend_probe.families.picture.tiling import gradient_histogram
from farend_probe.picture import Plane

_WHITE = 255
_CELLS = 65
_CELL_BINS = 4
"""Even, because Sobel's two sums are both odd or both even, which leaves every other bin empty."""
_CELL_PIXELS = 8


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
    side = _CELLS * _CELL_BINS
    bins = gradient_histogram(luma, reach=side // 2)[:side, :side]
    counts = np.log1p(bins.reshape(_CELLS, _CELL_BINS, _CELLS, _CELL_BINS).sum(axis=(1, 3)))
    # Plain areas heap their pixels on the centre, which would leave all else dark.
    shades = np.minimum(counts / max(np.quantile(counts, 0.995), 1.0), 1) ** 2 * _WHITE
    return np.asarray(shades, np.uint8).repeat(_CELL_PIXELS, 0).repeat(_CELL_PIXELS, 1)


def write_png(path: Path, grey: Plane) -> None:
    encoder = av.CodecContext.create("png", "w")
    assert isinstance(encoder, av.VideoCodecContext)
    encoder.height, encoder.width = grey.shape
    encoder.pix_fmt = "gray"
    packets = encoder.encode(av.VideoFrame.from_ndarray(grey, "gray")) + encoder.encode(None)
    path.write_bytes(b"".join(map(bytes, packets)))
