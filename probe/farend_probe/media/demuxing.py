"""One opening of a source, and the packets of its video."""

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
from farend_shared.errors import MediaError, UsageError

_RAW_SUFFIXES = {".yuv", ".rgb", ".raw"}
_ANALYSIS_S = 2
_LONGEST_SEGMENT_S = 30
_MAX_READ_ERRORS = 100
_SOCKET_BUFFER = {"buffer_size": str(8 * 2**20)}
_PROTOCOL_OPTIONS = {
    # The FIFO is counted in 188-byte packets: 28 MB, filled by a thread of FFmpeg's own.
    "udp": {**_SOCKET_BUFFER, "fifo_size": "150000", "overrun_nonfatal": "1"},
    "rtp": _SOCKET_BUFFER,
    "rtsp": {**_SOCKET_BUFFER, "rtsp_flags": "prefer_tcp"},
    "sdp": {**_SOCKET_BUFFER, "protocol_whitelist": "file,udp,rtp"},
}


class Demuxer:
    """The chosen video stream of an open container."""

    def __init__(self, container: InputContainer, stream: VideoStream, decoder: Decoder) -> None:
        self._container = container
        self._stream = stream
        self.decoder = decoder
        self.format_name = container.format.name
        self.failure: str | None = None
        """Why the packets ended, unless it was the end of the stream."""

    @property
    def duration_s(self) -> float | None:
        """The length that the container declares, if it does."""
        stream, container = self._stream, self._container
        if stream.duration and stream.time_base:
            return float(stream.duration * stream.time_base)
        return container.duration / av.time_base if container.duration else None

    @property
    def declared_packets(self) -> int:
        """How many packets the container's index promises; 0 if it has none."""
        return self._stream.frames

    @property
    def chosen_pid(self) -> int | None:
        """The stream's PID, if it is one of several in a multiplex."""
        several = self.format_name == "mpegts" and len(self._container.streams.video) > 1
        return self._stream.id if several else None

    @property
    def has_an_end(self) -> bool:
        """Whether a network source is a recording: a file on a server, or a closed playlist."""
        if self.format_name in {"hls", "rtsp"}:
            return bool(self._container.duration)
        return bool(self._container.size)

    def packets(self) -> Iterator[VideoPacket]:
        """Read on past damage, to the end of the stream or a lasting failure."""
        errors = 0
        while errors < _MAX_READ_ERRORS:
            try:
                for packet in self._container.demux(self._stream):
                    if packet.size:
                        errors = 0
                        yield packet
            except (av.InvalidDataError, av.BlockingIOError) as error:
                errors += 1
                self.failure = reason(error)
                continue
            except av.FFmpegError as error:
                self.failure = reason(error)
            except IndexError:  # PyAV trips at the end over streams that appeared after opening.
                pass
            return


def reason(error: av.FFmpegError) -> str:
    """FFmpeg's words without the location, which may hold a password."""
    if isinstance(error, av.ExitError):
        return "nothing arrived in time"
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
        yield Demuxer(container, stream, Decoder(container, stream, options, notes))


def _open_container(
    target: str | PipeReader, location: Location, options: SourceOptions
) -> InputContainer:
    format_name = options.input_format
    settings = DECODER_LIMIT | _PROTOCOL_OPTIONS.get(location.scheme, {})
    if _is_raw(location, options):
        format_name = "rawvideo"
        settings |= _raw_settings(location, options)
    timeouts = None
    if location.kind is not Kind.FILE:
        settings["analyzeduration"] = str(_ANALYSIS_S * av.time_base)
    if location.kind in {Kind.NETWORK, Kind.DEVICE}:
        timeouts = _timeouts_s(location, options)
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
        raise MediaError(reason(error)) from None


def _timeouts_s(location: Location, options: SourceOptions) -> tuple[float, float]:
    """How long FFmpeg may take to open, and to read a packet, before we connect afresh."""
    patience_s = options.timeout_s
    if location.scheme.startswith("http"):
        patience_s += _LONGEST_SEGMENT_S
    return patience_s + 5 * _ANALYSIS_S, patience_s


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
        "framerate": str(Fraction(options.raw_rate).limit_denominator(1001)),
    }
