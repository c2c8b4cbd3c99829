"""Packets into frames, carrying on through damage, and a rising time for each frame."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import dropwhile, pairwise
from typing import TypeAlias

import av
from av.container import InputContainer
from av.format import Flags
from av.video.stream import VideoStream

from farend_probe.media.reader import DECODER_LIMIT, MIN_FRAME_RATE, Notes, SourceOptions
from farend_probe.media.sound import SoundDecoder
from farend_probe.media.weave import Weaver
from farend_shared.video import MAX_FRAME_RATE

ASSUMED_RATE = 25.0
_STANDARD_RATES = (24000 / 1001, 25, 30000 / 1001, 50, 60000 / 1001)
# A longer step is a splice or a restart in a broadcast container, and damage in any other.
_LONGEST_BROADCAST_GAP_S = 10.0
_LONGEST_GAP_S = 600.0
_OUTAGE_ERROR_S = 3.0
"""A new connection's first picture is up to this old, having waited while FFmpeg analysed it."""
_SHORTEST_STEP_S = 0.5 / MAX_FRAME_RATE

VideoPacket: TypeAlias = "av.Packet[VideoStream]"

# Joined between keyframes, these paint on grey. The others wait for a whole picture.
_GUESSING_DECODERS = {"mpeg4", "h263"}
# Without a whole picture between them. Even heavy packet loss is mostly concealed, not refused.
_MOST_REFUSALS = 75
_PACKETS_AN_ASPECT = 6
"""The stated aspect changes with a key frame, but not every stream marks those."""


@dataclass(frozen=True, slots=True)
class Timing:
    """What a container says of a stream's time. A rate is 0 where it says nothing."""

    tick_s: float
    guessed_rate: float
    average_rate: float
    given_rate: float | None
    """The user's word, for a stream without timestamps."""
    may_jump: bool
    """Whether timestamps may wrap or restart: in a broadcast container, or in any that is live."""


def steps_s(stamps: Sequence[int | None], timing: Timing) -> list[float]:
    """The forward steps between stamps; none if they are absent, or only count the frames."""
    steps = [
        (later - earlier) * timing.tick_s
        for earlier, later in pairwise(stamps)
        if earlier is not None and later is not None and later > earlier
    ]
    return steps if steps and statistics.median_high(steps) > _SHORTEST_STEP_S else []


def typical_rate(stamps: Sequence[int | None], timing: Timing) -> float | None:
    """The frame rate that the first timestamps bear out, or None if nothing gives one.

    Declared rates are exact when right, but may be the field rate or the container's clock.
    """
    declared = [
        rate
        for rate in (timing.guessed_rate, timing.average_rate)
        if MIN_FRAME_RATE <= rate <= MAX_FRAME_RATE
    ]
    steps = steps_s(stamps, timing)
    if not steps:
        return timing.given_rate or next(iter(declared), None)
    if _is_soft_pulldown(steps):
        return _STANDARD_RATES[0]
    middle = statistics.median_low(steps)
    seen = 1 / statistics.fmean(step for step in steps if 0.55 < step / middle < 1.8)
    if not timing.may_jump and timing.average_rate in declared and timing.average_rate > 3 * seen:
        return max(declared)  # It opens idle, as a screen recording may.
    candidates = [
        *((rate, 0.03) for rate in declared),
        (timing.average_rate, 0.15),
        *((rate, 0.02) for rate in _STANDARD_RATES),
    ]
    rate = next((rate for rate, margin in candidates if abs(rate / seen - 1) < margin), seen)
    return min(max(rate, MIN_FRAME_RATE), MAX_FRAME_RATE)


def _is_soft_pulldown(steps: Sequence[float]) -> bool:
    """Film in an NTSC stream, with flags that make about every other picture last three fields."""
    fields = [step * _STANDARD_RATES[-1] for step in steps]
    two, three = (sum(abs(count - whole) < 0.1 for count in fields) for whole in (2, 3))
    return two + three >= len(steps) - 1 and min(two, three) > len(steps) / 3


class MediaClock:
    """Media time from 0. It keeps real gaps, and steps over wraps, restarts and stray stamps."""

    def __init__(self) -> None:
        self._time_s: float | None = None
        self._clock_s = 0.0
        self._origin_s: float | None = None
        self._former_origin_s: float | None = None
        self._connected = True

    @property
    def origin_s(self) -> float:
        """The stamp that media time 0 would have, going by the last picture."""
        return self._origin_s or 0.0

    def disconnect(self) -> None:
        """Stamps from here on may have nothing to do with those before."""
        self._connected, self._former_origin_s = False, None

    def splice(self) -> None:
        """The next picture follows at once, whatever its stamp and whenever it arrives."""
        self._origin_s = self._former_origin_s = None
        self._connected = True

    def place(
        self,
        stamp: int | None,
        timing: Timing,
        step_s: float,
        clock_s: float,
        *,
        shed: bool = False,
    ) -> float:
        """The time of the next picture. `step_s` is how far on it is if its stamp cannot say.

        After pictures were `shed`, a long gap is no sign of a splice.
        """
        stamp_s = None if stamp is None else stamp * timing.tick_s
        time_s = None
        if stamp_s is not None:
            time_s = self._by_stamp(stamp_s, step_s, self._gaps_s(timing, clock_s, shed))
        if time_s is None:
            if not self._connected and stamp_s is not None:
                step_s = max(step_s, clock_s - self._clock_s)  # The outage took real time.
            time_s = 0.0 if self._time_s is None else self._time_s + step_s
            if stamp_s is not None:
                self._former_origin_s, self._origin_s = self._origin_s, stamp_s - time_s
        self._time_s, self._clock_s = time_s, clock_s
        self._connected |= stamp_s is not None
        return time_s

    def _gaps_s(self, timing: Timing, clock_s: float, shed: bool) -> tuple[float, float]:
        """The shortest and the longest step of the stamps that is believed."""
        if shed:
            return 0, _LONGEST_GAP_S
        waited_s = clock_s - self._clock_s
        if not self._connected:
            return waited_s - _OUTAGE_ERROR_S, waited_s + _OUTAGE_ERROR_S
        # Live, a real gap takes real time. A file's clock stands still.
        return 0, waited_s + (_LONGEST_BROADCAST_GAP_S if timing.may_jump else _LONGEST_GAP_S)

    def _by_stamp(self, stamp_s: float, step_s: float, gaps_s: tuple[float, float]) -> float | None:
        if self._time_s is None or self._origin_s is None:
            return None
        former_s = self._former_origin_s
        if former_s is not None and 0.5 < (stamp_s - former_s - self._time_s) / step_s < 1.5:
            # The stamp that moved the origin was a stray one: this one fits the old line.
            self._origin_s, self._former_origin_s = former_s, None
            return stamp_s - former_s
        time_s = stamp_s - self._origin_s
        return time_s if max(gaps_s[0], 1e-6) < time_s - self._time_s <= gaps_s[1] else None


class Decoder:
    """A stream's decoder and the container's facts about it. Usable after the container closes."""

    def __init__(
        self,
        container: InputContainer,
        stream: VideoStream,
        options: SourceOptions,
        notes: Notes,
        *,
        endless: bool = False,
    ) -> None:
        self._notes = notes
        self._context = context = stream.codec_context
        context.thread_count = options.threads
        context.thread_type = "AUTO"
        vectors = {"flags2": "+export_mvs"} if options.motion_vectors else {}
        context.options = DECODER_LIMIT | vectors
        self._under_way = False
        self._refusals = self._packets = 0
        self._aspect: tuple[tuple[int, int], float | None] | None = None
        self._field_order = context.field_order
        self._weaver = Weaver() if context.name == "hevc" else None
        self.sound: SoundDecoder | None = None
        self.spliced = False
        """Whether its pictures follow those of the last decoder without a pause."""
        self._container_aspect = float(stream.sample_aspect_ratio or 0)
        self._opening = context.width, context.height, context.sample_aspect_ratio
        self.timing = Timing(
            tick_s=float(stream.time_base or 0),
            guessed_rate=float(stream.guessed_rate or 0),
            average_rate=float(stream.average_rate or 0),
            given_rate=options.raw_rate,
            may_jump=endless or Flags.ts_discont in Flags(container.format.flags),
        )

    @property
    def weaves(self) -> bool:
        """Whether each packet is one field, and two make a frame."""
        return self._weaver is not None and self._weaver.field_order != 0

    @property
    def field_order(self) -> int:
        """As FFmpeg numbers it: the container's word, or that of the fields being woven."""
        return self._weaver.field_order if self._weaver and self.weaves else self._field_order

    @property
    def baffled(self) -> bool:
        """Whether the stream seems to have turned into another codec, of which it makes rubbish."""
        return self._under_way and self._refusals > _MOST_REFUSALS

    def pixel_aspect(self, frame: av.VideoFrame) -> float | None:
        """The container's word outranks the bitstream's, until the bitstream changes its own."""
        size = frame.width, frame.height
        if self._aspect is None or self._aspect[0] != size:
            self._aspect = size, self._stated_aspect(frame)
        return self._aspect[1]

    def _stated_aspect(self, frame: av.VideoFrame) -> float | None:
        coded, (width, height, first) = self._context.sample_aspect_ratio, self._opening
        unchanged = (frame.width, frame.height) == (width, height) and (not first or coded == first)
        aspect = (unchanged and self._container_aspect) or float(coded or 0)
        if self.weaves and aspect * frame.width / frame.height < 1:
            aspect *= 2  # It was stated so that a lone field would fill the screen.
        return aspect if 0.05 <= aspect <= 20 else None

    def decode(self, packet: "VideoPacket | None") -> list[av.VideoFrame]:
        """The frames that this packet completes; with None, those still held back."""
        self._packets += 1
        if packet is None or packet.is_keyframe or self._packets % _PACKETS_AN_ASPECT == 0:
            self._aspect = None
        try:
            frames = self._context.decode(packet)
        except av.EOFError:
            return []
        except av.FFmpegError:
            self._refusals += 1
            if self._under_way:  # Before that, it is only a stream joined between keyframes.
                self._notes.add("Some packets could not be decoded; decoding went on without them.")
            return []
        if not self._under_way:
            if self._context.name in _GUESSING_DECODERS:
                frames = list(dropwhile(lambda frame: not frame.key_frame, frames))
            self._under_way = bool(frames)
        if frames and not frames[-1].is_corrupt:
            self._refusals = 0
        if self._weaver is not None:
            return self._weaver.add(frames) + (self._weaver.flush() if packet is None else [])
        return frames

    def restart(self) -> int:
        """Forget earlier pictures before a keyframe. Returns how many were never given out."""
        unseen = len(self.decode(None))
        self._context.flush_buffers()
        return unseen
