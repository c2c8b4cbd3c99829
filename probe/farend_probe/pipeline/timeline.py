"""The output's pictures, laid out along the source's seconds with the faults between them.

Every frame of the source is shown, or lost to a named fault, or unmeasured. The timeline only moves
forward: a freeze or a replay takes up source time as if the programme had run on, so if it then
resumes from where it stopped, those seconds are not measured again.
"""

import math
from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import groupby, pairwise
from typing import Generic, NamedTuple, TypeVar

from farend_probe.alignment.cadence import LONGEST_STAY_S
from farend_probe.alignment.history import SourceHistory
from farend_probe.alignment.pictures import Certainty, Match, MatchState, SourcePicture
from farend_probe.alignment.stays import (
    SHORTEST_FREEZE_S,
    RateMeter,
    SpeedMeter,
    Stay,
    StayPattern,
    has_moved_on,
    measure_stay,
    shown_for_s,
)
from farend_probe.fingerprint.coding import ReferenceSecond
from farend_shared.events import EventKind
from farend_shared.families.motion import Motion
from farend_shared.protocol import MAX_SECOND_FRAMES, Fault, State

T = TypeVar("T")

_MOST_FAULTS = 16
_FAULTS = {
    MatchState.FREEZE: EventKind.FREEZE,
    MatchState.BLACK: EventKind.BLACK,
    MatchState.BLANK: EventKind.BLANK,
}
_COUNTED = (EventKind.FRAMES_DROPPED, EventKind.FRAME_ORDER, EventKind.PROBE_OVERLOAD)
"""The kinds whose faults say how many frames they took."""
_LEAST_CHANGE_FRAMES = 1.5
_MOST_SLIP_FRAMES = 4.5
"""How far the path was seen to wander over a starved encode of slow pictures."""
_LEAST_REPLAY_FRAMES = 3
"""Heavy coding makes slow motion lag by a frame or two, which the search then takes back."""
_HELD_FRAMES = 8
"""A parser and a decoder hold a few frames back, so a hole shows in the arrivals a little early."""
_PLAIN_REPLAY_FRAMES = 10
"""So far back is no lag, however faint the motion."""
_SPEEDS = (0.8, 1.25)
"""Outside these a speed is a fault. Within them it is a conversion, such as 24 played as 25."""


class PlacedFrame(NamedTuple, Generic[T]):
    """An output frame, with what was measured of it, in the place of the source frame it shows."""

    match: Match
    measured: T
    position: int


@dataclass(slots=True)
class ShownSecond(Generic[T]):
    """What the output made of one second of the source."""

    second: ReferenceSecond
    shown: list[PlacedFrame[T]] = field(default_factory=list)
    unpaired: deque[T] = field(default_factory=lambda: deque(maxlen=MAX_SECOND_FRAMES))
    faults: list[Fault] = field(default_factory=list)
    stays: list[Stay] = field(default_factory=list)
    frames: int = 0
    """Of the source, that were shown or lost."""
    shown_frames: int = 0
    motion: Motion | None = None
    last: Match | None = None
    """The last frame of any kind that stood for this second."""
    unmeasured: State | None = None

    def note(self, kind: EventKind, first: int, stop: int, frames: int = 0) -> None:
        """Add a fault over these positions, joining it to one of its kind that it touches."""
        start_ms, end_ms = self._millisecond(first), self._millisecond(stop)
        crowded = len(self.faults) == _MOST_FAULTS
        for n, fault in reversed(list(enumerate(self.faults))):
            touches = fault.end_ms >= start_ms and fault.start_ms <= end_ms
            if fault.kind == kind and (touches or crowded):
                bounds = min(start_ms, fault.start_ms), max(end_ms, fault.end_ms)
                self.faults[n] = Fault.model_validate((kind, *bounds, fault.frames + frames))
                return
        if not crowded:
            self.faults.append(Fault(kind=kind, start_ms=start_ms, end_ms=end_ms, frames=frames))

    def _millisecond(self, position: int) -> int:
        if position in (0, self.second.frames):
            return 1000 if position else 0
        return min(max(round(1000 * (self.second.times_s[position] - self.second.index)), 0), 1000)


class SourceTimeline(Generic[T]):
    """Takes matches in order, each with what was measured of its frame, and closes seconds."""

    def __init__(self, history: SourceHistory, close: Callable[[ShownSecond[T]], None]) -> None:
        self._history, self._close = history, close
        self._open: deque[ShownSecond[T]] = deque()
        self._reached: SourcePicture | None = None
        """The last source frame that is accounted for."""
        self._on_screen: tuple[Match, T] | None = None
        self._repeats: list[tuple[Match, T]] = []
        self._break: MatchState | EventKind | None = MatchState.UNKNOWN
        """What has come between the last paired picture and now, if anything."""
        self._owed: tuple[EventKind, float] | None = None
        """A fault that takes up the source until this time, once its fingerprints have come."""
        self._hole_ends_s = -math.inf
        """In the source. A picture that seems older may be built on the one before the hole."""
        self._replay_from: Match | None = None
        self._paired: Match | None = None
        self._shed = 0
        self._arrivals_s: deque[float] = deque(maxlen=_HELD_FRAMES)
        self._notices: list[tuple[EventKind, int]] = []
        self._marked_s: float | None = None
        self._pattern, self._rate, self._speed = StayPattern(), RateMeter(), SpeedMeter()

    @property
    def speed(self) -> float:
        return self._speed.speed

    def add(self, match: Match, measured: T) -> None:
        self._shed += match.picture.shed_before
        self._arrivals_s.append(match.picture.clock_s)
        self._watch_hole(match)
        original, state = match.original, match.state
        if original is None or state in (MatchState.UNMATCHED, MatchState.UNKNOWN):
            self.interrupt()
            self._break = MatchState.UNMATCHED if self._break is MatchState.UNMATCHED else state
            return
        if state is MatchState.REPEAT:
            self._repeats = [*self._repeats[-MAX_SECOND_FRAMES:], (match, measured)]
            return
        if state is MatchState.SOURCE and original.time_s >= self._hole_ends_s:
            self._watch_delay(match, original)
            self._watch_lateness(match, original)
        self._charge_owed(match)
        if self._reached is None or original.number > self._reached.number:
            self._cross_gap(match, original)
            self._place(match, measured, original)
        elif self._open:
            self._open[-1].unpaired.append(measured)
        if self._open:
            self._open[-1].unpaired.extend(one for _, one in self._repeats)
        self._on_screen = (match, measured) if state is MatchState.SOURCE else None
        self._break, self._shed, self._repeats = _FAULTS.get(state), 0, []
        self._close_judged()

    def flush(self) -> None:
        """Close the open seconds as they stand."""
        self._pattern.interrupt()
        if self._open and self._reached and self._reached.second is self._open[-1].second:
            self._reached = SourcePicture(self._reached.second, self._reached.second.frames - 1)
        self._close_judged()

    def interrupt(self, notice: EventKind | None = None) -> None:
        """What is missing between here and the next paired picture is not the channel's fault."""
        if not isinstance(self._break, MatchState):
            self._break = MatchState.UNKNOWN
        self._on_screen = self._owed = self._replay_from = None
        self._pattern.interrupt()
        if notice is not None and (notice, 0) not in self._notices:
            self._notices.append((notice, 0))
            self._rate = RateMeter()

    def lose_signal(self) -> None:
        """Nothing has come since the last picture, and that is the channel's fault."""
        was_paired = not isinstance(self._break, MatchState)
        self.interrupt()
        if was_paired and self._reached is not None and self._open:
            rest = range(self._reached.position + 1, self._reached.second.frames)
            frames = [SourcePicture(self._reached.second, n) for n in rest]
            self._lose(frames, EventKind.NO_SIGNAL, self._open[-1].last)
        self._break = EventKind.NO_SIGNAL

    def mark(
        self,
        state: State,
        start_s: float,
        end_s: float,
        fault_of: Callable[[ReferenceSecond], EventKind | None] = lambda _: None,
    ) -> None:
        """Report whole seconds as unpaired. They can still be measured if they turn up."""
        reached_s = self._reached.second.index + 1 if self._reached else math.floor(start_s)
        first_s = max(reached_s, self._marked_s or 0)
        for second in self._history.between(first_s, end_s - 1):
            if second.index >= first_s:
                self.flush()
                account: ShownSecond[T] = ShownSecond(second, unmeasured=state)
                if (kind := fault_of(second)) is not None:
                    account.note(kind, 0, second.frames)
                self._close(account)
                self._marked_s = second.index + 1

    def _account(self, second: ReferenceSecond, match: Match | None) -> ShownSecond[T]:
        if not self._open or self._open[-1].second is not second:
            self._open.append(ShownSecond(second))
        self._open[-1].last = match
        return self._open[-1]

    def _place(self, match: Match, measured: T, original: SourcePicture) -> None:
        account, position = self._account(original.second, match), original.position
        for kind, frames in self._notices:
            account.note(kind, position, position, frames)
        self._notices.clear()
        if match.state in _FAULTS:
            account.note(_FAULTS[match.state], position, position + 1)
            account.unpaired.append(measured)
        else:
            if match.displacement:
                account.note(EventKind.FRAME_ORDER, position, position + 1, 1)
            if 0 <= position + match.displacement < original.second.frames:
                account.shown.append(PlacedFrame(match, measured, position + match.displacement))
            account.shown_frames += 1
        account.frames += 1
        self._reached = original

    def _lose(self, frames: Sequence[SourcePicture], kind: EventKind, match: Match | None) -> None:
        """Account for source frames that a fault took."""
        for second, first, stop in _by_second(frames):
            account = self._account(second, match)
            account.note(kind, first, stop, (stop - first) * (kind in _COUNTED))
            account.frames += (stop - first) * (kind is not EventKind.PROBE_OVERLOAD)
        self._reached = frames[-1] if frames else self._reached

    def _frames_before(self, end: SourcePicture) -> list[SourcePicture]:
        """From the last source frame that is accounted for, up to this one."""
        reached = self._reached
        assert reached is not None
        seconds = [end.second]
        if end.number == reached.number + 1:
            return []
        if reached.second is not end.second:
            seconds = self._history.between(reached.second.index, end.second.index)
        return [
            SourcePicture(second, position)
            for second in seconds
            for position in range(
                max(reached.number + 1 - second.first_frame, 0),
                min(end.number - second.first_frame, second.frames),
            )
        ]

    def _cross_gap(self, match: Match, original: SourcePicture) -> None:
        """Account for the source frames between the last one reached and this one."""
        if (reached := self._reached) is None:
            return
        if self._break is MatchState.UNMATCHED and original.number > reached.number + 1:
            self.mark(State.MISMATCH, reached.time_s, original.second.index)
        skipped, before = self._frames_before(original), self._on_screen
        unseen = original.number - reached.number - 1 > len(skipped)
        if self._shed:
            self._lose(skipped, EventKind.PROBE_OVERLOAD, match)
        elif self._break is EventKind.NO_SIGNAL:
            unmarked = [one for one in skipped if one.second.index >= (self._marked_s or 0)]
            self._lose(unmarked, EventKind.NO_SIGNAL, match)
        elif isinstance(self._break, MatchState) or match.registration is None:
            return
        elif match.state in _FAULTS:
            self._lose(skipped, _FAULTS[match.state], match)
        elif before is not None and before[0].number == reached.number and not unseen:
            self._stay(before, match, skipped)
            return
        elif self._break is not None:
            brief = original.time_s - reached.time_s < SHORTEST_FREEZE_S
            self._lose(skipped, self._break if brief else EventKind.FRAMES_DROPPED, match)
        self._pattern.interrupt()

    def _stay(self, before: tuple[Match, T], match: Match, skipped: list[SourcePicture]) -> None:
        assert match.original is not None
        nominal_fps, expected = self._history.video.frame_rate, self._pattern.is_steady
        expected |= any(repeat.blurred for repeat, _ in self._repeats)
        repeats = [repeat.picture for repeat, _ in self._repeats]
        stay = measure_stay((before[0], match), skipped, repeats, nominal_fps, expected=expected)
        self._pattern.add(stay)
        still = self._standing_for(before, skipped[: stay.still], match)
        # Repeats that lost nothing were shown rightly, even where the pairing cannot place them.
        shown = skipped[: len(still) if stay.lost else max(len(still), len(repeats))]
        for second, first, stop in _by_second([*skipped, match.original]):
            account = self._account(second, match)
            account.stays.append(stay)
            account.frames += stop - first - (second is match.original.second)
            account.shown_frames += sum(frame.second is second for frame in shown)
            account.shown += [placed for frame, placed in still if frame.second is second]

    def _standing_for(
        self, before: tuple[Match, T], still: Sequence[SourcePicture], then: Match
    ) -> list[tuple[SourcePicture, PlacedFrame[T]]]:
        """The frames that rightly showed a source that did not move: repeats, or else the last."""
        first = before[0]
        assert first.original is not None
        if not still or (not self._repeats and shown_for_s(first, then) <= SHORTEST_FREEZE_S):
            return []
        delay_s = first.picture.time_s - first.original.time_s + self._history.period_s / 2
        times_s = [repeat.picture.time_s for repeat, _ in self._repeats]
        frames = [before, *self._repeats]
        return [
            (frame, PlacedFrame(match._replace(original=frame), measured, frame.position))
            for frame in still
            for match, measured in [frames[bisect_left(times_s, frame.time_s + delay_s)]]
        ]

    def _watch_hole(self, match: Match) -> None:
        """Charge a hole by its length, where the picture after it cannot tell its own place.

        Until the next key frame a decoder builds on the picture from before the hole.
        """
        is_placed = match.distinct and match.state is MatchState.SOURCE
        if is_placed or self._on_screen is None or self._repeats or self._shed:
            return
        last = self._on_screen[0]
        hole_s = match.picture.time_s - last.picture.time_s
        if hole_s > LONGEST_STAY_S and self._waited(hole_s) and _is_sure(last) and last.original:
            until_s = last.original.time_s + hole_s
            missed = self._history.between(last.original.second.index, until_s)
            if has_moved_on(last.original, missed, until_s):
                self._owed, self._hole_ends_s = (EventKind.FREEZE, until_s), until_s
                self._charge_owed(last)

    def _watch_lateness(self, match: Match, original: SourcePicture) -> None:
        """See a stall that resumes from where it stopped, and a stretch that is played again."""
        if self._on_screen is None or self._shed:
            return
        last = self._on_screen[0]
        assert last.original is not None
        sure = _is_sure(last) and _is_sure(match)
        back = last.original.number - original.number
        if sure and back >= (_LEAST_REPLAY_FRAMES if match.distinct else _PLAIN_REPLAY_FRAMES):
            self._replay_from = self._replay_from or last
        if (peak := self._replay_from) is not None and peak.original is not None:
            again_s = match.picture.time_s - peak.picture.time_s
            self._owed = EventKind.FRAME_ORDER, peak.original.time_s + again_s
            self._replay_from = peak if original.number <= peak.original.number else None
            return
        stayed_s = match.picture.time_s - last.picture.time_s
        late_s = stayed_s - (original.time_s - last.original.time_s)
        stalled = late_s > SHORTEST_FREEZE_S and (self._repeats or self._waited(late_s))
        if sure and stalled and original.number > last.original.number and match.distinct:
            self._owed = EventKind.FREEZE, last.original.time_s + stayed_s
            if stayed_s > LONGEST_STAY_S and not self._repeats:
                self._hole_ends_s = self._owed[1]

    def _waited(self, gap_s: float) -> bool:
        """Timestamps can jump by themselves. Live, a real gap shows in the arrivals too."""
        waits_s = (then - first for first, then in pairwise(self._arrivals_s))
        return not self._arrivals_s[-1] or max(waits_s, default=0) > gap_s / 2

    def _charge_owed(self, match: Match) -> None:
        if self._owed is None or self._reached is None:
            return
        kind, until_s = self._owed
        frames = [
            frame
            for second in self._history.between(self._reached.second.index, until_s)
            for position in range(second.frames)
            if (frame := SourcePicture(second, position)).number > self._reached.number
            and frame.time_s < until_s - self._history.period_s / 2
        ]
        self._pattern.interrupt()
        self._lose(frames, kind, match)
        if self._history.end_s >= until_s or self._history.ended:
            self._owed = None

    def _close_judged(self) -> None:
        """Close the seconds that are complete, and whose stays have all been judged."""
        while self._open and self._reached is not None:
            second = self._open[0].second
            if self._reached.number < second.first_frame + second.frames - 1:
                return
            if not all(stay.judged for stay in self._open[0].stays):
                return
            account = self._open.popleft()
            self._judge_motion(account)
            self._close(account)

    def _judge_motion(self, account: ShownSecond[T]) -> None:
        second = account.second
        if account.last is None:
            return

        def note(kind: EventKind, frames: Iterable[SourcePicture]) -> None:
            for _, first, stop in _by_second([one for one in frames if one.second is second]):
                account.note(kind, first, stop, (stop - first) * (kind in _COUNTED))

        # Amid pictures out of order, the path slips by a frame where none was lost.
        disordered = any(fault.kind == EventKind.FRAME_ORDER for fault in account.faults)
        for stay in account.stays:
            if (kind := stay.fault) is not None and not (disordered and stay.lost == 1):
                note(kind, stay.skipped[stay.still * (kind is EventKind.FREEZE) :])
        pictures = [one.match.picture for one in account.shown]
        nominal_fps = min(self._history.video.frame_rate, account.last.picture.format.frame_rate)
        kept_fps, source_fps, is_loss = self._rate.measure(account.stays, pictures, nominal_fps)
        if is_loss:
            steady = [n for n, stay in enumerate(account.stays) if stay.steady]
            first, last = (account.stays[n].skipped for n in (steady[0], steady[-1]))
            start = max(first[0].number - 1 - second.first_frame, 0)
            stop = min(last[-1].number + 2 - second.first_frame, second.frames)
            account.note(EventKind.FRAME_RATE_LOSS, start, stop)
        if account.shown and _is_sure(account.shown[0].match):
            self._speed.add(account.shown[0].match)
            if not _SPEEDS[0] <= self.speed <= _SPEEDS[1]:
                account.note(EventKind.SPEED_FAULT, 0, second.frames)
        if 2 * account.frames >= second.frames:
            shown_fps = self._history.video.frame_rate * account.shown_frames / account.frames
            if len(account.shown) > len(set(pictures)):  # One frame stood for a still.
                shown_fps = min(shown_fps, nominal_fps)
            account.motion = Motion(shown_fps, kept_fps, source_fps)

    def _watch_delay(self, match: Match, original: SourcePicture) -> None:
        """A change must show in the timestamps and the count alike: either can jump by itself."""
        before, self._paired = self._paired, match if _is_sure(match) else None
        if before is None or before.original is None or self._paired is None:
            return
        elapsed_s = match.picture.time_s - before.picture.time_s
        by_time = (elapsed_s - original.time_s + before.original.time_s) / self._history.period_s
        by_count = match.picture.number - before.picture.number
        by_count -= original.number - before.original.number
        frames = min(abs(by_time), abs(by_count))
        # Frames that differ by less than coding changes them can be paired either way.
        told_apart = frames * max(original.step, before.original.step) > match.coding_error
        if frames > _LEAST_CHANGE_FRAMES and (told_apart or frames > _MOST_SLIP_FRAMES):
            self._notices = [*self._notices[-3:], (EventKind.DELAY_CHANGE, round(by_time))]


def _is_sure(match: Match) -> bool:
    return match.registration is not None and match.registration.certainty is Certainty.SURE


def _by_second(frames: Sequence[SourcePicture]) -> list[tuple[ReferenceSecond, int, int]]:
    """For successive frames: each of their seconds, and their first and one past their last."""
    groups = (list(group) for _, group in groupby(frames, lambda one: one.second.index))
    return [(group[0].second, group[0].position, group[-1].position + 1) for group in groups]
