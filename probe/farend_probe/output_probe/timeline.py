"""Verdicts on output frames, laid out along the source's seconds with the faults between them.

The timeline only moves forward. A freeze takes up source time as if the programme had run on, so
if the programme then resumes from where it stopped, those seconds are not measured again.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from farend_probe.calibration.cues import SourceSecond
from farend_probe.calibration.history import History
from farend_probe.calibration.path import QUIET
from farend_probe.calibration.sighting import Certainty, Place, Showing, Verdict
from farend_shared.messages import Fault, FaultKind, State

_MOST_FAULTS = 16
_FAULTS = {Showing.FREEZE: FaultKind.FREEZE, Showing.BLACK: FaultKind.BLACK}
_LEAST_CHANGE_FRAMES = 1.5


@dataclass(slots=True)
class Account:
    """What the output made of one second of the source."""

    second: SourceSecond
    shown: list[Verdict] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)
    last: Verdict | None = None
    """The last frame of any kind that stood for this second."""
    unmeasured: State | None = None

    def note(self, kind: FaultKind, first: int, stop: int, frames: int = 0) -> None:
        """Add a fault over these positions, joining it to one of its kind that it touches."""
        times_s = np.append(self.second.times_s - self.second.index, 1).clip(0, 1)
        start_ms, end_ms = (round(1000 * times_s[at]) if at else 0 for at in (first, stop))
        for n, fault in enumerate(self.faults):
            if fault.kind is kind and fault.end_ms >= start_ms:
                joined = {"end_ms": end_ms, "frames": fault.frames + frames}
                self.faults[n] = fault.model_copy(update=joined)
                return
        if len(self.faults) < _MOST_FAULTS:
            self.faults.append(Fault(kind=kind, start_ms=start_ms, end_ms=end_ms, frames=frames))


class Timeline:
    def __init__(self, history: History, close: Callable[[Account], None]) -> None:
        self._history, self._close = history, close
        self._open: Account | None = None
        self._reached: Place | None = None
        """The last source frame that is accounted for."""
        self._paired: Verdict | None = None
        self._break: Showing | None = Showing.UNKNOWN
        """What has come between the last paired frame and now, if anything."""
        self._shed = 0
        self._notices: list[tuple[FaultKind, int]] = []
        self._marked_s: float | None = None

    def add(self, verdict: Verdict) -> bool:
        """Take the next verdict, and say whether its frame is to be measured."""
        self._shed += verdict.sighting.shed_before
        place, showing = verdict.place, verdict.showing
        if place is None or showing in (Showing.FOREIGN, Showing.UNKNOWN):
            self._break = Showing.FOREIGN if self._break is Showing.FOREIGN else showing
            return False
        if showing is Showing.SOURCE:
            self._watch_delay(verdict, place)
        fresh = self._reached is None or place.number > self._reached.number
        if fresh:
            self._cross_gap(verdict, place)
            account = self._account(place.second, verdict)
            for kind, frames in self._notices:
                account.note(kind, place.position, place.position, frames)
            self._notices.clear()
            if showing in _FAULTS:
                account.note(_FAULTS[showing], place.position, place.position + 1)
            elif showing is Showing.SOURCE:
                account.shown.append(verdict)
            self._reached = place
        self._break, self._shed = None, 0
        return fresh and showing is Showing.SOURCE

    def close_if_complete(self) -> None:
        if self._reached is not None and self._reached.position == self._reached.second.frames - 1:
            self.flush()

    def flush(self) -> None:
        """Close the open second as it stands."""
        if self._open is not None:
            done, self._open = self._open, None
            if self._reached is not None and self._reached.second is done.second:
                self._reached = Place(done.second, done.second.frames - 1)
            self._close(done)

    def interrupt(self, notice: FaultKind | None = None) -> None:
        """What is missing between here and the next paired frame is not the channel's fault."""
        self._break = self._break or Showing.UNKNOWN
        if notice is not None and (notice, 0) not in self._notices:
            self._notices.append((notice, 0))

    def mark(self, state: State, start_s: float, end_s: float) -> None:
        """Report whole seconds as unmeasured. They can still be measured if they turn up."""
        reached_s = self._reached.second.index + 1 if self._reached else math.floor(start_s)
        first_s = max(reached_s, self._marked_s or 0)
        for second in self._history.between(first_s, end_s - 1):
            if second.index >= first_s:
                self.flush()
                self._close(Account(second, unmeasured=state))
                self._marked_s = second.index + 1

    def _account(self, second: SourceSecond, verdict: Verdict) -> Account:
        if self._open is None or self._open.second is not second:
            self.flush()
            self._open = Account(second)
        self._open.last = verdict
        return self._open

    def _cross_gap(self, verdict: Verdict, place: Place) -> None:
        """Account for the source frames between the last one reached and this one."""
        reached = self._reached
        if reached is None or place.number == reached.number + 1:
            return
        if self._break is Showing.FOREIGN:
            self.mark(State.MISMATCH, reached.time_s, place.second.index)
        if (kind := self._cause(verdict, reached, place)) is None:
            return
        for second in self._history.between(reached.second.index, place.second.index):
            first = max(reached.number + 1 - second.first_frame, 0)
            stop = min(place.number - second.first_frame, second.frames)
            if first < stop:
                frames = 0 if kind in _FAULTS.values() else stop - first
                self._account(second, verdict).note(kind, first, stop, frames)

    def _cause(self, verdict: Verdict, reached: Place, place: Place) -> FaultKind | None:
        if self._shed:
            return FaultKind.PROBE_OVERLOAD
        if self._break is not None or verdict.fit is None:
            return None
        if verdict.showing in _FAULTS:
            return _FAULTS[verdict.showing]
        skipped = place.number - reached.number - 1
        output_rate = verdict.sighting.format.frame_rate
        by_conversion = math.ceil(self._history.video.frame_rate / output_rate - 1e-4) - 1
        brief = (place.time_s - reached.time_s) * skipped / (skipped + 1) < 0.75 / output_rate
        ends = reached.signature, place.signature
        common = min(map(len, ends))
        moved = np.abs(ends[0][:common] - ends[1][:common]).max() > QUIET
        sure = verdict.distinct or (verdict.fit.certainty is Certainty.SURE and skipped > 1)
        dropped = sure and moved and skipped > by_conversion and not brief
        return FaultKind.FRAMES_DROPPED if dropped else None

    def _watch_delay(self, verdict: Verdict, place: Place) -> None:
        """A change must show in the timestamps and the count alike: either can jump by itself."""
        sure = verdict.fit is not None and verdict.fit.certainty is Certainty.SURE
        before, self._paired = self._paired, verdict if sure else None
        if before is None or before.place is None or not sure:
            return
        elapsed_s = verdict.sighting.time_s - before.sighting.time_s
        by_time = (elapsed_s - place.time_s + before.place.time_s) / self._history.period_s
        by_count = verdict.sighting.number - before.sighting.number
        by_count -= place.number - before.place.number
        if min(abs(by_time), abs(by_count)) > _LEAST_CHANGE_FRAMES:
            self._notices = [*self._notices[-3:], (FaultKind.DELAY_CHANGE, round(by_time))]
