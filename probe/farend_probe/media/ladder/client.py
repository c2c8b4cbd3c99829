"""Following a rung's segments, as one stream of bytes for each unbroken period.

PyAV's FFmpeg has no DASH client. Its HLS client opens every rung, goes silent when an advert comes
on another PID or the media sequence starts again, and does not verify the certificates of segments.
"""

import hashlib
import io
import logging
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain
from typing import NamedTuple

from farend_probe.media.container import TIMED_OUT, patience_s
from farend_probe.media.ladder.rung import Rung
from farend_probe.media.ladder.segments import Listing, Resource, Segment, UnsupportedError
from farend_probe.media.location import Location
from farend_probe.media.reader import Notes, RefusedError, SourceOptions, Stop, running_clock
from farend_shared.errors import MediaError

log = logging.getLogger(__name__)

_SEGMENTS_BEHIND = 3
"""Where to join: RFC 8216, section 6.3.3."""
_SOUND_BEHIND_S = 24
"""Separate sound is joined further back, since its segments may be shorter than the pictures'."""
_REMEMBERED_SEGMENTS = 64
_MOST_WAITING_SEGMENTS = 1000
_ATTEMPTS = 3
_MOST_MISSING = 10
"""In a row, before a recording is given up."""
_RETRY_S = 0.5
_STALE_RELOADS = 4
"""With nothing new, before the master playlist is asked whether the rung has moved."""
_TRANSPORT_PACKET_BYTES = 188


class _Fetched(NamedTuple):
    segment: Segment
    data: bytes
    video_pid: int | None
    rest: Iterator[bytes]
    """Of a whole file, `data` is only the first piece."""


class _Played(NamedTuple):
    number: int
    name: object
    digest: bytes


class SegmentClient:
    """A file object for FFmpeg that ends with each period. `begin_period` goes on to the next."""

    def __init__(
        self, rung: Rung, location: Location, options: SourceOptions, notes: Notes, stop: Stop
    ) -> None:
        self.failure: str | None = None
        """Why it ended, unless the manifest did."""
        self.last_loss: str | None = None
        """Why a segment of a recording could not be had."""
        self._rung, self._web = rung, rung.web
        self._location, self._notes, self._stop = location, notes, stop
        self._patience_s = patience_s(location, options)
        self._queue: deque[Segment] = deque()
        self._next_number: int | None = None
        self._played: deque[_Played] = deque(maxlen=_REMEMBERED_SEGMENTS)
        self._reload_in_s = self._loaded_s = 0.0
        self._stale_reloads = 0
        self._ended = self._is_recording = False
        self._error: MediaError | None = None
        self._current: _Fetched | None = None
        self._following: _Fetched | None = None
        """The first segment of the next period, once this one is over."""
        self._unread = io.BytesIO()
        self.on_next_segment: Callable[[], None] = lambda: None

    def start(self, listing: Listing) -> None:
        """From the beginning of a recording, or from near the end of what is live."""
        self._is_recording, self._loaded_s = listing.ended, running_clock.monotonic()
        if listing.ended and listing.segments:
            self._next_number = listing.segments[0].number
        self._add(listing)

    def begin_period(self) -> bool:
        """Wait for its first segment. If none comes, `failure` says why."""
        self._current, self._following = self._following or self._fetch(), None
        if self._error is not None:
            raise self._error
        if self._current is None:
            return False
        self._unread = io.BytesIO(self._header(self._current.segment) + self._current.data)
        return True

    def segments(self) -> Iterator[tuple[Segment, Iterator[bytes], bool]]:
        """In place of periods: each segment, its header and bytes, and whether it begins one."""
        before: _Fetched | None = None
        header = b""
        while (fetched := self._fetch()) is not None:
            if is_first := before is None or not _continues(before, fetched):
                header = self._header(fetched.segment)
            before = fetched
            yield fetched.segment, chain([header + fetched.data], fetched.rest), is_first
        if self._error is not None:
            raise self._error

    def read(self, size: int) -> bytes:
        while not (data := self._unread.read(size)) and self._current is not None:
            if (piece := next(self._current.rest, None)) is not None:
                self._unread = io.BytesIO(piece)
                continue
            before, fetched = self._current, self._fetch()
            if fetched is not None and _continues(before, fetched):
                self._current, self._unread = fetched, io.BytesIO(fetched.data)
                if fetched.segment.number == before.segment.number + 1:
                    self.on_next_segment()
            else:
                self._current, self._following = None, fetched
        return data

    def _header(self, segment: Segment) -> bytes:
        return self._web.media(segment.header) if segment.header else b""

    def _fetch(self) -> _Fetched | None:
        """The next segment. One that cannot be had leaves a hole, as it would for a viewer."""
        deadline_s = running_clock.monotonic() + self._patience_s
        failures, complaint = 0, ""
        while not self._stop.ends_reading and (self._queue or not self._ended):
            is_hopeless = self._is_recording and failures >= _ATTEMPTS * _MOST_MISSING
            if is_hopeless or running_clock.monotonic() > deadline_s:
                self.failure, self._ended = complaint or TIMED_OUT, True
                self._queue.clear()
                break
            try:
                if self._queue:
                    return self._take(0)
                self._reload()
            except (RefusedError, UnsupportedError) as error:
                self._error, self._ended = error, True
                self._queue.clear()
            except MediaError as error:
                is_awaited = bool(self._queue) and self._queue[0].is_promised
                if not (complaint or is_awaited or self._is_recording or self._stop.ends_reading):
                    log.warning("Waiting for %s: %s", self._location.shown, error)
                failures, complaint = failures + 1, str(error)
                if not is_awaited:
                    self._rung.doubt()
                if self._queue and failures % _ATTEMPTS == 0 and (later := self._skip(complaint)):
                    return later
                self._stop.pause(_RETRY_S / (10 if self._is_recording else 1))
        return None

    def _skip(self, cause: str) -> _Fetched | None:
        """A segment that was only promised is late, not lost, until a later one exists."""
        if self._ended or not self._queue[0].is_promised:
            if not self._queue.popleft().is_promised and self._is_recording:
                self.last_loss = cause
                self._notes.add(f"Some of its segments could not be read: {cause}.")
            return None
        with suppress(MediaError):
            self._reload(at_once=True)
        count = len(self._queue)
        for place in sorted({1, count - _SEGMENTS_BEHIND, count - 1} & set(range(1, count))):
            with suppress(MediaError):
                return self._take(place)
        return None

    def _take(self, place: int) -> _Fetched:
        segment, rest = self._queue[place], iter(list[bytes]())
        if segment.is_whole_file:
            pieces = self._web.pieces(segment.media.url)
            data, rest = next(pieces, b""), self._as_far_as_it_goes(pieces)
        else:
            data = self._web.media(segment.media)
        for _ in range(place + 1):
            self._queue.popleft()
        if not self._is_recording:
            self._played.append(_Played(segment.number, segment.media.name, _digest(data)))
        return _Fetched(segment, data, _video_pid(data), rest)

    def _as_far_as_it_goes(self, pieces: Iterator[bytes]) -> Iterator[bytes]:
        try:
            yield from pieces
        except MediaError as error:
            self._notes.add(f"It was measured as far as it could be read: {error}.")

    def _reload(self, *, at_once: bool = False) -> None:
        if not at_once:
            self._stop.pause(self._loaded_s + self._reload_in_s - running_clock.monotonic())
        self._loaded_s = running_clock.monotonic()
        if self._stale_reloads and self._stale_reloads % _STALE_RELOADS == 0:
            self._rung.doubt()
        listing = self._rung.listing()
        if listing.segments and self._is_renumbered(listing.segments):
            # A packager that starts again may have given this address to another rung.
            listing = self._rung.listing() if self._rung.doubt(for_good=True) else listing
            self._next_number = None
            self._queue.clear()
        self._add(listing)

    def _add(self, listing: Listing) -> None:
        segments, self._ended, self._reload_in_s = listing.segments, listing.ended, _RETRY_S
        self._stale_reloads += 1
        if not segments:
            return
        if self._next_number is None:
            self._next_number = self._rejoin(segments)
            self._played.clear()
        if fresh := [segment for segment in segments if segment.number >= self._next_number]:
            self._stale_reloads = 0
        self._queue += (segment for segment in fresh if not segment.gap)
        while not self._is_recording and len(self._queue) > _MOST_WAITING_SEGMENTS:
            self._queue.popleft()
        self._next_number = max(self._next_number, segments[-1].number + 1)
        # RFC 8216, section 6.3.4: half as long if nothing has changed.
        wait_s = segments[-1].duration_s / (1 if fresh else 2)
        self._reload_in_s = min(wait_s, self._patience_s / 2) if wait_s > 0.1 else 0.1

    def _is_renumbered(self, segments: list[Segment]) -> bool:
        """Whether the numbers no longer mean what they did. A cache's stale copy only lags."""
        if self._next_number is None:
            return False
        if segments[0].number > self._next_number:
            return True
        by_number = {segment.number: segment for segment in segments}
        lags = segments[-1].number < self._next_number - 1
        for played in reversed(self._played):
            if (segment := by_number.get(played.number)) is not None:
                doubted = lags or segment.media.name != played.name
                return doubted and not self._is_same(segment, played)
        return lags and bool(self._played)

    def _rejoin(self, segments: list[Segment]) -> int:
        """The number to go on from: after the last one played, if that is still listed."""
        for played in list(self._played)[-1:]:
            for segment in segments:
                if segment.media.name == played.name and self._is_same(segment, played):
                    return segment.number + 1
        behind = _SEGMENTS_BEHIND
        if self._rung.is_sound:
            behind = max(behind + 1, round(_SOUND_BEHIND_S / max(segments[-1].duration_s, 1)))
        return segments[-behind:][0].number

    def _is_same(self, segment: Segment, played: _Played) -> bool:
        """A packager that starts again uses its names again, so only the bytes can say."""
        with suppress(MediaError):
            return _digest(self._web.media(segment.media)) == played.digest
        return segment.media.name == played.name


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def _continues(before: _Fetched, after: _Fetched) -> bool:
    first, second = before.segment, after.segment
    restarted = second.header is not None and second.number <= first.number
    same = _name(first.header) == _name(second.header) and first.period == second.period
    return same and before.video_pid == after.video_pid and not (second.discontinuity or restarted)


def _name(header: Resource | None) -> object:
    return header and header.name


def _video_pid(data: bytes) -> int | None:
    """Of the first video in a transport stream. Not every splicer marks its discontinuities."""
    for start in range(0, len(data) - _TRANSPORT_PACKET_BYTES + 1, _TRANSPORT_PACKET_BYTES):
        sync, high, low, control, adaptation = data[start : start + 5]
        if sync != 0x47:
            return None
        payload = start + 4 + (1 + adaptation if control & 0x20 else 0)
        if high & 0x40 and b"\0\0\1\xe0" <= data[payload : payload + 4] <= b"\0\0\1\xef":
            return (high & 0x1F) << 8 | low
    return None
