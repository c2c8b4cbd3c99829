"""The delay search: where to look, and how far its best delay is to be believed."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from farend_probe.alignment import viterbi
from farend_probe.alignment.correlation import Diagonal, Hypothesis, Window
from farend_probe.alignment.history import SourceHistory, SourceSpan
from farend_probe.alignment.order import displacements, in_order
from farend_probe.alignment.pictures import Certainty, Clock, OutputPicture, SourcePicture, span_s
from farend_probe.alignment.spatial import Effort, SpatialRegistration, lacks_landmarks, register
from farend_probe.fingerprint.geometry import Geometry, Size

_LEAST_LIKENESS = 0.45
"""The correlation of two signatures below which they are different pictures."""
_STILL_LIKENESS = 0.9
"""And above which they are the same, with no motion to bear that out."""
_A_COPY = 0.998
"""And above which the geometry cannot be far out either."""
_BAND_S = 0.4
"""How far a path may stray from the delay that is being judged."""
_LEAST_EXPLAINED = 15.0
"""The log likelihood by which the source must explain the output's motion."""
_LEAST_SHARPNESS = 4.0
"""And by which it must do so better than at one frame's difference."""
_STEADY_FRAMES = 1.5
"""Rate conversion moves the delay about by up to one frame."""
_RIVALS = 4
"""So many of the strongest other delays are tried, and so many of the nearest."""
_TO_CONFIRM = 2, 1.0
"""The landmarks and the evidence, on each axis, that settle the expected geometry."""
_TO_DEPART, _TO_DEPART_PLAINLY = (6, 1.2), (3, 2.5)
"""And those that settle another; the second only where the pictures are as alike as copies."""
_BY_CHANCE = 0.12, 0.5
"""The evidence that landmarks give where they are expected, and where they were free to move."""

SHORT_WINDOW_S = 3.0
"""Enough for ordinary motion, in trials at 2.4k."""
LONG_WINDOW_S = 8.0
"""For slow or sparse motion, and for few landmarks."""
_USUAL_FINGERPRINT_LAG_S = 3.0
"""A request of each probe, at 10k."""
_SHIFTS_EVERY_S = 0.9
"""A search of large shifts costs many plain ones, so it runs about once a second."""
_SHIFTS_WHILE_WRONG_S = 5.0
"""And less often on wrong content, which may last for hours."""
_LONGEST_BETWEEN_CROPS_S = 30.0
"""A search of crops costs more again."""
_MOST_UNPROVEN = 4
"""Chosen: a chance fit seldom comes so often that it pushes out the true one."""
_LEAST_WINDOW_S = 0.4
"""Fewer frames than this have no pattern of motion to find."""


class Lock(NamedTuple):
    certainty: Certainty
    geometry: Geometry
    gain: float
    clock: Clock
    picture: OutputPicture
    original: SourcePicture
    """A pair of frames that fixes the delay."""
    steady: bool = True
    """The delay held while it was being found. At the wrong speed it slips all the time."""
    coding_error: float | None = None

    def has_delay_of(self, other: "Lock") -> bool:
        ours, theirs = (one.picture.time_s - one.original.time_s for one in (self, other))
        return abs(ours - theirs) < _STEADY_FRAMES * self.clock.period_s


class SearchResult(NamedTuple):
    lock: Lock | None
    plausible: bool
    """The pictures look alike, whether or not a delay was found."""
    settled: bool = False
    """Enough landmarks agree that more would not change the geometry."""


def search(
    window: Window, known: Geometry | None, effort: Effort, hint: Geometry | None = None
) -> SearchResult:
    """The delay and the geometry."""
    registration = register(window, known, effort, hint)
    expected = known or Geometry.plain(window.size, window.video)
    as_expected = registration.guess.geometry.in_whole_pixels == expected.in_whole_pixels
    enough = [_TO_CONFIRM if as_expected else _TO_DEPART]
    enough += [_TO_DEPART_PLAINLY] * (registration.guess.likeness > _A_COPY)
    settled = registration.flat or any(
        all(one.landmarks >= count and one.evidence > evidence for one in registration.fit.found)
        for count, evidence in enough
    )
    lock = judge(window, registration.guess) if _borne_out(registration, as_expected) else None
    return SearchResult(lock, registration.guess.likeness > _STILL_LIKENESS, settled)


def judge(window: Window, guess: Hypothesis) -> Lock | None:
    """The delay, with the geometry taken as known."""
    diagonal = window.diagonal(guess, guess.best)
    if guess.likeness < _LEAST_LIKENESS or not len(diagonal.frames):
        return None
    gain = window.gain(guess.signatures, diagonal)
    guess = guess._replace(signatures=guess.signatures / np.float32(gain))
    ends = window.source.signatures, diagonal.positions
    paired = guess.signatures[diagonal.frames]
    guess.signatures[diagonal.frames] = in_order(paired, *ends, displacements(paired, *ends))
    found = _moving(window, guess, diagonal) or _still(window, guess)
    if found is None:
        return None
    certainty, (frames, positions) = found
    pair = window.pictures[frames[-1]], window.originals[positions[-1]]
    source_s = guess.clock.of_source(window.source)[positions]
    delays_s = guess.clock.of_output([window.pictures[n] for n in frames]) - source_s
    slips = np.ptp(np.sort(delays_s)[len(frames) // 10 :][: len(frames) * 4 // 5 + 1])
    steady = bool(slips < _STEADY_FRAMES * guess.clock.period_s)
    errors = (guess.signatures[frames] - window.source.signatures[positions])[:, 1:]
    error = float(np.median(np.sqrt((errors * errors).mean(axis=1))))
    return Lock(certainty, guess.geometry, gain, guess.clock, *pair, steady, error)


def suggest(window: Window, guess: Hypothesis) -> Lock | None:
    frames, positions = window.diagonal(guess, guess.best)
    if not len(frames):
        return None
    pair = window.pictures[frames[0]], window.originals[positions[0]]
    return Lock(Certainty.AMBIGUOUS, guess.geometry, 1, guess.clock, *pair)


def _borne_out(registration: SpatialRegistration, as_expected: bool) -> bool:
    """A few components can agree by chance, so a weak match needs landmarks to bear it out.

    Landmarks that were free to move agree by chance too, and must agree better.
    """
    guess, fit = registration.guess, registration.fit
    by_chance = _BY_CHANCE[not as_expected]
    refuting = (one.evidence * one.landmarks < by_chance * (one.landmarks - 1) for one in fit.found)
    if (not as_expected and any(refuting)) or (registration.doubtful and guess.likeness < _A_COPY):
        return False
    if guess.likeness > (0.97 if guess.signatures.shape[1] > 3 else 0.9995):
        return True
    return bool((fit.evidence - by_chance) * np.sqrt(fit.landmarks) > 1.2)


def _moving(
    window: Window, guess: Hypothesis, diagonal: Diagonal
) -> tuple[Certainty, Diagonal] | None:
    clock, source = guess.clock, window.source
    band = round(_BAND_S / clock.period_s)
    near = slice(max(diagonal.positions[0] - band, 0), diagonal.positions[-1] + band + 1)
    signatures = guess.signatures[diagonal.frames]
    frames = clock.frames([window.pictures[n] for n in diagonal.frames], signatures)
    error = np.median(signatures - source.signatures[diagonal.positions], axis=0)
    start = viterbi.Start(viterbi.ANY_DELAY, signatures[0], error)
    found = viterbi.likeliest(
        frames, source.signatures[near], clock.of_source(source)[near], clock.period_s, start
    )
    paired = (found.positions >= 0) & ~frames.flat
    explained = -found.costs[paired].sum()
    if explained < max(_LEAST_EXPLAINED, 0.25 * paired.sum()) or paired.mean() < 1 / 3:
        return None
    taken = Diagonal(diagonal.frames[paired], found.positions[paired] + near.start)
    rival = _rival(window, guess, diagonal, max(8, 0.3 * explained))
    if rival is not None:
        return Certainty.AMBIGUOUS, taken if rival == guess.best else window.diagonal(guess, rival)
    last = len(window.originals) - 1
    # A picture that both ends repeat fits the source's next frame too, but not its next picture.
    pictures = np.append(np.flatnonzero(~viterbi.repeated(source.signatures)), last + 1)
    following = pictures[np.searchsorted(pictures, taken.positions, "right")]
    later = np.where(frames.folded[paired], following, taken.positions + 1)
    misfit, *beside = (
        window.misfit(guess.signatures, Diagonal(taken.frames, positions.clip(0, last)))
        for positions in (taken.positions, taken.positions - 1, later)
    )
    return Certainty.SURE if min(beside) - misfit > _LEAST_SHARPNESS else Certainty.AMBIGUOUS, taken


def _rival(window: Window, guess: Hypothesis, own: Diagonal, margin: float) -> int | None:
    """If other delays fit about as well as the best, the one of them all that is expected."""
    lags, best = guess.lags, guess.best
    merit = np.pad(lags.merit, 1, constant_values=-9)
    peak = (merit[1:-1] >= merit[:-2]) & (merit[1:-1] > merit[2:])
    peak &= (lags.merit > guess.merit - 0.3) & (lags.likeness > guess.likeness - 0.02)
    peak[max(best - 2, 0) : best + 3] = False
    peaks, distances_s = np.flatnonzero(peak), window.distances_s(lags, guess.clock)
    strongest, nearest = (peaks[np.argsort(key[peaks])] for key in (-lags.merit, distances_s))
    rivals = []
    for lag in {*strongest[:_RIVALS].tolist(), *nearest[:_RIVALS].tolist()}:
        other = window.diagonal(guess, lag)
        common, ours, theirs = np.intersect1d(own.frames, other.frames, return_indices=True)
        if len(common) > 2:
            worse = window.misfit(guess.signatures, Diagonal(common, other.positions[theirs]))
            worse -= window.misfit(guess.signatures, Diagonal(common, own.positions[ours]))
            rivals += [lag] if worse < margin * len(common) / len(own.frames) else []
    return min([best, *rivals], key=lambda lag: distances_s[lag]) if rivals else None


def _still(window: Window, guess: Hypothesis) -> tuple[Certainty, Diagonal] | None:
    lags = guess.lags
    fitting = np.flatnonzero(
        (lags.merit > guess.merit - 0.1) & (lags.likeness > guess.likeness - 2e-4)
    )
    lag = int(fitting[window.distances_s(lags, guess.clock)[fitting].argmin()])
    diagonal = window.diagonal(guess, lag)
    if lags.likeness[lag] < _STILL_LIKENESS or not len(diagonal.frames):
        return None
    source = window.source.signatures[diagonal.positions]
    wander = np.sqrt(np.mean((source - np.median(source, axis=0)) ** 2))
    return (Certainty.STILL, diagonal) if wander < 3 * viterbi.QUIET else None


class SearchSchedule:
    """How hard to search at each step, from the loss of one lock to the next."""

    def __init__(self, since_s: float) -> None:
        self.since_s = since_s
        self.alike_s = math.inf
        """Since when the output has looked like the source. Other footage may have come first."""
        self._shifts_s, self._crops_s = -math.inf, -math.inf

    def effort(self, now_s: float, *, wrong: bool) -> Effort:
        """The time between searches of crops doubles, and starts again with a new likeness."""
        since_s = self.since_s if self.alike_s == math.inf else self.alike_s
        slowly = wrong or now_s - self.since_s > 2 * LONG_WINDOW_S
        gap_s = min(max(self._crops_s - since_s, 0), _LONGEST_BETWEEN_CROPS_S)
        if now_s > max(self._crops_s + gap_s, since_s + SHORT_WINDOW_S - 0.1):
            self._shifts_s = self._crops_s = now_s
            return Effort.CROPS
        if now_s > self._shifts_s + (_SHIFTS_WHILE_WRONG_S if slowly else _SHIFTS_EVERY_S):
            self._shifts_s = now_s
            return Effort.SHIFTS
        return Effort.LAYOUTS

    def note(self, now_s: float, *, alike: bool) -> None:
        """Take what a search found."""
        if alike:
            self.alike_s = min(self.alike_s, max(now_s - SHORT_WINDOW_S, self.since_s))
        elif now_s > self.alike_s + 2 * LONG_WINDOW_S:
            self.alike_s = math.inf


class DelaySearch:
    """With `live`, the source is searched back from its end; else around the expected time.

    `expected_s` gives the source time that a frame is expected to show.
    """

    def __init__(
        self,
        history: SourceHistory,
        expected_s: Callable[[OutputPicture], float],
        *,
        max_delay_s: float,
        live: bool,
    ) -> None:
        self._history, self._expected_s = history, expected_s
        self._max_delay_s, self._live = max_delay_s, live
        self._found: tuple[Size, Geometry] | None = None
        self._unproven: deque[Lock] = deque(maxlen=_MOST_UNPROVEN)
        self.longest_s = LONG_WINDOW_S + (_USUAL_FINGERPRINT_LAG_S if live else 0)

    def reach(self, pictures: Sequence[OutputPicture]) -> SourceSpan | None:
        """The part of the source that these frames could show."""
        if self._live:
            return self._history.stretch((float("-inf"), float("inf")))
        start_s, end_s = (self._expected_s(pictures[end]) for end in (0, -1))
        return self._history.stretch((start_s - self._max_delay_s, end_s + self._max_delay_s))

    def lacks_frames(self, pictures: Sequence[OutputPicture]) -> bool:
        """Whether either live probe has shed frames that a search of these would use."""
        history = self._history
        return self._live and (
            any(one.shed_before for one in _between(pictures, 0, self.longest_s))
            or history.breaks_off
            or history.is_broken_since(history.end_s - self._max_delay_s - self.longest_s)
        )

    def remember(self, lock: Lock) -> None:
        """The lock that was in use, which one later finding is enough to bear out."""
        self._unproven.clear()
        if lock.certainty is Certainty.SURE:
            self._unproven.append(lock)

    def find(
        self,
        pictures: Sequence[OutputPicture],
        known: Geometry | None,
        effort: Effort,
        *,
        older: bool = False,
    ) -> tuple[SearchResult, OutputPicture]:
        """The best finding of any window of these frames, and that window's first frame.

        Where frames were shed, the true delay may have none in common, and then another fits best.
        So a delay must be sure, and be found again in later frames.
        """
        if not self.lacks_frames(pictures):
            return self._best_window(pictures, known, effort, older)
        after = self._unproven[-1].picture.number if self._unproven else -1
        if not (later := [one for one in pictures if one.number > after]):
            return SearchResult(None, plausible=True), pictures[0]
        found, first = self._best_window(later, known, effort, older)
        if (lock := found.lock) is not None and lock.certainty is Certainty.SURE:
            if any(map(lock.has_delay_of, self._unproven)):
                return found, first
            self._unproven.append(lock)
        is_awaited = after >= _between(pictures, 0, self.longest_s)[0].number
        return SearchResult(None, found.plausible or lock is not None or is_awaited), first

    def _best_window(
        self, pictures: Sequence[OutputPicture], known: Geometry | None, effort: Effort, older: bool
    ) -> tuple[SearchResult, OutputPicture]:
        best, first, plausible = SearchResult(None, False), pictures[0], False
        size = pictures[0].reduced.size
        hint = self._found[1] if self._found and self._found[0] == size else None
        for turn, part in enumerate(self._parts(pictures, older)):
            if (window := self._window(part)) is None:
                plausible |= turn == 0 and not self._history.ended
                continue
            in_full = turn < 3 if plausible else turn in (0, 2)
            found = search(window, known, effort if in_full else Effort.LAYOUTS, hint)
            plausible |= found.plausible
            if found.lock and (not best.lock or _standing(found, turn) > _standing(best, 0)):
                best, first = found, part[0]
            if best.lock and best.lock.certainty is Certainty.SURE and (best.settled or turn):
                break
        self._found = (size, best.lock.geometry) if best.lock else self._found
        return best._replace(plausible=plausible), first

    def find_delay(self, pictures: Sequence[OutputPicture], geometry: Geometry) -> Lock | None:
        """A sure lock for the newest of these frames, at any delay."""
        part = _between(pictures, 0, SHORT_WINDOW_S)
        window = self._window(part) if span_s(part) > _LEAST_WINDOW_S else None
        lock = window and judge(window, window.guess(geometry))
        return lock if lock and lock.certainty is Certainty.SURE else None

    def confirms(self, pictures: Sequence[OutputPicture], least: Certainty) -> bool:
        """Whether these pictures would give a lock of this certainty, and look like the source."""
        window = self._window(pictures)
        if window is None:
            return False
        plain = window.guess(Geometry.plain(window.size, window.video))
        turned = (window.size[0] > window.size[1]) != (window.video.width > window.video.height)
        if plain.likeness < _STILL_LIKENESS and not turned:
            return False
        found = search(window, None, Effort.LAYOUTS)
        lock = found.lock
        return found.plausible and lock is not None and lock.certainty >= least and lock.steady

    def suggest_delay(self, pictures: Sequence[OutputPicture], geometry: Geometry) -> Lock | None:
        """The best delay for these frames, however little it is to be believed."""
        window = self._window(_between(pictures, 0, SHORT_WINDOW_S))
        return suggest(window, window.guess(geometry)) if window else None

    def find_geometry(
        self, pictures: Sequence[OutputPicture], known: Geometry, effort: Effort
    ) -> Lock | None:
        """A lock under another geometry, if one fits better. A wider search must prove more."""
        if (window := self._window(pictures)) is None:
            return None
        lock, _, settled = search(window, known, effort)
        is_other = lock is not None and lock.geometry.axes != known.axes
        return lock if is_other and (settled or effort is Effort.LAYOUTS) else None

    def refutes_crop(self, pictures: Sequence[OutputPicture], geometry: Geometry) -> bool:
        """Some crop will fit the few landmarks of a short window, so it must fit the rest too."""
        is_crop = geometry.x.cut or geometry.y.cut
        window = self._window(_between(pictures, 0, self.longest_s)) if is_crop else None
        if window is None:
            return False
        guess = window.guess(geometry)
        return lacks_landmarks(window.pairs(window.diagonal(guess, guess.best)), geometry)

    def _parts(
        self, pictures: Sequence[OutputPicture], older: bool
    ) -> Iterator[list[OutputPicture]]:
        yield _between(pictures, 0, SHORT_WINDOW_S)
        if span_s(pictures) > SHORT_WINDOW_S + _LEAST_WINDOW_S:
            yield _between(pictures, 0, self.longest_s)
        if self._live and older:  # The newest frames may be ahead of their fingerprints.
            stride_s = int(max(SHORT_WINDOW_S, self._max_delay_s / 8))
            for ago_s in range(stride_s, int(span_s(pictures)) + 1, stride_s):
                if part := _between(pictures, ago_s - 1, ago_s + stride_s):
                    yield part

    def _window(self, pictures: Sequence[OutputPicture]) -> Window | None:
        if (source := self.reach(pictures)) is None:
            return None
        delay_s = pictures[0].time_s - self._expected_s(pictures[0])
        return Window(pictures, source, self._history.video, delay_s)


def _between(
    pictures: Sequence[OutputPicture], least_ago_s: float, most_ago_s: float
) -> list[OutputPicture]:
    newest_s = pictures[-1].time_s
    return [one for one in pictures if least_ago_s <= newest_s - one.time_s <= most_ago_s]


def _standing(found: SearchResult, turn: int) -> tuple[int, bool, bool]:
    """The second window is the longest, and has seen most landmarks."""
    return (found.lock.certainty if found.lock else -1), found.settled, turn == 1
