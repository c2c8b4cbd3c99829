"""One opening of a source: its video and its sound, their packets, and whether it ends early."""

import re
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import av
from av.container import InputContainer
from av.stream import Discard
from av.video.stream import VideoStream

from farend_probe.media.container import (
    TIMED_OUT,
    Readable,
    open_container,
    open_pipe,
    patience_s,
    reason,
    web_file_size,
)
from farend_probe.media.decode import Decoder, VideoPacket
from farend_probe.media.location import Location, SourceKind
from farend_probe.media.multicast import OwnJoins
from farend_probe.media.reader import Notes, SourceOptions, Stop, check_size, running_clock
from farend_probe.media.relay import open_relay
from farend_probe.media.streams import (
    choose_sound,
    choose_stream,
    pin_stream,
    programme_of,
    sound_tracks,
)
from farend_probe.media.tap import Segmented, Tap, tapped

_TRANSPORT_PACKET_BYTES = (188, 192, 204)
_FIXED_FRAME_FORMATS = {"yuv4mpegpipe", "rawvideo"}
_SLACK_S = 0.25
# A container's length is that of its longest stream, and sound often runs on a little.
_SLACK_FOR_SOUND_S = 1.5

_MAX_READ_ERRORS = 100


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


def _has_an_end(container: InputContainer) -> bool:
    """Whether a network source is a recording: a file on a server, or a closed playlist."""
    if container.format.name in {"hls", "rtsp"}:
        return bool(container.duration)
    return web_file_size(container) > 0


class Demuxer:
    """The chosen streams of an open container. Sound's packets go straight to its decoder."""

    def __init__(
        self, container: InputContainer, stream: VideoStream, decoder: Decoder, patience_s: float
    ) -> None:
        self._container = container
        self._stream = stream
        track = decoder.sound and decoder.sound.track
        self._wanted: list[Any] = [stream, track] if track else [stream]
        self._patience_s = patience_s
        self.decoder = decoder
        self.tap: Tap | None = None
        """On the raw packets, if it is a transport stream and they are wanted."""
        self.is_playlist = container.format.name == "hls"
        self.has_an_end = _has_an_end(container)
        self.duration_s = declared_duration_s(container, stream)
        self.extent = Extent(container, stream)
        self.on_video: Callable[[VideoPacket], None] | None = None
        """Is given each packet first, to read the sound that is stored elsewhere."""
        self.failure: str | None = None
        """Why the packets ended, unless it was the end of the stream."""

    def periods(self) -> Generator["Demuxer", None, None]:
        """As a whole connection, it is the only one."""
        yield self

    def pinned(self, options: SourceOptions) -> SourceOptions:
        """Options that choose this stream again: each connection numbers a multiplex's anew."""
        return pin_stream(self._container, self._stream, options)

    @property
    def variant(self) -> int:
        """The stream's place in a master playlist, whose variants FFmpeg lists as programmes."""
        return programme_of(self._container, self._stream)

    @property
    def sound_tracks(self) -> set[tuple[str, str]]:
        """The index and the codec of each that the video's programme has now, in a multiplex."""
        return sound_tracks(self._container, self._stream)

    def packets(self) -> Iterator[VideoPacket]:
        """Read on past damage, to the end of the stream or a lasting failure."""
        errors = 0
        while errors < _MAX_READ_ERRORS:
            try:
                for packet in self._timely(self._container.demux(self._wanted)):
                    errors, self.failure = 0, None
                    yield packet
            except (av.InvalidDataError, av.BlockingIOError) as error:
                errors += 1
                self.failure = reason(error)
                continue
            except av.FFmpegError as error:
                self.failure = reason(error)
            except TimeoutError:
                self.failure = TIMED_OUT
            except IndexError:  # PyAV trips at the end over streams that appeared after opening.
                pass
            return

    def _timely(self, packets: Iterator["av.Packet[Any]"]) -> Iterator[VideoPacket]:
        """On a timeout FFmpeg first gives out its half-made packets, which are no signal."""
        asked_s = running_clock.monotonic()
        for packet in packets:
            if running_clock.monotonic() - asked_s >= self._patience_s:
                raise TimeoutError
            if self.decoder.sound and packet.stream_index != self._stream.index:
                if packet.size:
                    self.decoder.sound.add(packet)
                continue  # Sound alone is no signal.
            if packet.size:
                if self.on_video is not None:
                    self.on_video(packet)
                yield packet
            asked_s = running_clock.monotonic()


@contextmanager
def open_demuxer(
    location: Location,
    options: SourceOptions,
    notes: Notes,
    stop: Stop,
    fetched: Readable | None = None,
) -> Iterator[Demuxer]:
    """Open the source once, or what is being `fetched` from it.

    A `MediaError` says why not, and leaves naming the source to the caller.
    """
    with ExitStack() as stack:
        target: str | Readable = fetched or location.target
        if fetched is None and location.kind is SourceKind.RELAYED:
            target = stack.enter_context(open_relay(location, options, stop))
        elif fetched is None and location.kind is SourceKind.PIPE:
            target = stack.enter_context(open_pipe(location, stop))
        target, tap = tapped(target, location, options, stack)
        with OwnJoins(location) if fetched is None else nullcontext():
            container = stack.enter_context(open_container(target, location, options, notes))
        is_file = location.kind is SourceKind.FILE
        stream = choose_stream(container, options, notes, is_file=is_file)
        sound = None
        if options.sound:
            is_file |= options.must_end
            if isinstance(fetched, Segmented) and len(container.streams.audio) == 1:
                options = replace(options, audio=None)  # It was chosen by the playlist's tags.
            sound = choose_sound(container, stream, options, notes, is_file=is_file)
        if stream.codec_context.width:
            check_size(stream.codec_context.width, stream.codec_context.height)
        for other in container.streams:
            if other is not stream and other is not (sound and sound.track):
                other.discard = Discard.all  # Also spares HLS from fetching other renditions.
        local = location.kind in {SourceKind.FILE, SourceKind.PIPE}
        endless = isinstance(fetched, Segmented) or not (local or _has_an_end(container))
        decoder = Decoder(container, stream, options, notes, endless=endless)
        decoder.sound = sound
        demuxer = Demuxer(container, stream, decoder, patience_s(location, options))
        demuxer.tap = tap if tap and tap.follow(stream) else None
        demuxer.is_playlist |= isinstance(fetched, Segmented)
        yield demuxer
