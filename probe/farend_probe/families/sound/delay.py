"""The sound's own delay: where the source's envelope lies in an output's."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from farend_probe.families.sound.fingerprint import (
    BITS,
    HOP,
    SLOPE_STEPS,
    Movement,
    ReducedSound,
    slopes,
)
from farend_probe.families.sound.meter import STEPS, SoundMeter
from farend_shared.families.quantisers import Values

_FULL_SLOPE_DB = (0.3, 1.5)
"""For smooth sound and for the rest. A steeper slope counts for no more, so that a few onsets do
not outweigh all else."""
_DRIFT_STEPS = 5
"""How far the delay is followed from one second to the next without a search."""
_FOLLOWED = 0.35
"""Other sound correlates by 0 ± 0.14 over a second, and a healthy chain by 0.55 to 0.9."""
_BETTER_ELSEWHERE = 0.2
_SIGNIFICANCE, _SIGNIFICANCE_IN_DOUBT = 5.3, 6.5
"""In standard errors, against the best of some thousand delays by chance. Other sound that goes on
has many more chances."""
_RIVAL = 0.75
"""A second peak of this share of the first means that the sound repeats itself."""
_PEAK_STEPS = 3 * HOP
_WINDOWS = ((0, 0), (0, 2), (-1, 0), (-2, 0), (-7, -5))
"""The seconds that are searched together, first and last, from the one in hand. The oldest have
had time to come even if the sound is very late."""


class SoundFit(NamedTuple):
    delay_s: float | None = None
    """The output's media time less the source's, where this second or those near it show it."""
    is_confirmed: bool = False
    """Whether this second itself does."""
    is_ambiguous: bool = False
    """It fits, but at more than one delay."""


class SoundSearch:
    """For one second of the source, among the delays between two bounds."""

    def __init__(
        self,
        meter: SoundMeter,
        source: Mapping[int, ReducedSound],
        index: int,
        bounds_s: tuple[float, float],
    ) -> None:
        self._meter, self._source, self._index = meter, source, index
        self._first, self._last = (round(bound * STEPS) for bound in bounds_s)
        self._found: dict[int, Values] = {}

    def fit(
        self, known_s: float | None, *, confirmed_in: int, needs_all: bool, in_doubt: bool
    ) -> SoundFit:
        """A delay that is known is kept while it fits about as well as any.

        Seconds up to the one that it was last `confirmed_in` cannot overrule it by themselves.
        With `needs_all`, none is taken while a rival could lie in sound that is still to come.
        """
        own = self._correlations(self._index)
        if known_s is not None:
            place, height = _peak_near(own, known_s * STEPS - self._first)
            if height >= max(_FOLLOWED, own.max(initial=0) - _BETTER_ELSEWHERE):
                return SoundFit((self._first + place) / STEPS, is_confirmed=True)
        fit, significance = SoundFit(), _SIGNIFICANCE_IN_DOUBT if in_doubt else _SIGNIFICANCE
        for first, last in _WINDOWS:
            seconds = range(self._index + first, self._index + last + 1)
            each = [one for n in seconds if len(one := self._correlations(n))]
            count = min(map(len, each), default=0)
            if not count or (needs_all and count < self._last - self._first):
                continue
            mean = np.mean([one[:count] for one in each], 0)
            best = int(mean.argmax())
            if mean[best] * math.sqrt(BITS * len(each)) < significance:
                continue
            rivals = np.delete(mean, np.s_[max(best - _PEAK_STEPS, 0) : best + _PEAK_STEPS])
            if rivals.max(initial=0) > _RIVAL * mean[best]:
                fit = fit._replace(is_ambiguous=fit.is_ambiguous or last == 0)
                continue
            place, height = _peak_near(own, best)
            if height >= _FOLLOWED:
                return SoundFit((self._first + place) / STEPS, is_confirmed=True)
            if fit.delay_s is None and seconds[-1] > confirmed_in:
                fit = fit._replace(delay_s=(self._first + best) / STEPS)
        return fit

    def _correlations(self, index: int) -> Values:
        """At each delay from the first, as far as the output's sound has come."""
        if index not in self._found:
            source, start = self._source.get(index), index * STEPS + self._first
            stop = int(
                min((index + 1) * STEPS + self._last, max(self._meter.settled_s, -9) * STEPS)
            )
            self._found[index] = np.empty(0)
            if source is not None and source.can_be_timed and stop - start >= STEPS:
                self._found[index] = _correlate(source, slopes(self._meter.powers(start, stop)))
        return self._found[index]


def _correlate(source: ReducedSound, output_slopes: Values) -> Values:
    signs, taken = np.zeros((2, STEPS - SLOPE_STEPS + 1))
    signs[::HOP], taken[::HOP] = 2.0 * source.rises - 1, 1
    signs[::HOP] -= signs[::HOP].mean()  # Most sounds rise quickly and fall slowly.
    soft = (output_slopes / _FULL_SLOPE_DB[source.movement > Movement.SMOOTH]).clip(-1, 1)
    energies = np.correlate(soft * soft, taken) + 1
    return np.asarray(np.correlate(soft, signs) / np.sqrt(BITS * energies))


def _peak_near(values: Values, place: float) -> tuple[float, float]:
    """Its place, between steps by a parabola, and its height."""
    first, stop = max(round(place) - _DRIFT_STEPS, 1), round(place) + _DRIFT_STEPS + 1
    if not len(near := values[first : max(min(stop, len(values) - 1), 0)]):
        return place, 0.0
    best = first + int(near.argmax())
    before, height, after = values[best - 1 : best + 2].tolist()
    if height < max(before, after):
        return place, 0.0
    return best + (after - before) / (2 * (2 * height - before - after) + 1e-9), height
