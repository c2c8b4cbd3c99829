"""One opening of a source, and the packets of its video."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import av
from av.container import InputContainer
from av.stream import Discard
from av.video.stream import VideoStream

from farend_probe.media.decoding import Decoder, VideoPacket
from farend_probe.media.ffmpeg_input import TIMED_OUT, open_container, patience_s, reason
from farend_probe.media.limits import check_size
from farend_probe.media.location import Kind, Location
from farend_probe.media.notes import Notes
from farend_probe.media.options import SourceOptions
from farend_probe.media.pipes import PipeReader, open_pipe, open_relay
from farend_probe.media.stopping import Stop
from farend_probe.media.streams import choose_stream, pin_stream
from farend_probe.media.truncation import Extent, declared_duration_s

_LARGEST_FILE_BYTES = 2**42
_MAX_READ_ERRORS = 100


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

    def pinned(self, options: SourceOptions) -> SourceOptions:
        """Options that choose this stream again: each connection numbers a multiplex's anew."""
        return pin_stream(self._container, self._stream, options)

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
                self.failure = reason(error)
                continue
            except av.FFmpegError as error:
                self.failure = reason(error)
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
        container = stack.enter_context(open_container(target, location, options))
        stream = choose_stream(container, options, notes, is_file=location.kind is Kind.FILE)
        if stream.codec_context.width:
            check_size(stream.codec_context.width, stream.codec_context.height)
        for other in container.streams:
            if other.index != stream.index:
                other.discard = Discard.all  # Also spares HLS from fetching other renditions.
        decoder = Decoder(container, stream, options, notes)
        yield Demuxer(container, stream, decoder, patience_s(location, options))
