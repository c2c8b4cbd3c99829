"""Keeping a multicast source to the network on which it was joined.

Linux gives a socket a group's datagrams from every interface on which any program has joined that
group, and FFmpeg leaves it so. Probes of a main and a backup network would each get both streams.
"""

import math
import re
import socket
import threading
import time
from contextlib import suppress
from ipaddress import ip_address
from typing import Self

from farend_probe.media.location import Location
from farend_probe.media.overrun import datagram_sockets

_SOCKET_MADE_S, _SETTLING_S = 0.02, 0.5
"""Chosen: ample for FFmpeg to make its socket, and to read what that took in meanwhile."""
_IP_MULTICAST_ALL = 49  # From Linux's linux/in.h.
_ADDRESS = re.compile(r"(?:^(?:udp|rtp)://(?:[^/?]*@)?|^c=IN IP4 )([0-9.]+)", re.MULTILINE)


def is_multicast(location: Location) -> bool:
    """Whether a URL or an SDP file names an IPv4 group."""
    with suppress(ValueError):
        return any(ip_address(one).is_multicast for one in _ADDRESS.findall(location.target))
    return False


class OwnJoins:
    """The sockets that are opened in its block get only the datagrams that they joined for."""

    def __init__(self, location: Location) -> None:
        self.settled_s = -math.inf
        """What is read before this monotonic time may still be another network's."""
        self._applies = is_multicast(location)
        # Opening does not return until something arrives.
        self._early = threading.Timer(_SOCKET_MADE_S, self._confine)

    def __enter__(self) -> Self:
        if self._applies:
            self._seen = datagram_sockets()
            self._early.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._applies:
            self._early.cancel()
            self._early.join()
            self._confine()

    def _confine(self) -> None:
        for descriptor, inode in datagram_sockets() - self._seen:
            with (
                suppress(OSError),
                socket.fromfd(descriptor, socket.AF_INET, socket.SOCK_DGRAM) as own,
            ):
                own.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)
            self._seen.add((descriptor, inode))
            self.settled_s = time.monotonic() + _SETTLING_S
