"""Following a lock from frame to frame."""

import math
from collections import deque
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from farend_probe.alignment import viterbi
from farend_probe.alignment.blending import between
from farend_probe.alignment.history import Indices, SourceHistory, SourceSpan, due_at
from farend_probe.alignment.levels import LevelMeter, LevelSample
from farend_probe.alignment.order import displacements, in_order
from farend_probe.alignment.pictures import (
    Clock,
    Match,
    MatchState,
    OutputPicture,
    Registration,
    SourcePicture,
    clocks,
    source_pictures,
    span_s,
)
from farend_probe.alignment.search import Lock
from farend_probe.alignment.spatial import fit_geometry, lacks_landmarks, landmark_costs, refine
from farend_probe.alignment.states import Before, MatchStates, classify
from farend_probe.fingerprint.geometry import Geometry
from farend_probe.fingerprint.reduction import Floats
from farend_probe.fingerprint.signature import GREY_LEVELS, LUMA_WEIGHT, Spectra, cells_of, spectra

_BAND_S = 1.0
"""Either side of the present delay. A larger jump needs a search."""
_FARTHEST_S = 20.0
"""How far the two clocks may disagree and both still be tried."""
_CHANGE_OF_CLOCK = 4.0
"""The cost of leaving the present clock: that of a pause in the Viterbi search."""
_REORDERED = 2
"""Frames by which the path can slip amid pictures that are out of order."""
_UNSEEN_MOTION = 0.6
"""For each frame at a new delay, where signatures hold the motion of a part that is not shown."""
_PHASES = 2
"""Either way: most of the five or six that 24, 25 and 30 frames a second have between them."""
_WATCHED_FRAMES = 240
"""Committed frames that are kept: the long window, at 30 a second."""
_REFINE_EVERY_S = 4.0
"""Half the time that is watched, so that each look has new landmarks."""
_LONGEST_BETWEEN_DOUBTS_S = 60.0
"""Damage hides landmarks too, and may last for hours. Each doubt costs a search of crops."""
_MOVED_ADVANTAGE = 6.0
"""The landmarks' total evidence for another place, beyond that for the present one."""
_MOVED_EVIDENCE = 1.3
"""And each one's: a correlation of about 0.86."""


class TentativeAlignment(NamedTuple):
    """The likeliest account of some frames so far. Nothing is decided until it is committed."""

    pictures: Sequence[OutputPicture]
    source: SourceSpan
    originals: list[SourcePicture]
    clock: Clock
    spectra: Spectra
    frames: viterbi.Frames
    path: viterbi.Path
    states: MatchStates
    displacements: Indices

    def pairs(self) -> list[tuple[int, SourcePicture]]:
        """The frames that show the source, each with the frame that it shows."""
        states = self.states
        return [
            (frame, self.originals[states.positions[frame]])
            for frame in range(states.settled)
            if states.state[frame] is MatchState.SOURCE
            and not self.pictures[frame].flat
            and not self.displacements[frame]
        ]


class Tracker:
    def __init__(self, lock: Lock, history: SourceHistory, meter: LevelMeter) -> None:
        self.certainty, self.geometry = lock.certainty, lock.geometry
        self._history, self._meter = history, meter
        self._gain, self._clock = lock.gain, lock.clock
        self._anchor = lock.picture, lock.original
        self._registered_at = lock.picture.number
        self._refined_s = self._doubt_s = -math.inf
        self._since_s = lock.picture.time_s
        self._spread_s: tuple[float, float] | None = None
        self._previous: Floats | None = None
        """The last committed frame's signature."""
        self._shown = lock.original
        self._state: MatchState | None = None
        self._coding_error = lock.coding_error
        self._watched: deque[tuple[OutputPicture, SourcePicture]] = deque(maxlen=_WATCHED_FRAMES)

    @property
    def lock(self) -> Lock:
        return Lock(
            self.certainty,
            self.geometry,
            self._gain,
            self._clock,
            *self._anchor,
            coding_error=self._coding_error,
        )

    @property
    def is_plain(self) -> bool:
        return self.geometry == Geometry.plain(self._anchor[0].reduced.size, self._history.video)

    @property
    def watched(self) -> list[OutputPicture]:
        """The last frames that were committed as showing the source."""
        return [seen for seen, _ in self._watched]

    def source_time_s(self, picture: OutputPicture) -> float:
        """The source time that a frame shows if the delay has not changed."""
        return self._due_s(picture, self._anchor, self._clock)

    def _due_s(
        self, picture: OutputPicture, pair: tuple[OutputPicture, SourcePicture], clock: Clock
    ) -> float:
        anchor, original = pair
        if clock.by_count:
            return self._history.time_of(original.number + picture.number - anchor.number)
        return original.time_s + picture.time_s - anchor.time_s

    def _span_s(
        self,
        pictures: Sequence[OutputPicture],
        pair: tuple[OutputPicture, SourcePicture],
        clock: Clock,
    ) -> tuple[float, float]:
        start_s, end_s = (self._due_s(pictures[end], pair, clock) for end in (0, -1))
        return start_s - _BAND_S, end_s + _BAND_S

    def align(
        self, pictures: Sequence[OutputPicture], also: Lock | None = None
    ) -> TentativeAlignment | None:
        """Match frames near the present delay, and near that of `also`."""
        # Either end's timestamps may jump by themselves, or both alike, so try both clocks.
        other = self._clock._replace(by_count=not self._clock.by_count)
        spans_s = [self._span_s(pictures, self._anchor, self._clock)]
        if (
            abs((by_other_s := self._span_s(pictures, self._anchor, other))[1] - spans_s[0][1])
            < _FARTHEST_S
        ):
            spans_s.append(by_other_s)
        if self._state is MatchState.FREEZE:  # It may resume from where it stopped.
            spans_s.append((self._shown.time_s, self._shown.time_s + span_s(pictures) + _BAND_S))
        if also is not None:
            spans_s.append(self._span_s(pictures, (also.picture, also.original), also.clock))
        source = self._history.stretch(*spans_s)
        if source is None:
            return None
        cells = cells_of([one.reduced for one in pictures])
        low = spectra(cells, pictures[0].reduced.size, self.geometry, self._history.video)
        signatures = low.signatures[:, : source.signatures.shape[1]] / np.float32(self._gain)
        # A frame that may hold fields of two pictures looks like either neighbour.
        pulled_down = pictures[0].format.frame_rate > 1.01 * self._history.video.frame_rate
        is_mixed = np.array([pulled_down and one.orphan_fields > 0 for one in pictures])
        tried: list[tuple[float, Clock, viterbi.Frames, viterbi.Path, viterbi.Start, Indices]] = []
        for clock in dict.fromkeys([self._clock, *clocks(pictures, source, self._clock.period_s)]):
            due_s = clock.of_output(pictures) - self._delay_s(clock)
            ends = source.signatures, due_at(clock.of_source(source), due_s, clock.period_s)
            offsets = displacements(signatures, *ends)
            offsets[is_mixed] = 0
            frames = clock.frames(pictures, in_order(signatures, *ends, offsets))
            start = self._start(clock, frames, source)
            found = viterbi.likeliest(
                frames, source.signatures, clock.of_source(source), clock.period_s, start
            )
            # Order was judged at the present delay, and means nothing where the path leaves that.
            offsets[(found.positions >= 0) & (np.abs(found.positions - ends[1]) > _REORDERED)] = 0
            tried.append(
                (found.total + _CHANGE_OF_CLOCK * bool(tried), clock, frames, found, start, offsets)
            )
        _, clock, frames, found, start, offsets = min(tried, key=lambda attempt: attempt[0])
        originals = source_pictures(source)
        if self._spread_s is None or found.changes_delay(start, clock.period_s):
            times_s = clock.of_source(source)
            due = due_at(times_s, frames.times_s - self._delay_s(clock), clock.period_s)
            costs = landmark_costs(pictures, originals, found.positions, due, self.geometry)
            if self.geometry.valid is not None:
                costs += _UNSEEN_MOTION * (np.abs(np.arange(len(times_s)) - due[:, None]) > 1)
            paths = (
                viterbi.likeliest(frames, source.signatures, times_s, clock.period_s, one, costs)
                for one in (start, *self._other_phases(found, start, clock, pictures[0]))
            )
            found = min(paths, key=lambda path: path.total)
        before = Before(sum(start.delays_s) / 2, self._state, start.previous, self._coding_error)
        states = classify(found, frames, source, clock, before)
        return TentativeAlignment(
            pictures, source, originals, clock, low, frames, found, states, offsets
        )

    def _other_phases(
        self, path: viterbi.Path, start: viterbi.Start, clock: Clock, picture: OutputPicture
    ) -> list[viterbi.Start]:
        """Of a rate conversion. One search settles on a phase early, when little has moved."""
        step_s = abs(math.remainder(1 / picture.format.frame_rate, clock.period_s))
        running = np.flatnonzero(path.positions >= 0)
        if self._spread_s or clock.by_count or step_s < 0.02 * clock.period_s or not len(running):
            return []
        least_s, greatest_s = path.delays_s[running[-1]]
        if not least_s - step_s <= start.delays_s[0] <= greatest_s + step_s:
            return []
        return [
            start._replace(delays_s=(least_s + n * step_s, greatest_s + n * step_s))
            for n in range(-_PHASES, _PHASES + 1)
        ]

    def ahead_s(self, tentative: TentativeAlignment) -> float:
        """How far a tentative path runs ahead of the present delay, if by a frame or more."""
        delays_s = tentative.path.delays_s[tentative.path.positions >= 0, 0]
        ahead_s = self._delay_s(tentative.clock) - delays_s.min(initial=np.inf)
        return float(ahead_s) if ahead_s > 0.95 * tentative.clock.period_s else 0.0

    def has_moved(self, tentative: TentativeAlignment) -> bool:
        """Whether landmarks seen since the geometry was found plainly lie elsewhere."""
        pairs = self._pairs(tentative)[-_WATCHED_FRAMES // 2 :]
        fresh = (pair for pair in pairs if pair[0].number > self._registered_at)
        fit = fit_geometry(
            fresh, self.geometry, tentative.pictures[0].reduced.size, self._history.video, most=4
        )
        return any(
            one.advantage > _MOVED_ADVANTAGE and one.evidence > _MOVED_EVIDENCE for one in fit.found
        )

    def is_in_doubt(self, tentative: TentativeAlignment) -> bool:
        """Whether many landmarks are missing, as under a zoom. It is asked less and less often."""
        now_s, since_s = tentative.pictures[-1].time_s, self._since_s
        if now_s < self._doubt_s:
            return False
        self._doubt_s = now_s + _REFINE_EVERY_S
        if is_missing := lacks_landmarks(self._pairs(tentative), self.geometry):
            self._doubt_s += min(now_s - since_s, _LONGEST_BETWEEN_DOUBTS_S)
        return is_missing

    def refine(self, tentative: TentativeAlignment) -> bool:
        """Now and then, correct the geometry by a part of a pixel. Says whether it changed."""
        now_s, before = tentative.pictures[-1].time_s, self.geometry
        if now_s > self._refined_s + _REFINE_EVERY_S and (pairs := self._pairs(tentative)):
            self._refined_s, self.geometry = now_s, refine(pairs, before, self._history.video)
        return self.geometry != before

    def _pairs(self, tentative: TentativeAlignment) -> list[tuple[OutputPicture, SourcePicture]]:
        return [*self._watched, *((tentative.pictures[n], one) for n, one in tentative.pairs())]

    def lately(self, tentative: TentativeAlignment, length_s: float) -> list[OutputPicture]:
        """The newest frames, committed ones too if the tentative ones are few."""
        since_s = tentative.pictures[-1].time_s - length_s
        frames = (*self.watched, *tentative.pictures)
        return [seen for seen in frames if seen.time_s > since_s]

    def skip(self) -> None:
        """The next frames will not continue those that were committed."""
        self._previous = self._state = None

    def confirm_geometry(self, picture: OutputPicture) -> None:
        self._registered_at = picture.number

    def commit(self, tentative: TentativeAlignment, count: int) -> list[Match]:
        """Decide the first pictures of a tentative alignment."""
        if not count:
            return []
        pairs, states = tentative.pairs(), tentative.states
        self._measure_levels(tentative, pairs)
        self._coding_error = states.coding_error
        self._watched.extend(
            (tentative.pictures[n], original) for n, original in pairs if n < count
        )
        followed = [
            pair for pair in pairs if pair[0] < count and tentative.path.positions[pair[0]] >= 0
        ]
        if followed:
            frame, original = followed[-1]
            self._anchor, self._clock = (tentative.pictures[frame], original), tentative.clock
            self._spread_s = tuple(tentative.path.delays_s[frame])
            self._shown = original
        if states.state[count - 1] is MatchState.SOURCE:
            self._shown = tentative.originals[states.positions[count - 1]]
        self._state = states.state[count - 1]
        usable = self._state in (MatchState.SOURCE, MatchState.REPEAT, MatchState.FREEZE)
        usable = usable and not tentative.displacements[count - 1]
        self._previous = tentative.spectra.signatures[count - 1] if usable else None
        fit = Registration(self.certainty, self.geometry, self._meter.levels)
        error = GREY_LEVELS * states.coding_error
        originals, offsets = tentative.originals, tentative.displacements.tolist()
        blended, blurred = self._blended(tentative), states.blurred.tolist()
        return [
            Match(picture, state, originals[at] if covered else None, fit, distinct, error, *rest)
            for picture, state, at, covered, distinct, *rest in zip(
                tentative.pictures[:count], *states[:4], offsets, blended, blurred, strict=False
            )
        ]

    def _blended(self, tentative: TentativeAlignment) -> list[bool]:
        """An interlaced source has pictures of its own between its frames."""
        if self._history.video.scan or tentative.clock.by_count:
            return [False] * len(tentative.pictures)
        ends = tentative.source.signatures, tentative.source.times_s
        periods_s = self._history.period_s, 1 / tentative.pictures[0].format.frame_rate
        return list(between(tentative.frames, *ends, tentative.path.positions, periods_s).tolist())

    def _delay_s(self, clock: Clock) -> float:
        anchor, original = self._anchor
        source_s = original.number * clock.period_s if clock.by_count else original.time_s
        return float(clock.of_output([anchor])[0]) - source_s

    def _start(self, clock: Clock, frames: viterbi.Frames, source: SourceSpan) -> viterbi.Start:
        delay_s = self._delay_s(clock)
        delays_s = self._spread_s if self._spread_s and clock == self._clock else (delay_s, delay_s)
        components, frozen = frames.signatures.shape[1], self._state is MatchState.FREEZE
        shown = self._shown.signature[:components]
        if self._previous is None or len(shown) < components:
            due = np.searchsorted(clock.of_source(source), frames.times_s - delay_s - 1e-3)
            error = frames.signatures - source.signatures[due.clip(0, len(source.numbers) - 1)]
            held = np.resize(shown, components) if frozen else None
            return viterbi.Start(
                delays_s, frames.signatures[0], np.median(error, axis=0), held, True
            )
        previous = self._previous[:components] / np.float32(self._gain)
        return viterbi.Start(delays_s, previous, previous - shown, shown, frozen)

    def _measure_levels(
        self, tentative: TentativeAlignment, pairs: list[tuple[int, SourcePicture]]
    ) -> None:
        if self.geometry.valid is not None:
            return  # The source's sums include what the output hides.
        samples = {}
        for index, group in groupby(pairs, lambda pair: pair[1].second.index):
            frames, originals = zip(*group, strict=True)
            second = originals[0].second
            # The frame whose contrast was sent is best; one beside it will do at half the rate.
            distances = [abs(original.number - second.contrast_frame) for original in originals]
            passed_over = pairs[0][1].number < second.contrast_frame < pairs[-1][1].number
            if min(distances) <= passed_over:
                luma = (
                    second.signatures[[original.position for original in originals], 0]
                    / LUMA_WEIGHT
                )
                output_luma = tentative.spectra.values[list(frames), 0, 0]
                typical = np.argsort(output_luma - self._gain * luma)[len(frames) // 2]
                contrast = tentative.spectra.contrast(frames[distances.index(min(distances))])
                samples[index] = LevelSample(
                    second.contrast, contrast, luma[typical], output_luma[typical]
                )
        before = self._meter.levels
        tone_mapped = tentative.pictures[0].format.transfer != self._history.video.transfer
        self._meter.add(samples, tentative.states.coding_error, tone_mapped=tone_mapped)
        if self._meter.levels != before:
            self._gain = self._meter.levels.gain
