"""Sound that has segments of its own: an HLS rendition, or an adaptation set of DASH."""

import io
import logging
import re
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from itertools import chain
from typing import Any

import av
from av.audio.codeccontext import AudioCodecContext

from farend_probe.media.ladder.client import SegmentClient
from farend_probe.media.ladder.download import Downloader
from farend_probe.media.ladder.rung import Rung
from farend_probe.media.ladder.segments import CONFINED, Segment, UnsupportedError
from farend_probe.media.location import Location
from farend_probe.media.reader import Notes, SourceOptions, Stop, background
from farend_probe.media.sound import SoundDecoder
from farend_probe.media.tap import Pieces
from farend_shared.errors import MediaError

log = logging.getLogger(__name__)

_RETRY_S = 2.0
_CLOSING_S = 1.0
_AHEAD_S = 6.0
"""A recording's sound is read so far past its pictures, which is further than it is decoded."""
_LONGEST_STEP_S = 10.0
_PACKED_STAMP = re.compile(rb"com\.apple\.streaming\.transportStreamTimestamp\0(.{8})", re.DOTALL)
"""Sound without a container is stamped in an ID3 tag: RFC 8216, section 3.4."""
_TICKS = 90_000
_CONTAINERS = ("mpegts", "mov", "matroska")


class _SeparateSound:
    def __init__(
        self, location: Location, options: SourceOptions, notes: Notes, stop: Stop, *, live: bool
    ) -> None:
        self.decoder = SoundDecoder(None, is_separate=True, is_joining=live)
        self._location, self._options, self._notes, self._stop = location, options, notes, stop
        self._live = live
        self._context: AudioCodecContext | None = None
        self._codec: object = None

    def _packets(self) -> Generator["av.Packet[Any]", None, None]:
        """Each is given to the decoder first."""
        given = self._location, self._options, self._notes, self._stop
        with closing(Downloader(*given)) as web:
            rung = Rung(web, self._options, is_sound=True)
            if (listing := rung.listing()).ended and self._live:
                return
            client = SegmentClient(rung, *given)
            client.start(listing)
            for segment, pieces, is_first in client.segments():
                if self._live:
                    self.decoder.expect_every(segment.duration_s)
                with suppress(av.FFmpegError, IndexError):  # A hole, as for a viewer.
                    yield from self._of_segment(segment, pieces, is_first)

    def _of_segment(
        self, segment: Segment, pieces: Iterator[bytes], is_first: bool
    ) -> Iterator["av.Packet[Any]"]:
        data = next(pieces)
        file = Pieces(chain([data], pieces)) if segment.is_whole_file else io.BytesIO(data)
        with av.open(file, "r", options=dict(CONFINED), metadata_errors="replace") as container:
            track, offset_s = container.streams.audio[0], segment.offset_s
            if (context := track.codec_context) is None:
                raise UnsupportedError("FFmpeg has no decoder for it")
            if not container.format.name.startswith(_CONTAINERS):
                if (tag := _PACKED_STAMP.search(data)) is None:
                    raise UnsupportedError("its segments have no timestamps")
                offset_s = int.from_bytes(tag[1]) / _TICKS
            # A decoder that began afresh with each segment would lose a little of each.
            if (codec := (context.name, context.extradata, track.time_base)) != self._codec:
                self._codec, self._context = codec, context
            for packet in container.demux(track):
                if packet.size:
                    if not is_first:
                        _keep_priming(packet)
                    self.decoder.add(packet, self._context, offset_s)
                    yield packet

    def _give_up(self, error: MediaError) -> None:
        self._notes.add(f"Its sound was not measured: {error}.")
        self.decoder.is_unknown = True


def _keep_priming(packet: "av.Packet[Any]") -> None:
    """FFmpeg takes each segment for a file, and would cut the encoder's delay from every one."""
    if packet.has_sidedata("skip_samples"):
        skip = packet.get_sidedata("skip_samples")
        skip.update(bytes(4) + bytes(skip)[4:])
        packet.set_sidedata(skip)


class LiveSound(_SeparateSound):
    """Fetched by a thread of its own, so that pictures never wait for it."""

    def __init__(self, location: Location, options: SourceOptions, notes: Notes) -> None:
        super().__init__(location, options, notes, Stop(), live=True)
        self._thread = background(self._follow, "farend-sound")
        self._thread.start()

    def close(self) -> None:
        self._stop.request()
        self._thread.join(_CLOSING_S)

    def _follow(self) -> None:
        while not self._stop.requested:
            try:
                for _ in self._packets():
                    pass
            except UnsupportedError as error:
                self._give_up(error)
                return
            except MediaError as error:
                log.debug("cannot follow the sound's segments: %s", error)
            self._stop.pause(_RETRY_S)


class _Elapsed:
    """How long a stream's packets have lasted, whatever its timestamps do between periods."""

    def __init__(self) -> None:
        self.total_s = self._stamp_s = 0.0

    def add(self, packet: "av.Packet[Any]") -> None:
        if (stamp := packet.pts if packet.dts is None else packet.dts) is not None:
            before_s, self._stamp_s = self._stamp_s, stamp * float(packet.time_base or 0)
            if 0 < self._stamp_s - before_s < _LONGEST_STEP_S:
                self.total_s += self._stamp_s - before_s


class RecordedSound(_SeparateSound):
    """Read in step with the pictures, so that every run gives the same numbers."""

    def __init__(
        self, location: Location, options: SourceOptions, notes: Notes, stop: Stop
    ) -> None:
        super().__init__(location, options, notes, stop, live=False)
        self._unread = self._packets()
        self._shown, self._heard = _Elapsed(), _Elapsed()

    def close(self) -> None:
        self._unread.close()

    def keep_up(self, video: "av.Packet[Any]") -> None:
        self._shown.add(video)
        try:
            while self._heard.total_s < self._shown.total_s + _AHEAD_S:
                if (packet := next(self._unread, None)) is None:
                    return
                self._heard.add(packet)
        except MediaError as error:
            self._give_up(error)
