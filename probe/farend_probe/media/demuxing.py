"""One opening of a source, and the packets of its video."""

import math
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from fractions import Fraction

import av
from av.container import InputContainer
from av.stream import Discard
from av.video.stream import VideoStream

from farend_probe.media.decoding import Decoder, VideoPacket
from farend_probe.media.limits import DECODER_LIMIT, check_size
from farend_probe.media.location import Kind, Location
from farend_probe.media.notes import Notes
from farend_probe.media.options import SourceOptions
from farend_probe.media.pipes import PipeReader, open_pipe, open_relay
from farend_probe.media.stopping import Stop
from farend_probe.media.streams import choose_stream
from farend_probe.media.truncation import Extent, declared_duration_s
from farend_shared.errors import MediaError, UsageError

TIMED_OUT = "nothing arrived in time"
_RAW_SUFFIXES = {".yuv", ".rgb", ".raw"}
_ANALYSIS_S = 2
_OPENING_S = 10
_LONGEST_SEGMENT_S = 30
_LARGEST_FILE_BYTES = 2**42
_MAX_READ_ERRORS = 100
_SOCKET_BUFFER = {"buffer_size": str(8 * 2**20)}
_RESUME = {"reconnect": "1", "reconnect_delay_max": "3"}
_PROTOCOL_OPTIONS = {
    # The FIFO is counted in 188-byte packets: 28 MB, filled by a thread of FFmpeg's own.
    "udp": {**_SOCKET_BUFFER, "fifo_size": "150000", "overrun_nonfatal": "1"},
    "rtp": _SOCKET_BUFFER,
    "rtsp": {**_SOCKET_BUFFER, "rtsp_flags": "prefer_tcp"},
    "http": _RESUME,
    "https": _RESUME,
    "sdp": {**_SOCKET_BUFFER, "protocol_whitelist": "file,udp,rtp"},
}


class Demuxer:
    """The chosen video stream of an open container."""

    def __init__(
        self, container: InputContainer, stream: VideoStream, decoder: Decoder, patience_s: float
    ) -> None:
        self._container = container
        self._stream = stream
        self._patience_s = patience_s
        self.decoder = decoder
        self.in_segments = container.format.name == "hls"
        self.duration_s = declared_duration_s(container, stream)
        self.extent = Extent(container, stream)
        self.failure: str | None = None
        """Why the packets ended, unless it was the end of the stream."""

    @property
    def chosen_pid(self) -> int | None:
        """The stream's PID, if it is one of several in a multiplex."""
        several = self._container.format.name == "mpegts" and len(self._container.streams.video) > 1
        return self._stream.id if several else None

    @property
    def has_an_end(self) -> bool:
        """Whether a network source is a recording: a file on a server, or a closed playlist."""
        if self._container.format.name in {"hls", "rtsp"}:
            return bool(self._container.duration)
        # Some live servers declare an absurd length instead of none.
        on_the_web = self._container.name.startswith("http")
        return on_the_web and 0 < (self._container.size or 0) < _LARGEST_FILE_BYTES

    def packets(self) -> Iterator[VideoPacket]:
        """Read on past damage, to the end of the stream or a lasting failure."""
        errors = 0
        while errors < _MAX_READ_ERRORS:
            try:
                for packet in self._timely(self._container.demux(self._stream)):
                    errors, self.failure = 0, None
                    yield packet
            except (av.InvalidDataError, av.BlockingIOError) as error:
                errors += 1
                self.failure = _reason(error)
                continue
            except av.FFmpegError as error:
                self.failure = _reason(error)
            except TimeoutError:
                self.failure = TIMED_OUT
            except IndexError:  # PyAV trips at the end over streams that appeared after opening.
                pass
            return

    def _timely(self, packets: Iterator[VideoPacket]) -> Iterator[VideoPacket]:
        """On a timeout FFmpeg first gives out its half-made packets, which are no signal."""
        asked_s = time.monotonic()
        for packet in packets:
            if time.monotonic() - asked_s >= self._patience_s:
                raise TimeoutError
            if packet.size:
                yield packet
            asked_s = time.monotonic()


def _reason(error: av.FFmpegError) -> str:
    """FFmpeg's words without the location, which may hold a password."""
    if isinstance(error, av.ExitError):
        return TIMED_OUT
    if isinstance(error, av.InvalidDataError | av.EOFError):
        return "it is not video that FFmpeg can read, or it is damaged"
    return str(error.strerror).lower()


@contextmanager
def open_demuxer(
    location: Location, options: SourceOptions, notes: Notes, stop: Stop
) -> Iterator[Demuxer]:
    """Open the source once. A `MediaError` says why not, and leaves naming it to the caller."""
    with ExitStack() as stack:
        target: str | PipeReader = location.target
        if location.kind is Kind.RELAYED:
            target = stack.enter_context(open_relay(location, options, stop))
        elif location.kind is Kind.PIPE:
            target = stack.enter_context(open_pipe(location, stop))
        container = stack.enter_context(_open_container(target, location, options))
        stream = choose_stream(container, options, notes)
        if stream.codec_context.width:
            check_size(stream.codec_context.width, stream.codec_context.height)
        for other in container.streams:
            if other.index != stream.index:
                other.discard = Discard.all  # Also spares HLS from fetching other renditions.
        decoder = Decoder(container, stream, options, notes)
        yield Demuxer(container, stream, decoder, _patience_s(location, options))


def _open_container(
    target: str | PipeReader, location: Location, options: SourceOptions
) -> InputContainer:
    format_name = options.input_format
    settings = DECODER_LIMIT | _PROTOCOL_OPTIONS.get(location.scheme, {})
    if _is_raw(location, options):
        format_name = "rawvideo"
        settings |= _raw_settings(location, options)
    elif options.raw_rate is not None and location.path and not location.path.exists():
        settings["framerate"] = _as_ratio(options.raw_rate)  # Numbered pictures.
    timeouts = None
    if location.kind is not Kind.FILE:
        settings["analyzeduration"] = str(_ANALYSIS_S * av.time_base)
    if location.kind in {Kind.NETWORK, Kind.DEVICE}:
        patience_s = _patience_s(location, options)
        timeouts = patience_s + _OPENING_S, patience_s
    try:
        return av.open(
            target,
            "r",
            format=format_name,
            options=settings | dict(options.input_options),
            timeout=timeouts,
            metadata_errors="replace",
        )
    except av.FFmpegError as error:
        if isinstance(target, PipeReader) and not target.received_bytes:
            raise MediaError("nothing arrived") from None
        if isinstance(error, av.InvalidDataError) and _is_mp4(location):
            raise MediaError(
                "it is an MP4 file without a whole index: truncated or unfinished"
            ) from None
        raise MediaError(_reason(error)) from None


def _patience_s(location: Location, options: SourceOptions) -> float:
    """How long to wait for a packet before connecting afresh."""
    if location.kind in {Kind.FILE, Kind.PIPE}:
        return math.inf
    may_be_hls = location.scheme in {"http", "https", "m3u8"}
    return options.timeout_s + (_LONGEST_SEGMENT_S if may_be_hls else 0)


def _is_mp4(location: Location) -> bool:
    if location.kind is not Kind.FILE or location.path is None or not location.path.is_file():
        return False
    with location.path.open("rb") as file:
        return file.read(8)[4:] == b"ftyp"


def _is_raw(location: Location, options: SourceOptions) -> bool:
    if options.input_format is not None:
        return options.input_format == "rawvideo" and "video_size" not in options.input_options
    if location.path is not None and location.path.suffix.lower() in _RAW_SUFFIXES:
        return True
    # One set of options serves both files of a comparison, and only one may be headerless.
    return options.raw_size is not None and location.kind is Kind.PIPE


def _raw_settings(location: Location, options: SourceOptions) -> dict[str, str]:
    if options.raw_size is None or options.raw_rate is None:
        raise UsageError(
            f"{location.shown} has no header: give --raw-size and --raw-rate, "
            "and --raw-format unless it is yuv420p"
        )
    check_size(*options.raw_size)
    try:
        av.VideoFormat(options.raw_pixel_format)
    except ValueError:
        raise UsageError(f"FFmpeg has no pixel format {options.raw_pixel_format!r}") from None
    return {
        "video_size": "{}x{}".format(*options.raw_size),
        "pixel_format": options.raw_pixel_format,
        "framerate": _as_ratio(options.raw_rate),
    }


def _as_ratio(rate: float) -> str:
    return str(Fraction(rate).limit_denominator(1001))
