"""The quality of one second or of many: its scale, and how seconds are pooled."""

import math
from collections import defaultdict
from collections.abc import Sequence
from operator import mul
from typing import TypeVar

import numpy as np
from pydantic import Field

from farend_collector.results import (
    Causes,
    DamageMap,
    Estimates,
    Parameters,
    Result,
    Tiling,
    WorstRegion,
)
from farend_shared.families.quantisers import Values

_GRADES = ((80, "excellent"), (60, "good"), (40, "fair"), (20, "poor"))
_WORST_DMOS = -3.0
_VMAF_PARTS = {"vmaf": "estimates", "vmaf_v1": "vmaf_v1", "vmaf_v1_phone": "vmaf_v1"}
"""Each estimate of VMAF, and the part whose seconds have it."""


class SamplingErrors(Result):
    """The part of each estimate's standard error that averages away over time."""

    vmaf: float = 0.0
    psnr_db: float = 0.0
    vmaf_v1: float = 0.0
    vmaf_v1_phone: float = 0.0


class Loss(Result):
    """The points lost over some seconds that are all pooled with one exponent."""

    exponent: float
    weight: float
    lost: float
    causes: Causes


class Measurement(Result):
    """The quality of one second, or of several pooled. Null is unmeasured, never zero."""

    model: str
    profile: str | None = None
    score: float
    grade: str
    dmos: float
    causes: Causes
    estimates: Estimates = Estimates()
    parameters: Parameters | None = None
    tiling: Tiling | None = None
    worst_region: WorstRegion | None = None
    damage_map: DamageMap | None = None
    damaged: bool = False
    """Local damage plain enough to be a `picture_damage` event."""
    lasting_damage: tuple[int, ...] = ()
    """Of one second: the cells of `damage_map` that have such damage in most of its frames."""
    weight: float = 1.0
    """The seconds of picture behind it."""
    sampling_errors: SamplingErrors = SamplingErrors()
    partial_weights: dict[str, float] = Field(default_factory=dict)
    """What `seconds_of` gives for a part, where that is fewer than `weight`."""
    pooling_exponent: float = 1.0
    """Its model's. The first release's seconds state none, and so keep their plain mean."""
    mixed_losses: tuple[Loss, ...] = ()
    """Of a period whose seconds differ in that exponent: one for each, so that it rolls up."""

    @property
    def lost(self) -> float:
        return 100 - self.score

    def seconds_of(self, part: str) -> float:
        """The seconds behind `estimates`, their two of `vmaf_v1`, `parameters` or `tiling`."""
        if part == "estimates":
            value = self.estimates.vmaf
        else:
            value = self.estimates.vmaf_v1 if part == "vmaf_v1" else getattr(self, part)
        return 0.0 if value is None else self.partial_weights.get(part, self.weight)


def points(penalty: Values | float) -> Values:
    """100 × (1 − penalty) while that is small, then ever more slowly towards 0."""
    score: Values = 100 * np.exp(-penalty - np.square(penalty) / 2)
    return score


def grade(score: float) -> str:
    """The five equal steps of the continuous quality scale of ITU-R BT.500."""
    return next((name for least, name in _GRADES if score >= least), "bad")


def dmos(score: float) -> float:
    """Wolf & Pinson's Table 2: 0 is the same as the input, and −3 is much worse."""
    return _WORST_DMOS * (100 - score) / 100 + 0.0


MAX_PSNR_DB = 100.0
"""What identical pictures are given, since JSON has no infinity."""

R = TypeVar("R", bound=Result)


def psnr_db(mean_square_error: float) -> float:
    if mean_square_error <= 0:
        return MAX_PSNR_DB
    return min(10 * math.log10(255**2 / mean_square_error), MAX_PSNR_DB)


def mean_square_error(psnr: float) -> float:
    return 255**2 * 10 ** (-psnr / 10) if psnr < MAX_PSNR_DB else 0.0


def main_cause(measurement: Measurement | None) -> str | None:
    """The cause that costs most, unless it costs less than half a point."""
    if measurement is None:
        return None
    name, cost = max(vars(measurement.causes).items(), key=lambda cause: cause[1])
    return name if cost >= 0.5 else None


def charged(picture: Measurement, shares: dict[str, float]) -> Measurement:
    """Less the share of the score that each cause takes. What that hides costs nothing more."""
    if not (total := sum(shares.values())):
        return picture
    left = max(1 - total, 0.0)
    costs = {cause: cost * left for cause, cost in vars(picture.causes).items()}
    for cause, share in shares.items():
        costs[cause] += 100 * share / max(total, 1.0)
    score = picture.score * left
    changes = {"score": score, "grade": grade(score), "dmos": dmos(score)}
    return picture.model_copy(update=changes | {"causes": Causes(**costs)})


def pool(measurements: Sequence[Measurement]) -> Measurement:
    """Means by time for the figures, the worst for damage, and the latest for names.

    The mean of the points lost is a Minkowski mean, in which a bad second counts for more.
    """
    if len(measurements) == 1:
        return measurements[0]
    weight = sum(m.weight for m in measurements)
    losses = _losses(measurements)
    whole = losses[0] if len(losses) == 1 else _minkowski_mean(1.0, losses)
    score = 100 - whole.lost
    seconds = {
        name: [(getattr(m, name), m.seconds_of(name)) for m in measurements if m.seconds_of(name)]
        for name in ("parameters", "tiling")
    }
    totals = {
        name: sum(m.seconds_of(name) for m in measurements)
        for name in ("estimates", "vmaf_v1", *seconds)
    }
    estimates, sampling_errors = _estimates([m for m in measurements if m.seconds_of("estimates")])
    regions = [m.worst_region for m in measurements if m.worst_region]
    return Measurement(
        model=measurements[-1].model,
        profile=next((m.profile for m in reversed(measurements) if m.profile), None),
        score=max(score, 0.0),
        grade=grade(score),
        dmos=dmos(score),
        causes=whole.causes,
        estimates=estimates,
        sampling_errors=sampling_errors,
        parameters=_mean(seconds["parameters"]) if seconds["parameters"] else None,
        tiling=_mean(seconds["tiling"]) if seconds["tiling"] else None,
        worst_region=max(regions, key=lambda region: region.damage, default=None),
        damage_map=_worst_map([m.damage_map for m in measurements if m.damage_map]),
        damaged=any(m.damaged for m in measurements),
        weight=weight,
        partial_weights={name: total for name, total in totals.items() if 0 < total != weight},
        pooling_exponent=whole.exponent,
        mixed_losses=losses if len(losses) > 1 else (),
    )


def _losses(measurements: Sequence[Measurement]) -> tuple[Loss, ...]:
    """One for each exponent."""
    groups: dict[float, list[Loss | Measurement]] = defaultdict(list)
    for m in measurements:
        for loss in m.mixed_losses:
            groups[loss.exponent].append(loss)
        if not m.mixed_losses:
            groups[m.pooling_exponent].append(m)
    return tuple(_minkowski_mean(exponent, groups[exponent]) for exponent in sorted(groups))


def _minkowski_mean(exponent: float, parts: Sequence[Loss | Measurement]) -> Loss:
    """Each cause is weighed as its second is, so that the causes still add up to the loss.

    The result can stand for its parts in a longer period, and the same figures come out.
    """
    weight = sum(part.weight for part in parts)
    each = [max(part.lost, 0.0) for part in parts]
    counts = [part.weight * lost ** (exponent - 1) for part, lost in zip(parts, each, strict=True)]
    lost = (sum(map(mul, each, counts)) / weight) ** (1 / exponent)
    whole = weight * lost ** (exponent - 1) or 1.0
    costs = zip(*(vars(part.causes).values() for part in parts), strict=True)
    means = (sum(map(mul, cost, counts)) / whole for cost in costs)
    causes = Causes(**dict(zip(Causes.model_fields, means, strict=True)))
    return Loss(exponent=exponent, weight=weight, lost=lost, causes=causes)


def _mean(parts: Sequence[tuple[R, float]]) -> R:
    kind, total = type(parts[0][0]), sum(weight for _, weight in parts)
    return kind(
        **{
            name: sum(getattr(part, name) * weight for part, weight in parts) / total
            for name in kind.model_fields
        }
    )


def _estimates(measurements: Sequence[Measurement]) -> tuple[Estimates, SamplingErrors]:
    if not measurements:
        return Estimates(), SamplingErrors()
    found, sampling = {}, {}
    for name, part in _VMAF_PARTS.items():
        if having := [m for m in measurements if m.seconds_of(part)]:
            shares, values, *errors = _columns(having, part, name, f"{name}_error")
            found[name] = min(float(shares @ values), 100.0)
            found[f"{name}_error"], sampling[name] = _errors(shares, *errors)
    shares, values, *errors = _columns(measurements, "estimates", "psnr_db", "psnr_error_db")
    squares = np.array([mean_square_error(value) for value in values.tolist()])
    square = float(shares @ squares)
    # A second's part in the PSNR, and so in its error, is its part of the squared error.
    psnr_shares = shares * squares / square if square else shares
    found["psnr_error_db"], sampling["psnr_db"] = _errors(psnr_shares, *errors)
    return Estimates(psnr_db=psnr_db(square), **found), SamplingErrors(**sampling)


def _columns(
    measurements: Sequence[Measurement], part: str, name: str, error: str
) -> tuple[Values, Values, Values, Values]:
    """Each measurement's share of the time, its estimate, its error and its sampling error."""
    seconds, values, errors, sampling = np.array(
        [
            (
                m.seconds_of(part),
                getattr(m.estimates, name) or 0.0,
                getattr(m.estimates, error) or 0.0,
                getattr(m.sampling_errors, name),
            )
            for m in measurements
        ]
    ).T
    return seconds / seconds.sum(), values, errors, sampling


def _errors(shares: Values, totals: Values, sampling: Values) -> tuple[float, float]:
    """A weighted mean's standard error and its sampling part, which alone averages away."""
    systematic = float(shares @ np.sqrt(np.maximum(totals**2 - sampling**2, 0)))
    random = math.sqrt(shares**2 @ sampling**2)
    return math.hypot(systematic, random), random


def _worst_map(maps: Sequence[DamageMap]) -> DamageMap | None:
    """The worst of each cell, among the maps of the finest size."""
    if not maps:
        return None
    _, columns, rows = max((len(m.cells), m.columns, m.rows) for m in maps)
    cells = np.max([m.cells for m in maps if (m.columns, m.rows) == (columns, rows)], 0)
    return DamageMap(columns=columns, rows=rows, cells=cells.tolist())
