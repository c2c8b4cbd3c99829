"""One opening of a source: its video and its sound, their packets, and whether it ends early."""

import re
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import av
from av.container import InputContainer
from av.stream import Discard, Disposition
from av.video.stream import VideoStream

from farend_probe.media.container import (
    TIMED_OUT,
    Readable,
    open_container,
    open_pipe,
    patience_s,
    reason,
)
from farend_probe.media.decode import Decoder, VideoPacket
from farend_probe.media.location import Location, SourceKind
from farend_probe.media.multicast import OwnJoins
from farend_probe.media.reader import Notes, SourceOptions, Stop, check_size, running_clock
from farend_probe.media.relay import open_relay
from farend_probe.media.sound import SoundDecoder, choose_track
from farend_probe.media.tap import Tap, tap_on_playlist, tapped
from farend_shared.errors import MediaError

_NOT_FOOTAGE = Disposition.attached_pic | Disposition.timed_thumbnails
# FFmpeg draws text files as pictures of a terminal.
_TEXT_FORMATS = {"tty", "bin", "xbin", "adf", "idf"}
_LISTING = re.compile(r"^ *(?:Program (\d+)|(No Program)|Stream #0:(\d+))", re.MULTILINE)
_SOUND_TRACK = re.compile(r"Stream #0:(\d+)\S*: Audio: (\w+)")
_log_level_lock = threading.Lock()

_TRANSPORT_PACKET_BYTES = (188, 192, 204)
_FIRST_PID = 0x10
"""Lower ones are reserved for tables: ISO 13818-1, table 2-3."""
_FIXED_FRAME_FORMATS = {"yuv4mpegpipe", "rawvideo"}
_SLACK_S = 0.25
# A container's length is that of its longest stream, and sound often runs on a little.
_SLACK_FOR_SOUND_S = 1.5

_LARGEST_FILE_BYTES = 2**42
_MAX_READ_ERRORS = 100

ONLY_PLAYLIST_VERIFIED = "Only its first playlist's certificate was verified, not its segments'."


def choose_stream(
    container: InputContainer, options: SourceOptions, notes: Notes, *, is_file: bool
) -> VideoStream:
    """The stream that was asked for, or else the first with moving pictures."""
    videos = _videos(container)
    if is_file and len(videos) == 1:
        # One set of options serves both files of a comparison, and only one may be a multiplex.
        return videos[0]
    if options.programme is not None:
        videos = _in_programme(container, videos, options.programme)
    if options.stream is not None:
        return _numbered(container, videos, options.stream)
    return videos[0] if len(videos) == 1 else _first(container, videos, notes, is_file=is_file)


def choose_sound(
    container: InputContainer,
    video: VideoStream,
    options: SourceOptions,
    notes: Notes,
    *,
    is_file: bool,
) -> SoundDecoder | None:
    """For a track of the video's programme. None where there is sound that cannot be judged."""
    tracks = list(container.streams.audio)
    if tracks and (own := [one for one in _programmes(container).values() if video.index in one]):
        tracks = [track for track in tracks if any(track.index in one for one in own)]
    if not tracks:
        return SoundDecoder(None)
    try:
        track = choose_track(tracks, options.audio, pids=_has_pids(container))
    except MediaError as error:
        if is_file and len(tracks) > 1:
            raise
        # As with video, one option serves two files. On the air, a track that has gone is a fault.
        notes.add(f"{'Its only sound track was taken' if is_file else 'No sound'}: {error}.")
        return SoundDecoder(tracks[0] if is_file else None)
    if track.codec_context is None:
        notes.add("Its sound was not measured: FFmpeg has no decoder for it.")
        return None
    return SoundDecoder(track)


def pin_stream(
    container: InputContainer, stream: VideoStream, options: SourceOptions
) -> SourceOptions:
    """By its programme if it is that one's only video, since a PID may change; else by its PID."""
    videos = {each.index for each in container.streams.video}
    if not _has_pids(container) or len(videos) == 1:
        return options
    owners = [n for n, own in _programmes(container).items() if own & videos == {stream.index}]
    if owners and options.stream is None:
        return replace(options, programme=options.programme or owners[0])
    return replace(options, stream=stream.id)


def _first(
    container: InputContainer, videos: list[VideoStream], notes: Notes, *, is_file: bool
) -> VideoStream:
    listed = [
        (stream, f" of programme {number}")
        for number, indices in _programmes(container).items()
        for stream in videos
        if stream.index in indices
    ] or [(stream, "") for stream in videos]
    # A file's first is FFmpeg's `v:0`, the one that an encode of it holds. On the air that order
    # depends on the moment of joining, so there the order of the programmes is kept.
    if is_file:
        listed.sort(key=lambda each: each[0].index)
    # A multiplex can list services that are off the air.
    chosen, owner = next((each for each in listed if each[0].codec_context.width), listed[0])
    notes.add(
        f"It has {len(videos)} video streams and the first was taken, "
        f"{_name(container, chosen)}{owner}. Choose another with --programme or --stream."
    )
    return chosen


def _videos(container: InputContainer) -> list[VideoStream]:
    if container.format.name in _TEXT_FORMATS:
        raise MediaError("it is text, not video")
    streams = container.streams
    moving = [stream for stream in streams.video if not stream.disposition & _NOT_FOOTAGE]
    if not moving:
        if streams.video:
            raise MediaError("it has no video, only cover art")
        raise MediaError("it has no video, only audio" if streams.audio else "it has no video")
    decodable = [stream for stream in moving if stream.codec_context is not None]
    if not decodable:
        raise MediaError("FFmpeg has no decoder for its video")
    return decodable


def _in_programme(
    container: InputContainer, videos: list[VideoStream], programme: int
) -> list[VideoStream]:
    by_programme = {
        number: members
        for number, indices in _programmes(container).items()
        if (members := [stream for stream in videos if stream.index in indices])
    }
    if programme not in by_programme:
        choice = ", ".join(map(str, by_programme))
        advice = f"choose from {choice}" if choice else "it is not a multiplex"
        raise MediaError(f"it has no video in programme {programme}; {advice}")
    return by_programme[programme]


def _numbered(container: InputContainer, videos: list[VideoStream], number: int) -> VideoStream:
    matches = [stream for stream in videos if _has_pids(container) and stream.id == number]
    matches += [stream for stream in videos if stream.index == number]
    if not matches:
        choice = ", ".join(_name(container, stream) for stream in videos)
        raise MediaError(f"it has no video stream {number}; choose from {choice}")
    return matches[0]


def _has_pids(container: InputContainer) -> bool:
    """RTP may carry a transport stream. Its other payloads have small numbers of their own."""
    if container.format.name in {"rtp", "rtsp", "sdp"}:
        return all(stream.id >= _FIRST_PID for stream in container.streams.video)
    return container.format.name == "mpegts"


def _name(container: InputContainer, stream: VideoStream) -> str:
    pid = f" (PID {stream.id:#x})" if _has_pids(container) else ""
    return f"stream {stream.index}{pid}"


def _programmes(container: InputContainer) -> dict[int, set[int]]:
    """The stream indices of each programme."""
    programmes: dict[int, set[int]] = {}
    members: set[int] = set()
    for programme, unowned, index in _LISTING.findall(_listing(container)):
        if programme:
            members = programmes.setdefault(int(programme), set())
        elif unowned:
            members = set()
        else:
            members.add(int(index))
    return programmes


def _listing(container: InputContainer) -> str:
    """FFmpeg's, as it is now. Only there does PyAV show programmes, and streams that came late."""
    # The outer capture swallows what other threads log meanwhile, which may hold passwords.
    with _log_level_lock, av.logging.Capture(local=False):
        level = av.logging.get_level()
        av.logging.set_level(av.logging.INFO)
        try:
            return str(container.dumps_format())  # type: ignore[attr-defined]
        finally:
            av.logging.set_level(level)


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
    # Some live servers declare an absurd length instead of none.
    on_the_web = container.name.startswith("http")
    return on_the_web and 0 < (container.size or 0) < _LARGEST_FILE_BYTES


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
        self.failure: str | None = None
        """Why the packets ended, unless it was the end of the stream."""

    def pinned(self, options: SourceOptions) -> SourceOptions:
        """Options that choose this stream again: each connection numbers a multiplex's anew."""
        return pin_stream(self._container, self._stream, options)

    @property
    def variant(self) -> int:
        """The stream's place in a master playlist, whose variants FFmpeg lists as programmes."""
        owners = _programmes(self._container).items()
        return next((number for number, own in owners if self._stream.index in own), 0)

    @property
    def sound_tracks(self) -> set[tuple[str, str]]:
        """The index and the codec of each that the video's programme has now, in a multiplex."""
        if not _has_pids(self._container):
            return set()
        own = [one for one in _programmes(self._container).values() if self._stream.index in one]
        found = _SOUND_TRACK.findall(_listing(self._container))
        return {track for track in found if any(int(track[0]) in one for one in own)}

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
        if location.kind is SourceKind.RELAYED:
            target = stack.enter_context(open_relay(location, options, stop))
        elif location.kind is SourceKind.PIPE:
            target = stack.enter_context(open_pipe(location, stop))
        target, tap = tapped(target, location, options, stack)
        with OwnJoins(location):
            container = stack.enter_context(open_container(target, location, options, notes))
        is_file = location.kind is SourceKind.FILE
        stream = choose_stream(container, options, notes, is_file=is_file)
        sound = None
        if options.sound:
            is_file |= options.must_end
            if fetched is not None and len(container.streams.audio) == 1:
                options = replace(options, audio=None)  # It was chosen by the playlist's tags.
            sound = choose_sound(container, stream, options, notes, is_file=is_file)
        if stream.codec_context.width:
            check_size(stream.codec_context.width, stream.codec_context.height)
        for other in container.streams:
            if other is not stream and other is not (sound and sound.track):
                other.discard = Discard.all  # Also spares HLS from fetching other renditions.
        local = location.kind in {SourceKind.FILE, SourceKind.PIPE}
        endless = fetched is not None or not (local or _has_an_end(container))
        if options.verify_tls and container.format.name == "hls" and not (local or endless):
            notes.add(ONLY_PLAYLIST_VERIFIED)
        decoder = Decoder(container, stream, options, notes, endless=endless)
        decoder.sound = sound
        demuxer = Demuxer(container, stream, decoder, patience_s(location, options))
        demuxer.tap = tap if tap and tap.follow(stream) else None
        if demuxer.is_playlist and demuxer.has_an_end:
            demuxer.tap = tap_on_playlist(location, options, notes, stop, demuxer.variant, stack)
        yield demuxer
