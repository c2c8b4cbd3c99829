"""Packets into frames, carrying on through damage."""

from itertools import dropwhile
from typing import TypeAlias

import av
from av.container import InputContainer
from av.format import Flags
from av.video.stream import VideoStream

from farend_probe.media.limits import DECODER_LIMIT
from farend_probe.media.notes import Notes
from farend_probe.media.options import SourceOptions
from farend_probe.media.timeline import Timing

VideoPacket: TypeAlias = "av.Packet[VideoStream]"

# Joined between keyframes, these paint on grey. The others wait for a whole picture.
_GUESSING_DECODERS = {"mpeg4", "h263"}
# Without a whole picture between them. Even heavy packet loss is mostly concealed, not refused.
_MOST_REFUSALS = 75


class Decoder:
    """A stream's decoder and the container's facts about it. Usable after the container closes."""

    def __init__(
        self, container: InputContainer, stream: VideoStream, options: SourceOptions, notes: Notes
    ) -> None:
        self._notes = notes
        self._context = context = stream.codec_context
        context.thread_count = options.threads
        context.thread_type = "AUTO"
        vectors = {"flags2": "+export_mvs"} if options.motion_vectors else {}
        context.options = DECODER_LIMIT | vectors
        self._under_way = False
        self._refusals = 0
        self.field_order = context.field_order
        self._container_aspect = float(stream.sample_aspect_ratio or 0)
        self._opening_size = context.width, context.height
        self.timing = Timing(
            tick_s=float(stream.time_base or 0),
            guessed_rate=float(stream.guessed_rate or 0),
            average_rate=float(stream.average_rate or 0),
            given_rate=options.raw_rate,
            may_jump=Flags.ts_discont in Flags(container.format.flags),
        )

    @property
    def baffled(self) -> bool:
        """Whether the stream seems to have turned into another codec, of which it makes rubbish."""
        return self._under_way and self._refusals > _MOST_REFUSALS

    def pixel_aspect(self, frame: av.VideoFrame) -> float:
        """The container's word outranks the bitstream's, but only for the size it described."""
        if self._container_aspect and (frame.width, frame.height) == self._opening_size:
            return self._container_aspect
        return float(self._context.sample_aspect_ratio or 1)

    def decode(self, packet: "VideoPacket | None") -> list[av.VideoFrame]:
        """The frames that this packet completes; with None, those still held back."""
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
        return frames

    def restart(self) -> int:
        """Forget earlier pictures before a keyframe. Returns how many were never given out."""
        unseen = len(self.decode(None))
        self._context.flush_buffers()
        return unseen
