"""Fits the network that estimates VMAF, and the errors that it states.

A clip's estimate is the mean of its seconds', and that is what is fitted. Each clip stands once for
each profile, so that the network learns to lean less on what a thin channel measures badly.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.sparse import csr_array

from farend_collector.scoring.picture.descriptors import CHROMA
from farend_collector.scoring.picture.estimators import (
    ERROR_LEVELS,
    ErrorModel,
    Estimated,
    Network,
    NetworkOutput,
    capped,
)
from farend_shared.families.quantisers import Values
from farend_shared.vmaf import VMAF_MODELS


class _Member(NamedTuple):
    """A small network. The mean of several from different starts is one wider network."""

    importance: tuple[float, float, float]
    """Of each of `VMAF_MODELS` in its fit. The others' labels steady the one that it is for."""
    for_v1: bool


# These were chosen by five folds of the ladder's sources.
_MEMBERS = [_Member((1, 0.15, 0.15), for_v1=False)] * 4 + [
    _Member((0.6, 0.5, 0.5), for_v1=True)
] * 2
_UNITS, _ITERATIONS = 16, 250
_DECAY, _BIAS_DECAY = 4e-4, 4e-5
_OUTLIER = 5.0
"""A miss of more points than this counts in proportion, and not by its square."""
_CENTRE, _SPREAD = 70.0, 25.0
_LEAST_SPREAD = 0.02
_LEAST_ERROR = 0.5
_UNSTATED = ErrorModel(by_level=[0] * len(ERROR_LEVELS), interlaced=1, sampling=0)


@dataclass(frozen=True)
class Clips:
    descriptors: Values
    """Second by descriptor."""
    clips: NDArray[np.int64]
    """For each second, the number of its clip."""
    shares: Values
    """Each second's share of its clip."""
    labels: Values
    """Clip by each of `VMAF_MODELS`; NaN where that model does not take it."""

    @cached_property
    def pooling(self) -> csr_array:
        """Clip by second."""
        places = self.clips, np.arange(len(self.clips))
        return csr_array((self.shares, places), (len(self.labels), len(self.clips)))

    def only(self, kept: NDArray[np.bool_]) -> "Clips":
        seconds, numbers = kept[self.clips], np.cumsum(kept) - 1
        clips = numbers[self.clips[seconds]]
        return Clips(self.descriptors[seconds], clips, self.shares[seconds], self.labels[kept])

    def errors(self, seconds: Estimated) -> Values:
        """Each clip's standard error, as a report pools it."""
        own = self.pooling @ seconds.model_errors
        errors: Values = np.sqrt(own**2 + self.pooling.power(2) @ seconds.sampling_errors**2)
        return errors


def fit_network(clips: Clips, weights: Values) -> Network:
    """`weights` says how much each clip counts. The errors are left unstated."""
    table = clips.descriptors
    mean, inverse_scale = table.mean(0), 1 / np.maximum(table.std(0), _LEAST_SPREAD)
    standard = (table - mean) * inverse_scale
    serves = np.array(
        [[one.for_v1 == (name != "vmaf") for name in VMAF_MODELS] for one in _MEMBERS]
    )
    hiddens, lasts, directs = [], [], []
    for seed, (member, shares) in enumerate(zip(_MEMBERS, serves / serves.sum(0), strict=True)):
        read = np.ones(1 + len(mean))
        read[1:][CHROMA] = member.for_v1
        inputs = (np.c_[np.ones(len(table)), standard] * read).astype(np.float32)
        counts = np.outer(weights / weights.sum(), member.importance)
        hidden, last, direct = _fit_member(inputs, clips, counts, seed)
        hiddens.append(hidden * read[:, None])
        lasts.append(last * shares)
        directs.append(direct * shares)
    units = np.concatenate(hiddens, 1)
    terms = _SPREAD * np.concatenate([np.sum(directs, 0), *lasts])
    terms[0] += _CENTRE
    return Network(
        lowest=table.min(0).round(4).tolist(),
        highest=table.max(0).round(4).tolist(),
        mean=mean.round(4).tolist(),
        inverse_scale=inverse_scale.round(4).tolist(),
        hidden=units[1:].T.round(4).tolist(),
        biases=units[0].round(4).tolist(),
        outputs={
            name: NetworkOutput(weights=column.round(4).tolist(), errors=_UNSTATED)
            for name, column in zip(VMAF_MODELS, terms.T, strict=True)
        },
    )


def _fit_member(inputs: Values, clips: Clips, counts: Values, seed: int) -> list[Values]:
    """Input by unit, unit by output, and input by output. The first input is a one."""
    width, outputs = inputs.shape[1], len(VMAF_MODELS)
    shapes = (width, _UNITS), (_UNITS, outputs), (width, outputs)
    edges = np.cumsum([rows * columns for rows, columns in shapes])[:-1]
    decays = [np.full(shape, _DECAY) for shape in shapes]
    decays[0][0], decays[2][0] = _BIAS_DECAY, 0
    decay = np.concatenate(decays, None)
    counts = counts * np.isfinite(clips.labels)
    labels, pooling, spreading = np.nan_to_num(clips.labels), clips.pooling, clips.pooling.T.tocsr()

    def layers(flat: Values) -> list[Values]:
        parts = zip(np.split(flat, edges), shapes, strict=True)
        return [part.reshape(shape) for part, shape in parts]

    def cost(flat: Values) -> tuple[float, Values]:
        hidden, last, direct = layers(flat.astype(np.float32))
        units = np.tanh(inputs @ hidden)
        values, slopes = capped(_CENTRE + _SPREAD * (units @ last + inputs @ direct))
        misses = pooling @ values - labels
        root = np.sqrt(1 + (misses / _OUTLIER) ** 2)
        pull = (spreading @ (counts * misses / root) * slopes / _SPREAD).astype(np.float32)
        by_layer = inputs.T @ (pull @ last.T * (1 - units * units)), units.T @ pull, inputs.T @ pull
        value = (counts * (root - 1)).sum() * (_OUTLIER / _SPREAD) ** 2 + (decay * flat) @ flat / 2
        return value, np.concatenate(by_layer, None) + decay * flat

    random = np.random.default_rng(seed)
    spreads = zip((0.7 / width**0.5, 0.1, 0), shapes, strict=True)
    start = np.concatenate([random.normal(0, spread, shape) for spread, shape in spreads], None)
    options = {"maxiter": _ITERATIONS, "ftol": 0, "gtol": 0}
    return layers(minimize(cost, start, jac=True, method="L-BFGS-B", options=options).x)


def fit_errors(clips: Clips, estimates: Values, labels: Values) -> ErrorModel:
    """The most likely, given each second's estimate by a fit that never saw it."""
    misses, known = clips.pooling @ estimates - labels, np.isfinite(labels)

    def stated(sizes: Values) -> ErrorModel:
        *by_level, interlaced, sampling = sizes.tolist()
        return ErrorModel(by_level=by_level, interlaced=interlaced, sampling=sampling)

    def cost(sizes: Values) -> float:
        errors = clips.errors(stated(sizes).around(estimates, clips.descriptors))
        return float(np.mean((np.log(errors) + (misses / errors) ** 2 / 2)[known]))

    bounds = [(_LEAST_ERROR, 20.0)] * len(ERROR_LEVELS) + [(1.0, 5.0), (0.0, 50.0)]
    return stated(minimize(cost, np.full(len(bounds), 2.5), bounds=bounds).x.round(2))
