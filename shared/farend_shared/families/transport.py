"""The transport family: what an output probe counted in the MPEG transport stream that it reads."""

from operator import add
from typing import NamedTuple, Self

import msgpack

from farend_shared.families.family import Family

PACKET_BYTES = 188
_MOST = 2**32 - 1


class TransportCounts(NamedTuple):
    """Of one stretch of a stream. The numbers are those of ETSI TR 101 290, section 5.2.

    They travel in this order, without trailing zeros, so new ones go at the end.
    """

    packets: int = 0
    timed_packets: int = 0
    timed_us: int = 0
    """The time that those took, by the stream's own clock."""
    continuity_errors: int = 0
    """1.4."""
    lost_packets: int = 0
    """The fewest that explain the continuity counters, which wrap at 16."""
    lost_video_packets: int = 0
    """Those of the video that is measured."""
    transport_errors: int = 0
    """2.1: packets that a demodulator marked as uncorrectable."""
    pcr_errors: int = 0
    """2.3."""
    rtp_lost: int = 0
    rtp_reordered: int = 0
    sync_losses: int = 0
    """1.1."""
    sync_byte_errors: int = 0
    """1.2."""
    pat_errors: int = 0
    """1.3.a."""
    pmt_errors: int = 0
    """1.5.a."""
    pid_errors: int = 0
    """1.6."""
    crc_errors: int = 0
    """2.2."""

    def plus(self, other: "TransportCounts") -> "TransportCounts":
        return TransportCounts(*map(add, self, other))

    @property
    def bitrate_bps(self) -> int | None:
        """Of 188-byte packets, null packets included."""
        if not self.timed_us:
            return None
        return round(8e6 * PACKET_BYTES * self.timed_packets / self.timed_us)


class TransportHealth(NamedTuple):
    """Of the stream that brought one picture, or one second of them."""

    counts: TransportCounts
    lost_before: int = 0
    """Video packets that were lost earlier, and whose damage no key frame has yet ended."""
    is_live: bool = False
    """It is a stream that receivers join at any moment, and no file."""

    def pack(self) -> bytes:
        numbers = [min(int(number), _MOST) for number in (*self[1:], *self.counts)]
        while numbers and not numbers[-1]:
            numbers.pop()
        return bytes(msgpack.packb(numbers))

    @classmethod
    def unpack(cls, layer: bytes) -> Self | None:
        try:
            numbers = msgpack.unpackb(layer)
        except (ValueError, msgpack.UnpackException):
            return None
        if not isinstance(numbers, list):
            return None
        if not all(isinstance(number, int) and 0 <= number <= _MOST for number in numbers):
            return None
        lost_before, is_live, *counts = *numbers, 0, 0
        known = TransportCounts(*counts[: len(TransportCounts._fields)])
        return cls(known, lost_before, bool(is_live))


def joined(
    earlier: TransportHealth | None, later: TransportHealth | None
) -> TransportHealth | None:
    if earlier is None or later is None:
        return earlier or later
    return earlier._replace(counts=earlier.counts.plus(later.counts))


class _TransportFamily(Family):
    name, tag, version = "transport", 20, 1


TRANSPORT = _TransportFamily()
