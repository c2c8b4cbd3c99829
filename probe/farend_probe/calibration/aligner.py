"""When to search, when to follow, and when a frame's verdict is final."""

from itertools import takewhile

import numpy as np

from farend_probe.calibration.assumed import pair_in_order
from farend_probe.calibration.geometry import Geometry
from farend_probe.calibration.history import History
from farend_probe.calibration.levels import LevelMeter
from farend_probe.calibration.path import unlikeness
from farend_probe.calibration.scout import LONG_WINDOW_S, SHORT_WINDOW_S, Scout
from farend_probe.calibration.search import Finding, Lock
from farend_probe.calibration.sighting import Certainty, Showing, Sighting, Verdict, span_s
from farend_probe.calibration.signature import LUMA_WEIGHT
from farend_probe.calibration.tracker import Draft, Tracker
from farend_shared.messages import State

_LOOKAHEAD_S = 1.0
"""Twice this where motion is too faint to tell neighbouring frames apart."""
_LIVE_WAIT_S = 2.4
_HANDOVER_S = 0.2
_PATIENCE_S = 4.0
"""How long frames may stay unexplained before the lock is given up."""
_LONGEST_DRAFT_S = 12.0
_THOROUGH_EVERY_S = 0.9
_THOROUGH_WHILE_WRONG_S = 5.0
_RETRY_EVERY_S = 1.9
_CUE_LAG_S = 12.0
"""The most that a live cue is late, on the thinnest channel."""
SHORTEST_S = 2.0
"""A clip shorter than this may not give its delay."""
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
        """The best guess so far, under which new frames should be measured."""
        self._known: Geometry | None = None
        self._resized: Lock | None = None
        """The lock before a change of size, for a last few frames that are too few to search."""
        self._unsettled: Lock | None = None
        """A sure delay that waits for more landmarks."""
        self._history, self._max_delay_s, self._live = history, max_delay_s, live
        self._scout = Scout(history, self.source_time_s, max_delay_s=max_delay_s, live=live)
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
            return 0.5 if self._live and self.state is not State.MISMATCH else 1.0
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
            # A source that stalled is behind the guess, and its newest cues must still be kept.
            shown_s = min(self.source_time_s(newest[0]), self._history.end_s)
            self._history.forget(shown_s - self._max_delay_s - _CUE_LAG_S)
        return verdicts

    def interrupt(self, *, keep_geometry: bool = True, last: bool = False) -> list[Verdict]:
        """Decide every frame, because what follows will not continue them, or nothing does."""
        verdicts = self._advance(final=True)
        if last and self._too_short():
            verdicts, self.pending = verdicts + pair_in_order(self.pending, self._history), []
            self.state = State.LOCKED
        verdicts += self.abandon(len(self.pending))
        resized = self._tracker if not keep_geometry else None
        self._resized = resized.lock if resized and resized.is_plain else None
        self._tracker = self._searching_since_s = self._unsettled = None
        self.geometry = self._known = self._known if keep_geometry else None
        return verdicts

    def abandon(self, count: int) -> list[Verdict]:
        """Give up on the oldest frames."""
        showing = Showing.FOREIGN if self.state is State.MISMATCH else Showing.UNKNOWN
        gone, self.pending = self.pending[:count], self.pending[count:]
        return [Verdict(sighting, showing) for sighting in gone]

    def _too_short(self) -> bool:
        """Whether pictures that look alike have failed to lock only for want of frames."""
        history = self._history
        brief_source = history.ended and history.frames * history.period_s < SHORTEST_S
        unlocked = self._last is None and self.state is not State.MISMATCH
        return unlocked and not self._live and (brief_source or span_s(self.pending) < SHORTEST_S)

    def _advance(self, *, final: bool) -> list[Verdict]:
        verdicts: list[Verdict] = []
        changed = False
        if self.pending and (self._tracker is None or self._wants_better(final)):
            verdicts += self._acquire(final)
        while (tracker := self._tracker) is not None and self.pending:
            verdicts += (decided := self._follow(tracker, final))
            if final and decided and self._tracker is None and self.pending:
                verdicts += self._acquire(final)
                continue
            backlog = final or span_s(self.pending) > _LONGEST_DRAFT_S / 2
            # A new geometry may decide nothing itself, and gets one more turn.
            if not backlog or (not decided and (self._tracker is tracker or changed)):
                break
            changed = not decided
        return verdicts

    def _wants_better(self, final: bool) -> bool:
        unsure = self._tracker is not None and self._tracker.certainty is not Certainty.SURE
        return unsure and (final or self.pending[-1].time_s > self._retried_s + _RETRY_EVERY_S)

    def _acquire(self, final: bool) -> list[Verdict]:
        now_s = self._retried_s = self.pending[-1].time_s
        if self._searching_since_s is None:
            self._searching_since_s = self.pending[0].time_s
        waited_s, held_s = now_s - self._searching_since_s, span_s(self.pending)
        if self._tracker is None and not (final or self._live) and held_s < SHORT_WINDOW_S - 0.1:
            return []
        wrong = self.state is State.MISMATCH or waited_s > 2 * LONG_WINDOW_S
        every_s = _THOROUGH_WHILE_WRONG_S if wrong else _THOROUGH_EVERY_S
        thorough = final or now_s > self._thorough_s + every_s
        self._thorough_s = now_s if thorough else self._thorough_s
        if self._tracker is not None:
            frames = [*self._tracker.watched, *self.pending]
            (lock, *_), first = self._scout.find(frames, self._known, thorough=False)
            better = lock is not None and lock.certainty > self._tracker.certainty
            return self._adopt(lock, first) if lock and better else []
        found, first = self._scout.find(
            self.pending,
            self._known,
            thorough=thorough,
            older=thorough or self.state is not State.MISMATCH,
        )
        if found.lock is not None and found.lock.certainty is Certainty.SURE:
            self._unsettled = found.lock
        elif (
            self._unsettled is not None
            and self._unsettled.sighting.number >= self.pending[0].number
        ):
            found = Finding(self._unsettled, plausible=True)
        if found.lock is None and final and held_s < SHORTEST_S and self._resized is not None:
            plain = Geometry.plain(self.pending[0].survey.size, self._history.video)
            found = Finding(self._resized._replace(geometry=plain), plausible=True)
        if (lock := found.lock) is None:
            excluded = self._excluded(waited_s, found.plausible, final)
            self.state = State.MISMATCH if excluded else State.SEARCHING
            return []
        sure = lock.certainty is Certainty.SURE
        # A file can afford to wait for motion; a live source waits only for landmarks.
        enough_motion = sure or (self._live and held_s >= _LIVE_WAIT_S)
        if final or held_s >= self._scout.longest_s or (enough_motion and found.settled):
            return self._adopt(lock, first)
        if self._live:  # Measure under this geometry meanwhile, but decide nothing.
            self.geometry = lock.geometry
        self.state = State.LOCKED if sure else State.SEARCHING
        return []

    def _excluded(self, waited_s: float, plausible: bool, final: bool) -> bool:
        """Whether the output has been looked for everywhere that it could be."""
        history = self._history
        outlived = history.ended and self.source_time_s(self.pending[-1]) >= history.end_s
        if outlived and (self._live or self._last):
            return False  # The input stopped first, so nobody knows what the output should show.
        heard_s = history.end_s - history.origin_s
        everywhere = not self._live or self._last or heard_s > self._max_delay_s
        patience_s = 3 * LONG_WINDOW_S if plausible else _PATIENCE_S
        return bool(everywhere and (waited_s > patience_s or (final and not plausible)))

    def _adopt(self, lock: Lock, first: Sighting) -> list[Verdict]:
        moved = self._known is not None and lock.geometry.axes != self._known.axes
        # Where the picture has moved, nobody knows which older frames had moved too.
        verdicts = self.abandon(sum(one.number < first.number for one in self.pending) * moved)
        self._begin(lock)
        return verdicts

    def _begin(self, lock: Lock) -> Tracker:
        self._tracker = self._last = Tracker(lock, self._history, self._meter)
        self.geometry = self._known = lock.geometry
        self._searching_since_s = self._unsettled = self._resized = None
        self.state = State.LOCKED if lock.certainty is Certainty.SURE else State.STILL
        return self._tracker

    def _follow(self, tracker: Tracker, final: bool) -> list[Verdict]:
        if not (frames := self._decidable(tracker)):
            return []
        draft, elsewhere = tracker.draft(frames), None
        if (settled := draft.reading.settled if draft else 0) < len(frames):
            elsewhere = self._scout.find_delay(frames[settled:], tracker.geometry)
        if not elsewhere and draft is not None and (jump := draft.reading.jump) is not None:
            # A jump within the band may be only the nearest likeness of one beyond it.
            elsewhere = self._scout.suggest_delay(frames[jump:], tracker.geometry)
        draft = tracker.draft(frames, elsewhere) if elsewhere else draft
        # If the delay has shrunk, the last frames are ahead of their cues after all.
        if draft is not None and (ahead_s := tracker.ahead_s(draft)):
            if not (fewer := self._decidable(tracker, ahead_s)):
                return []
            draft = tracker.draft(fewer, elsewhere) if len(fewer) < len(frames) else draft
        if draft is None:
            self._lose()
            return []
        if tracker.has_moved(draft):
            # Landmarks raise the question. A search answers it, since it weighs the delay too.
            if moved := self._scout.find_geometry(tracker.lately(draft), tracker.geometry):
                return self._hand_over(tracker, draft, moved)
            tracker.confirm_geometry(draft.sightings[len(draft.sightings) // 2])
        count = self._ripe(tracker, draft, final)
        self.pending = self.pending[count:]
        return tracker.commit(draft, count)

    def _ripe(self, tracker: Tracker, draft: Draft, final: bool) -> int:
        """How many of the draft's frames to decide now. If the rest are overdue, lose the lock."""
        frames, trusted = draft.sightings, self._trusted(tracker, draft)
        settled = min(draft.reading.settled, trusted)
        unexplained_s = span_s(frames[settled:])
        last = final and len(frames) == len(self.pending)
        if last and trusted == len(frames) and unexplained_s < _LOOKAHEAD_S:
            return len(frames)
        if (
            trusted < len(frames)
            or unexplained_s > _PATIENCE_S
            or (final and settled < len(frames))
        ):
            self._lose()
            return settled
        if final or (self._live and settled == len(frames) and _steady(draft)):
            return settled
        ripe_s = frames[-1].time_s - _LOOKAHEAD_S * (1 if draft.reading.distinct[-1] else 2)
        return min(settled, sum(one.time_s <= ripe_s for one in frames))

    def _lose(self) -> None:
        self._tracker, self.state = None, State.SEARCHING

    def _hand_over(self, old: Tracker, draft: Draft, lock: Lock) -> list[Verdict]:
        """Change geometry where the new one starts to fit better, leaving a margin unmeasured."""
        new = self._begin(lock).draft(draft.sightings)
        gains = draft.reading.errors - new.reading.errors if new else draft.reading.errors
        change = int(np.cumsum(np.append(0, gains)).argmin())
        margin = round(_HANDOVER_S / draft.clock.period_s) if change else 0
        count = min(max(change - margin, 0), draft.reading.settled)
        self.pending = self.pending[count:]
        return old.commit(draft, count) + self.abandon(change + margin - count)

    def _decidable(self, tracker: Tracker, ahead_s: float = 0) -> list[Sighting]:
        """The oldest frames, as far as their cues have come."""
        until_s = self.pending[0].time_s + _LONGEST_DRAFT_S
        frames = list(takewhile(lambda one: one.time_s < until_s, self.pending))
        history = self._history
        history.between(0, tracker.source_time_s(frames[-1]) + ahead_s + 1)
        if history.ended:
            return frames
        known_s = history.end_s - history.period_s / 2 - ahead_s
        return list(takewhile(lambda one: tracker.source_time_s(one) < known_s, frames))

    def _trusted(self, tracker: Tracker, draft: Draft) -> int:
        """The frames before the first fault that a wrongly guessed delay would explain as well."""
        faults: set[Showing] = set()
        if tracker.certainty is Certainty.STILL:
            source = self._scout.reach(draft.sightings)
            dark = source is None or source.signatures[:, 0].min() / LUMA_WEIGHT < _DARK
            faults = {Showing.FREEZE, Showing.BLACK} if dark else {Showing.FREEZE}
        return len(list(takewhile(lambda showing: showing not in faults, draft.reading.showing)))

    def _expire(self) -> list[Verdict]:
        if self._tracker is not None:
            return []
        kept_s = self._scout.longest_s + (
            self._max_delay_s + _CUE_LAG_S if self._live else _PATIENCE_S
        )
        oldest_s = self.pending[-1].time_s - kept_s
        return self.abandon(sum(one.time_s < oldest_s for one in self.pending))


def _steady(draft: Draft) -> bool:
    """Whether the last frames fit so well that later ones would not change the account."""
    last = max(3, round(0.25 / draft.clock.period_s))
    showing = draft.reading.showing[-last:]
    alike = unlikeness(
        draft.frames.signatures[-1], draft.source.signatures[draft.reading.positions[-1]]
    )
    plain = showing[-1] is not Showing.SOURCE or (alike < 0.05 and draft.reading.distinct[-1])
    unchanged = np.ptp(draft.path.delays_s[-last:]) < 0.95 * draft.clock.period_s
    fitting = draft.path.costs[-3:].max() < 0.5
    return bool(len(set(showing)) == 1 and plain and unchanged and fitting)
