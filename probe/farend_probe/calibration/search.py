"""Whether the best delay for a window is to be believed, and how far."""

from typing import NamedTuple

import numpy as np

from farend_probe.calibration import path
from farend_probe.calibration.geometry import Geometry
from farend_probe.calibration.placing import Placing, place
from farend_probe.calibration.sighting import Certainty, Clock, Place, Sighting
from farend_probe.calibration.window import Diagonal, Guess, Window

_LEAST_LIKENESS = 0.45
_STILL_LIKENESS = 0.9
_BAND_S = 0.4
_LEAST_EXPLAINED = 15.0
"""The log likelihood by which the source must explain the output's motion."""
_LEAST_SHARPNESS = 4.0
"""And by which it must do so better than at one frame's difference."""
_RIVALS = 4
_TO_CONFIRM = 2, 1.0
_TO_DEPART = 6, 1.2
"""The landmarks and the evidence, on each axis, that settle the expected geometry or another."""


class Lock(NamedTuple):
    certainty: Certainty
    geometry: Geometry
    gain: float
    clock: Clock
    sighting: Sighting
    place: Place
    """A pair of frames that fixes the delay."""


class Finding(NamedTuple):
    lock: Lock | None
    plausible: bool
    """The pictures look alike, whether or not a delay was found."""
    settled: bool = False
    """Enough landmarks agree that more would not change the geometry."""


def search(window: Window, known: Geometry | None, *, thorough: bool) -> Finding:
    """The delay and the geometry."""
    placing = place(window, known, thorough=thorough)
    expected = known or Geometry.plain(window.size, window.video)
    as_expected = placing.guess.geometry.axes == expected.axes
    count, evidence = _TO_CONFIRM if as_expected else _TO_DEPART
    settled = all(
        (one.landmarks >= count and one.evidence > evidence) or placing.flat
        for one in placing.framing.found
    )
    lock = judge(window, placing.guess) if _borne_out(placing, as_expected) else None
    return Finding(lock, placing.guess.likeness > _STILL_LIKENESS, settled)


def judge(window: Window, guess: Guess) -> Lock | None:
    """The delay, with the geometry taken as known."""
    diagonal = window.diagonal(guess, guess.best)
    if guess.likeness < _LEAST_LIKENESS or not len(diagonal.frames):
        return None
    gain = window.gain(guess.signatures, diagonal)
    guess = guess._replace(signatures=guess.signatures / np.float32(gain))
    found = _moving(window, guess, diagonal) or _still(window, guess)
    if found is None:
        return None
    certainty, (frames, positions) = found
    pair = window.sightings[frames[-1]], window.places[positions[-1]]
    return Lock(certainty, guess.geometry, gain, guess.clock, *pair)


def suggest(window: Window, guess: Guess) -> Lock | None:
    frames, positions = window.diagonal(guess, guess.best)
    if not len(frames):
        return None
    pair = window.sightings[frames[0]], window.places[positions[0]]
    return Lock(Certainty.AMBIGUOUS, guess.geometry, 1, guess.clock, *pair)


def _borne_out(placing: Placing, as_expected: bool) -> bool:
    """A few components can agree by chance, so a weak match needs landmarks to bear it out.

    Landmarks that were free to move agree by chance too, and must agree better.
    """
    guess, framing = placing.guess, placing.framing
    if guess.likeness > (0.97 if guess.signatures.shape[1] > 3 else 0.9995):
        return True
    by_chance = 0.12 if as_expected else 0.5
    return bool((framing.evidence - by_chance) * np.sqrt(framing.landmarks) > 1.2)


def _moving(window: Window, guess: Guess, diagonal: Diagonal) -> tuple[Certainty, Diagonal] | None:
    clock, source = guess.clock, window.source
    band = round(_BAND_S / clock.period_s)
    near = slice(max(diagonal.positions[0] - band, 0), diagonal.positions[-1] + band + 1)
    signatures = guess.signatures[diagonal.frames]
    frames = clock.frames([window.sightings[n] for n in diagonal.frames], signatures)
    error = np.median(signatures - source.signatures[diagonal.positions], axis=0)
    start = path.Start(path.ANY_DELAY, signatures[0], error)
    found = path.likeliest(
        frames, source.signatures[near], clock.of_source(source)[near], clock.period_s, start
    )
    paired = (found.positions >= 0) & ~frames.blank
    explained = -found.costs[paired].sum()
    if explained < max(_LEAST_EXPLAINED, 0.25 * paired.sum()) or paired.mean() < 1 / 3:
        return None
    taken = Diagonal(diagonal.frames[paired], found.positions[paired] + near.start)
    rival = _rival(window, guess, diagonal, max(8, 0.3 * explained))
    if rival is not None:
        return Certainty.AMBIGUOUS, taken if rival == guess.best else window.diagonal(guess, rival)
    last = len(window.places) - 1
    misfit, *beside = (
        window.misfit(guess.signatures, Diagonal(taken.frames, (taken.positions + n).clip(0, last)))
        for n in (0, -1, 1)
    )
    return Certainty.SURE if min(beside) - misfit > _LEAST_SHARPNESS else Certainty.AMBIGUOUS, taken


def _rival(window: Window, guess: Guess, own: Diagonal, margin: float) -> int | None:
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


def _still(window: Window, guess: Guess) -> tuple[Certainty, Diagonal] | None:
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
    return (Certainty.STILL, diagonal) if wander < 3 * path.QUIET else None
