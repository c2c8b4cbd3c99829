"""Live sources, and files played as live: never waited on for long, and never made to wait."""

import functools
import math
import time
from collections.abc import Iterator
from dataclasses import replace

from farend_probe.media.pictures import Assembler
from farend_probe.media.reader import UNDECODABLE, Stop, running_clock
from farend_probe.media.receiver import Arrival, Delivery, PacketReceiver
from farend_probe.picture import NoSignal, Picture, Source
from farend_shared.errors import MediaError
from farend_shared.video import Scan, VideoFormat

MAX_LAG_S = 2.0
_CAUGHT_UP_S = 0.25

NO_SIGNAL_REPEAT_S = 1.0
# Long enough for a keyframe to come round.
_SILENCES_TO_RECONNECT = 10
# A burst is given nearly its playing time. Being a little short, the allowance never piles up.
_BURST_ALLOWANCE = 0.95
_LONGEST_BURST_S = 60.0
# Later than this, the decoder itself is too slow, and only skipping packets catches up.
_HOPELESS_LAG_S = 10.0
# For so long after that, what would be shed is not decoded either, which leaves time to measure.
_OVERLOADED_S = 60.0
# Streams that refresh gradually may mark no keyframes.
_MOST_PACKETS_TO_KEYFRAME = 300

_LASTING_S = 5.0
"""A damaged header can give a larger picture for a moment."""


class Shedder:
    """Sheds in one run until the reader has caught up, so that what is kept is continuous."""

    def __init__(self) -> None:
        self._shedding = False
        self._count = 0

    def sheds(self, lag_s: float) -> bool:
        """Whether to discard a picture that is this late. If so, it is counted."""
        self._shedding = lag_s > (_CAUGHT_UP_S if self._shedding else MAX_LAG_S)
        self._count += self._shedding
        return self._shedding

    def count(self, pictures: int) -> None:
        """Add pictures that were discarded without being decoded."""
        self._count += pictures

    def resume(self) -> None:
        """The reader has caught up by other means, as far as it can."""
        self._shedding = False

    def collect(self) -> int:
        """How many were shed since this was last asked."""
        count, self._count = self._count, 0
        return count


class LiveSource:
    """A `Source` that decodes, in the reader's thread, what a `PacketReceiver` has queued."""

    live = True
    rewindable = False
    duration_s = None

    def __init__(self, receiver: PacketReceiver) -> None:
        self._receiver = receiver
        self._assembler = Assembler(receiver.notes, live=True)
        self._shedder = Shedder()
        self._due_s = 0.0
        """When a player would show the newest packet."""
        self._in_segments = False
        self._silent_at_s = 0.0
        self._silences = 0
        self._packets_to_skip = 0
        self._overloaded_until_s = -math.inf

    @property
    def notes(self) -> tuple[str, ...]:
        return self._receiver.notes.sentences

    def stop(self) -> None:
        self._receiver.stop.request()

    def __iter__(self) -> Iterator[Picture | NoSignal]:
        receiver = self._receiver
        self._due_s = time.monotonic()
        self._note_signal()
        seen_picture = False
        while not receiver.stop.requested:
            finished = receiver.finished
            arrival, discarded = receiver.backlog.take()
            if arrival is None and finished:
                self._finish(seen_picture)
                return
            if arrival is not None:
                for picture in self._pictures(arrival, discarded):
                    seen_picture = True
                    yield picture
            if running_clock.monotonic() >= self._silent_at_s and not receiver.options.must_end:
                self._shedder.collect()  # The hole that this leaves is not ours.
                yield NoSignal(time.monotonic())
                self._silent_at_s = running_clock.monotonic() + NO_SIGNAL_REPEAT_S
                self._silences += 1
                if self._silences % _SILENCES_TO_RECONNECT == 0:
                    receiver.reconnect()

    def _note_signal(self) -> None:
        self._silences = 0
        # The gap after a segment is no silence until that segment would have been played.
        unplayed_s = max(self._due_s - time.monotonic(), 0.0) if self._in_segments else 0.0
        self._silent_at_s = (
            running_clock.monotonic() + unplayed_s + self._receiver.options.timeout_s
        )

    def _finish(self, seen_picture: bool) -> None:
        if self._receiver.error is not None:
            raise self._receiver.error
        if not seen_picture:
            raise MediaError(f"{self._receiver.location.shown}: {UNDECODABLE}")

    def _pictures(self, arrival: Arrival, discarded: int) -> Iterator[Picture]:
        self._in_segments = arrival.delivery is Delivery.IN_SEGMENTS
        step_s = self._assembler.step_s / (2 if arrival.decoder.weaves else 1)
        due_s = max(arrival.clock_s, self._due_s + _BURST_ALLOWANCE * step_s)
        self._due_s = min(due_s, max(self._due_s, arrival.clock_s + _LONGEST_BURST_S))
        lag_s = 0.0 if arrival.delivery is Delivery.ON_DEMAND else time.monotonic() - self._due_s
        if self._skips(arrival, discarded, lag_s):
            self._note_signal()
            return
        if not arrival.spoilt:
            self._assembler.count(arrival.transport)
        for frame in arrival.decoder.decode(arrival.packet):
            if not self._shedder.sheds(lag_s):
                shed = self._shedder.collect()
                yield from self._assembler.add(arrival.decoder, frame, arrival.clock_s, shed)
            self._note_signal()
        if arrival.packet is None:
            for picture in self._assembler.flush():
                yield picture
                self._note_signal()

    def _skips(self, arrival: Arrival, discarded: int, lag_s: float) -> bool:
        """Whether to leave a packet undecoded. Our own losses must not show as damage."""
        self._shedder.count(discarded)
        is_overloaded = time.monotonic() < self._overloaded_until_s
        if is_hopeless := lag_s > (MAX_LAG_S if is_overloaded else _HOPELESS_LAG_S):
            self._overloaded_until_s = time.monotonic() + _OVERLOADED_S
        if discarded or arrival.spoilt or is_hopeless:
            self._packets_to_skip = _MOST_PACKETS_TO_KEYFRAME
        if not self._packets_to_skip or arrival.packet is None:
            return False
        self._packets_to_skip -= 1
        is_recent = lag_s <= (MAX_LAG_S / 4 if is_overloaded else MAX_LAG_S)
        usable = arrival.packet.is_keyframe and not arrival.spoilt and is_recent
        if self._packets_to_skip and not usable:
            self._shedder.count(1)
            return True
        self._packets_to_skip = 0
        self._shedder.count(arrival.decoder.restart())
        self._shedder.resume()
        return False


class Paced:
    """A `Source` that gives each picture when it is due, and sheds those that are long overdue."""

    live = True
    rewindable = False

    def __init__(self, source: Source) -> None:
        self._source = source
        self._stop = Stop()

    @property
    def duration_s(self) -> float | None:
        return self._source.duration_s

    @property
    def notes(self) -> tuple[str, ...]:
        return self._source.notes

    def stop(self) -> None:
        self._stop.request()
        self._source.stop()

    def __iter__(self) -> Iterator[Picture | NoSignal]:
        shedder = Shedder()
        start_s = None
        for item in self._source:
            if isinstance(item, NoSignal):
                start_s = None
                yield item
                continue
            if start_s is None:
                start_s = time.monotonic() - item.time_s
            due_s = start_s + item.time_s
            self._stop.sleep_until(due_s)
            if self._stop.requested:
                return
            if not shedder.sheds(time.monotonic() - due_s):
                yield replace(item, clock_s=due_s, shed_before=shedder.collect())


@functools.lru_cache(maxsize=4)
def _with_scan(video: VideoFormat, scan: Scan) -> VideoFormat:
    return video.model_copy(update={"scan": scan})


class UntilLarger:
    """Each iteration starts at time 0, and ends once the picture has outgrown its first format.

    That is when it has been larger for a while, or has turned out to be interlaced. It also ends
    when a source that had no sound gains some.
    """

    live, rewindable, duration_s = True, False, None

    def __init__(self, source: Source) -> None:
        self.has_grown = False
        self._source, self._items = source, iter(source)

    @property
    def notes(self) -> tuple[str, ...]:
        return self._source.notes

    def stop(self) -> None:
        self._source.stop()

    def __iter__(self) -> Iterator[Picture | NoSignal]:
        self.has_grown = False
        first_pixels, zero_s, small_until_s, scan = 0, 0.0, 0.0, Scan.PROGRESSIVE
        is_mute = False
        for item in self._items:
            if isinstance(item, NoSignal):
                yield item
                continue
            if not first_pixels:
                first_pixels, zero_s, scan = item.y.size, item.time_s, item.scan
                is_mute = item.sound is not None and not item.sound.present
            if (item.scan and not scan) or (is_mute and item.sound and item.sound.blocks):
                self.has_grown = True
                return
            if scan and not item.format.scan and item.later_scan:
                item = replace(item, format=_with_scan(item.format, item.later_scan))
            if item.y.size <= first_pixels:
                small_until_s = item.time_s
            elif item.time_s > small_until_s + _LASTING_S:
                self.has_grown = True
                return
            yield replace(item, time_s=item.time_s - zero_s) if zero_s else item
