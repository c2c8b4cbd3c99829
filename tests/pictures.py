"""Real WebP pictures for tests, and the pieces that they travel in."""

import io
from functools import cache

import av
import numpy as np

from farend_probe.media.webp import WebpEncoder
from farend_probe.picture import Picture
from farend_shared.protocol import Thumbnail
from farend_shared.video import VideoFormat


@cache
def webp(shade):
    """A flat grey picture whose luma is 16 more than `shade`."""
    video = VideoFormat(width=96, height=54, frames_per_1000_s=25_000)
    chroma = np.full((27, 48), 128, np.uint8)
    picture = Picture(np.full((54, 96), 16 + shade, np.uint8), chroma, chroma, video, 0)
    return WebpEncoder().best(picture)


def decoded(image, layout="rgb24"):
    with av.open(io.BytesIO(image)) as container:
        return next(container.decode(video=0)).to_ndarray(format=layout)


def pieces(image, t_s, *, input_run=None, count=2, paired=True):
    """As a probe at 25 frames a second would send the picture of that source second."""
    size = -(-len(image) // count)
    frame = 25 * t_s + 12 if paired else None
    label = {"clock_ms": 1000 * t_s + 480, "index": t_s, "frame": frame, "input_run": input_run}
    return [
        Thumbnail(**label, size=len(image), offset=offset, data=image[offset : offset + size])
        for offset in range(0, len(image), size)
    ]
