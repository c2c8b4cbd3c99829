"""Fits a score's weights to ratings, by bounded least squares on each clip's pooled score."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from farend_collector.scoring.measurement import points
from farend_collector.scoring.picture.terms import IMPAIRMENTS
from farend_shared.families.quantisers import Values

_USUAL_SPREAD = 20.0


@dataclass(frozen=True)
class Ratings:
    """Clips rated on one scale."""

    impairments: Values
    """Second by impairment."""
    clips: NDArray[np.int64]
    """For each second, the number of its clip."""
    shares: Values
    """Each second's share of its clip."""
    ratings: Values
    seen: Values | float = 1.0
    """The share of each second's score that a lower rate, freezes and black leave."""
    pooling_exponent: float = 1.0
    in_points: bool = False
    """Whether they are on the score's own scale. Otherwise any straight line may relate the two."""
    importance: float = 1.0
    direction: int = 0
    """1 if the ratings rise with quality and -1 if they fall; 0 for whichever line is nearest."""

    def scores(self, weights: Values) -> Values:
        """Each clip's, pooled as a report's is."""
        lost = np.maximum(100 - points(self.impairments @ weights) * self.seen, 0)
        powers = np.bincount(self.clips, self.shares * lost**self.pooling_exponent)
        scores: Values = 100 - powers ** (1 / self.pooling_exponent)
        return scores

    def misses(self, weights: Values) -> Values:
        """Each clip's error, as a share of the ratings' spread."""
        scores, ratings = self.scores(weights), self.ratings
        if not self.in_points:
            scores, ratings = scores - scores.mean(), ratings - ratings.mean()
            forced = self.direction * np.sqrt((scores @ scores) * (ratings @ ratings))
            scores = scores * (forced or scores @ ratings) / (scores @ scores + 1e-9)
        misses: Values = self.importance * (scores - ratings) / (ratings.std() + 1e-9)
        return misses


def fit_weights(
    sets: Sequence[Ratings],
    prior: Mapping[str, float],
    *,
    prior_clips: float,
    least: Mapping[str, float] | None = None,
) -> dict[str, float]:
    """Weights for the impairments that `prior` names, near its own where the ratings are silent.

    None is below its `least`, or below 0. Moving a weight so far that a severe case's score moves
    by 20 points costs as much as missing `prior_clips` clips by the ratings' whole spread.
    """
    start = np.array(list(prior.values()))
    floor = np.array([(least or {}).get(name, 0.0) for name in prior])
    sizes = np.array([IMPAIRMENTS[name].severe for name in prior])
    stiffness = np.sqrt(prior_clips) * 100 * sizes / _USUAL_SPREAD

    def misses(weights: Values) -> Values:
        return np.concatenate([*(s.misses(weights) for s in sets), stiffness * (weights - start)])

    best = least_squares(
        misses, np.maximum(start, floor) + 1e-3, bounds=(floor, np.inf), x_scale=1 / sizes
    )
    return {name: round(float(weight), 4) for name, weight in zip(prior, best.x, strict=True)}
