"""Spatial registration: the search for the geometry, and its refinement by landmarks.

Signatures must be taken under nearly the right geometry to give the delay, and landmarks need the
delay to give the geometry. So coarse guesses come first, and then each refines the other.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from farend_probe.alignment.correlation import Hypothesis, Window
from farend_probe.alignment.pictures import OutputPicture, SourcePicture
from farend_probe.fingerprint.geometry import Axis, Geometry, Size, layouts
from farend_probe.fingerprint.landmarks import Displacement, Landmark, locate, polish
from farend_probe.fingerprint.reduction import ReducedPicture, active_area
from farend_shared.video import MAX_SHIFT, Rect, VideoFormat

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
_STEPS = (1, 2, 4)
"""Frames of delay that are tried either way, from the best so far."""


class SpatialFit(NamedTuple):
    geometry: Geometry
    found: tuple[Displacement, Displacement]

    @property
    def landmarks(self) -> int:
        return sum(one.landmarks for one in self.found)

    @property
    def evidence(self) -> float:
        return sum(one.evidence * one.landmarks for one in self.found) / max(self.landmarks, 1)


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
    shown: dict[int, ReducedPicture] = {}
    seconds = {}
    for picture, original in pairs:
        shown.setdefault(original.number, picture.reduced)
        seconds[original.second.index] = original.second
    seen: tuple[list[tuple[Landmark, ReducedPicture]], ...] = ([], [])
    for second in seconds.values():
        for number, mark in second.marks:
            if number in shown:
                seen[mark.axis].append((mark, shown[number]))
    sides = video.width, video.height
    (across, x), (down, y) = (
        _refit(seen[n][-most:], geometry.axes[n], size[n], sides[n], zoom) for n in (0, 1)
    )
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


class _Trial(NamedTuple):
    cost: float
    lag: int
    fit: SpatialFit


def register(window: Window, known: Geometry | None, *, thorough: bool) -> SpatialRegistration:
    """The geometry that fits best. Only a thorough search tries large shifts."""
    expected = Geometry(*(known or Geometry.plain(window.size, window.video)).axes)
    first = window.guess(expected)
    lit = active_area([one.reduced for one in window.pictures])
    others = layouts(window.size, lit, window.video, _source_lit(window, first))
    guesses = [window.guess(layout) for layout in others if layout != expected]
    trial, guess = _settle(window, first, expected)
    if thorough and trial.fit.evidence < _GOOD_EVIDENCE:
        shifted = sorted(map(window.guess, _shifts(others[0], window)), key=lambda one: one.merit)
        guesses += shifted[-2:]
    for other in sorted(guesses, key=lambda one: one.merit)[-_FINALISTS:]:
        if other.merit > guess.merit - 0.3 and other.likeness > _LEAST_LIKENESS:
            trial, guess = min((trial, guess), _settle(window, other, expected), key=_standing)
    if (shift := (guess.geometry.x.shift, guess.geometry.y.shift)) != (0, 0):
        for layout in others[:_FINALISTS]:
            other = window.guess(layout.shifted(*shift))
            if other.geometry != guess.geometry and other.merit > guess.merit - 0.1:
                trial, guess = min((trial, guess), _settle(window, other, expected), key=_standing)
    valid = guess.geometry.with_valid(lit, _source_lit(window, guess), window.video)
    flat = not any(second.marks for second in window.source.seconds[-3:])
    return SpatialRegistration(guess._replace(geometry=valid), trial.fit, flat)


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
