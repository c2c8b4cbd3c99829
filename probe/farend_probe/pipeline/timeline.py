"""Verdicts on output frames, laid out along the source's seconds with the faults between them.

The timeline only moves forward. A freeze takes up source time as if the programme had run on, so
if the programme then resumes from where it stopped, those seconds are not measured again.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from farend_probe.alignment.history import SourceHistory
from farend_probe.alignment.pictures import Certainty, Match, MatchState, SourcePicture
from farend_probe.alignment.viterbi import QUIET
from farend_probe.fingerprint.coding import ReferenceSecond
from farend_shared.events import EventKind
from farend_shared.protocol import Fault, State

_MOST_FAULTS = 16
_FAULTS = {MatchState.FREEZE: EventKind.FREEZE, MatchState.BLACK: EventKind.BLACK}
_LEAST_CHANGE_FRAMES = 1.5


@dataclass(slots=True)
class ShownSecond:
    """What the output made of one second of the source."""

    second: ReferenceSecond
    shown: list[Match] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)
    last: Match | None = None
    """The last frame of any kind that stood for this second."""
    unmeasured: State | None = None

    def note(self, kind: EventKind, first: int, stop: int, frames: int = 0) -> None:
        """Add a fault over these positions, joining it to one of its kind that it touches."""
        times_s = np.append(self.second.times_s - self.second.index, 1).clip(0, 1)
        start_ms, end_ms = (round(1000 * times_s[at]) if at else 0 for at in (first, stop))
        for n, fault in enumerate(self.faults):
            if fault.kind == kind and fault.end_ms >= start_ms:
                joined = {"end_ms": end_ms, "frames": fault.frames + frames}
                self.faults[n] = fault.model_copy(update=joined)
                return
        if len(self.faults) < _MOST_FAULTS:
            self.faults.append(Fault(kind=kind, start_ms=start_ms, end_ms=end_ms, frames=frames))


class SourceTimeline:
    def __init__(self, history: SourceHistory, close: Callable[[ShownSecond], None]) -> None:
        self._history, self._close = history, close
        self._open: ShownSecond | None = None
        self._reached: SourcePicture | None = None
        """The last source frame that is accounted for."""
        self._paired: Match | None = None
        self._break: MatchState | None = MatchState.UNKNOWN
        """What has come between the last paired frame and now, if anything."""
        self._shed = 0
        self._notices: list[tuple[EventKind, int]] = []
        self._marked_s: float | None = None

    def add(self, match: Match) -> bool:
        """Take the next match, and say whether its frame is to be measured."""
        self._shed += match.picture.shed_before
        original, state = match.original, match.state
        if original is None or state in (MatchState.UNMATCHED, MatchState.UNKNOWN):
            self._break = MatchState.UNMATCHED if self._break is MatchState.UNMATCHED else state
            return False
        if state is MatchState.SOURCE:
            self._watch_delay(match, original)
        fresh = self._reached is None or original.number > self._reached.number
        if fresh:
            self._cross_gap(match, original)
            account = self._account(original.second, match)
            for kind, frames in self._notices:
                account.note(kind, original.position, original.position, frames)
            self._notices.clear()
            if state in _FAULTS:
                account.note(_FAULTS[state], original.position, original.position + 1)
            elif state is MatchState.SOURCE:
                account.shown.append(match)
            self._reached = original
        self._break, self._shed = None, 0
        return fresh and state is MatchState.SOURCE

    def close_if_complete(self) -> None:
        if self._reached is not None and self._reached.position == self._reached.second.frames - 1:
            self.flush()

    def flush(self) -> None:
        """Close the open second as it stands."""
        if self._open is not None:
            done, self._open = self._open, None
            if self._reached is not None and self._reached.second is done.second:
                self._reached = SourcePicture(done.second, done.second.frames - 1)
            self._close(done)

    def interrupt(self, notice: EventKind | None = None) -> None:
        """What is missing between here and the next paired frame is not the channel's fault."""
        self._break = self._break or MatchState.UNKNOWN
        if notice is not None and (notice, 0) not in self._notices:
            self._notices.append((notice, 0))

    def mark(self, state: State, start_s: float, end_s: float) -> None:
        """Report whole seconds as unmeasured. They can still be measured if they turn up."""
        reached_s = self._reached.second.index + 1 if self._reached else math.floor(start_s)
        first_s = max(reached_s, self._marked_s or 0)
        for second in self._history.between(first_s, end_s - 1):
            if second.index >= first_s:
                self.flush()
                self._close(ShownSecond(second, unmeasured=state))
                self._marked_s = second.index + 1

    def _account(self, second: ReferenceSecond, match: Match) -> ShownSecond:
        if self._open is None or self._open.second is not second:
            self.flush()
            self._open = ShownSecond(second)
        self._open.last = match
        return self._open

    def _cross_gap(self, match: Match, original: SourcePicture) -> None:
        """Account for the source frames between the last one reached and this one."""
        reached = self._reached
        if reached is None or original.number == reached.number + 1:
            return
        if self._break is MatchState.UNMATCHED:
            self.mark(State.MISMATCH, reached.time_s, original.second.index)
        if (kind := self._cause(match, reached, original)) is None:
            return
        for second in self._history.between(reached.second.index, original.second.index):
            first = max(reached.number + 1 - second.first_frame, 0)
            stop = min(original.number - second.first_frame, second.frames)
            if first < stop:
                frames = 0 if kind in _FAULTS.values() else stop - first
                self._account(second, match).note(kind, first, stop, frames)

    def _cause(
        self, match: Match, reached: SourcePicture, original: SourcePicture
    ) -> EventKind | None:
        if self._shed:
            return EventKind.PROBE_OVERLOAD
        if self._break is not None or match.registration is None:
            return None
        if match.state in _FAULTS:
            return _FAULTS[match.state]
        skipped = original.number - reached.number - 1
        output_rate = match.picture.format.frame_rate
        by_conversion = math.ceil(self._history.video.frame_rate / output_rate - 1e-4) - 1
        brief = (original.time_s - reached.time_s) * skipped / (skipped + 1) < 0.75 / output_rate
        ends = reached.signature, original.signature
        common = min(map(len, ends))
        moved = np.abs(ends[0][:common] - ends[1][:common]).max() > QUIET
        sure = match.distinct or (match.registration.certainty is Certainty.SURE and skipped > 1)
        dropped = sure and moved and skipped > by_conversion and not brief
        return EventKind.FRAMES_DROPPED if dropped else None

    def _watch_delay(self, match: Match, original: SourcePicture) -> None:
        """A change must show in the timestamps and the count alike: either can jump by itself."""
        sure = match.registration is not None and match.registration.certainty is Certainty.SURE
        before, self._paired = self._paired, match if sure else None
        if before is None or before.original is None or not sure:
            return
        elapsed_s = match.picture.time_s - before.picture.time_s
        by_time = (elapsed_s - original.time_s + before.original.time_s) / self._history.period_s
        by_count = match.picture.number - before.picture.number
        by_count -= original.number - before.original.number
        if min(abs(by_time), abs(by_count)) > _LEAST_CHANGE_FRAMES:
            self._notices = [*self._notices[-3:], (EventKind.DELAY_CHANGE, round(by_time))]
