"""Adapts the estimates of VMAF to a user's labelled clips, by the network's last layer alone."""

from collections.abc import Sequence

import numpy as np

from farend.fitting.samples import Sample
from farend_collector.scoring.picture.estimators import Network, capped
from farend_shared.families.quantisers import Values

_RIDGE = 10.0
"""Some hundred terms of unit spread move freely, so a few clips must not move each far."""
_SOURCE_RIDGE = 3.0
_STEPS = 4


def corrected(base: Network, samples: Sequence[Sample]) -> Network:
    """Each output that some of the clips have labels for moves towards those."""
    outputs = dict(base.outputs)
    for name, output in base.outputs.items():
        if labelled := [sample for sample in samples if name in sample.entry.labels]:
            weights = _moved(base, np.array(output.weights), labelled, name)
            outputs[name] = output.model_copy(update={"weights": weights.round(4).tolist()})
    return Network.model_validate(dict(base) | {"outputs": outputs})


def fit_weights(terms: Values, vmaf: Values, sources: Sequence[str], *, ridge: float) -> Values:
    """From each clip's mean terms. What all clips of a source have in common is not chased."""
    own = np.array(sources)[:, None] == np.unique(sources)
    design = np.concatenate([terms, own], 1)
    ridges = np.r_[np.full(terms.shape[1], ridge), np.full(own.shape[1], _SOURCE_RIDGE)]
    weights: Values = np.linalg.solve(design.T @ design + np.diag(ridges), design.T @ vmaf)
    return weights[: terms.shape[1]]


def _moved(network: Network, start: Values, samples: Sequence[Sample], name: str) -> Values:
    """By Gauss-Newton steps, since an estimate is not linear in the weights near 100."""
    clips = [(network.terms(table), shares) for table, shares in (s.descriptors() for s in samples)]
    truth = np.array([sample.entry.labels[name] for sample in samples])
    sources, move = [sample.entry.source for sample in samples], np.zeros_like(start)
    for _ in range(_STEPS):
        estimates, slopes = [], []
        for terms, shares in clips:
            values, slope = capped(terms @ (start + move))
            estimates.append(shares @ values)
            slopes.append((shares * slope) @ terms)
        misses = truth - estimates + np.array(slopes) @ move
        move = fit_weights(np.array(slopes), misses, sources, ridge=_RIDGE)
    return start + move
