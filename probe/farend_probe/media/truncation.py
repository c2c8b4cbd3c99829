"""Whether a file ends before it should."""

import re

import av
from av.container import InputContainer
from av.video.stream import VideoStream

from farend_probe.media.decoding import VideoPacket

_TRANSPORT_PACKET_BYTES = (188, 192, 204)
_FIXED_FRAME_FORMATS = {"yuv4mpegpipe", "rawvideo"}
_SLACK_S = 0.25
# A container's length is that of its longest stream, and sound often runs on a little.
_SLACK_FOR_SOUND_S = 1.5


def declared_duration_s(container: InputContainer, stream: VideoStream) -> float | None:
    """How long the video claims to be, or failing that the whole container."""
    return _own_duration_s(container, stream) or (container.duration or 0) / av.time_base or None


def _own_duration_s(container: InputContainer, stream: VideoStream) -> float | None:
    tick_s = float(stream.time_base or 0)
    if container.format.name == "avi":  # FFmpeg shortens `duration` to fit what is there.
        return stream.frames * tick_s
    if tag := re.fullmatch(r"(\d+):(\d+):(\d+\.?\d*)", stream.metadata.get("DURATION", "")):
        end_s = int(tag[1]) * 3600 + int(tag[2]) * 60 + float(tag[3])
        return end_s - (stream.start_time or 0) * tick_s
    return (stream.duration or 0) * tick_s


class Extent:
    """How far the packets of a file have reached."""

    def __init__(self, container: InputContainer, stream: VideoStream) -> None:
        self._container = container
        self._stream = stream
        self._last: VideoPacket | None = None
        self._end_ticks: int | None = None

    def add(self, packet: VideoPacket) -> None:
        self._last = packet
        if (stamp := packet.pts) is not None:
            end = stamp + (packet.duration or 0)
            self._end_ticks = end if self._end_ticks is None else max(self._end_ticks, end)

    def warning(self) -> str | None:
        """A sentence for the user if the file was cut short. Ask at its end."""
        if lengths := self._shortfall():
            return (
                "It is truncated: it was measured as far as it goes, "
                "{:.1f} s of the {:.1f} s that it declares.".format(*lengths)
            )
        if self._ends_inside_a_packet():
            return "It is truncated in the middle of a packet, and was measured as far as it goes."
        return None

    def _shortfall(self) -> tuple[float, float] | None:
        container, stream = self._container, self._stream
        declared_s = declared_duration_s(container, stream)
        # A broadcast container declares no length: FFmpeg's figure is a guess.
        if (
            self._end_ticks is None
            or declared_s is None
            or container.format.name.startswith("mpeg")
        ):
            return None
        if container.format.name.startswith("mov") and not self._index_overruns():
            return None  # Edit lists and long last frames can also make the times fall short.
        reached_s = float((self._end_ticks - (stream.start_time or 0)) * (stream.time_base or 0))
        exact = _own_duration_s(container, stream) or len(container.streams) == 1
        step_s = 1 / float(stream.average_rate or 25)
        slack_s = max(_SLACK_S if exact else _SLACK_FOR_SOUND_S, 2 * step_s)
        return (reached_s, declared_s) if reached_s < declared_s - slack_s else None

    def _index_overruns(self) -> bool:
        entries = self._stream.index_entries
        return len(entries) > 0 and entries[-1].pos + entries[-1].size > (self._container.size or 0)

    def _ends_inside_a_packet(self) -> bool:
        last, name = self._last, self._container.format.name
        if last is None:
            return False
        if name == "mpegts":
            size = self._container.size or 0
            return all(size % length for length in _TRANSPORT_PACKET_BYTES)
        if name in _FIXED_FRAME_FORMATS and last.pos is not None:
            frame_header_bytes = len("FRAME\n")
            if (self._container.size or 0) - last.pos - last.size > frame_header_bytes:
                return True
        return last.is_corrupt
