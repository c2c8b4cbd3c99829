"""Pictures through a real encoder, into a file."""

from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import cast

import av

from farend_probe.media.pictures import view
from farend_probe.picture import Plane

REPEATABLE_X264 = "cpu-independent=1"
"""Without it, x264's AVX-512 code reads memory that it never wrote, and encodes vary."""
_TICKS_PER_S = 90_000


def to_frame(planes: Sequence[Plane]) -> av.VideoFrame:
    """Three 4:2:0 planes as a frame that an encoder takes."""
    height, width = planes[0].shape
    frame = av.VideoFrame(width, height, "yuv420p")
    for target, plane in zip(frame.planes, planes, strict=True):
        view(target)[:] = plane
    return frame


def write_clip(
    path: Path,
    frames: Iterable[Sequence[Plane] | av.VideoFrame],
    *,
    rate: Fraction | int = 30,
    codec: str = "libx264",
    crf: int | None = 0,
    options: Mapping[str, str] | None = None,
    size: tuple[int, int] | None = None,
    times_s: Iterable[float] | None = None,
) -> Path:
    """Encode frames on one thread, so that the result is the same on every run.

    The default is lossless H.264. `crf=None` suits codecs without that option. `size` (width,
    height) scales bicubically, and `times_s` replaces the even spacing of `rate`.
    """
    settings = {"preset": "veryfast" if crf else "ultrafast"} if codec == "libx264" else {}
    settings |= {} if crf is None else {"crf": str(crf)}
    settings |= options or {}
    if codec == "libx264":
        settings["x264-params"] = f"{REPEATABLE_X264}:{settings.get('x264-params', '')}".rstrip(":")
    times = None if times_s is None else iter(times_s)
    time_base = 1 / Fraction(rate) if times is None else Fraction(1, _TICKS_PER_S)
    with av.open(f"file:{path}", "w") as container:
        added = container.add_stream(codec, rate, options=settings)
        stream = cast(av.VideoStream, added)
        stream.codec_context.thread_count = 1
        stream.codec_context.time_base = time_base
        for number, given in enumerate(frames):
            frame = given if isinstance(given, av.VideoFrame) else to_frame(given)
            if number == 0:
                stream.width, stream.height = size or (frame.width, frame.height)
                stream.pix_fmt = "yuv420p"
            frame = frame.reformat(stream.width, stream.height, "yuv420p", interpolation="BICUBIC")
            frame.pts = number if times is None else round(next(times) * _TICKS_PER_S)
            frame.time_base = time_base
            frame.pict_type = av.video.frame.PictureType.NONE
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
    return path
