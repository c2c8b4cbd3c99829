"""How well predictions agree with ratings, on sources that a fit did not see."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np
from scipy.stats import rankdata

from farend.fitting.refit import refit
from farend.fitting.samples import Sample
from farend_collector.results import Result
from farend_collector.scoring.measurement import Measurement
from farend_collector.scoring.picture.model import Model
from farend_shared.errors import UsageError
from farend_shared.families.quantisers import Values

FOLDS = 10
LEAST_CLIPS = 4
_LEAST_SYSTEMS = 3

Quantity = Literal["score", "vmaf", "vmaf_v1", "vmaf_v1_phone", "psnr_db"]
_VMAFS: tuple[Quantity, ...] = ("vmaf", "vmaf_v1", "vmaf_v1_phone")


class Agreement(Result):
    count: int
    pearson: float | None
    """Null where either side never varies."""
    spearman: float | None
    rms_error: float


class ScatterPoint(Result):
    name: str
    system: str | None
    truth: float
    predicted: float
    """On the truth's scale."""


class RatedComparison(Result):
    """One quantity against the manifest's."""

    quantity: Quantity
    against: str
    held_out: bool
    """Refitted without each clip's source, or else the model as it was given."""
    clips: Agreement
    systems: Agreement | None
    """Of each system's mean over its clips, where the manifest names three or more."""
    points: list[ScatterPoint]


class Evaluation(Result):
    model: str
    bandwidth: str
    sources: int
    left_out: int
    """Clips that never matched their reference."""
    comparisons: list[RatedComparison]


def agreement(predicted: Sequence[float] | Values, truth: Sequence[float] | Values) -> Agreement:
    both = np.array([predicted, truth], float)
    varied = both.std(1).min() > 1e-9
    return Agreement(
        count=both.shape[1],
        pearson=np.corrcoef(both)[0, 1] if varied else None,
        spearman=np.corrcoef(rankdata(both, axis=1))[0, 1] if varied else None,
        rms_error=np.sqrt(np.mean((both[0] - both[1]) ** 2)),
    )


def folds(sources: Sequence[str]) -> Iterator[tuple[list[int], list[int]]]:
    """Clips to fit on and clips to test on. No source is on both sides."""
    names = sorted(set(sources))
    for fold in range(min(FOLDS, len(names))):
        held = set(names[fold::FOLDS])
        yield (
            [number for number, source in enumerate(sources) if source not in held],
            [number for number, source in enumerate(sources) if source in held],
        )


def comparisons(model: Model, samples: Sequence[Sample]) -> list[RatedComparison]:
    """The model as it is, and where there are two sources or more, refitted fold by fold."""
    if len(samples) < LEAST_CLIPS:
        raise UsageError(f"{LEAST_CLIPS} or more clips are needed, and {len(samples)} were scored")
    everything = list(range(len(samples)))
    found = _compare(samples, [(model, everything, everything)], held_out=False)
    sources = [sample.entry.source for sample in samples]
    if len(set(sources)) > 1:
        trials = [
            (refit(model, [samples[number] for number in seen]), seen, unseen)
            for seen, unseen in folds(sources)
        ]
        found += _compare(samples, trials, held_out=True)
    return found


def by_system(points: Sequence[ScatterPoint]) -> list[ScatterPoint]:
    groups = defaultdict(list)
    for point in points:
        if point.system:
            groups[point.system].append((point.truth, point.predicted))
    means = {system: np.mean(pairs, 0) for system, pairs in groups.items()}
    return [
        ScatterPoint(name=s, system=s, truth=mean[0], predicted=mean[1])
        for s, mean in means.items()
    ]


def _compare(
    samples: Sequence[Sample], trials: list[tuple[Model, list[int], list[int]]], *, held_out: bool
) -> list[RatedComparison]:
    truths: dict[tuple[Quantity, str], list[float | None]] = {
        ("score", "rating"): [sample.entry.rating for sample in samples],
        **{(name, "libvmaf"): [s.entry.labels.get(name) for s in samples] for name in _VMAFS},
    }
    if not held_out:
        truths["score", "libvmaf"] = truths["vmaf", "libvmaf"]
        truths["psnr_db", "true PSNR"] = [sample.psnr_db for sample in samples]
    known = {key: np.array(truth, float) for key, truth in truths.items()}
    known = {key: truth for key, truth in known.items() if np.isfinite(truth).any()}
    predicted = {key: np.zeros(len(samples)) for key in known}
    for model, seen, unseen in trials:
        measured = [sample.scored(model) for sample in samples]
        for key, truth in known.items():
            values = np.array([_value(measurement, key[0]) for measurement in measured], float)
            if key[0] == "score":
                values = _on_scale(values, values[seen], truth[seen])
            predicted[key][unseen] = values[unseen]
    # Small sources have no VMAF v1, and are left out of its rows.
    having = {
        key: np.flatnonzero(np.isfinite(known[key] + predicted[key])).tolist() for key in known
    }
    return [
        _comparison([samples[n] for n in at], key, predicted[key][at], known[key][at], held_out)
        for key, at in having.items()
        if len(at) >= LEAST_CLIPS
    ]


def _value(measurement: Measurement | None, quantity: Quantity) -> float | None:
    assert measurement is not None
    holder = measurement if quantity == "score" else measurement.estimates
    value: float | None = getattr(holder, quantity)
    return value


def _on_scale(scores: Values, fitted: Values, ratings: Values) -> Values:
    """Scores through the straight line that best takes the `fitted` ones to their ratings."""
    centred = fitted - fitted.mean()
    slope = centred @ ratings / (centred @ centred + 1e-9)
    mapped: Values = ratings.mean() + slope * (scores - fitted.mean())
    return mapped


def _comparison(
    samples: Sequence[Sample],
    key: tuple[Quantity, str],
    predicted: Values,
    truth: Values,
    held_out: bool,
) -> RatedComparison:
    points = [
        ScatterPoint(
            name=sample.entry.output.name, system=sample.entry.system, truth=t, predicted=p
        )
        for sample, t, p in zip(samples, truth, predicted, strict=True)
    ]
    systems = by_system(points)
    means = [point.predicted for point in systems], [point.truth for point in systems]
    return RatedComparison(
        quantity=key[0],
        against=key[1],
        held_out=held_out,
        clips=agreement(predicted, truth),
        systems=agreement(*means) if len(systems) >= _LEAST_SYSTEMS else None,
        points=points,
    )
