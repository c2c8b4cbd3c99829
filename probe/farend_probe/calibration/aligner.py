"""When to search, when to follow, and when a frame's verdict is final."""

from collections.abc import Iterator, Sequence
from itertools import takewhile

from farend_probe.calibration.assumed import pair_in_order
from farend_probe.calibration.geometry import Geometry
from farend_probe.calibration.history import History, Stretch
from farend_probe.calibration.levels import LevelMeter
from farend_probe.calibration.path import unlikeness
from farend_probe.calibration.search import Finding, Lock, judge, search
from farend_probe.calibration.sighting import Certainty, Showing, Sighting, Verdict
from farend_probe.calibration.signature import LUMA_WEIGHT
from farend_probe.calibration.tracker import Draft, Tracker
from farend_probe.calibration.window import Window
from farend_shared.messages import State

_WINDOWS_S = (3.0, 8.0)
"""Searches look at this much of the newest output; the second is for slow or sparse motion."""
_LOOKAHEAD_S = 1.0
_LIVE_WAIT_S = 2.4
_PATIENCE_S = 4.0
"""How long frames may stay unexplained before the lock is given up."""
_LONGEST_DRAFT_S = 12.0
_THOROUGH_EVERY_S = 3.0
_RETRY_EVERY_S = 1.9
_CUE_LAG_S = 12.0
"""The most that a live cue is late, on the thinnest channel."""
_SHORTEST_S = 2.0
_DARK = 8


class Aligner:
    """Gives each output frame a verdict, in order. Its frames must all be of one size.

    With `live`, the source is searched back from its newest cue. Otherwise it is searched around
    the output's own time, and what is decided depends only on the two videos.
    """

    def __init__(self, history: History, *, max_delay_s: float, live: bool) -> None:
        self.pending: list[Sighting] = []
        self.state = State.SEARCHING
        self.geometry: Geometry | None = None
        self._history, self._max_delay_s, self._live = history, max_delay_s, live
        self._meter = LevelMeter()
        self._tracker: Tracker | None = None
        self._last: Tracker | None = None
        """The newest tracker, even if its lock is lost: it says where the source should be."""
        self._thorough_s = self._retried_s = float("-inf")
        self._searching_since_s: float | None = None

    @property
    def locked(self) -> bool:
        return self._tracker is not None

    @property
    def step_s(self) -> float:
        """The output time to let pass between steps. A locked file is in no hurry."""
        if self._tracker is None:
            return 0.5
        return 0.25 if self._live else 2.0

    def source_time_s(self, sighting: Sighting) -> float:
        """The best guess of the source time that a frame shows."""
        if self._last is not None:
            return self._last.source_time_s(sighting)
        if self._live:
            newest = self.pending[-1] if self.pending else sighting
            return self._history.end_s + sighting.time_s - newest.time_s
        return self._history.origin_s + sighting.time_s

    def step(self) -> list[Verdict]:
        """Decide what can be decided."""
        verdicts = self._advance(final=False)
        if self.pending:
            verdicts += self._expire()
        if newest := (self.pending[:1] or [verdict.sighting for verdict in verdicts[-1:]]):
            self._history.forget(self.source_time_s(newest[0]) - self._max_delay_s - _CUE_LAG_S)
        return verdicts

    def interrupt(self, *, keep_geometry: bool = True, last: bool = False) -> list[Verdict]:
        """Decide every frame, because what follows will not continue them, or nothing does."""
        verdicts = self._advance(final=True)
        if last and self._too_short():
            verdicts, self.pending = verdicts + pair_in_order(self.pending, self._history), []
            self.state = State.LOCKED
        verdicts += self.abandon(len(self.pending))
        self._tracker = self._searching_since_s = None
        self.geometry = self.geometry if keep_geometry else None
        return verdicts

    def abandon(self, count: int) -> list[Verdict]:
        """Give up on the oldest frames."""
        showing = Showing.FOREIGN if self.state is State.MISMATCH else Showing.UNKNOWN
        gone, self.pending = self.pending[:count], self.pending[count:]
        return [Verdict(sighting, showing) for sighting in gone]

    def _too_short(self) -> bool:
        """Whether pictures that look alike have failed to lock only for want of frames."""
        history = self._history
        brief_source = history.ended and history.frames * history.period_s < _SHORTEST_S
        unlocked = self._last is None and self.state is not State.MISMATCH
        return unlocked and not self._live and (brief_source or _span_s(self.pending) < _SHORTEST_S)

    def _advance(self, *, final: bool) -> list[Verdict]:
        verdicts: list[Verdict] = []
        if self.pending and (self._tracker is None or self._wants_better(final)):
            verdicts += self._acquire(final)
        while self._tracker is not None and self.pending:
            decided = self._follow(self._tracker, final)
            verdicts += decided
            if self._tracker is None and final and self.pending:
                verdicts += self._acquire(final) if decided else []
            elif not decided or not (final or _span_s(self.pending) > _LONGEST_DRAFT_S / 2):
                break
        return verdicts

    def _wants_better(self, final: bool) -> bool:
        unsure = self._tracker is not None and self._tracker.certainty is not Certainty.SURE
        return unsure and (final or self.pending[-1].time_s > self._retried_s + _RETRY_EVERY_S)

    def _acquire(self, final: bool) -> list[Verdict]:
        now_s = self._retried_s = self.pending[-1].time_s
        if self._searching_since_s is None:
            self._searching_since_s = self.pending[0].time_s
        waited_s, span_s = now_s - self._searching_since_s, _span_s(self.pending)
        if self._tracker is None and not (final or self._live) and span_s < _WINDOWS_S[0] - 0.1:
            return []
        thorough = final or waited_s < _WINDOWS_S[1] or now_s > self._thorough_s + _THOROUGH_EVERY_S
        self._thorough_s = now_s if thorough else self._thorough_s
        (lock, plausible, settled), first = self._search(thorough)
        if self._tracker is not None:
            better = lock is not None and lock.certainty > self._tracker.certainty
            return self._adopt(lock, first) if lock and better else []
        # A file can afford to wait for more motion and landmarks; a live source less so.
        waited = final or span_s >= (_LIVE_WAIT_S if self._live else _WINDOWS_S[1])
        if lock is not None and (waited or (lock.certainty is Certainty.SURE and settled)):
            return self._adopt(lock, first)
        excluded = lock is None and self._excluded(waited_s, plausible, final)
        self.state = State.MISMATCH if excluded else State.SEARCHING
        return []

    def _search(self, thorough: bool) -> tuple[Finding, Sighting]:
        """The best finding of any window, and that window's first frame."""
        best, first, plausible = Finding(None, False), self.pending[0], False
        for turn, sightings in enumerate(self._windows()):
            if (window := self._window(sightings)) is None:
                plausible |= turn == 0 and not self._history.ended
                continue
            found = search(window, self.geometry, thorough=thorough and turn < 3)
            plausible |= found.plausible
            if found.lock and (not best.lock or _standing(found, turn) > _standing(best, 0)):
                best, first = found, sightings[0]
            if best.lock and best.lock.certainty is Certainty.SURE and (best.settled or turn):
                break
        return best._replace(plausible=plausible), first

    def _excluded(self, waited_s: float, plausible: bool, final: bool) -> bool:
        """Whether the output has been looked for everywhere that it could be."""
        history = self._history
        heard_s = history.end_s - history.origin_s
        everywhere = not self._live or self._last or history.ended or heard_s > self._max_delay_s
        patience_s = 3 * _WINDOWS_S[1] if plausible else _PATIENCE_S
        return bool(everywhere and (waited_s > patience_s or (final and not plausible)))

    def _adopt(self, lock: Lock, first: Sighting) -> list[Verdict]:
        moved = self.geometry is not None and lock.geometry.axes != self.geometry.axes
        # Where the picture has moved, nobody knows which older frames had moved too.
        verdicts = self.abandon(self.pending.index(first)) if moved and self._last else []
        self._tracker = self._last = Tracker(lock, self._history, self._meter)
        self.geometry, self._searching_since_s = lock.geometry, None
        self.state = State.LOCKED if lock.certainty is Certainty.SURE else State.STILL
        return verdicts

    def _windows(self) -> Iterator[list[Sighting]]:
        newest_s, span_s = self.pending[-1].time_s, _span_s(self.pending)
        spans = [(0.0, _WINDOWS_S[0])] + [(0.0, _WINDOWS_S[1])] * (span_s > _WINDOWS_S[0] + 0.4)
        if self._live:  # The newest frames may be ahead of their cues.
            stride = int(max(_WINDOWS_S[0], self._max_delay_s / 8))
            spans += [(ago, ago + _WINDOWS_S[0]) for ago in range(stride, int(span_s) - 1, stride)]
        for near_s, far_s in spans:
            window = [one for one in self.pending if near_s <= newest_s - one.time_s <= far_s]
            if window:
                yield window

    def _reach(self, window: Sequence[Sighting]) -> Stretch | None:
        """The part of the source that these frames could show."""
        if self._live:
            return self._history.stretch(float("-inf"), float("inf"))
        start_s, end_s = (self.source_time_s(window[end]) for end in (0, -1))
        return self._history.stretch(start_s - self._max_delay_s, end_s + self._max_delay_s)

    def _window(self, sightings: Sequence[Sighting]) -> Window | None:
        if (source := self._reach(sightings)) is None:
            return None
        delay_s = sightings[0].time_s - self.source_time_s(sightings[0])
        return Window(sightings, source, self._history.video, delay_s)

    def _follow(self, tracker: Tracker, final: bool) -> list[Verdict]:
        frames = self._decidable(tracker)
        if not frames:
            return []
        draft = tracker.draft(frames)
        if draft is None or draft.reading.settled < len(frames):
            draft = self._redraft(tracker, frames, draft)
        if draft is None or self._has_moved(tracker, draft):
            self._tracker, self.state = None, State.SEARCHING
            return []
        settled = min(draft.reading.settled, self._trusted(tracker, draft))
        unexplained_s = _span_s(frames[settled:])
        last = final and len(frames) == len(self.pending)
        if last and settled == draft.reading.settled and unexplained_s < _LOOKAHEAD_S:
            count = len(frames)
        elif final or unexplained_s > _PATIENCE_S or settled < draft.reading.settled:
            count = settled
            if settled < len(frames) and (last or not final or not settled):
                self._tracker, self.state = None, State.SEARCHING
        elif self._live and settled == len(frames) and _steady(draft):
            count = settled
        else:
            ripe = sum(one.time_s <= frames[-1].time_s - _LOOKAHEAD_S for one in frames)
            count = min(settled, ripe)
        self.pending = self.pending[count:]
        return tracker.commit(draft, count)

    def _has_moved(self, tracker: Tracker, draft: Draft) -> bool:
        """Landmarks raise the question; a search, which weighs the delay too, answers it."""
        if not tracker.has_moved(draft):
            return False
        window = self._window(tracker.lately(draft))
        lock = window and search(window, tracker.geometry, thorough=False).lock
        if lock is not None and lock.geometry.axes != tracker.geometry.axes:
            return True
        tracker.confirm_geometry(draft.sightings[len(draft.sightings) // 2])
        return False

    def _decidable(self, tracker: Tracker) -> list[Sighting]:
        """The oldest frames, as far as their cues have come."""
        until_s = self.pending[0].time_s + _LONGEST_DRAFT_S
        frames = list(takewhile(lambda one: one.time_s < until_s, self.pending))
        history = self._history
        history.between(0, tracker.source_time_s(frames[-1]) + 1)
        if history.ended:
            return frames
        known_s = history.end_s - history.period_s / 2
        return list(takewhile(lambda one: tracker.source_time_s(one) < known_s, frames))

    def _redraft(
        self, tracker: Tracker, frames: list[Sighting], draft: Draft | None
    ) -> Draft | None:
        """Look for the frames that are in question at every delay."""
        first = 0 if draft is None else draft.reading.settled
        newest = [one for one in frames[first:] if one.time_s > frames[-1].time_s - _WINDOWS_S[0]]
        window = self._window(newest) if _span_s(newest) > 0.4 else None
        lock = window and judge(window, window.guess(tracker.geometry))
        return tracker.draft(frames, lock) if lock and lock.certainty is Certainty.SURE else draft

    def _trusted(self, tracker: Tracker, draft: Draft) -> int:
        """The frames before the first fault that a wrongly guessed delay would explain as well."""
        faults: set[Showing] = set()
        if tracker.certainty is Certainty.STILL:
            source = self._reach(draft.sightings)
            dark = source is None or source.signatures[:, 0].min() / LUMA_WEIGHT < _DARK
            faults = {Showing.FREEZE, Showing.BLACK} if dark else {Showing.FREEZE}
        return len(list(takewhile(lambda showing: showing not in faults, draft.reading.showing)))

    def _expire(self) -> list[Verdict]:
        if self._tracker is not None:
            return []
        kept_s = _WINDOWS_S[1] + (self._max_delay_s + _CUE_LAG_S if self._live else _PATIENCE_S)
        oldest_s = self.pending[-1].time_s - kept_s
        return self.abandon(sum(one.time_s < oldest_s for one in self.pending))


def _standing(found: Finding, turn: int) -> tuple[int, bool, bool]:
    """The second window is the longest, and has seen most landmarks."""
    return (found.lock.certainty if found.lock else -1), found.settled, turn == 1


def _span_s(sightings: Sequence[Sighting]) -> float:
    return sightings[-1].time_s - sightings[0].time_s if sightings else 0.0


def _steady(draft: Draft) -> bool:
    """Whether the last frames fit so well that later ones would not change the account."""
    last = max(3, round(0.25 / draft.clock.period_s))
    showing = draft.reading.showing[-last:]
    alike = unlikeness(
        draft.frames.signatures[-1], draft.source.signatures[draft.reading.positions[-1]]
    )
    plain = showing[-1] is not Showing.SOURCE or alike < 0.05
    return len(set(showing)) == 1 and plain and bool(draft.path.costs[-3:].max() < 0.5)
