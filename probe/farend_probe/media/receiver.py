"""The thread that keeps a live source connected, and the packets that it has queued."""

import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from enum import Enum, auto
from itertools import dropwhile

from farend_probe.media.connection import Connector
from farend_probe.media.container import TIMED_OUT
from farend_probe.media.decode import Decoder, VideoPacket
from farend_probe.media.demux import Demuxer
from farend_probe.media.location import Location, SourceKind
from farend_probe.media.overrun import OverrunWatch, SocketWatch
from farend_probe.media.reader import POLL_S, SourceOptions, Stop
from farend_probe.media.reconnector import ENDED, Reconnector
from farend_shared.families.transport import TransportHealth

MAX_PACKETS = 8192

_NO_PICTURES = "it gives no pictures"
_NEW_TRACKS = "its sound tracks have changed"
_SOUNDLESS_S = 1.0
_REMEMBERED_PACKETS = 8192


class Delivery(Enum):
    STEADY = auto()
    IN_SEGMENTS = auto()
    """Seconds at a time, with silence between."""
    ON_DEMAND = auto()
    """The sender waits for us, so nothing need ever be discarded."""


@dataclass(frozen=True, slots=True)
class Arrival:
    decoder: Decoder
    packet: "VideoPacket | None"
    """None when the connection has ended."""
    clock_s: float
    delivery: Delivery
    spoilt: bool = False
    """Whether the probe itself may have lost part of it, or what came just before."""
    transport: TransportHealth | None = None

    @property
    def size(self) -> int:
        return 0 if self.packet is None else self.packet.size


class PacketQueue:
    """A bounded queue from the receiving thread to the reader.

    It holds packets, not pictures, so a whole HLS segment costs only its size on the wire.
    """

    def __init__(self, stop: Stop, most_bytes: int) -> None:
        self._stop, self._most_bytes = stop, most_bytes
        self._changed = threading.Condition()
        self._arrivals: deque[Arrival] = deque()
        self._bytes = 0
        self._discarded = 0

    def put(self, arrival: Arrival) -> None:
        """When full, wait if the sender can, and otherwise discard the oldest."""
        with self._changed:
            while self._bytes >= self._most_bytes or len(self._arrivals) >= MAX_PACKETS:
                if arrival.delivery is Delivery.ON_DEMAND and not self._stop.requested:
                    self._changed.wait(POLL_S)
                else:
                    self._discarded += self._pop().packet is not None
            self._arrivals.append(arrival)
            self._bytes += arrival.size
            self._changed.notify()

    def take(self) -> tuple[Arrival | None, int]:
        """The oldest, or None after a short wait; and how many were discarded just before it."""
        with self._changed:
            if not self._arrivals and not self._changed.wait(POLL_S) and not self._arrivals:
                return None, 0
            discarded, self._discarded = self._discarded, 0
            self._changed.notify()
            return self._pop(), discarded

    def _pop(self) -> Arrival:
        arrival = self._arrivals.popleft()
        self._bytes -= arrival.size
        return arrival


class PacketReceiver(Reconnector):
    """Only reads: decoding is left to the reader, so a slow reader never costs a datagram."""

    def __init__(self, location: Location, options: SourceOptions) -> None:
        super().__init__(location, options)
        self.backlog = PacketQueue(self.stop, options.backlog_bytes)
        self._streaming = False
        self._hung_up = False
        """The pictures that are missed before the next connection are the probe's own loss."""
        self.connector = Connector(location, options, self.notes, self.stop)
        self._overruns = OverrunWatch(location.shown)
        self._recent: deque[tuple[int | None, int]] = deque(maxlen=_REMEMBERED_PACKETS)
        self._start()

    def reconnect(self) -> None:
        """Give up a connection that is open but brings no pictures.

        FFmpeg never times out while other data flows, as after an encoder changes codec or PID.
        """
        self.stop.hanging_up = self._streaming

    def _receive(self) -> str | None:
        sockets = SocketWatch(self.location)
        with self.connector.connect() as connection, closing(connection.periods()) as periods:
            self._overruns.connected(sockets.opened())
            recording = self.location.kind is SourceKind.NETWORK and connection.has_an_end
            if not self._accepts(is_recording=recording):
                return ENDED
            if recording or self.location.kind is SourceKind.PIPE:
                for demuxer in periods:
                    self._pass_on(demuxer, demuxer.packets(), Delivery.ON_DEMAND)
                if connection.failure:
                    self.notes.add(f"It broke off early: {connection.failure}.")
                return None
            heard = set(self._recent)
            for demuxer in periods:
                if demuxer.is_playlist:
                    packets = self._unheard(demuxer.packets(), heard)
                    self._pass_on(demuxer, packets, Delivery.IN_SEGMENTS)
                else:
                    self._stream(demuxer)
            return self._why_it_ended(connection.failure)

    def _stream(self, demuxer: Demuxer) -> None:
        self._pass_on(demuxer, self._while_tracks_last(demuxer, demuxer.packets()), Delivery.STEADY)

    def _why_it_ended(self, failure: str | None) -> str:
        return _NO_PICTURES if self.stop.hanging_up else failure or ENDED

    def _while_tracks_last(
        self, demuxer: Demuxer, packets: Iterator[VideoPacket]
    ) -> Iterator[VideoPacket]:
        """Only a new connection finds sound that has moved to another PID or codec."""
        sound, tracks = demuxer.decoder.sound, demuxer.sound_tracks
        frames, due_s = 0, time.monotonic() + _SOUNDLESS_S
        for packet in packets:
            yield packet
            if sound is not None and time.monotonic() > due_s:
                if sound.frames == frames and demuxer.sound_tracks - tracks:
                    demuxer.failure, self._hung_up = _NEW_TRACKS, True
                    return
                frames, due_s = sound.frames, time.monotonic() + _SOUNDLESS_S

    def _pass_on(
        self, demuxer: Demuxer, packets: Iterator[VideoPacket], delivery: Delivery
    ) -> None:
        self._streaming = delivery is not Delivery.ON_DEMAND
        try:
            self._queue(demuxer, packets, delivery)
        finally:
            self._streaming = False

    def _queue(self, demuxer: Demuxer, packets: Iterator[VideoPacket], delivery: Delivery) -> None:
        for packet in packets:
            if demuxer.decoder.baffled:
                self.reconnect()
            if self.stop.ends_reading:
                return
            self._note_data()
            clock_s = time.monotonic()
            spoilt = self._streaming and self._overruns.spoils(packet, clock_s)
            spoilt, self._hung_up = spoilt or self._hung_up, False
            health = demuxer.tap.take(packet) if demuxer.tap else None
            if demuxer.tap and spoilt:
                demuxer.tap.forgive()
            self.backlog.put(Arrival(demuxer.decoder, packet, clock_s, delivery, spoilt, health))
        if demuxer.failure in (TIMED_OUT, _NEW_TRACKS):
            return  # The decoder's last pictures would be stale by now.
        if self.location.scheme == "udp":  # Nothing else ends it: it has no connection to lose.
            self._overruns.overflowed()
        else:
            self.backlog.put(Arrival(demuxer.decoder, None, time.monotonic(), delivery))

    def _unheard(
        self, packets: Iterator[VideoPacket], heard: set[tuple[int | None, int]]
    ) -> Iterator[VideoPacket]:
        """A stalled playlist offers its last segments again, which must not pass for a signal."""
        for packet in dropwhile(lambda packet: (packet.pts, packet.size) in heard, packets):
            heard.clear()
            self._recent.append((packet.pts, packet.size))
            yield packet
