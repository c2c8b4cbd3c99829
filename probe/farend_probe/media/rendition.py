"""The sound of live HLS that has a playlist of its own: RFC 8216, section 4.3.4.1."""

import io
import logging
import re
import threading
from contextlib import closing, suppress
from functools import partial

import av
from av.audio.codeccontext import AudioCodecContext

from farend_probe.media.hls import HlsClient, UnsupportedError
from farend_probe.media.location import Location
from farend_probe.media.reader import Notes, SourceOptions, Stop
from farend_probe.media.sound import SoundDecoder
from farend_shared.errors import MediaError

log = logging.getLogger(__name__)

_RETRY_S = 2.0
_CLOSING_S = 1.0
_PACKED_STAMP = re.compile(rb"com\.apple\.streaming\.transportStreamTimestamp\0(.{8})", re.DOTALL)
"""Sound without a container is stamped in an ID3 tag: RFC 8216, section 3.4."""
_TICKS = 90_000
_CONTAINERS = ("mpegts", "mov")


class SoundRendition:
    """Fetched by a thread of its own, so that pictures never wait for it."""

    def __init__(
        self, location: Location, options: SourceOptions, notes: Notes, variant: int, name: str
    ) -> None:
        self.decoder = SoundDecoder(None, is_separate=True)
        self._notes, self._stop = notes, Stop()
        self._client = partial(HlsClient, location, options, notes, self._stop, variant, name)
        self._context: AudioCodecContext | None = None
        self._codec: object = None
        self._thread = threading.Thread(target=self._follow, name="farend-sound", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stop.request()
        self._thread.join(_CLOSING_S)

    def _follow(self) -> None:
        while not self._stop.requested:
            try:
                with closing(self._client()) as client:
                    for data, duration_s in client.segments():
                        self.decoder.expect_every(duration_s)
                        with suppress(av.FFmpegError, IndexError):  # A hole, as for a viewer.
                            self._take(data)
            except UnsupportedError as error:
                self._notes.add(f"Its sound was not measured: {error}.")
                self.decoder.is_unknown = True
                return
            except MediaError as error:
                log.debug("cannot follow the sound's playlist: %s", error)
            self._stop.pause(_RETRY_S)

    def _take(self, data: bytes) -> None:
        with av.open(io.BytesIO(data), "r", metadata_errors="replace") as container:
            track, offset_s = container.streams.audio[0], 0.0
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
                    self.decoder.add(packet, self._context, offset_s)
