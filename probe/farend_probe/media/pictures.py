"""Decoded frames into pictures: upright 8-bit planes, each with its format and its time."""

import ctypes
import math
import struct
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from operator import attrgetter
from typing import NamedTuple, cast

import av
import numpy as np
from av.sidedata.sidedata import SideDataContainer
from av.video.plane import VideoPlane
from av.video.reformatter import ColorRange, Colorspace, Interpolation, VideoReformatter

from farend_probe.media.decode import (
    ASSUMED_RATE,
    Decoder,
    MediaClock,
    Timing,
    steps_s,
    typical_rate,
)
from farend_probe.media.fields import InterlaceDetector
from farend_probe.media.reader import Notes, check_size
from farend_probe.media.weave import FieldFlag
from farend_probe.picture import Picture, Plane
from farend_shared.errors import MediaError
from farend_shared.families.transport import TransportHealth, joined
from farend_shared.video import Matrix, Scan, Transfer, VideoFormat

Planes = tuple[Plane, Plane, Plane]

# The numbers are those of ITU-T H.273, which FFmpeg uses too.
_MATRICES = {1: Matrix.BT709, 5: Matrix.BT601, 6: Matrix.BT601, 9: Matrix.BT2020, 10: Matrix.BT2020}
_TRANSFERS = {16: Transfer.PQ, 18: Transfer.HLG}
_FULL_RANGE = int(ColorRange.JPEG)
# FFmpeg's AVFieldOrder. Its muxers write TB for top first and BT for bottom first.
_FIELD_ORDERS = {2: Scan.TOP_FIRST, 3: Scan.BOTTOM_FIRST, 4: Scan.TOP_FIRST, 5: Scan.BOTTOM_FIRST}

_FRAMES_TO_JUDGE_RATE = 12
_LARGE_PIXELS = 720 * 576
_SAME_RATE = 0.03
_Stamp = Callable[[av.VideoFrame], int | None]


def view(plane: VideoPlane) -> Plane:
    """An 8-bit plane's own memory, which the array keeps alive."""
    memory = cast(memoryview, plane)
    return np.ndarray((plane.height, plane.width), np.uint8, memory, 0, (plane.line_size, 1))


def _return_free_memory() -> None:
    """glibc keeps what a thread has freed for that thread, which will not hold so much again."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))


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
    try:
        return Scan.TOP_FIRST if FieldFlag(frame).is_top(frame) else Scan.BOTTOM_FIRST
    except av.FFmpegError:  # An odd number of lines.
        return _FIELD_ORDERS.get(field_order, Scan.TOP_FIRST)


class Orientation(NamedTuple):
    """What stands a frame upright: anticlockwise quarter turns, after any mirroring."""

    turns: int
    mirrored: bool

    def apply(self, plane: Plane) -> Plane:
        return np.ascontiguousarray(np.rot90(plane[::-1] if self.mirrored else plane, self.turns))


UPRIGHT = Orientation(0, mirrored=False)


def orientation_of(frame: av.VideoFrame) -> Orientation:
    # `frame.side_data` would tie the frame in a cycle, to wait for the garbage collector.
    display = SideDataContainer(frame).get("DISPLAYMATRIX")  # type: ignore[call-arg]
    if display is None:
        return UPRIGHT
    a, b, _, c, d = struct.unpack_from("5i", bytes(display))
    return Orientation(round(math.degrees(math.atan2(-b, a)) / 90) % 4, mirrored=a * d < b * c)


class Converter:
    """Copies nothing where the decoder already gives what is wanted."""

    def __init__(self) -> None:
        self._reformatter = VideoReformatter()

    def planes(self, frame: av.VideoFrame, orientation: Orientation) -> Planes:
        y, cb, cr = map(view, self._as_limited_420(frame).planes)
        if orientation == UPRIGHT:
            return y, cb, cr
        return orientation.apply(y), orientation.apply(cb), orientation.apply(cr)

    def _as_limited_420(self, frame: av.VideoFrame) -> av.VideoFrame:
        if frame.format.name == "yuv420p" and frame.color_range != _FULL_RANGE:
            return frame
        try:
            return self._reformatter.reformat(
                frame,
                format="yuv420p",
                # Naming one matrix twice converts none, and hides tags that the scaler refuses.
                src_colorspace=None if _is_rgb(frame) else Colorspace.ITU601,
                # FFmpeg's own choice for RGB, so an untagged encode of the same pictures matches.
                dst_colorspace=Colorspace.ITU601,
                dst_color_range=ColorRange.MPEG,
                interpolation=Interpolation.BICUBIC,
                threads=1,
            )
        except av.FFmpegError:
            raise MediaError(f"its pixel format, {frame.format.name}, cannot be read") from None


class _Held(NamedTuple):
    frame: av.VideoFrame
    clock_s: float
    shed_before: int
    transport: TransportHealth | None


@dataclass(frozen=True, slots=True)
class _FrameFormat:
    """How to read a run of frames that have one size and colour description."""

    decoder: Decoder
    format: VideoFormat
    orientation: Orientation
    step_s: float
    stamp_of: _Stamp


class Assembler:
    """Holds back the first few frames of each format, to judge their rate and scan."""

    def __init__(self, notes: Notes, *, live: bool = False, scan: Scan = Scan.PROGRESSIVE) -> None:
        self._known_scan = scan
        self._interlace = InterlaceDetector()
        self._flagged: VideoFormat | None = None
        """The format by the stream's own word."""
        self._live = live
        self._notes = notes
        self._converter = Converter()
        self._timeline = MediaClock()
        self._time_s: float | None = None
        self._decoder: Decoder | None = None
        self._description: tuple[int, ...] = ()
        self._layout: _FrameFormat | None = None
        self._format: VideoFormat | None = None
        self._held: list[_Held] = []
        self._since_held = 0
        self.uncounted: TransportHealth | None = None
        """What will go with the next frame."""

    @property
    def step_s(self) -> float:
        """The usual time from one picture to the next."""
        return 1 / ASSUMED_RATE if self._layout is None else self._layout.step_s

    def count(self, health: TransportHealth | None) -> None:
        self.uncounted = joined(self.uncounted, health)

    def add(
        self, decoder: Decoder, frame: av.VideoFrame, clock_s: float = 0.0, shed_before: int = 0
    ) -> Iterator[Picture]:
        """The pictures that are ready now that this frame has come."""
        description = frame.width, frame.height, frame.colorspace, frame.color_trc
        if description != self._description or decoder is not self._decoder:
            if not self._accepts(frame):
                return
            yield from self.flush()
            if decoder is not self._decoder and decoder.spliced:
                self._timeline.splice()
            elif decoder is not self._decoder:
                self._timeline.disconnect()
            self._decoder, self._description, self._layout = decoder, description, None
        held, self.uncounted = _Held(frame, clock_s, shed_before, self.uncounted), None
        if self._layout is not None:
            planes = self._planes(self._layout.orientation, frame)
            yield self._picture(self._layout, held, planes)
            self._since_held += 1
            if self._since_held == _FRAMES_TO_JUDGE_RATE and planes[0].size > _LARGE_PIXELS:
                _return_free_memory()
            return
        # A decoder keeps every buffer that it has ever had out at once. A copy is soon freed.
        frame.make_writable()
        self._held.append(held)
        if len(self._held) == _FRAMES_TO_JUDGE_RATE:
            yield from self.flush()

    def flush(self) -> Iterator[Picture]:
        """The pictures held back, when no more frames are coming for now."""
        if not self._held or self._decoder is None:
            return
        held, self._held, self._since_held = self._held, [], 0
        frames = [each.frame for each in held]
        layout = self._judge(self._decoder, frames)
        changed, self._flagged = layout.format != self._flagged, layout.format
        if changed:
            self._interlace = InterlaceDetector(layout.format.scan or self._known_scan)
        planes = [self._planes(layout.orientation, frame) for frame in frames]
        if changed or self._format is None:  # Judging it again must not look like a change.
            self._format = layout.format.model_copy(update={"scan": self._interlace.scan})
        self._layout = layout = replace(layout, format=self._format)
        del frames
        while held:
            yield self._picture(layout, held.pop(0), planes.pop(0))

    def _planes(self, orientation: Orientation, frame: av.VideoFrame) -> Planes:
        planes, interlace = self._converter.planes(frame, orientation), self._interlace
        if interlace.scan is Scan.PROGRESSIVE and orientation == UPRIGHT:
            if frame.interlaced_frame:
                interlace.scan = scan_of(frame, 0)
            elif interlace.add(planes[0]):
                self._notes.add("Its pictures are interlaced, although it is flagged progressive.")
        return planes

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

    def _picture(self, layout: _FrameFormat, held: _Held, planes: Planes) -> Picture:
        frame, clock_s, shed_before = held.frame, held.clock_s, held.shed_before
        stamp = layout.stamp_of(frame)
        step_s = layout.step_s * (1 + shed_before)
        timing, before_s = layout.decoder.timing, self._time_s
        time_s = self._timeline.place(stamp, timing, step_s, clock_s, shed=shed_before > 0)
        if shed_before and before_s is not None:  # What never reached us could not be counted.
            shed_before = max(round((time_s - before_s) / layout.step_s) - 1, 1)
        self._time_s = time_s
        aspect = layout.decoder.pixel_aspect(frame)
        if aspect and layout.orientation.turns % 2:
            aspect = 1 / aspect
        scan = self._interlace.scan
        track = layout.decoder.sound
        sound = track.take(time_s, self._timeline.origin_s) if track else None
        y, cb, cr = planes
        facts = layout.format, time_s, clock_s, shed_before, frame, aspect, scan
        return Picture(y, cb, cr, *facts, sound=sound, transport=held.transport)

    def _judge(self, decoder: Decoder, frames: list[av.VideoFrame]) -> _FrameFormat:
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
        video = _describe(decoder, frames, rate, orientation)
        if video.transfer is not Transfer.SDR:
            self._notes.add(f"It is HDR ({video.transfer.name}); the score was fitted on SDR.")
        return _FrameFormat(decoder, video, orientation, 1 / rate, stamp_of)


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
    width, height, aspect = first.width, first.height, decoder.pixel_aspect(first) or 1.0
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
        pixel_aspect=aspect,
    )
