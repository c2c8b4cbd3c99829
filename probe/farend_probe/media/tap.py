"""The raw bytes of a transport stream, seen on their way to FFmpeg's demultiplexer.

FFmpeg reads ahead, so the bytes wait here until a video packet's place in them is reached. Each
picture then comes with the counts of its own stretch of the stream, however that was delivered.
"""

import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import partial
from itertools import chain, dropwhile
from operator import sub
from typing import BinaryIO, Protocol, runtime_checkable

import av
from av.container import InputContainer
from av.video.stream import VideoStream

from farend_probe.media.container import OPENING_S, Readable, open_bytes, reason
from farend_probe.media.decode import VideoPacket
from farend_probe.media.location import Location, SourceKind
from farend_probe.media.multicast import OwnJoins
from farend_probe.media.reader import Notes, SourceOptions, waiting_longer
from farend_probe.media.transport.analyser import PIECE_BYTES, TransportAnalyser
from farend_probe.media.transport.rtp import RtpSequence, is_control, read_rtp
from farend_shared.errors import MediaError
from farend_shared.families.transport import TransportCounts, TransportHealth

_MOST_WAITING_BYTES = 16 * 2**20
"""Past this they are counted early. FFmpeg reads 5 MB at most to find a stream's format."""
_PROMPT_S = 1e-4
"""A read that takes longer found nothing waiting."""
_GATHERING_S = 0.003
"""Chosen: at 100 Mbit/s, a fifth of the socket buffer that Linux gives by default."""
_MOST_REORDERED = 16
"""So many pictures that follow a key frame in the stream may be shown before it."""
_MOST_PACKETS_TO_HEAL = 300
"""A stream that refreshes gradually may mark no key frames."""


@runtime_checkable
class Segmented(Readable, Protocol):
    on_next_segment: Callable[[], None]
    """Called between the bytes of two segments, unless another is missing between them."""


class Tap(ABC):
    """Gives each video packet the counts of its own stretch of a transport stream."""

    def __init__(self, totals: TransportCounts, *, is_live: bool) -> None:
        self._taken, self._is_live = totals, is_live
        self._since_key = self._before_key = self._packets_since_key = 0

    @abstractmethod
    def follow(self, video: VideoStream) -> bool:
        """Say whether this has turned out to be a transport stream. If not, nothing is counted."""

    @abstractmethod
    def _totals_at(self, packet: "VideoPacket | None") -> TransportCounts:
        """Up to this packet's end, with the losses of the video that is followed."""

    def take(self, packet: "VideoPacket | None") -> TransportHealth:
        """What was counted since the last packet, up to this one's end; with None, to the end."""
        before, self._taken = self._taken, self._totals_at(packet)
        counts = TransportCounts._make(map(sub, self._taken, before))
        health = TransportHealth(counts, self._before_key + self._since_key, self._is_live)
        self._age(is_key=packet is not None and packet.is_keyframe)
        self._since_key += counts.lost_video_packets
        return health

    def forgive(self) -> None:
        """The loss here was the probe's own, so neither it nor its damage is the chain's."""
        self._since_key = self._before_key = 0

    def _age(self, *, is_key: bool) -> None:
        self._packets_since_key += 1
        if self._packets_since_key > _MOST_REORDERED:
            self._before_key = 0
            if is_key or self._packets_since_key > _MOST_PACKETS_TO_HEAL:
                self._before_key, self._since_key, self._packets_since_key = self._since_key, 0, 0


class CountingTap(Tap):
    """One connection's, or one reading of a file's. It is a file object for FFmpeg."""

    def __init__(self, analyser: TransportAnalyser, *, is_live: bool) -> None:
        super().__init__(analyser.totals, is_live=is_live)
        self.received_bytes = 0
        self.source: Readable | None = None
        self.file: BinaryIO | None = None
        """Read beside FFmpeg, which has to seek in its own."""
        self._analyser = analyser
        self._is_counting = True
        self._waiting: deque[bytes | Callable[[], None]] = deque()
        self._counted_bytes = 0
        self._lost = 0

    def read(self, size: int) -> bytes:
        assert self.source is not None
        data = self.source.read(size)
        self.received_bytes += len(data)
        if data and self._is_counting:
            self._waiting.append(data)
            if self.received_bytes - self._counted_bytes > _MOST_WAITING_BYTES:
                self._count_to(self._counted_bytes + PIECE_BYTES)
        return data

    def count(self, name: str, amount: int) -> None:
        """Add to a count, at the place that reading has reached."""
        if self._is_counting:
            self._waiting.append(partial(self._analyser.count, name, amount))

    def begin_segment(self) -> None:
        """Packagers often start each segment's counters afresh, and players do not mind."""
        if self._is_counting:
            self._waiting.append(self._analyser.finish)

    def follow(self, video: VideoStream) -> bool:
        self._is_counting = video.container.format.name == "mpegts"
        if self._is_counting:
            self._analyser.video_pid = video.id
            self._lost = self._analyser.lost_video_packets
        else:
            self._waiting.clear()
        return self._is_counting

    def _totals_at(self, packet: "VideoPacket | None") -> TransportCounts:
        if packet is None:
            self.close(to_the_end=True)
        elif packet.pos is not None:
            self._count_to(packet.pos + packet.size)
        lost = self._analyser.lost_video_packets - self._lost
        return self._analyser.totals._replace(lost_video_packets=lost)

    def forgive(self) -> None:
        super().forgive()
        self._analyser.forgive()

    def close(self, *, to_the_end: bool = False) -> None:
        if self._is_counting:
            self._count_to(2**62 if to_the_end else self.received_bytes)
            self._analyser.finish()

    def _count_to(self, position: int) -> None:
        while self.file is not None and (wanted := position - self._counted_bytes) > 0:
            if not (data := self.file.read(min(wanted, PIECE_BYTES))):
                return
            self._counted_bytes += len(data)
            self._analyser.add(data)
        pieces: list[bytes] = []
        while self._waiting and (wanted := position - self._counted_bytes) > 0:
            item = self._waiting.popleft()
            if isinstance(item, bytes):
                pieces.append(item[:wanted])
                self._counted_bytes += len(pieces[-1])
                if len(item) > wanted:
                    self._waiting.appendleft(item[wanted:])
            else:
                self._analyser.add(b"".join(pieces))
                pieces.clear()
                item()
        if pieces:
            self._analyser.add(b"".join(pieces))


class Pieces:
    """A file object that ends with its pieces. Their error, if any, reaches FFmpeg's caller."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces, self._rest = filter(None, pieces), memoryview(b"")

    def read(self, size: int) -> bytes:
        data = self._rest or memoryview(next(self._pieces, b""))
        self._rest = data[size:]
        return bytes(data[:size])


def tapped(
    target: str | Readable, location: Location, options: SourceOptions, stack: ExitStack
) -> tuple[str | Readable, Tap | None]:
    """What FFmpeg should open in place of `target`, and the tap on it if there can be one."""
    if options.transport is None or options.input_format not in (None, "mpegts"):
        return target, None
    if isinstance(target, Tap):
        return target, target
    tap = CountingTap(options.transport, is_live=location.kind is not SourceKind.FILE)
    options.transport.tables.are_repeated = not isinstance(target, Segmented)
    if isinstance(target, Segmented):
        target.on_next_segment = tap.begin_segment
    if not isinstance(target, str):
        tap.source = target
    elif location.scheme in {"udp", "rtp", "tcp"}:
        pieces = receive_bytes(location, options, tap.count, stack)
        tap.source = None if pieces is None else Pieces(pieces)
    elif location.kind is SourceKind.FILE and location.path is not None:
        with suppress(OSError):  # FFmpeg says why, or finds numbered pictures.
            tap.file = stack.enter_context(location.path.open("rb"))
    if tap.source is None and tap.file is None:
        return target, None
    stack.callback(tap.close)
    return tap if tap.source else target, tap


def receive_bytes(
    location: Location, options: SourceOptions, count: Callable[[str, int], None], stack: ExitStack
) -> Iterator[bytes] | None:
    """Over UDP, RTP or TCP. None for RTP that holds no transport stream."""
    with OwnJoins(location) as joins:
        container = stack.enter_context(open_bytes(location, options, Notes()))
    pieces = dropwhile(lambda _: time.monotonic() < joins.settled_s, in_batches(container))
    is_tcp = location.scheme == "tcp"
    try:
        # Opening reads nothing, and each new connection would leave a moment unheard.
        with waiting_longer(OPENING_S):
            first = next((one for one in pieces if is_tcp or not is_control(one)), b"")
    except av.FFmpegError as error:
        raise MediaError(reason(error)) from None
    if not is_tcp and read_rtp(first) is not None:
        return _payloads(chain([first], pieces), RtpSequence(count))
    if location.scheme != "rtp":
        return chain([first], pieces)
    container.close()
    return None


def in_batches(container: InputContainer) -> Iterator[bytes]:
    """Waking for each datagram costs more than reading it, so a few are left to gather."""
    asked_s = time.monotonic()
    for packet in container.demux():
        has_waited = time.monotonic() - asked_s > _PROMPT_S
        if packet.size:
            yield bytes(packet)
        if has_waited:
            time.sleep(_GATHERING_S)
        asked_s = time.monotonic()


def _payloads(datagrams: Iterator[bytes], sequence: RtpSequence) -> Iterator[bytes]:
    for datagram in datagrams:
        packet = read_rtp(datagram)
        if packet is not None and (data := sequence.add(packet, time.monotonic())):
            yield data
