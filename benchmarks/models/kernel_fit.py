"""The baseline: the first release's fit of `vmaf`, a kernel regression on 16 descriptors.

A Gaussian process picks the length scales, and a ridge the weights.
A clip's estimate is the mean of its seconds', which is linear in the weights. Each profile is
fitted to its own noisy seconds, so a thin channel leans less on what it measures badly.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

from farend_collector.scoring.picture.estimators import Basis
from farend_shared.families.quantisers import Values

_PROTOTYPES = 150
_MOST_CLIPS_FOR_SCALES = 600
_USUAL_LOG_SCALE = -2.8
_SCALE_PRIOR = 0.3
_VMAF_CENTRE, _VMAF_SPREAD = 70.0, 25.0


def fit_basis(descriptors: Values, vmaf: Values, sources: Sequence[str]) -> Basis:
    """From each clip's mean descriptors."""
    mean, spread = descriptors.mean(0), descriptors.std(0) + 1e-3
    standard = (descriptors - mean) / spread
    some = _scattered(standard, _MOST_CLIPS_FOR_SCALES)
    relevance = _relevance(standard[some], vmaf[some], np.array(sources)[some])
    scaled = standard * relevance
    return Basis(
        mean=mean.round(4).tolist(),
        inverse_scale=(relevance / spread).round(4).tolist(),
        prototypes=scaled[_scattered(scaled, _PROTOTYPES)].round(3).tolist(),
    )


def _scattered(points: Values, count: int) -> list[int]:
    """Up to `count` points, each as far as can be from those before it."""
    chosen = [0]
    nearest = np.full(len(points), np.inf)
    while len(chosen) < min(count, len(points)):
        nearest = np.minimum(nearest, ((points - points[chosen[-1]]) ** 2).sum(1))
        chosen.append(int(nearest.argmax()))
    return chosen


def _relevance(standard: Values, vmaf: Values, sources: Values) -> Values:
    """Each descriptor's inverse length scale, by the most probable Gaussian process."""
    count, width = standard.shape
    target = (vmaf - _VMAF_CENTRE) / _VMAF_SPREAD
    identity, same_source = np.eye(count), sources[:, None] == sources

    def cost(logs: Values) -> tuple[float, Values]:
        signal, noise, shared = np.exp(logs[width:])
        scaled = standard * np.exp(logs[:width])
        squares = (scaled**2).sum(1)
        bumps = signal * np.exp(2 * scaled @ scaled.T - squares - squares[:, None])
        factor = cho_factor(bumps + noise * identity + shared * same_source)
        inverse = cho_solve(factor, identity)
        solved = inverse @ target
        slope = (inverse - np.outer(solved, solved)) / 2
        pull = slope * bumps
        unusual = logs[:width] - _USUAL_LOG_SCALE
        by_scale = 4 * (scaled * (pull @ scaled - scaled * pull.sum(1)[:, None])).sum(0)
        by_level = pull.sum(), np.trace(slope) * noise, (slope * same_source).sum() * shared
        value = target @ solved / 2 + np.log(np.diag(factor[0])).sum()
        gradient = np.r_[by_scale + 2 * _SCALE_PRIOR * unusual, by_level]
        return value + _SCALE_PRIOR * (unusual**2).sum(), gradient

    start = np.r_[np.full(width, _USUAL_LOG_SCALE), 1.0, -4.0, -5.0]
    bounds = [(-7.0, 1.0)] * width + [(-3.0, 4.0), (-8.0, 1.0), (-8.0, 1.0)]
    best = minimize(cost, start, jac=True, bounds=bounds, options={"maxiter": 25})
    relevance: Values = np.exp(best.x[:width])
    return relevance
