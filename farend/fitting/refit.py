"""Adapts a model to a user's clips. It moves from its base only as far as they give it cause."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from farend.fitting import score_fit, vmaf_fit
from farend.fitting.samples import Sample, rated
from farend_collector.scoring.picture.model import FORMAT, Model, ScoreWeights

_PRIOR_CLIPS = 0.3


def refit(base: Model, samples: Sequence[Sample]) -> Model:
    """Fit the score to the clips' ratings, and the estimates of VMAF to their labels, if given."""
    typical = next(second.evidence for second in samples[0].seconds() if second.evidence)
    changes: dict[str, object] = {"format": FORMAT}
    ratings = [s.entry.rating for s in samples if s.entry.rating is not None]
    if ratings:
        prior = base.weights_for(typical)
        clips = rated(samples, ratings, prior, pooling_exponent=base.pooling_exponent)
        weights = _fit_either_way(clips, prior)
        changes["score"] = [ScoreWeights(least=1, weights=weights)]
    if any(sample.entry.labels for sample in samples):
        changes["estimator"] = vmaf_fit.corrected(base.network, samples)
    if "vmaf" in samples[0].entry.labels:
        changes["vmaf"] = None
    return base.model_copy(update=changes)


def _fit_either_way(ratings: score_fit.Ratings, prior: Mapping[str, float]) -> dict[str, float]:
    """A panel that disagrees with the base model must not be taken for one whose scale falls."""
    fits = [
        score_fit.fit_weights([replace(ratings, direction=way)], prior, prior_clips=_PRIOR_CLIPS)
        for way in (1, -1)
    ]
    return min(fits, key=lambda fit: np.square(ratings.misses(np.array([*fit.values()]))).sum())
