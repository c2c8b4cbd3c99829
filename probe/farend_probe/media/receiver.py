"""The thread that keeps a live source connected and takes its packets as they come."""

import logging
import threading
import time
from collections import deque
from collections.abc import Iterator
from itertools import dropwhile

from farend_probe.media.backlog import Arrival, Backlog, Delivery
from farend_probe.media.decoding import VideoPacket
from farend_probe.media.demuxing import Demuxer, open_demuxer
from farend_probe.media.ffmpeg_input import TIMED_OUT
from farend_probe.media.location import Kind, Location
from farend_probe.media.notes import Notes
from farend_probe.media.options import SourceOptions
from farend_probe.media.stopping import Stop
from farend_shared.errors import MediaError

log = logging.getLogger(__name__)

FIRST_RETRY_S = 0.1
LONGEST_RETRY_S = 5.0
_CLOSING_S = 2.0
_REMEMBERED_PACKETS = 8192


class Receiver:
    """Only reads: decoding is left to the reader, so a slow reader never costs a datagram."""

    def __init__(self, location: Location, options: SourceOptions) -> None:
        self.location = location
        self.options = options
        self.notes = Notes()
        self.stop = Stop()
        self.backlog = Backlog(self.stop)
        self.tried = threading.Event()
        """Set once the first attempt to connect has succeeded or failed."""
        self.found_recording = False
        """Whether the network source has turned out to be a file or a closed playlist."""
        self.error: Exception | None = None
        self._has_been_live = False
        self._streaming = False
        self._complaint = ""
        self._recent: deque[tuple[int | None, int]] = deque(maxlen=_REMEMBERED_PACKETS)
        self._thread = threading.Thread(target=self._run, name="farend-receiver", daemon=True)
        self._thread.start()

    @property
    def finished(self) -> bool:
        return not self._thread.is_alive()

    def reconnect(self) -> None:
        """Give up a connection that is open but brings no pictures.

        FFmpeg never times out while other data flows, as after an encoder changes codec or PID.
        """
        self.stop.hanging_up = self._streaming

    def close(self) -> None:
        self.stop.request()
        self._thread.join(_CLOSING_S)  # A name look-up or a device cannot be interrupted.

    def _run(self) -> None:
        try:
            with self.stop.interrupting_ffmpeg():
                self._keep_connected()
        except Exception as error:  # The reader raises it in its own thread.
            self.error = error
        finally:
            self.tried.set()

    def _keep_connected(self) -> None:
        retry_s = FIRST_RETRY_S
        while not self.stop.requested:
            started_s = time.monotonic()
            self.stop.hanging_up = False
            try:
                failure = self._receive()
            except MediaError as error:
                if self.location.kind is Kind.PIPE:
                    raise MediaError(f"{self.location.shown}: {error}") from None
                failure = str(error)
            self.tried.set()
            if failure is None or self.stop.requested:
                return
            if failure != self._complaint:
                self._complaint = failure
                log.warning("Waiting for %s: %s", self.location.shown, failure)
            if time.monotonic() - started_s > LONGEST_RETRY_S:
                retry_s = FIRST_RETRY_S
            self.stop.sleep_until(started_s + retry_s)
            retry_s = min(2 * retry_s, LONGEST_RETRY_S)

    def _receive(self) -> str | None:
        """Take what one connection gives. Returns why to try again, or None at a true end."""
        with open_demuxer(self.location, self.options, self.notes, self.stop) as demuxer:
            recording = self.location.kind is Kind.NETWORK and demuxer.has_an_end
            if recording and self._has_been_live:
                return "the stream has ended"
            self.found_recording, self._has_been_live = recording, not recording
            self.tried.set()
            self.options = demuxer.pinned(self.options)
            finite = recording or self.location.kind is Kind.PIPE
            self._streaming = not finite
            self._pass_on(demuxer, finite=finite)
            self._streaming = False
            if self.stop.hanging_up:
                return "it gives no pictures"
            if finite and demuxer.failure:
                self.notes.add(f"It broke off early: {demuxer.failure}.")
            return None if finite else demuxer.failure or "the stream has ended"

    def _pass_on(self, demuxer: Demuxer, *, finite: bool) -> None:
        packets = demuxer.packets()
        delivery = Delivery.ON_DEMAND if finite else Delivery.STEADY
        if demuxer.in_segments and not finite:
            packets, delivery = self._unheard(packets), Delivery.IN_SEGMENTS
        for packet in packets:
            if demuxer.decoder.baffled:
                self.reconnect()
            if self.stop.ends_reading:
                return
            if self._complaint:
                self._complaint = ""
                log.info("Receiving %s", self.location.shown)
            self.backlog.put(Arrival(demuxer.decoder, packet, time.monotonic(), delivery))
        if demuxer.failure != TIMED_OUT:  # The decoder's last pictures would be stale by now.
            self.backlog.put(Arrival(demuxer.decoder, None, time.monotonic(), delivery))

    def _unheard(self, packets: Iterator[VideoPacket]) -> Iterator[VideoPacket]:
        """A stalled playlist offers its last segments again, which must not pass for a signal."""
        heard = set(self._recent)
        for packet in dropwhile(lambda packet: (packet.pts, packet.size) in heard, packets):
            self._recent.append((packet.pts, packet.size))
            yield packet
