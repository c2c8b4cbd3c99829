"""One reading of a transport stream, checked once and shared out by service.

Each service gets only its own packets, in a bounded queue. FFmpeg and the decoder meet nothing but
that service, so one that stalls or changes its codec starts afresh alone.
"""

import errno
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import NamedTuple

import av
import numpy as np
from av.video.stream import VideoStream
from numpy.typing import NDArray

from farend_probe.media.container import TIMED_OUT, open_bytes, open_pipe, reason, web_file_size
from farend_probe.media.decode import VideoPacket
from farend_probe.media.location import Location, SourceKind
from farend_probe.media.overrun import SocketWatch
from farend_probe.media.reader import POLL_S, RefusedError, SourceOptions, Stop
from farend_probe.media.reconnector import ENDED, Reconnector
from farend_probe.media.relay import open_relay
from farend_probe.media.tap import Tap, in_batches, receive_bytes
from farend_probe.media.transport.analyser import PIECE_BYTES, TransportAnalyser
from farend_probe.media.transport.packets import PIDS
from farend_probe.media.transport.tables import Service
from farend_shared.errors import MediaError
from farend_shared.families.transport import TransportCounts

MAX_SERVICES = 128
MAX_FEED_BYTES = 8 * 2**20
"""Three seconds of a service at 20 Mbit/s. Its own thread takes them at once."""
NOT_A_MULTIPLEX = "it is not an MPEG transport stream, so it has no services"
_MOST_MARKS = 4096
_BATCH_S, _BATCH_BYTES = 0.04, 2**18
"""Chosen: each batch wakes every service, and a picture lasts about this long."""
_TABLES_S, _TABLES_BYTES = 3.0, 64 * 2**20
"""How long a missing table is waited for. The SDT must come every 2 s: TR 101 290, 3.5.a."""


class _Mark(NamedTuple):
    """The multiplex's counts, once a batch that begins at `position` in a feed has been checked."""

    position: int
    totals: TransportCounts
    lost: dict[int, int]
    """By the PID of each of the service's videos."""


class Feed(Tap):
    """One service's packets, for as long as one connection lasts. A file object for FFmpeg."""

    def __init__(self, programme: int, totals: TransportCounts, ask: Callable[[], object]) -> None:
        """`ask` is called when nothing has come for a moment."""
        super().__init__(totals, is_live=True)
        self.programme, self._ask = programme, ask
        self.stop = Stop()
        self.has_overflowed = self.is_forgiving = False
        self.ending: str | None = None
        self.waiting_bytes = self.received_bytes = 0
        self._changed = threading.Condition()
        self._pieces: deque[bytes] = deque()
        self._marks: deque[_Mark] = deque(maxlen=_MOST_MARKS)
        self._mark = _Mark(0, totals, {})
        self._first_lost: dict[int, int] = {}
        self._pid = -1
        self._pids: frozenset[int] = frozenset()
        self._is_wanted = np.zeros(PIDS, np.bool_)

    def wanted(self, pids: frozenset[int]) -> NDArray[np.bool_]:
        """For each PID, whether it is one of these."""
        if pids is not self._pids:
            self._pids, self._is_wanted[:] = pids, False
            self._is_wanted[list(pids)] = True
        return self._is_wanted

    def put(self, data: bytes, totals: TransportCounts, lost: dict[int, int]) -> None:
        """Never waits. With no room it ends, since what follows a hole of ours must start anew."""
        with self._changed:
            if self.waiting_bytes > MAX_FEED_BYTES:
                self.has_overflowed, self.ending = True, "it was not read in time"
            elif data:
                self._first_lost = {pid: self._first_lost.get(pid, n) for pid, n in lost.items()}
                self._marks.append(_Mark(self.received_bytes, totals, lost))
                self._pieces.append(data)
                self.waiting_bytes += len(data)
                self.received_bytes += len(data)
                self._changed.notify()

    def read(self, size: int) -> bytes:
        while not (self._pieces or self.ending or self.stop.ends_reading):
            with self._changed:
                is_idle = not self._pieces and not self._changed.wait(2 * _BATCH_S)
            if is_idle:
                self._ask()
        with self._changed:
            if self._pieces and not self.stop.ends_reading:
                data = self._pieces.popleft()
                if len(data) > size:
                    self._pieces.appendleft(data[size:])
                self.waiting_bytes -= min(len(data), size)
                return data[:size]
            if self.ending == TIMED_OUT:
                self.ending = ENDED  # FFmpeg asks again.
                raise av.ExitError(errno.ETIMEDOUT, TIMED_OUT)
            return b""

    def follow(self, video: VideoStream) -> bool:
        self._pid = video.id
        return True

    def forgive(self) -> None:
        """The multiplex is ahead of this service, and what it counted meanwhile is forgiven too."""
        super().forgive()
        self.is_forgiving = True
        self._taken = self._totals_at(None)

    def _totals_at(self, packet: "VideoPacket | None") -> TransportCounts:
        position = math.inf if packet is None else (packet.pos or 0) + packet.size
        with self._changed:
            while self._marks and self._marks[0].position < position:
                self._mark = self._marks.popleft()
            lost = self._mark.lost.get(self._pid, 0) - self._first_lost.get(self._pid, 0)
        lost = max(lost, self._taken.lost_video_packets)  # The PMT may have dropped the PID.
        return self._mark.totals._replace(lost_video_packets=lost)


class Splitter(Reconnector):
    """Of a recording it reads only the tables, unless a service is already waiting to be fed."""

    def __init__(self, location: Location, options: SourceOptions) -> None:
        super().__init__(location, options)
        self.services: list[Service] | None = None
        """None until the tables are whole."""
        self.sockets: set[tuple[int, int]] = set()
        self.is_shared = location.kind is SourceKind.PIPE
        self._analyser = options.transport or TransportAnalyser()
        self._lock = threading.Lock()
        self._dealing = threading.Lock()
        self._batch = bytearray()
        self._received_bytes = self._first_us = 0
        self._began_s = self._due_s = 0.0
        self._is_over = False
        self._feeds: list[Feed] = []
        self._unclaimed: dict[int, Feed | None] = {}
        """A pipe's beginning is kept for each service, until that is opened or the feed is full."""
        self._start()

    @property
    def is_on_demand(self) -> bool:
        """Whether the sender waits for us."""
        return self.found_recording or self.location.kind is SourceKind.PIPE

    def reserve(self, programme: int) -> None:
        """Keep the service's packets from now on, for the next `feeding`."""
        with self._lock:
            if self._unclaimed.get(programme) is None:
                self._unclaimed[programme] = self._add_feed(programme, self._analyser.totals)

    @contextmanager
    def feeding(self, programme: int, stop: Stop) -> Iterator[Feed]:
        with self._lock:
            feed, self._unclaimed[programme] = self._unclaimed.get(programme), None
            if feed is None or feed.has_overflowed:
                feed = self._add_feed(programme, self._analyser.totals)
            feed.stop = stop
        try:
            yield feed
        finally:
            with self._lock:
                self._feeds = [other for other in self._feeds if other is not feed]

    def _run(self) -> None:
        super()._run()
        self._is_over = True
        self._end_feeds(ENDED)

    def _receive(self) -> str | None:
        ending = ENDED
        with ExitStack() as stack:
            watch = SocketWatch(self.location)
            pieces, is_recording = self._connect(stack)
            self.sockets = watch.opened()
            if not self._accepts(is_recording=is_recording):
                return ENDED
            try:
                self._share(pieces)
            except av.FFmpegError as error:
                ending = reason(error)
            finally:
                self.flush(at_once=True)
                self._analyser.finish()
                self._received_bytes = 0
                self._end_feeds(ending)
        if not self.is_on_demand:
            return ending
        if not self._analyser.tables.programmes and not self.stop.requested:
            raise RefusedError(NOT_A_MULTIPLEX)
        self.services = self._analyser.tables.services[:MAX_SERVICES]
        return None

    def _connect(self, stack: ExitStack) -> tuple[Iterator[bytes], bool]:
        """The bytes, and whether they are a recording's."""
        place, options, stop = self.location, self.options, self.stop
        if place.kind is SourceKind.FILE and place.path is not None:
            try:
                read = stack.enter_context(place.path.open("rb")).read
            except OSError as error:
                raise MediaError(str(error.strerror).lower()) from None
            return iter(partial(read, _BATCH_BYTES), b""), True
        if place.kind in {SourceKind.PIPE, SourceKind.RELAYED}:
            is_pipe = place.kind is SourceKind.PIPE
            pipe = open_pipe(place, stop) if is_pipe else open_relay(place, options, stop)
            pieces = iter(partial(stack.enter_context(pipe).read, _BATCH_BYTES), b"")
            return pieces, False
        if place.scheme in {"http", "https", "tls"}:
            container = stack.enter_context(open_bytes(place, options, self.notes))
            return in_batches(container), web_file_size(container) > 0
        if place.scheme in {"udp", "rtp", "tcp"}:
            datagrams = receive_bytes(place, options, self._analyser.count, stack)
            if datagrams is not None:
                return datagrams, False
        raise RefusedError(NOT_A_MULTIPLEX)

    def _share(self, pieces: Iterator[bytes]) -> None:
        for piece in pieces:
            with self._dealing:
                if not self._received_bytes:
                    self._began_s, self._first_us = time.monotonic(), self._analyser.totals.timed_us
                self._batch += piece
                self._received_bytes += len(piece)
            self._note_data()
            if not self.flush():
                continue
            if self._received_bytes > PIECE_BYTES and not self._analyser.totals.packets:
                self._has_been_live = False
                raise RefusedError(NOT_A_MULTIPLEX)
            is_listed = self.services is not None or self._are_tables_overdue
            if self.stop.requested or (self.found_recording and is_listed and not self.is_shared):
                return
            if self.is_on_demand:
                self._wait_for_room(self._began_s + self._played_s)

    def flush(self, *, at_once: bool = False) -> bool:
        """Share out the batch if it is due. A thread that waits does so too: senders pause."""
        with self._dealing:
            is_due = at_once or len(self._batch) >= _BATCH_BYTES or time.monotonic() > self._due_s
            if not (self._batch and is_due):
                return False
            self._deal(bytes(self._batch))
            self._batch, self._due_s = bytearray(), time.monotonic() + _BATCH_S
            tables = self._analyser.tables
            if tables.are_whole or (tables.programmes and self._are_tables_overdue):
                self.services = tables.services[:MAX_SERVICES]
            return True

    @property
    def _played_s(self) -> float:
        """On this connection, by the stream's own clock."""
        return (self._analyser.totals.timed_us - self._first_us) / 1e6

    @property
    def _are_tables_overdue(self) -> bool:
        waited_s = 0.0 if self.is_on_demand else time.monotonic() - self._began_s
        return max(self._played_s, waited_s) > _TABLES_S or self._received_bytes > _TABLES_BYTES

    def _deal(self, data: bytes) -> None:
        analyser, tables = self._analyser, self._analyser.tables
        for feed in self._feeds:
            if feed.is_forgiving:
                feed.is_forgiving = False
                analyser.forgive()
        before = analyser.totals
        packets = analyser.split(data)
        pids = (packets[:, 1].astype(np.intp) & 0x1F) << 8 | packets[:, 2]
        totals = analyser.totals
        with self._lock:
            if self.location.kind is SourceKind.PIPE:
                self._keep_beginnings(before)
            self._feeds = [feed for feed in self._feeds if not feed.ending]
            feeds = list(self._feeds)
        for feed in feeds:
            own = packets[feed.wanted(tables.pids_of(feed.programme))[pids]]
            lost = {pid: analyser.lost_packets(pid) for pid in tables.videos_of(feed.programme)}
            feed.put(own.tobytes(), totals, lost)

    def _keep_beginnings(self, totals: TransportCounts) -> None:
        for service in self._analyser.tables.services:
            if service.programme not in self._unclaimed and len(self._unclaimed) < MAX_SERVICES:
                self._unclaimed[service.programme] = self._add_feed(service.programme, totals)

    def _add_feed(self, programme: int, totals: TransportCounts) -> Feed:
        feed = Feed(programme, totals, self.flush)
        feed.ending = ENDED if self._is_over else None
        self._feeds.append(feed)
        return feed

    def _wait_for_room(self, due_s: float) -> None:
        """A slow service holds the sender back, but never below the stream's own pace."""
        while not self.stop.requested and time.monotonic() < due_s:
            if all(feed.waiting_bytes < MAX_FEED_BYTES / 2 for feed in self._feeds):
                return
            time.sleep(POLL_S / 5)

    def _end_feeds(self, ending: str) -> None:
        with self._lock:
            for feed in self._feeds:
                feed.ending = feed.ending or ending
