"""The packets that have arrived and are waiting to be decoded."""

import threading
from collections import deque
from dataclasses import dataclass
from enum import Enum, auto

from farend_probe.media.decoding import Decoder, VideoPacket
from farend_probe.media.stopping import POLL_S, Stop

MAX_BYTES = 128 * 2**20
MAX_PACKETS = 8192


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

    @property
    def size(self) -> int:
        return 0 if self.packet is None else self.packet.size


class Backlog:
    """A bounded queue from the receiving thread to the reader.

    It holds packets, not pictures, so a whole HLS segment costs only its size on the wire.
    """

    def __init__(self, stop: Stop) -> None:
        self._stop = stop
        self._changed = threading.Condition()
        self._arrivals: deque[Arrival] = deque()
        self._bytes = 0
        self._discarded = 0

    def put(self, arrival: Arrival) -> None:
        """When full, wait if the sender can, and otherwise discard the oldest."""
        with self._changed:
            while self._bytes >= MAX_BYTES or len(self._arrivals) >= MAX_PACKETS:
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
