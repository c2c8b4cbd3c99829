"""A transport stream in RTP (RFC 2250): datagrams put in order, and missing ones counted."""

import struct
from collections.abc import Callable
from typing import NamedTuple

from farend_shared.families.transport import PACKET_BYTES

_HEADER = struct.Struct(">BBHII")
_MP2T, _FIRST_DYNAMIC_TYPE = 33, 96
_CONTROL_TYPES = range(192, 224)
"""RFC 5761, section 4."""
_NUMBERS = 2**16
# How long a missing datagram is waited for. Both are FFmpeg's defaults.
_PATIENCE_S, _MOST_WAITING = 0.1, 500
_MOST_DROPOUT = 3000
"""RFC 3550, appendix A.1. Further from the expected number, the sender may have started again."""


class RtpPacket(NamedTuple):
    sender: int
    number: int
    payload: bytes


def is_control(datagram: bytes) -> bool:
    return len(datagram) > 1 and datagram[0] >> 6 == 2 and datagram[1] in _CONTROL_TYPES


def read_rtp(datagram: bytes) -> RtpPacket | None:
    """None unless it is RTP that carries transport packets."""
    if len(datagram) < _HEADER.size or datagram[0] >> 6 != 2:
        return None
    flags, kind, number, _, sender = _HEADER.unpack_from(datagram)
    start = _HEADER.size + 4 * (flags & 15)
    if flags & 0x10:
        start += 4 + 4 * int.from_bytes(datagram[start + 2 : start + 4])
    payload = datagram[start : max(len(datagram) - (datagram[-1] if flags & 0x20 else 0), 0)]
    is_whole = payload[:1] == b"\x47" and len(payload) % PACKET_BYTES == 0
    if kind & 0x7F == _MP2T or (kind & 0x7F >= _FIRST_DYNAMIC_TYPE and is_whole):
        return RtpPacket(sender, number, payload)
    return None


class RtpSequence:
    """`count` is told of each loss and each datagram out of order, by their counts' names."""

    def __init__(self, count: Callable[[str, int], None]) -> None:
        self._count = count
        self._sender: int | None = None
        self._next = 0
        self._waiting: dict[int, tuple[float, bytes]] = {}
        """Those that came early, in the order of their arrival, each with its time."""
        self._stray: RtpPacket | None = None

    def add(self, packet: RtpPacket, clock_s: float) -> bytes:
        """The payloads that are now due."""
        ahead = (packet.number - self._next + _NUMBERS // 2) % _NUMBERS - _NUMBERS // 2
        if packet.sender != self._sender or not -_MOST_WAITING <= ahead <= _MOST_DROPOUT:
            return self._begin(packet)
        self._stray = None
        number = self._next + ahead
        if ahead < 0 or number in self._waiting:
            return b""  # A duplicate, or one that was counted as lost.
        if self._waiting and number < max(self._waiting):
            self._count("rtp_reordered", 1)
        self._waiting[number] = clock_s, packet.payload
        return self._release(clock_s - _PATIENCE_S)

    def _begin(self, packet: RtpPacket) -> bytes:
        """Follow a new numbering, once two datagrams in a row have it."""
        stray, self._stray = self._stray, packet
        data = b""
        if self._sender is not None:
            if stray is None or stray[:2] != (packet.sender, (packet.number - 1) % _NUMBERS):
                return b""
            data = self._release(float("inf")) + stray.payload
        self._sender, self._next, self._stray = packet.sender, packet.number + 1, None
        return data + packet.payload

    def _release(self, overdue_s: float) -> bytes:
        due, waiting = [], self._waiting
        while waiting:
            if self._next not in waiting:
                if len(waiting) < _MOST_WAITING and next(iter(waiting.values()))[0] > overdue_s:
                    break
                self._count("rtp_lost", min(waiting) - self._next)
                self._next = min(waiting)
            due.append(waiting.pop(self._next)[1])
            self._next += 1
        return b"".join(due)
