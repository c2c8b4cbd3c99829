"""A TCP relay that behaves like a thin, distant or unreliable link."""

import asyncio
import logging
import os
import random
import re
import socket
import struct
import sys
import threading
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, Self

from farend_shared.budget import WINDOW_S
from farend_shared.errors import UsageError
from farend_shared.units import parse_duration, parse_rate

_SLOWEST_BPS = 100
_LONGEST_DELAY_S = 60
_SHORTEST_RETRANSMIT_S = 0.2
_LOSSES_BEFORE_RESET = 3

log = logging.getLogger(__name__)

MAX_CONNECTIONS = 256
_PACKET_BYTES = 1460
_PACKETS_IN_FLIGHT = 1024
_GLANCE_S = 0.05
"""How often a waiting packet looks whether its connection and the conditions still hold."""
_SHORTEST_SLEEP_S = 0.005
_NO_LINGER = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)


class Outage(NamedTuple):
    start_s: float
    length_s: float


class RateChange(NamedTuple):
    at_s: float
    bandwidth_bps: int


@dataclass(frozen=True, slots=True)
class Conditions:
    """Each direction has these, independently. Times count from the relay's start."""

    bandwidth_bps: int = 1_000_000_000
    delay_s: float = 0.0
    jitter_s: float = 0.0
    """Each packet is held up to so much longer; none overtakes another."""
    loss: float = 0.0
    outages: tuple[Outage, ...] = ()
    changes: tuple[RateChange, ...] = ()

    def __post_init__(self) -> None:
        rates = [self.bandwidth_bps, *(change.bandwidth_bps for change in self.changes)]
        if min(rates) < _SLOWEST_BPS:
            raise UsageError(f"a link's bandwidth must be at least {_SLOWEST_BPS} bit/s")
        if max(self.delay_s, self.jitter_s) > _LONGEST_DELAY_S:
            raise UsageError(
                f"delay and jitter can be up to {_LONGEST_DELAY_S} s; write milliseconds like 300ms"
            )

    def bandwidth_at(self, time_s: float) -> int:
        past = (change for change in self.changes if change.at_s <= time_s)
        return max(past, default=RateChange(0, self.bandwidth_bps)).bandwidth_bps

    def is_down(self, time_s: float) -> bool:
        return any(0 <= time_s - start_s < length_s for start_s, length_s in self.outages)

    def transit_s(self, rng: random.Random) -> float | None:
        """How long one packet takes to arrive, or none if its connection breaks.

        TCP hides a lost packet behind a retransmission that waits twice as long each time.
        """
        transit_s = self.delay_s + rng.uniform(0, self.jitter_s)
        for losses in range(_LOSSES_BEFORE_RESET):
            if rng.random() >= self.loss:
                return transit_s
            transit_s += (_SHORTEST_RETRANSMIT_S + 2 * self.delay_s) * 2**losses
        return None


PRESETS = {
    "modem": Conditions(33_600, delay_s=0.08, jitter_s=0.01, loss=0.001),
    "mobile": Conditions(384_000, delay_s=0.1, jitter_s=0.08, loss=0.02),
    "satellite": Conditions(256_000, delay_s=0.3, jitter_s=0.02, loss=0.005),
    "lan": Conditions(100_000_000, delay_s=0.0002),
}


def preset(name: str) -> Conditions:
    try:
        return PRESETS[name.strip().lower()]
    except KeyError:
        raise UsageError(f"{name!r} is not a kind of link; choose {', '.join(PRESETS)}") from None


def parse_loss(text: str) -> float:
    """A share from `2%` or `0.02`."""
    number = text.strip()
    try:
        share = float(number.removesuffix("%")) / (100 if number.endswith("%") else 1)
    except ValueError:
        share = -1
    if not 0 <= share <= 1:
        raise UsageError(f"{text!r} is not a share of packets; write it like 2% or 0.02")
    return share


def parse_outage(text: str) -> Outage:
    start, plus, length = text.partition("+")
    if not plus:
        raise UsageError(f"{text!r} is not an outage; write its start and length, like 30s+1min")
    return Outage(parse_duration(start), parse_duration(length))


def parse_change(text: str) -> RateChange:
    at, equals, rate = text.partition("=")
    if not equals:
        raise UsageError(f"{text!r} is not a change; write its time and bandwidth, like 30s=10k")
    return RateChange(parse_duration(at), parse_rate(rate))


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @classmethod
    def parse(cls, text: str) -> Self:
        """From `host:8400`, `[::1]:8400`, a collector's URL, or a port alone for this machine."""
        pattern = r"(?:https?://)?(?:(?:\[([\da-fA-F:.]+)\]|([\w.-]*)):)?([0-9]{1,5})/?"
        match = re.fullmatch(pattern, text.strip())
        if match is None or int(match[3]) >= 2**16:
            raise UsageError(f"{text!r} is not an address; write it like 8401 or host:8400")
        return cls(match[1] or match[2] or "127.0.0.1", int(match[3]))


class Line:
    """One direction of the link, and what it has delivered."""

    def __init__(self, seed: str) -> None:
        self.total_bytes = 0
        self.peak_bps = 0
        """Over the busiest 10 s."""
        self.rng = random.Random(seed)
        self.free_s = 0.0
        self._recent: deque[tuple[float, int]] = deque()

    def count(self, size: int, now_s: float) -> None:
        self._recent.append((now_s, self.total_bytes))
        self.total_bytes += size
        while self._recent[0][0] <= now_s - WINDOW_S:
            self._recent.popleft()
        recent_bytes = self.total_bytes - self._recent[0][1]
        self.peak_bps = max(self.peak_bps, round(8 * recent_bytes / WINDOW_S))


class Relay:
    """Listens from construction, and relays in its own thread inside a `with` block.

    `conditions` may be replaced while it runs.
    """

    def __init__(
        self, listen: Address, target: Address, conditions: Conditions, *, seed: int = 0
    ) -> None:
        family = socket.AF_INET6 if ":" in listen.host else socket.AF_INET
        try:
            self._socket = socket.create_server(listen, family=family)
        except (OSError, UnicodeError) as error:
            raise UsageError(f"cannot listen on {listen}: {_cause(error)}") from None
        self.address = Address(listen.host, self._socket.getsockname()[1])
        self.conditions = conditions
        self.forward, self.back = Line(f"{seed} forward"), Line(f"{seed} back")
        self.connections = self.resets = 0
        self._target = target
        self._target_failed = False
        self._tasks: set[asyncio.Task[None]] = set()
        self._started_s = time.monotonic()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve()), daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._thread.join()

    @property
    def elapsed_s(self) -> float:
        return time.monotonic() - self._started_s

    async def _serve(self) -> None:
        server = await asyncio.start_server(self._accept, sock=self._socket)
        while not self._stopping.is_set():
            await asyncio.sleep(_GLANCE_S)
        server.close()
        await asyncio.sleep(_SHORTEST_SLEEP_S)  # Lets a connection that was just accepted begin.
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(self._tasks) >= MAX_CONNECTIONS:
            _reset(writer)
            return
        self.connections += 1
        task = asyncio.create_task(self._join(reader, writer))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _join(self, near: asyncio.StreamReader, to_near: asyncio.StreamWriter) -> None:
        writers, ended_well = [to_near], False
        try:
            await self._wait(self.elapsed_s + 2 * self.conditions.delay_s, near)  # The handshake.
            far, to_far = await self._connect()
            writers.append(to_far)
            async with asyncio.TaskGroup() as group:
                for line, reader, writer in (
                    (self.forward, near, to_far),
                    (self.back, far, to_near),
                ):
                    flight: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue(_PACKETS_IN_FLIGHT)
                    group.create_task(self._transmit(line, reader, flight))
                    group.create_task(self._deliver(line, flight, reader, writer))
            ended_well = True
        except* OSError:
            pass  # A break on either side is passed on as a reset.
        finally:
            for writer in writers:
                if ended_well:
                    writer.close()
                else:
                    _reset(writer)

    async def _connect(self) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        try:
            streams = await asyncio.open_connection(*self._target)
        except (OSError, UnicodeError) as error:
            if not self._target_failed:
                log.warning("cannot reach %s: %s", self._target, _cause(error))
            self._target_failed = True
            raise ConnectionResetError from error
        self._target_failed = False
        return streams

    async def _transmit(
        self, line: Line, reader: asyncio.StreamReader, flight: asyncio.Queue[tuple[float, bytes]]
    ) -> None:
        """Put each packet on the line at the line's speed."""
        while packet := await reader.read(_PACKET_BYTES):
            transit_s = self.conditions.transit_s(line.rng)
            if transit_s is None:
                self.resets += 1
                raise ConnectionResetError
            while packet:
                # A slow line hands over bytes as they come, and not a packet at a time.
                bytes_per_s = self.conditions.bandwidth_at(self.elapsed_s) / 8
                size = min(len(packet), max(1, int(bytes_per_s * _GLANCE_S)))
                start_s = max(line.free_s, self.elapsed_s - _SHORTEST_SLEEP_S)
                line.free_s = sent_s = start_s + size / bytes_per_s
                await self._wait(sent_s - _SHORTEST_SLEEP_S, reader)
                await flight.put((sent_s + transit_s, packet[:size]))
                packet = packet[size:]
        await flight.put((self.elapsed_s + self.conditions.delay_s, b""))

    async def _deliver(
        self,
        line: Line,
        flight: asyncio.Queue[tuple[float, bytes]],
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
    ) -> None:
        while True:
            arrival_s, data = await flight.get()
            await self._wait(arrival_s, reader)
            if not data:
                writer.write_eof()
                return
            line.count(len(data), self.elapsed_s)
            writer.write(data)
            await writer.drain()

    async def _wait(self, until_s: float, sender: asyncio.StreamReader) -> None:
        """Until that time and past any outage; what a sender has abandoned goes no further."""
        while (left_s := until_s - self.elapsed_s) > 0 or self.conditions.is_down(self.elapsed_s):
            await asyncio.sleep(min(left_s, _GLANCE_S) if left_s > 0 else _GLANCE_S)
            if error := sender.exception():
                raise error


def _reset(writer: asyncio.StreamWriter) -> None:
    with suppress(OSError):
        writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _NO_LINGER)
    writer.transport.abort()


def _cause(error: OSError | UnicodeError) -> str:
    number = getattr(error, "errno", None)
    return os.strerror(number) if number and number > 0 else str(error)
