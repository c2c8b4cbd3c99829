"""An interlaced output of a progressive source at its field rate, as a display would show it.

Each field is then one of the source's pictures, so the two are paired and measured apart.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from farend_probe.kernel import kernel
from farend_probe.media.fields import is_whole, scan_shown
from farend_probe.picture import Picture, Plane, Source, flat
from farend_shared.video import MAX_FRAME_RATE, Scan, VideoFormat

_FIELD_RATES = (1.6, 2.5)
"""The source's rate in the output's: 2, or what 50 against 60 makes of that."""
_WHOLE_FRAMES = 8
"""A few interlaced frames look progressive too: after a flash, or where coding mixes fields."""


class Deinterlacer:
    def __init__(self) -> None:
        self._before: Picture | None = None
        self._whole = 0
        """The frames that were plainly progressive, since the last that was plainly interlaced."""
        self._second_s = -math.inf
        """The time of the last second field. A frame that comes early must still follow it."""

    def over(self, source: Source, video: VideoFormat) -> Iterator[Picture]:
        """All the pictures of a file, numbered as a probe that read it numbered them."""
        frames = (item for item in source if isinstance(item, Picture))
        return (picture for frame in frames for picture in self.pictures(frame, video))

    def pictures(self, frame: Picture, source: VideoFormat) -> tuple[Picture, ...]:
        """One for each field, or the frame itself against any other source."""
        video = _shown_format(frame.format, source)
        if video is frame.format:
            self._before = None
            return (frame,)
        before, self._before = self._before, frame
        if before is not None and before.y.shape != frame.y.shape:
            before = None
        if before is not None:
            combed = scan_shown(frame.y, before.y)
            self._whole = 0 if combed else self._whole + is_whole(frame.y, before.y)
        whole = self._whole >= _WHOLE_FRAMES
        parities = (0, 1) if frame.format.scan is Scan.TOP_FIRST else (1, 0)
        first, second = (frame if whole else _field(frame, before, one) for one in parities)
        field_s = 1 / video.frame_rate
        first_s = max(frame.time_s, self._second_s + field_s / 10)
        self._second_s = first_s + field_s
        # Coding can make a frame's two fields alike, and that is no lost picture.
        first = replace(first, format=video, orphan_fields=int(not whole))
        return (
            replace(first, time_s=first_s, shed_before=2 * frame.shed_before),
            Picture(
                second.y,
                second.cb,
                second.cr,
                video,
                self._second_s,
                frame.clock_s + field_s,
                orphan_fields=first.orphan_fields,
            ),
        )


def _shown_format(output: VideoFormat, source: VideoFormat) -> VideoFormat:
    ratio, (least, most) = source.frame_rate / output.frame_rate, _FIELD_RATES
    in_fields = output.scan and not source.scan and least < ratio < most
    return (
        _at_field_rate(output) if in_fields and 2 * output.frame_rate <= MAX_FRAME_RATE else output
    )


@lru_cache(maxsize=4)
def _at_field_rate(video: VideoFormat) -> VideoFormat:
    rate = 2 * video.frames_per_1000_s
    return video.model_copy(update={"scan": Scan.PROGRESSIVE, "frames_per_1000_s": rate})


def _field(frame: Picture, before: Picture | None, parity: int) -> Picture:
    planes = frame.y, frame.cb, frame.cr
    earlier = (before.y, before.cb, before.cr) if before else (None,) * 3
    y, cb, cr = (deinterlace(*pair, parity) for pair in zip(planes, earlier, strict=True))
    return replace(frame, y=y, cb=cb, cr=cr)


def deinterlace(plane: Plane, before: Plane | None, parity: int) -> Plane:
    """The other field's lines go towards a cubic between this one's, as far as they have changed.

    That is the rule of FFmpeg's `bwdif`, which would also wait for the frame after.
    """
    target = np.array(plane, order="C")
    least = 255 if before is None else 0
    _fill(*flat(plane), *flat(plane if before is None else before), parity, least, target)
    return target


@kernel
def _fill(
    now: Plane, stride: int, before: Plane, before_stride: int,
    parity: int, least: int, target: Plane,
) -> None:  # fmt: skip
    height, width = target.shape
    last = height - 1 - (height - 1 - parity) % 2
    for row in range(1 - parity, height, 2):
        above, below = max(row - 1, parity), min(row + 1, last)
        own, up, down = now[row * stride :], now[above * stride :], now[below * stride :]
        upper, lower = now[max(row - 3, parity) * stride :], now[min(row + 3, last) * stride :]
        was, line = before[row * before_stride :], target[row]
        was_up, was_down = before[above * before_stride :], before[below * before_stride :]
        for x in range(np.uint64(width)):
            kept, a, b = np.int16(own[x]), np.int16(up[x]), np.int16(down[x])
            around = abs(np.int16(a - was_up[x])) + abs(np.int16(b - was_down[x]))
            change = np.int16(max(abs(int(kept - was[x])), int(around >> 1), least))
            cubic = np.int16(np.int16(9 * (a + b) - upper[x] - lower[x] + 8) >> 4)
            line[x] = min(max(cubic, kept - change, 0), kept + change, 255)
