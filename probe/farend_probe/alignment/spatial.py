"""Spatial registration: the search for the geometry, and its refinement by landmarks.

Signatures must be taken under nearly the right geometry to give the delay, and landmarks need the
delay to give the geometry. So coarse guesses come first, and then each refines the other.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from enum import IntEnum
from itertools import islice
from typing import NamedTuple

import numpy as np

from farend_probe.alignment.correlation import Hypothesis, Window
from farend_probe.alignment.history import Indices
from farend_probe.alignment.pictures import OutputPicture, SourcePicture
from farend_probe.alignment.subpixel import refined
from farend_probe.fingerprint.geometry import Axis, Geometry, Size, crops, layouts
from farend_probe.fingerprint.landmarks import (
    Displacement,
    Landmark,
    common_zoom,
    in_place,
    locate,
    polish,
)
from farend_probe.fingerprint.reduction import Floats, ReducedPicture, active_area
from farend_shared.families.fingerprint import LANDMARK_SAMPLES
from farend_shared.video import MAX_SHIFT, Rect, Scan, VideoFormat

_LARGEST_SHIFT = 120
"""Pixels: just within what a `Calibration` can carry."""

_SHIFT_STEPS = 36
"""Guesses of the shift are a side divided by this apart, near enough for signatures to match."""
_FINALISTS = 3
"""So many other geometries are refined with landmarks, which is the costly step."""
_LANDMARKS = 24
"""For each axis. The newest are used."""
_GOOD_EVIDENCE = 1.5
"""For each landmark: a correlation of about 0.9, past which no larger shift is sought."""
_LEAST_LIKENESS = 0.6
"""Pictures less alike than this are not worth refining."""
_EVIDENCE_WEIGHT = 0.7
"""Of landmarks against signatures, in the cost of a trial."""
_LOYALTY = 0.12
"""By how much another geometry must beat the expected one."""
_ODD_SCALE = 0.1
"""The cost of an axis at an unexpected scale, which fits a few landmarks by chance."""
_AT_REST = 0.5
"""In grey levels from frame to frame: what a pan of about half a pixel gives."""
_MISSING, _MANY_MISSING = 0.4, 0.25
"""The evidence below which a landmark is not there, and the share of them that raises doubt."""
_NEIGHBOURS = 2
"""Frames either way that a landmark is tried on: as far as a path slips."""
_BY_CODING = 0.3
"""The evidence by which coding alone makes a landmark differ from one frame to the next."""
_LANDMARK_SHARE, _HEAVIEST_LANDMARK = 0.7, 8.0
"""In frames' signatures: what all the landmarks weigh together, and the most that one does."""
_STEPS = (1, 2, 4)
"""Frames of delay that are tried either way, from the best so far."""


class Effort(IntEnum):
    """How far a search goes. Each step costs several times the one before."""

    LAYOUTS = 0
    SHIFTS = 1
    CROPS = 2


class SpatialFit(NamedTuple):
    geometry: Geometry
    found: tuple[Displacement, Displacement]

    @property
    def landmarks(self) -> int:
        return sum(one.landmarks for one in self.found)

    @property
    def evidence(self) -> float:
        return sum(one.evidence * one.landmarks for one in self.found) / max(self.landmarks, 1)


def landmarks_in(
    pairs: Iterable[tuple[OutputPicture, SourcePicture]], geometry: Geometry
) -> list[list[tuple[Landmark, ReducedPicture]]]:
    """For each axis, those that these frames should show, each with its frame."""
    shown: dict[int, ReducedPicture] = {}
    seconds = {}
    for picture, original in pairs:
        second = original.second
        shown.setdefault(second.first_frame + original.position, picture.reduced)
        seconds[second.index] = second
    seen: list[list[tuple[Landmark, ReducedPicture]]] = [[], []]
    for second in seconds.values():
        for number, mark in second.marks:
            if number in shown and _shows(geometry, mark):
                seen[mark.axis].append((mark, shown[number]))
    return seen


def _shows(geometry: Geometry, mark: Landmark) -> bool:
    axis = geometry.axes[mark.axis]
    return not axis.cut or axis.first <= mark.position <= axis.last - LANDMARK_SAMPLES


def fit_geometry(
    pairs: Iterable[tuple[OutputPicture, SourcePicture]],
    geometry: Geometry,
    size: Size,
    video: VideoFormat,
    *,
    most: int,
    zoom: bool = False,
) -> SpatialFit:
    """The geometry that the last `most` landmarks of each axis point to."""
    seen = [found[-most:] for found in landmarks_in(pairs, geometry)]
    sides, axes = (video.width, video.height), list(geometry.axes)
    if zoom:
        guessed = all(axis.cut and not axis.is_unscaled for axis in axes)
        axes = common_zoom(seen, axes, sides, expected=guessed)
    (across, x), (down, y) = (_refit(seen[n], axes[n], size[n], sides[n], zoom) for n in (0, 1))
    within = max(abs(across.shift), abs(down.shift)) <= _LARGEST_SHIFT
    return SpatialFit(Geometry(across, down) if within else geometry, (x, y))


def _refit(
    seen: list[tuple[Landmark, ReducedPicture]], axis: Axis, output: int, source: int, zoom: bool
) -> tuple[Axis, Displacement]:
    found = locate(seen, axis, source, zoom=zoom)
    moved = axis.moved(found.at_start, found.at_end, source)
    if found.at_start != found.at_end:
        moved = polish(seen, moved)
    return moved.simplest(output, source), found


class SpatialRegistration(NamedTuple):
    guess: Hypothesis
    fit: SpatialFit
    flat: bool
    """The source has no landmarks to give."""
    doubtful: bool
    """It is a zoom, which has many ways to fit a few landmarks, and it leaves out many others."""


class _Trial(NamedTuple):
    cost: float
    lag: int
    fit: SpatialFit


class _Best:
    """The geometry that has fitted best so far."""

    def __init__(self, window: Window, first: Hypothesis) -> None:
        self._window, self._expected = window, first.geometry
        self.trial, self.guess = _settle(window, first, first.geometry)

    @property
    def geometry(self) -> Geometry:
        return self.guess.geometry

    @property
    def lacks_landmarks(self) -> bool:
        diagonal = self._window.diagonal(self.guess, self.trial.lag)
        return lacks_landmarks(self._window.pairs(diagonal), self.geometry)

    def challenge(self, guesses: Iterable[Hypothesis], *, within: float) -> None:
        """With the best few of these, if their signatures fit within so much merit of its own."""
        for other in sorted(guesses, key=_merit)[-_FINALISTS:]:
            is_near = other.merit > self.guess.merit - within and other.likeness > _LEAST_LIKENESS
            if is_near and other.geometry != self.geometry:
                settled = _settle(self._window, other, self._expected)
                self.trial, self.guess = min((self.trial, self.guess), settled, key=_standing)


def register(
    window: Window, known: Geometry | None, effort: Effort, hint: Geometry | None
) -> SpatialRegistration:
    """The geometry that fits best. `hint` is what the last search found, perhaps a wider one."""
    expected = (known or Geometry.plain(window.size, window.video)).in_whole_pixels
    first = window.guess(expected)
    lit = active_area([one.reduced for one in window.pictures])
    others = layouts(window.size, lit, window.video, _source_lit(window, first))
    guesses = [window.guess(layout) for layout in others if layout != expected]
    best = _Best(window, first)
    if effort >= Effort.SHIFTS and best.trial.fit.evidence < _GOOD_EVIDENCE:
        guesses += sorted(map(window.guess, _shifts(others[0], window)), key=_merit)[-2:]
    best.challenge(guesses, within=0.3)
    if hint is not None:
        best.challenge([window.guess(hint.in_whole_pixels)], within=0.3)
    if (shift := (best.geometry.x.shift, best.geometry.y.shift)) != (0, 0):
        shifted = (layout.shifted(*shift) for layout in others[:_FINALISTS])
        best.challenge(map(window.guess, shifted), within=0.1)
    is_poor = min(one.evidence for one in best.trial.fit.found) < _GOOD_EVIDENCE
    if effort >= Effort.CROPS and (is_poor or best.lacks_landmarks):
        best.challenge(map(window.guess, crops(window.size, window.video)), within=0.1)
    usual = [one.scales for one in (expected, *others)]
    if best.geometry.scales not in usual:
        simpler = best.geometry.unscaled, *best.geometry.zoomed_alike(others[0])
        best.challenge(map(window.guess, simpler), within=0.3)
    guess = best.guess
    if known and known.crop == guess.geometry.crop and 0 < known.distance(guess.geometry) < 1:
        guess = window.guess(Geometry(*known.axes))  # It is known to a part of a pixel.
    valid = guess.geometry.with_valid(lit, _source_lit(window, guess), window.video)
    flat = not any(second.marks for second in window.source.seconds[-3:])
    doubtful = best.geometry.scales not in usual and best.lacks_landmarks
    return SpatialRegistration(guess._replace(geometry=valid), best.trial.fit, flat, doubtful)


def refine(
    pairs: Sequence[tuple[OutputPicture, SourcePicture]], geometry: Geometry, video: VideoFormat
) -> Geometry:
    """To a part of a pixel."""
    output = pairs[0][0].format
    if not _in_step(output, video):
        pairs = [pair for pair in pairs if pair[0].step < _AT_REST]
    across, down = (found[-_LANDMARKS:] for found in landmarks_in(pairs, geometry))
    has_fields = {video.scan, output.scan} != {Scan.PROGRESSIVE}
    return replace(refined(geometry, (across, [] if has_fields else down)), valid=geometry.valid)


def _in_step(output: VideoFormat, source: VideoFormat) -> bool:
    """Where an output's frames may fall between the source's, motion looks like a shift."""
    left_over = math.remainder(source.frame_rate / output.frame_rate, 1)
    return output.scan == source.scan and abs(left_over) < 0.01


def lacks_landmarks(
    pairs: Iterable[tuple[OutputPicture, SourcePicture]], geometry: Geometry
) -> bool:
    """Whether, on either axis, many are not where the geometry puts them."""
    found = zip(landmarks_in(pairs, geometry), geometry.axes, strict=True)
    missing = [in_place(seen[-_LANDMARKS:], axis) < _MISSING for seen, axis in found if seen]
    return any(one.sum() >= max(_MANY_MISSING * len(one), 2) for one in missing)


def landmark_costs(
    pictures: Sequence[OutputPicture],
    originals: Sequence[SourcePicture],
    positions: Indices,
    due: Indices,
    geometry: Geometry,
) -> Floats:
    """Output frames by source frames: what landmarks say against each pairing.

    Those that are tried lie near the `positions`, or near the ones `due` at the old delay.

    In a steady pan they tell neighbouring frames apart far better than signatures do.
    """
    costs = np.zeros((len(pictures), len(originals)), np.float32)
    marks = {second.index: second.marks for second in (one.second for one in originals)}
    every = sum(map(len, marks.values()))
    weight = min(_LANDMARK_SHARE * len(originals) / max(every, 1), _HEAVIEST_LANDMARK)
    trials: tuple[list[tuple[int, list[int], Landmark]], ...] = [], []
    shown, frames = np.unique(positions, return_index=True)
    for position, frame in zip(shown.tolist(), frames.tolist(), strict=True):
        if position < 0 or pictures[frame].flat:
            continue
        own = originals[position].number
        for number, mark in marks[originals[position].second.index]:
            if number == own and _shows(geometry, mark):
                middles = frame, int(np.abs(due - position).argmin())
                around = (at + n for at in middles for n in range(-_NEIGHBOURS, _NEIGHBOURS + 1))
                near = sorted({min(max(n, 0), len(pictures) - 1) for n in around})
                trials[mark.axis].append((position, near, mark))
    for axis, tried in zip(geometry.axes, trials, strict=True):
        seen = [(mark, pictures[n].reduced) for _, near, mark in tried for n in near]
        found = iter(in_place(seen, axis).tolist() if seen else ())
        for position, near, _ in tried:
            evidence = list(islice(found, len(near)))
            worse = [weight * max(max(evidence) - one - _BY_CODING, 0) for one in evidence]
            if worst := max(worse):
                costs[:, position] += worst
                costs[near, position] += np.subtract(worse, worst)
    return costs


def _merit(guess: Hypothesis) -> float:
    return guess.merit


def _standing(settled: tuple[_Trial, Hypothesis]) -> float:
    trial, guess = settled
    return trial.cost - guess.merit


def _settle(window: Window, guess: Hypothesis, expected: Geometry) -> tuple[_Trial, Hypothesis]:
    """While a camera zooms, a wrong delay looks like a zoom of the chain, so that is doubted."""
    settled = _walk(window, guess, expected, zoom=True)
    if settled[1].geometry.scales == guess.geometry.scales:
        return settled
    unzoomed = _walk(window, guess, expected, zoom=False)
    return min(_walk(window, unzoomed[1], expected, zoom=True), unzoomed, settled, key=_standing)


def _walk(
    window: Window, guess: Hypothesis, expected: Geometry, *, zoom: bool
) -> tuple[_Trial, Hypothesis]:
    """Walk delay and shift together: in a pan, a frame's delay looks much like a small shift."""
    alike = guess.likeness > _LEAST_LIKENESS
    best = _try(window, guess, guess.best, guess.geometry, expected, zoom=zoom and alike)
    if not alike:
        return best, guess
    if best.fit.geometry != guess.geometry:
        guess = window.guess(best.fit.geometry)
        best = _try(window, guess, guess.best, guess.geometry, expected, zoom=zoom)
    tried = {best.lag}
    for _ in range(4):
        centre = best
        for direction in (-1, 1):
            for lag in (centre.lag + direction * step for step in _STEPS):
                if lag not in tried:
                    tried.add(lag)
                    trial = _try(window, guess, lag, centre.fit.geometry, expected)
                    best = min(best, trial, key=lambda one: one.cost)
                    if trial.cost > centre.cost + 0.5:
                        break
        if best is centre:
            break
    if best.fit.geometry != guess.geometry:
        guess = window.guess(best.fit.geometry)
    return best, guess


def _try(
    window: Window,
    guess: Hypothesis,
    lag: int,
    start: Geometry,
    expected: Geometry,
    *,
    zoom: bool = False,
) -> _Trial:
    """The geometry that landmarks give at one delay, and what the two leave unexplained."""
    diagonal = window.diagonal(guess, lag)
    fit = fit_geometry(
        window.pairs(diagonal), start, window.size, window.video, most=_LANDMARKS, zoom=zoom
    )
    if not len(diagonal.frames):
        return _Trial(math.inf, lag, fit)
    signatures = window.signatures(fit.geometry)
    signatures /= window.gain(signatures, diagonal)
    misfit = window.misfit(signatures, diagonal) / len(diagonal.frames)
    loyalty = _LOYALTY * (fit.geometry == expected)
    scales = zip(fit.geometry.scales, expected.scales, strict=True)
    oddity = _ODD_SCALE * sum(found not in (usual, 1) for found, usual in scales)
    return _Trial(misfit - _EVIDENCE_WEIGHT * fit.evidence - loyalty + oddity, lag, fit)


def _shifts(layout: Geometry, window: Window) -> Iterator[Geometry]:
    def along(side: int) -> list[int]:
        count = math.ceil(MAX_SHIFT * _SHIFT_STEPS / max(side, 240) - 0.5)
        reach = min(MAX_SHIFT, side // 12)
        return [round(n * reach / (count + 0.5)) for n in range(-count, count + 1)]

    across, down = along(window.video.width), along(window.video.height)
    return (layout.shifted(x, y) for x in across for y in down if x or y)


def _source_lit(window: Window, guess: Hypothesis) -> Rect:
    positions = window.diagonal(guess, guess.best).positions
    areas = np.array([window.originals[n].second.active for n in positions] or [window.video.whole])
    return Rect(*areas[:, :2].min(axis=0).tolist(), *areas[:, 2:].max(axis=0).tolist())
