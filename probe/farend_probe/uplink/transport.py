"""The seam between an uplink and a collector, and the version of it that needs no socket."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from farend_shared.errors import CollectorError


class Traffic(NamedTuple):
    """Bytes in each direction, as a probe sees them."""

    sent: int = 0
    received: int = 0


class UnreachableError(CollectorError):
    """The exchange failed in a way that may pass: the link or the collector is down."""


class NoAnswerError(UnreachableError):
    """The request left and no reply came in time: the link is down, or too slow for its size."""


class StrangerError(UnreachableError):
    """Something other than a collector answered: a proxy, or whatever is at a wrong address."""


class TooLargeError(StrangerError):
    """A proxy will not pass on a body of this size."""


class ServerError(StrangerError):
    """The server failed on this request, and may not fail on another."""


class RejectedError(CollectorError):
    """The collector will never accept this batch."""


class Transport(Protocol):
    """Carries one request at a time."""

    @property
    def metered(self) -> bool:
        """Whether a request costs anything on a link."""

    @property
    def overhead(self) -> Traffic:
        """What the next exchange is expected to add to its two bodies."""

    @property
    def last_traffic(self) -> Traffic:
        """Everything that the last exchange moved, whether or not it succeeded."""

    def exchange(self, body: bytes, *, timeout_s: float) -> bytes:
        """Send an encoded batch and return the encoded reply, or raise `CollectorError`."""

    def close(self) -> None: ...


class DirectTransport:
    """Hands each batch to a collector in this process."""

    metered = False
    overhead = Traffic()

    def __init__(self, exchange: Callable[[bytes], bytes]) -> None:
        self._exchange = exchange
        self.last_traffic = Traffic()

    def exchange(self, body: bytes, *, timeout_s: float) -> bytes:
        reply = self._exchange(body)
        self.last_traffic = Traffic(len(body), len(reply))
        return reply

    def close(self) -> None:
        """There is nothing to release."""
