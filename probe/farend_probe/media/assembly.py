"""Decoded frames into pictures: each with its format and its place in time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from operator import attrgetter

import av

from farend_probe.media.decoding import Decoder
from farend_probe.media.limits import check_size
from farend_probe.media.notes import Notes
from farend_probe.media.planes import (
    UPRIGHT,
    Converter,
    Orientation,
    matrix_of,
    orientation_of,
    scan_of,
    transfer_of,
)
from farend_probe.media.timeline import ASSUMED_RATE, Timeline, Timing, steps_s, typical_rate
from farend_probe.picture import Picture
from farend_shared.errors import MediaError
from farend_shared.video import Scan, Transfer, VideoFormat

_FRAMES_TO_JUDGE_RATE = 12
_SAME_RATE = 0.03
_Stamp = Callable[[av.VideoFrame], int | None]


@dataclass(frozen=True, slots=True)
class _Held:
    frame: av.VideoFrame
    clock_s: float
    shed_before: int


@dataclass(frozen=True, slots=True)
class _Layout:
    """How to read a run of frames that have one size and colour description."""

    decoder: Decoder
    format: VideoFormat
    orientation: Orientation
    step_s: float
    stamp_of: _Stamp


class Assembler:
    """Holds back the first few frames of each format, to judge their rate and scan."""

    def __init__(self, notes: Notes, *, live: bool = False) -> None:
        self._live = live
        self._notes = notes
        self._converter = Converter()
        self._timeline = Timeline()
        self._decoder: Decoder | None = None
        self._description: tuple[int, ...] = ()
        self._layout: _Layout | None = None
        self._format: VideoFormat | None = None
        self._held: list[_Held] = []

    @property
    def step_s(self) -> float:
        """The usual time from one picture to the next."""
        return 1 / ASSUMED_RATE if self._layout is None else self._layout.step_s

    def add(
        self, decoder: Decoder, frame: av.VideoFrame, clock_s: float = 0.0, shed_before: int = 0
    ) -> Iterator[Picture]:
        """The pictures that are ready now that this frame has come."""
        description = frame.width, frame.height, frame.colorspace, frame.color_trc
        if description != self._description or decoder is not self._decoder:
            if not self._accepts(frame):
                return
            yield from self.flush()
            if decoder is not self._decoder:
                self._timeline.disconnect()
            self._decoder, self._description, self._layout = decoder, description, None
        if self._layout is not None:
            yield self._picture(self._layout, frame, clock_s, shed_before)
            return
        self._held.append(_Held(frame, clock_s, shed_before))
        if len(self._held) == _FRAMES_TO_JUDGE_RATE:
            yield from self.flush()

    def flush(self) -> Iterator[Picture]:
        """The pictures held back, when no more frames are coming for now."""
        if not self._held or self._decoder is None:
            return
        held, self._held = self._held, []
        self._layout = layout = self._judge(self._decoder, [each.frame for each in held])
        for each in held:
            yield self._picture(layout, each.frame, each.clock_s, each.shed_before)

    def _accepts(self, frame: av.VideoFrame) -> bool:
        """A damaged header can give any size, which must not end a measurement under way."""
        try:
            check_size(frame.width, frame.height)
        except MediaError as error:
            if self._decoder is None and not self._live:
                raise
            self._notes.add(f"Part of it was left out: {error}.")
            return False
        return True

    def _picture(
        self, layout: _Layout, frame: av.VideoFrame, clock_s: float, shed_before: int
    ) -> Picture:
        stamp = layout.stamp_of(frame)
        step_s = layout.step_s * (1 + shed_before)
        time_s = self._timeline.place(stamp, layout.decoder.timing, step_s, clock_s)
        y, cb, cr = self._converter.planes(frame, layout.orientation)
        return Picture(y, cb, cr, layout.format, time_s, clock_s, shed_before, frame)

    def _judge(self, decoder: Decoder, frames: list[av.VideoFrame]) -> _Layout:
        stamp_of = _best_stamp(frames, decoder.timing)
        rate = typical_rate([stamp_of(frame) for frame in frames], decoder.timing)
        if rate is None:
            rate = ASSUMED_RATE
            self._notes.add(
                f"It has no frame rate; {rate:g} was assumed. Give one with --raw-rate."
            )
        orientation = orientation_of(frames[0])
        if self._format is not None and abs(rate / self._format.frame_rate - 1) < _SAME_RATE:
            rate = self._format.frame_rate  # Judging it again must not look like a change.
        self._format = video = _describe(decoder, frames, rate, orientation)
        if video.transfer is not Transfer.SDR:
            self._notes.add(f"It is HDR ({video.transfer.name}); the score was fitted on SDR.")
        return _Layout(decoder, video, orientation, 1 / rate, stamp_of)


def _best_stamp(frames: list[av.VideoFrame], timing: Timing) -> _Stamp:
    """Which of a frame's timestamps tells its time, if either does."""
    shown, decoded = [frame.pts for frame in frames], [frame.dts for frame in frames]
    # AVI stores no presentation times, and FFmpeg's guesses at them come out shuffled.
    if _faults(decoded) < _faults(shown) - 1 and steps_s(decoded, timing):
        return attrgetter("dts")
    if len(frames) == _FRAMES_TO_JUDGE_RATE and not steps_s(shown, timing):
        return lambda _: None
    return attrgetter("pts")


def _faults(stamps: list[int | None]) -> int:
    return sum(a is None or b is None or b <= a for a, b in pairwise(stamps))


def _describe(
    decoder: Decoder, frames: list[av.VideoFrame], rate: float, orientation: Orientation
) -> VideoFormat:
    first = frames[0]
    width, height, aspect = first.width, first.height, decoder.pixel_aspect(first)
    if orientation.turns % 2:
        width, height, aspect = height, width, 1 / aspect
    # Broadcast encoders flag frame by frame, so one interlaced frame speaks for them all.
    telling = next((frame for frame in frames if frame.interlaced_frame), first)
    return VideoFormat(
        width=width,
        height=height,
        frames_per_1000_s=round(rate * 1000),
        scan=scan_of(telling, decoder.field_order) if orientation == UPRIGHT else Scan.PROGRESSIVE,
        matrix=matrix_of(first),
        transfer=transfer_of(first),
        pixel_aspect=aspect if 0.05 <= aspect <= 20 else 1.0,
    )
