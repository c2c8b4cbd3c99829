"""Finding delay and geometry from nothing, and saying how sure that is."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from farend_probe.calibration import path
from farend_probe.calibration.bars import active_area
from farend_probe.calibration.framing import Framing, reframe
from farend_probe.calibration.geometry import Geometry, layouts
from farend_probe.calibration.history import Stretch
from farend_probe.calibration.lags import Lags, Ruler
from farend_probe.calibration.sighting import Certainty, Clock, Place, Sighting, clocks, places
from farend_probe.calibration.signature import spectra, thumbnails
from farend_probe.calibration.survey import Floats
from farend_shared.video import MAX_SHIFT, Rect, VideoFormat

_SHIFT_STEPS = 36
"""Guesses of the shift are a side divided by this apart, near enough for signatures to match."""
_GOOD_MERIT = 1.7
_GOOD_EVIDENCE = 1.5
_LEAST_LIKENESS = 0.7
_STILL_LIKENESS = 0.9
_LEAST_EVIDENCE = 0.3
_BAND_S = 0.4
_LEAST_EXPLAINED = 15.0
"""The log likelihood by which the source must explain the output's motion."""
_LEAST_SHARPNESS = 4.0
"""And by which it must do so better than at one frame's difference."""
_RIVALS = 4


class Lock(NamedTuple):
    certainty: Certainty
    geometry: Geometry
    gain: float
    clock: Clock
    sighting: Sighting
    place: Place
    """A pair of frames that fixes the delay."""


class _Guess(NamedTuple):
    geometry: Geometry
    clock: Clock
    signatures: Floats
    lags: Lags
    best: int

    @property
    def merit(self) -> float:
        return float(self.lags.merit[self.best])


class Search:
    """One window of output frames, all of one format, against one stretch of the source.

    Where several delays fit alike, the one nearest to `expected_delay_s` is taken.
    """

    def __init__(
        self,
        sightings: Sequence[Sighting],
        source: Stretch,
        video: VideoFormat,
        expected_delay_s: float,
    ) -> None:
        self._sightings, self._source, self._video = sightings, source, video
        self._expected_s = sightings[0].time_s - expected_delay_s
        self._size = sightings[0].survey.size
        self._cells = thumbnails([one.survey for one in sightings])
        self._places = places(source)
        self._rulers = {
            clock: Ruler(source.signatures, clock.of_source(source), clock.period_s)
            for clock in clocks(sightings, source, 1 / video.frame_rate)
        }
        self.plausible = False
        """Whether the pictures looked alike, even if no delay was found."""

    def under(self, geometry: Geometry) -> Lock | None:
        """The delay, with the geometry taken as known."""
        return self._judge(self._guess(geometry))

    def anywhere(self, known: Geometry | None, *, thorough: bool = True) -> Lock | None:
        """The delay and the geometry. Only a thorough search tries large shifts."""
        lit = active_area([one.survey for one in self._sightings])
        first = self._guess(known or Geometry.plain(self._size, self._video))
        guess, framing = self._frame(first)
        source_lit = self._source_lit(guess)
        others = layouts(self._size, lit, self._video, source_lit)
        convincing = framing.evidence > _GOOD_EVIDENCE and guess.merit > 0.98
        tried = [self._guess(layout) for layout in others if layout != first.geometry]
        if thorough and not convincing and guess.merit < _GOOD_MERIT:
            tried += sorted(map(self._guess, self._shifts(others[0])), key=_merit)[-1:]
        for other, its_framing in map(self._frame, sorted(tried, key=_merit)[-4:]):
            if _rank(other, its_framing) > _rank(guess, framing) + 0.05:
                guess, framing = other, its_framing
        lock = self._judge(guess)
        if lock is None or not self._confirmed(guess, framing):
            return None
        valid = guess.geometry.with_valid(lit, self._source_lit(guess), self._video)
        return lock._replace(geometry=valid)

    def _guess(self, geometry: Geometry) -> _Guess:
        signatures = spectra(self._cells, self._size, geometry, self._video).signatures
        signatures = np.ascontiguousarray(signatures[:, : self._source.signatures.shape[1]])
        guesses = []
        for clock, ruler in self._rulers.items():
            lags = ruler.lags(signatures, clock.of_output(self._sightings))
            tied = np.flatnonzero(lags.merit > lags.merit.max() - 1e-4)
            best = int(tied[self._distances(lags, clock)[tied].argmin()])
            guesses.append(_Guess(geometry, clock, signatures, lags, best))
        return max(guesses, key=lambda guess: guess.merit - 0.01 * guess.clock.by_count)

    def _distances(self, lags: Lags, clock: Clock) -> path.Times:
        """How far each delay is from the expected one."""
        source = self._source
        nearest = source.nearest(np.array([self._expected_s]))[0]
        expected_s = clock.of_source(source)[nearest] + self._expected_s - source.times_s[nearest]
        return np.asarray(abs(clock.of_output(self._sightings[:1])[0] - expected_s - lags.delays_s))

    def _shifts(self, layout: Geometry) -> Iterator[Geometry]:
        def along(side: int) -> list[int]:
            count = math.ceil(MAX_SHIFT * _SHIFT_STEPS / max(side, 240) - 0.5)
            reach = min(MAX_SHIFT, side // 12)
            return [round(n * reach / (count + 0.5)) for n in range(-count, count + 1)]

        return (
            layout.shifted(x, y)
            for x in along(self._video.width)
            for y in along(self._video.height)
        )

    def _diagonal(self, guess: _Guess, lag: int) -> tuple[path.Indices, path.Indices]:
        """The output frames that have a source frame at one delay, and those source frames."""
        times_s = guess.clock.of_output(self._sightings)
        positions, present = self._rulers[guess.clock].positions(times_s, guess.lags.delays_s[lag])
        return np.flatnonzero(present), positions[present]

    def _source_lit(self, guess: _Guess) -> Rect:
        positions = self._diagonal(guess, guess.best)[1]
        areas = np.array([self._places[n].second.active for n in positions] or [self._video.whole])
        return Rect(*areas[:, :2].min(axis=0).tolist(), *areas[:, 2:].max(axis=0).tolist())

    def _frame(self, guess: _Guess) -> tuple[_Guess, Framing]:
        """Correct the geometry by landmarks, and the delay under the new geometry, in turn."""
        for attempt in range(3):
            frames, positions = self._diagonal(guess, guess.best)
            pairs = (
                (self._sightings[frame], self._places[position])
                for frame, position in zip(frames, positions, strict=True)
                if not self._sightings[frame].blank
            )
            framing = reframe(pairs, guess.geometry, self._video, most=16, zoom=attempt < 2)
            if framing.geometry.axes == guess.geometry.axes or attempt == 2:
                break
            guess = self._guess(framing.geometry)
        return guess, framing

    def _confirmed(self, guess: _Guess, framing: Framing) -> bool:
        """A few components can agree by chance, so a weak match needs landmarks to bear it out."""
        components = guess.signatures.shape[1]
        alike = guess.lags.likeness[guess.best] > (0.97 if components > 3 else 0.9995)
        return bool(alike or framing.evidence > (_LEAST_EVIDENCE if components > 3 else 0.8))

    def _judge(self, guess: _Guess) -> Lock | None:
        likeness = guess.lags.likeness[guess.best]
        frames, positions = self._diagonal(guess, guess.best)
        if likeness < _LEAST_LIKENESS or not len(frames):
            return None
        self.plausible |= likeness > _STILL_LIKENESS
        shown, source = guess.signatures[frames], self._source.signatures[positions]
        sizes = [np.median(np.linalg.norm(one[:, 1:], axis=1)) for one in (shown, source)]
        gain = float(np.clip((sizes[0] + path.FLAT) / (sizes[1] + path.FLAT), 0.5, 2))
        guess = guess._replace(signatures=guess.signatures / np.float32(gain))
        return self._moving(guess, gain) or self._still(guess, gain)

    def _moving(self, guess: _Guess, gain: float) -> Lock | None:
        frames, positions = self._diagonal(guess, guess.best)
        clock, source = guess.clock, self._source
        band = round(_BAND_S / clock.period_s)
        near = slice(max(positions[0] - band, 0), positions[-1] + band + 1)
        sightings = [self._sightings[frame] for frame in frames]
        signatures = guess.signatures[frames]
        error = np.median(signatures - source.signatures[positions], axis=0)
        found = path.likeliest(
            clock.frames(sightings, signatures),
            source.signatures[near],
            clock.of_source(source)[near],
            clock.period_s,
            path.Start(path.ANY_DELAY, signatures[0], error),
        )
        paired = np.flatnonzero((found.positions >= 0) & [not one.blank for one in sightings])
        explained = -found.costs[paired].sum()
        if explained < max(_LEAST_EXPLAINED, 0.25 * len(paired)) or len(paired) < len(frames) / 3:
            return None
        taken = found.positions[paired] + near.start
        misfit = self._misfit(signatures[paired], taken, clock)
        neighbours = [
            self._misfit(signatures[paired], (taken + step).clip(0, len(self._places) - 1), clock)
            for step in (-1, 1)
        ]
        sharp = min(neighbours) - misfit > _LEAST_SHARPNESS
        rival = self._rival(guess, max(8, 0.3 * explained))
        if rival is not None and rival != guess.best:
            return self._lock(Certainty.AMBIGUOUS, guess, gain, rival)
        certainty = Certainty.SURE if sharp and rival is None else Certainty.AMBIGUOUS
        pair = sightings[paired[-1]], self._places[taken[-1]]
        return Lock(certainty, guess.geometry, gain, clock, *pair)

    def _misfit(self, signatures: Floats, positions: path.Indices, clock: Clock) -> float:
        error = signatures - self._source.signatures[positions]
        left = path.motion(error, error[0], path.smoothing(clock.period_s))
        return float(np.log((left * left).sum(axis=1) + path.NOISE**2 * error.shape[1]).sum())

    def _rival(self, guess: _Guess, margin: float) -> int | None:
        """If other delays fit about as well as the best, the one of them all that is expected."""
        lags, best = guess.lags, guess.best
        merit = np.pad(lags.merit, 1, constant_values=-9)
        peak = (merit[1:-1] >= merit[:-2]) & (merit[1:-1] > merit[2:])
        peak &= (lags.merit > guess.merit - 0.3) & (lags.likeness > lags.likeness[best] - 0.02)
        peak[max(best - 2, 0) : best + 3] = False
        distances = self._distances(lags, guess.clock)
        peaks = np.flatnonzero(peak)
        strongest, nearest = (peaks[np.argsort(key[peaks])] for key in (-lags.merit, distances))
        own_frames, own_positions = self._diagonal(guess, best)
        rivals = []
        for lag in {*strongest[:_RIVALS].tolist(), *nearest[:_RIVALS].tolist()}:
            frames, positions = self._diagonal(guess, lag)
            common, ours, theirs = np.intersect1d(own_frames, frames, return_indices=True)
            if len(common) > 2:
                shown = guess.signatures[common]
                worse = self._misfit(shown, positions[theirs], guess.clock)
                worse -= self._misfit(shown, own_positions[ours], guess.clock)
                rivals += [lag] if worse < margin * len(common) / len(own_frames) else []
        return min([best, *rivals], key=lambda lag: distances[lag]) if rivals else None

    def _still(self, guess: _Guess, gain: float) -> Lock | None:
        lags = guess.lags
        alike = (lags.merit > guess.merit - 0.1) & (
            lags.likeness > lags.likeness[guess.best] - 2e-4
        )
        fitting = np.flatnonzero(alike)
        lag = int(fitting[self._distances(lags, guess.clock)[fitting].argmin()])
        frames, positions = self._diagonal(guess, lag)
        if lags.likeness[lag] < _STILL_LIKENESS or not len(frames):
            return None
        source = self._source.signatures[positions]
        wander = np.sqrt(np.mean((source - np.median(source, axis=0)) ** 2))
        return self._lock(Certainty.STILL, guess, gain, lag) if wander < 3 * path.QUIET else None

    def _lock(self, certainty: Certainty, guess: _Guess, gain: float, lag: int) -> Lock:
        frames, positions = self._diagonal(guess, lag)
        pair = self._sightings[frames[-1]], self._places[positions[-1]]
        return Lock(certainty, guess.geometry, gain, guess.clock, *pair)


def _merit(guess: _Guess) -> float:
    return guess.merit


def _rank(guess: _Guess, framing: Framing) -> float:
    return guess.merit + 0.25 * framing.evidence
