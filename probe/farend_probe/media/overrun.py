"""Telling what a starved probe lost itself from what the chain lost.

Both leave the same hole in the stream. Linux counts the datagrams that a full socket drops, which
settles it for UDP. Any other sender drops data for a slow reader unseen, so there a hole is taken
for our own if it comes while we make up for a time in which the process did not run.
"""

import ctypes
import logging
import math
import re
import socket
import statistics
import sys
import time
from collections import deque
from contextlib import suppress
from pathlib import Path

from farend_probe.media.decode import VideoPacket
from farend_probe.media.location import Location
from farend_probe.media.reader import running_clock

log = logging.getLogger(__name__)

# From Linux's asm-generic/socket.h and linux/sock_diag.h.
_SO_MEMINFO, _MEMINFO_DROPS = 55, 8
_WARY_S = 5.0
"""After our own trouble, time enough to connect afresh and meet the hole that it left."""
_HOLE_STEPS = 1.6
"""Soft pulldown makes every other step half as long again."""
_DRIFT = 1e-3
"""Well over the 30 ppm that ISO 13818-1 allows a sender's clock."""
_PARSER_DELAY = 2
"""FFmpeg's parsers flag the packet before the one that is damaged."""
_WARN_EVERY_S = 60
_PORT = re.compile(r"(?::|local(?:rtp)?port=|^m=\w+ )(\d{1,5})\b", re.MULTILINE)


def _socket_option(descriptor: int, name: int, count: int = 1) -> list[int]:
    """Zeros if it cannot be read. A Python socket would take the descriptor over from FFmpeg."""
    values = (ctypes.c_uint32 * count)()
    size = ctypes.c_uint32(ctypes.sizeof(values))
    _libc.getsockopt(descriptor, socket.SOL_SOCKET, name, values, ctypes.byref(size))
    return list(values)


_libc = ctypes.PyDLL(None) if sys.platform == "linux" else ctypes.pythonapi


def datagram_sockets() -> set[tuple[int, int]]:
    """The descriptor and inode of each UDP socket of this process. Only Linux says."""
    found = set()
    for entry in Path("/proc/self/fd").glob("*") if sys.platform == "linux" else ():
        if _socket_option(int(entry.name), socket.SO_PROTOCOL) == [socket.IPPROTO_UDP]:
            with suppress(OSError):
                found.add((int(entry.name), entry.stat().st_ino))
    return found


class SocketWatch:
    """Finds the UDP sockets that opening a source makes. Other sources may be opening meanwhile."""

    def __init__(self, location: Location) -> None:
        self._location = location
        self._may_have_any = location.scheme in {"udp", "rtp", "sdp", "rtsp", "rtsps"}
        self._before = datagram_sockets() if self._may_have_any else set()

    def opened(self) -> set[tuple[int, int]]:
        found = datagram_sockets() - self._before if self._may_have_any else set()
        return {one for one in found if self._is_own(*_bound_to(one[0]))}

    def _is_own(self, address: bytes, port: int) -> bool:
        """RTP has its control on the next port. RTSP chooses its own, so it is given any."""
        target = self._location.target
        ports = {int(one) for one in _PORT.findall(target)}
        if self._location.scheme.startswith("rtsp") or not ports:
            return True
        is_other_group = address[0] >> 4 == 0xE and socket.inet_ntoa(address) not in target
        return bool(ports & {port, port - 1}) and not is_other_group


def _bound_to(descriptor: int) -> tuple[bytes, int]:
    """The port, and for IPv4 the address, from a `sockaddr_in` or a `sockaddr_in6`."""
    name = ctypes.create_string_buffer(28)
    _libc.getsockname(descriptor, name, ctypes.byref(ctypes.c_uint32(len(name))))
    return name.raw[4:8], int.from_bytes(name.raw[2:4])


class OverrunWatch:
    """Judges the packets of one source, in the thread that receives them."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._sockets: list[int] = []
        self._drops = 0
        running_clock.monotonic()  # The time before any source was open is no stall.
        self._stalls = running_clock.stalls
        self._dropped_s = self._troubled_s = self._wary_until_s = self._warned_s = -math.inf
        self._stamp_s: float | None = None
        self._steps_s: deque[float] = deque(maxlen=15)
        self._offset_s = math.inf
        """The least by which a packet's arrival has followed its timestamp."""
        self._condemned = 0
        self._reconnected = False

    def connected(self, sockets: set[tuple[int, int]], *, is_shared: bool = False) -> None:
        """A connection begins, with these UDP sockets. Shared ones have a past of their own."""
        self._sockets = [descriptor for descriptor, _ in sockets]
        self._drops = self._dropped() if is_shared else 0
        self._reconnected = self._stamp_s is not None
        self._offset_s = math.inf

    def overflowed(self) -> None:
        """FFmpeg's own buffer was full, and it has ended the connection."""
        self._note_trouble()

    def spoils(self, packet: VideoPacket, clock_s: float) -> bool:
        """Whether this packet, or what should have come just before it, may be our own loss."""
        self._look_for_trouble()
        broken = self._follow(packet, clock_s) or packet.is_corrupt or self._reconnected
        self._reconnected = False
        # What waited in the buffers comes first, and the hole is somewhere behind it.
        sent_s = clock_s if self._stamp_s is None else self._stamp_s + self._offset_s
        wary = sent_s < self._troubled_s or running_clock.monotonic() < self._wary_until_s
        if sent_s <= self._dropped_s or (wary and broken):
            self._condemned = 1 + _PARSER_DELAY
            self._warn(clock_s)
        spoilt, self._condemned = self._condemned > 0, max(self._condemned - 1, 0)
        return spoilt

    def _look_for_trouble(self) -> None:
        running_clock.monotonic()
        stalled, self._stalls = running_clock.stalls > self._stalls, running_clock.stalls
        drops = self._dropped()
        if drops > self._drops:
            self._dropped_s = time.monotonic()
        if drops > self._drops or (stalled and not self._sockets):
            self._note_trouble()
        self._drops = drops

    def _dropped(self) -> int:
        return sum(
            _socket_option(descriptor, _SO_MEMINFO, _MEMINFO_DROPS + 1)[_MEMINFO_DROPS]
            for descriptor in self._sockets
        )

    def _note_trouble(self) -> None:
        self._troubled_s = time.monotonic()
        self._wary_until_s = running_clock.monotonic() + _WARY_S

    def _follow(self, packet: VideoPacket, clock_s: float) -> bool:
        """Keep up with the timestamps, and say whether they show that packets are missing."""
        if packet.dts is None or packet.time_base is None:
            return False
        before_s, self._stamp_s = self._stamp_s, float(packet.dts * packet.time_base)
        step_s = 0.0 if before_s is None else self._stamp_s - before_s
        allowed_s = math.inf if step_s < 0 else self._offset_s + _DRIFT * step_s
        self._offset_s = min(allowed_s, clock_s - self._stamp_s)
        usual_s = statistics.median_high(self._steps_s) if self._steps_s else math.inf
        if step_s > 0:
            self._steps_s.append(step_s)
        return step_s > _HOLE_STEPS * usual_s

    def _warn(self, clock_s: float) -> None:
        if clock_s > self._warned_s + _WARN_EVERY_S:
            self._warned_s = clock_s
            log.warning(
                "Data from %s was lost because this probe did not read it in time, and that time"
                " is not measured. Give the probe more CPU, or a larger socket buffer.",
                self._name,
            )
