"""When to search, when to follow, and when a frame's match is final."""

import math
from collections.abc import Sequence
from itertools import accumulate, takewhile

import numpy as np

from farend_probe.alignment.assumed import pair_in_order
from farend_probe.alignment.cadence import Cadence
from farend_probe.alignment.diagnosis import Diagnoser, Diagnosis
from farend_probe.alignment.history import SourceHistory
from farend_probe.alignment.levels import LevelMeter
from farend_probe.alignment.pictures import (
    Certainty,
    Match,
    MatchState,
    OutputPicture,
    span_s,
)
from farend_probe.alignment.search import (
    LONG_WINDOW_S,
    SHORT_WINDOW_S,
    DelaySearch,
    Lock,
    SearchResult,
    SearchSchedule,
)
from farend_probe.alignment.spatial import Effort
from farend_probe.alignment.states import PATTERNED
from farend_probe.alignment.tracker import TentativeAlignment, Tracker
from farend_probe.alignment.viterbi import unlikeness
from farend_probe.fingerprint.coding import ReferenceSecond
from farend_probe.fingerprint.geometry import Geometry
from farend_probe.fingerprint.signature import LUMA_WEIGHT
from farend_shared.events import EventKind
from farend_shared.protocol import State

_LOOKAHEAD_S = 1.0
"""Twice this where motion is too faint to tell neighbouring frames apart."""
_LIVE_WAIT_S = 2.4
"""A live output without clear motion is adopted after this, so as to be scored within 3 s."""
_HANDOVER_S = 0.2
"""Left unmeasured on each side of a change of geometry, which is placed no better than this."""
_LATELY_S = 1.5
"""The frames in which a picture that has moved is sought."""
_PATIENCE_S = 4.0
"""How long frames may stay unexplained before the lock is given up."""
_LONGEST_TENTATIVE_S = 12.0
"""The most that is aligned at once. The cost grows with its square."""
_RETRY_EVERY_S = 1.9
"""Between searches for a better lock than a doubtful one."""
_FINGERPRINT_LAG_S = 12.0
"""The most that a live fingerprint is late, on the thinnest channel."""
SHORTEST_S = 2.0
"""A clip shorter than this may not give its delay."""
_DARK = 8
"""Grey levels above black. A source with a frame darker than this may explain a black output."""


class Aligner:
    """Gives each output frame a match, in order. Its frames must all be of one size.

    With `live`, the source is searched back from its newest fingerprint. Otherwise it is searched
    around the output's own time, and what is decided depends only on the two videos.
    """

    def __init__(self, history: SourceHistory, *, max_delay_s: float, live: bool) -> None:
        self.pending: list[OutputPicture] = []
        self.state = State.SEARCHING
        self.geometry: Geometry | None = None
        """The best guess so far, under which new frames should be measured."""
        self.landmarks_after_s = -math.inf
        """Frames up to this time were kept without their landmarks, so lacking them is no sign."""
        self._known: Geometry | None = None
        self._resized: Lock | None = None
        """The lock before a change of size, for a last few frames that are too few to search."""
        self._unsettled: Lock | None = None
        """A sure delay that waits for more landmarks."""
        self._history, self._max_delay_s, self._live = history, max_delay_s, live
        self._search = DelaySearch(history, self.source_time_s, max_delay_s=max_delay_s, live=live)
        self._meter = LevelMeter()
        self._tracker: Tracker | None = None
        self._last: Tracker | None = None
        """The newest tracker, even if its lock is lost: it says where the source should be."""
        self._retried_s = float("-inf")
        self._schedule: SearchSchedule | None = None
        self._cadence, self._diagnoser = Cadence(), Diagnoser(history, self._search)
        self._newest: OutputPicture | None = None
        self._decided: Match | None = None
        self._heard = (0.0, 0.0)
        """The end of the source's history, and the output's time when that last moved on."""

    @property
    def locked(self) -> bool:
        return self._tracker is not None

    @property
    def step_s(self) -> float:
        """The output time to let pass between steps. A locked file is in no hurry."""
        if self._tracker is None:
            return 0.5 if self._live and self.state is not State.MISMATCH else 1.0
        return 0.25 if self._live else 2.0

    @property
    def lacks_source(self) -> bool:
        """Whether a live input has gone unheard for so long that nothing can be paired."""
        if not self._live or self._newest is None:
            return False
        unheard_s = self._newest.time_s - self._heard[1]
        if self._last is None:
            return unheard_s > _FINGERPRINT_LAG_S + self._max_delay_s
        beyond = self.source_time_s(self._newest) > self._history.end_s + _LOOKAHEAD_S
        return beyond and unheard_s > _FINGERPRINT_LAG_S

    @property
    def diagnosis(self) -> Diagnosis | None:
        return self._diagnoser.found

    @property
    def fault(self) -> EventKind | None:
        """What explains a mismatch now, unless it is another programme."""
        seconds = self._history.seconds
        if self._newest is None or not seconds:
            return None
        now_s = self.source_time_s(self._newest) - 1
        second = next((one for one in reversed(seconds) if one.index <= now_s), seconds[0])
        return self._diagnoser.fault(second, self._newest.time_s - 1)

    def fault_of(self, second: ReferenceSecond) -> EventKind | None:
        """What explains the mismatch in the time when this second was due."""
        assert self._newest is not None
        delay_s = self._newest.time_s - self.source_time_s(self._newest)
        return self._diagnoser.fault(second, second.index + delay_s)

    def add(self, frame: OutputPicture) -> None:
        self._newest = frame
        self._diagnoser.add(frame)
        self.pending += self._cadence.add(frame)

    def source_time_s(self, picture: OutputPicture) -> float:
        """The best guess of the source time that a frame shows."""
        if self._last is not None:
            return self._last.source_time_s(picture)
        if self._live:
            newest = self._newest or picture
            return self._history.end_s + picture.time_s - newest.time_s
        return self._history.origin_s + picture.time_s

    def step(self) -> list[Match]:
        """Decide what can be decided."""
        if self._newest is not None and self._history.end_s != self._heard[0]:
            self._heard = self._history.end_s, self._newest.time_s
        # What follows the last picture decided is kept, however long a hole comes after it.
        if oldest := ([self._decided.picture] if self._decided else self.pending[:1]):
            # A source that stalled is behind the guess, and its newest seconds must be kept.
            shown_s = min(self.source_time_s(oldest[0]), self._history.end_s)
            self._history.forget(shown_s - self._max_delay_s - _FINGERPRINT_LAG_S)
        matches = self._advance(final=False)
        if self.pending:
            matches += self._expire()
        return self._with_repeats(matches)

    def interrupt(self, *, keep_geometry: bool = True, last: bool = False) -> list[Match]:
        """Decide every frame, because what follows will not continue them, or nothing does."""
        pictures, repeats = self._cadence.flush()
        self.pending += pictures
        matches = self._advance(final=True)
        if last and self._too_short():
            matches, self.pending = matches + pair_in_order(self.pending, self._history), []
            self.state = State.LOCKED
        matches += self._abandon(len(self.pending))
        resized = self._tracker if not keep_geometry else None
        self._resized = resized.lock if resized and resized.is_plain else None
        self._tracker = self._schedule = self._unsettled = None
        self.geometry = self._known = self._known if keep_geometry else None
        return self._with_repeats(matches) + self._repeating(repeats)

    def abandon(self, frames: int) -> list[Match]:
        """Give up on so many of the oldest frames, or a few more."""
        totals = accumulate(1 + len(one.repeats_before) for one in self.pending)
        return self._with_repeats(self._abandon(1 + sum(total < frames for total in totals)))

    def _with_repeats(self, matches: list[Match]) -> list[Match]:
        """A match for every frame. A repeat shows whatever the picture before it did."""
        every: list[Match] = []
        for match in matches:
            every += [*self._repeating(match.picture.repeats_before), match]
            self._decided = match
        return every

    def _repeating(self, frames: Sequence[OutputPicture]) -> list[Match]:
        if (before := self._decided) is None:
            return [Match(frame, MatchState.UNKNOWN) for frame in frames]
        state = MatchState.REPEAT if before.original else before.state
        return [Match(frame, state, before.original, before.registration) for frame in frames]

    def _abandon(self, count: int) -> list[Match]:
        state = MatchState.UNMATCHED if self.state is State.MISMATCH else MatchState.UNKNOWN
        gone, self.pending = self.pending[:count], self.pending[count:]
        return [Match(picture, state) for picture in gone]

    def _too_short(self) -> bool:
        """Whether pictures that look alike have failed to lock only for want of frames."""
        history = self._history
        brief_source = history.ended and history.frames * history.period_s < SHORTEST_S
        unlocked = self._last is None and self.state is not State.MISMATCH
        return unlocked and not self._live and (brief_source or span_s(self.pending) < SHORTEST_S)

    def _advance(self, *, final: bool) -> list[Match]:
        matches: list[Match] = []
        changed = False
        if self.pending and (self._tracker is None or self._wants_better(final)):
            matches += self._acquire(final)
        while (tracker := self._tracker) is not None and self.pending:
            matches += (decided := self._follow(tracker, final))
            if final and decided and self._tracker is None and self.pending:
                matches += self._acquire(final)
                continue
            backlog = final or span_s(self.pending) > _LONGEST_TENTATIVE_S / 2
            # A new geometry may decide nothing itself, and gets one more turn.
            if not backlog or (not decided and (self._tracker is tracker or changed)):
                break
            changed = not decided
        return matches

    def _wants_better(self, final: bool) -> bool:
        unsure = self._tracker is not None and self._tracker.certainty is not Certainty.SURE
        return unsure and (final or self.pending[-1].time_s > self._retried_s + _RETRY_EVERY_S)

    def _acquire(self, final: bool) -> list[Match]:
        now_s = self._retried_s = self.pending[-1].time_s
        if self.lacks_source and not final:
            self._history.between(0, math.inf)  # Only to ask for fingerprints.
            self._schedule = None
            self.state = self.state if self._tracker else State.SEARCHING
            return []
        if self._schedule is None:
            self._schedule = SearchSchedule(self.pending[0].time_s)
        waited_s, held_s = now_s - self._schedule.since_s, span_s(self.pending)
        if self._tracker is None and not (final or self._live) and held_s < SHORT_WINDOW_S - 0.1:
            return []
        if self._tracker is not None:
            frames = [*self._tracker.watched, *self.pending]
            (lock, *_), first = self._search.find(frames, self._known, Effort.LAYOUTS)
            better = lock is not None and lock.certainty > self._tracker.certainty
            return self._adopt(lock, first) if lock and better else []
        wrong = self.state is State.MISMATCH
        effort = Effort.CROPS if final else self._schedule.effort(now_s, wrong=wrong)
        older = effort > Effort.LAYOUTS or self.state is not State.MISMATCH
        found, first = self._search.find(self.pending, self._known, effort, older=older)
        if found.lock is not None and found.lock.certainty is Certainty.SURE:
            self._unsettled = found.lock
        elif (
            self._unsettled is not None and self._unsettled.picture.number >= self.pending[0].number
        ):
            found = SearchResult(self._unsettled, plausible=True)
        if found.lock and not found.settled and self._is_false_crop(found.lock):
            found, self._unsettled = SearchResult(None, plausible=True), None
        if found.lock is None and final and held_s < SHORTEST_S and self._resized is not None:
            plain = Geometry.plain(self.pending[0].reduced.size, self._history.video)
            found = SearchResult(self._resized._replace(geometry=plain), plausible=True)
        self._schedule.note(now_s, alike=bool(found.lock or found.plausible))
        is_due = found.lock or final or waited_s > SHORT_WINDOW_S - 0.1
        if effort > Effort.LAYOUTS and is_due and not self._search.lacks_frames(self.pending):
            self._diagnoser.examine(self.pending, found, final=final)
        if (lock := found.lock) is None or self._diagnoser.overrules(lock):
            unexplained = found.plausible and self.fault is None
            excluded = lock is None and self._excluded(waited_s, unexplained, final)
            self.state = State.MISMATCH if excluded or self.diagnosis else State.SEARCHING
            self._unsettled = None if lock else self._unsettled
            return []
        sure = lock.certainty is Certainty.SURE
        # A file can afford to wait for motion; a live source waits only for landmarks.
        enough_motion = sure or (self._live and held_s >= _LIVE_WAIT_S)
        waited = now_s - self._schedule.alike_s >= self._search.longest_s
        if final or waited or (enough_motion and found.settled):
            return self._adopt(lock, first)
        if self._live:  # Measure under this geometry meanwhile, but decide nothing.
            self.geometry = lock.geometry
        self.state = State.LOCKED if sure else State.SEARCHING
        return []

    def _is_false_crop(self, lock: Lock) -> bool:
        is_known = self._known is not None and lock.geometry.axes == self._known.axes
        return not is_known and self._search.refutes_crop(self.pending, lock.geometry)

    def _excluded(self, waited_s: float, plausible: bool, final: bool) -> bool:
        """Whether the output has been looked for everywhere that it could be."""
        history = self._history
        unheard = self._live and self.pending[-1].time_s > self._heard[1] + _FINGERPRINT_LAG_S / 2
        outlived = self.source_time_s(self.pending[-1]) >= history.end_s
        outlived = outlived and (history.ended or unheard)
        if outlived and (self._live or self._last):
            return False  # The input stopped first, so nobody knows what the output should show.
        if history.is_broken_since(self.source_time_s(self.pending[0])):
            return False  # It may be showing what the input probe missed.
        if plausible and self._search.lacks_frames(self.pending):
            return False
        resumed_s = [one.time_s for one in self.pending if one.shed_before]
        if resumed_s and self.state is not State.MISMATCH:  # Shed time was not spent in looking.
            waited_s = min(waited_s, self.pending[-1].time_s - resumed_s[-1])
        heard_s = history.end_s - history.origin_s
        everywhere = not self._live or self._last or heard_s > self._max_delay_s
        patience_s = 3 * LONG_WINDOW_S if plausible else _PATIENCE_S
        return bool(everywhere and (waited_s > patience_s or (final and not plausible)))

    def _adopt(self, lock: Lock, first: OutputPicture) -> list[Match]:
        moved = self._known is not None and lock.geometry.axes != self._known.axes
        # Where the picture has moved, nobody knows which older frames had moved too.
        matches = self._abandon(sum(one.number < first.number for one in self.pending) * moved)
        self._begin(lock)
        return matches

    def _begin(self, lock: Lock) -> Tracker:
        self._tracker = self._last = Tracker(lock, self._history, self._meter)
        self.geometry = self._known = lock.geometry
        self._schedule = self._unsettled = self._resized = None
        self._search.remember(lock)
        self._diagnoser.note_lock()
        self.state = State.LOCKED if lock.certainty is Certainty.SURE else State.STILL
        return self._tracker

    def _follow(self, tracker: Tracker, final: bool) -> list[Match]:
        if not (frames := self._decidable(tracker)):
            return []
        # What the input probe missed has no match, and would be given the nearest likeness.
        unseen = [self._live and self._history.missed(tracker.source_time_s(one)) for one in frames]
        if any(unseen):
            count = len(list(takewhile(lambda missed: missed == unseen[0], unseen)))
            if unseen[0]:
                del self.pending[:count]
                tracker.skip()
                return [Match(picture, MatchState.UNKNOWN) for picture in frames[:count]]
            frames, final = frames[:count], True
        tentative, elsewhere = tracker.align(frames), None
        if (settled := tentative.states.settled if tentative else 0) < len(frames):
            elsewhere = self._search.find_delay(frames[settled:], tracker.geometry)
        if not elsewhere and tentative is not None and (jump := tentative.states.jump) is not None:
            # A jump within the band may be only the nearest likeness of one beyond it.
            elsewhere = self._search.suggest_delay(frames[jump:], tracker.geometry)
        tentative = tracker.align(frames, elsewhere) if elsewhere else tentative
        # If the delay has shrunk, the last frames are ahead of their fingerprints after all.
        if tentative is not None and (ahead_s := tracker.ahead_s(tentative)):
            if not (fewer := self._decidable(tracker, ahead_s)):
                return []
            tentative = tracker.align(fewer, elsewhere) if len(fewer) < len(frames) else tentative
        if tentative is None:
            self._lose()
            return []
        if tracker.has_moved(tentative):
            # Landmarks raise the question. A search answers it, since it weighs the delay too.
            lately = tracker.lately(tentative, _LATELY_S)
            if moved := self._search.find_geometry(lately, tracker.geometry, Effort.LAYOUTS):
                return self._hand_over(tracker, tentative, moved)
            tracker.confirm_geometry(tentative.pictures[len(tentative.pictures) // 2])
        oldest = (tracker.watched or tentative.pictures)[0]
        if oldest.time_s > self.landmarks_after_s and tracker.is_in_doubt(tentative):
            lately = tracker.lately(tentative, LONG_WINDOW_S)
            if other := self._search.find_geometry(lately, tracker.geometry, Effort.CROPS):
                return self._hand_over(tracker, tentative, other)
        if tracker.refine(tentative):
            self.geometry = self._known = tracker.geometry
        count = self._ripe(tracker, tentative, final)
        self.pending = self.pending[count:]
        return tracker.commit(tentative, count)

    def _ripe(self, tracker: Tracker, tentative: TentativeAlignment, final: bool) -> int:
        """How many of these pictures to decide now. If the rest are overdue, lose the lock."""
        frames, trusted = tentative.pictures, self._trusted(tracker, tentative)
        settled = min(tentative.states.settled, trusted)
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
        if final or (self._live and settled == len(frames) and _steady(tentative)):
            return settled
        ripe_s = frames[-1].time_s - _LOOKAHEAD_S * (1 if tentative.states.distinct[-1] else 2)
        return min(settled, sum(one.time_s <= ripe_s for one in frames))

    def _lose(self) -> None:
        self._tracker, self.state = None, State.SEARCHING

    def _hand_over(self, old: Tracker, tentative: TentativeAlignment, lock: Lock) -> list[Match]:
        """Change geometry where the new one starts to fit better, leaving a margin unmeasured."""
        new = self._begin(lock).align(tentative.pictures)
        gains = tentative.states.errors - new.states.errors if new else tentative.states.errors
        change = int(np.cumsum(np.append(0, gains)).argmin())
        margin = round(_HANDOVER_S / tentative.clock.period_s) if change else 0
        count = min(max(change - margin, 0), tentative.states.settled)
        self.pending = self.pending[count:]
        return old.commit(tentative, count) + self._abandon(change + margin - count)

    def _decidable(self, tracker: Tracker, ahead_s: float = 0) -> list[OutputPicture]:
        """The oldest frames, as far as their fingerprints have come."""
        until_s = self.pending[0].time_s + _LONGEST_TENTATIVE_S
        frames = list(takewhile(lambda one: one.time_s < until_s, self.pending))
        history = self._history
        history.between(0, tracker.source_time_s(frames[-1]) + ahead_s + 1)
        if history.ended:
            return frames
        known_s = history.end_s - history.period_s / 2 - ahead_s
        if self._live and history.seconds:  # The newest second may have been cut short.
            known_s = min(known_s, history.seconds[-1].times_s[-1] + history.period_s / 2 - ahead_s)
        return list(takewhile(lambda one: tracker.source_time_s(one) < known_s, frames))

    def _trusted(self, tracker: Tracker, tentative: TentativeAlignment) -> int:
        """The frames before the first fault that a wrongly guessed delay would explain as well."""
        faults: set[MatchState] = set()
        if tracker.certainty is Certainty.STILL:
            source = self._search.reach(tentative.pictures)
            dark = source is None or source.signatures[:, 0].min() / LUMA_WEIGHT < _DARK
            faults = {MatchState.FREEZE, MatchState.BLACK} if dark else {MatchState.FREEZE}
            if source is None or np.abs(source.signatures[:, 1:]).max(axis=1).min() < PATTERNED:
                faults.add(MatchState.BLANK)
        return len(list(takewhile(lambda state: state not in faults, tentative.states.state)))

    def _expire(self) -> list[Match]:
        if self._tracker is not None:
            return []
        kept_s = self._search.longest_s + (
            self._max_delay_s + _FINGERPRINT_LAG_S if self._live else _PATIENCE_S
        )
        oldest_s = self.pending[-1].time_s - kept_s
        return self._abandon(sum(one.time_s < oldest_s for one in self.pending))


def _steady(tentative: TentativeAlignment) -> bool:
    """Whether the last frames fit so well that later ones would not change the account."""
    last = max(3, round(0.25 / tentative.clock.period_s))
    state = tentative.states.state[-last:]
    alike = unlikeness(
        tentative.frames.signatures[-1], tentative.source.signatures[tentative.states.positions[-1]]
    )
    plain = state[-1] is not MatchState.SOURCE or (alike < 0.05 and tentative.states.distinct[-1])
    unchanged = np.ptp(tentative.path.delays_s[-last:]) < 0.95 * tentative.clock.period_s
    fitting = tentative.path.costs[-3:].max() < 0.5
    return bool(len(set(state)) == 1 and plain and unchanged and fitting)
