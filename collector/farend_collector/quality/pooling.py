"""Pools seconds into periods. Pooling is associative, so roll-ups can be pooled again."""

import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from farend_collector.quality import scale
from farend_collector.quality.estimates import mean_square_error, psnr_db
from farend_collector.quality.measurement import (
    DamageMap,
    Estimates,
    Measurement,
    Result,
    SamplingErrors,
)
from farend_shared.quantisers import Values

R = TypeVar("R", bound=Result)


def pool(measurements: Sequence[Measurement]) -> Measurement:
    """Means by time for scores and parameters, the worst for damage, the latest for names."""
    if len(measurements) == 1:
        return measurements[0]
    weight = sum(m.weight for m in measurements)
    score = 100 - sum((100 - m.score) * m.weight for m in measurements) / weight
    seconds = {
        name: [(getattr(m, name), m.seconds_of(name)) for m in measurements if m.seconds_of(name)]
        for name in ("estimates", "parameters", "tiling")
    }
    totals = {name: sum(share for _, share in parts) for name, parts in seconds.items()}
    estimates, sampling_errors = _estimates([m for m in measurements if m.seconds_of("estimates")])
    regions = [m.worst_region for m in measurements if m.worst_region]
    return Measurement(
        model=measurements[-1].model,
        profile=next((m.profile for m in reversed(measurements) if m.profile), None),
        score=max(score, 0.0),
        grade=scale.grade(score),
        dmos=scale.dmos(score),
        causes=_mean([(m.causes, m.weight) for m in measurements]),
        estimates=estimates,
        sampling_errors=sampling_errors,
        parameters=_mean(seconds["parameters"]) if seconds["parameters"] else None,
        tiling=_mean(seconds["tiling"]) if seconds["tiling"] else None,
        worst_region=max(regions, key=lambda region: region.damage, default=None),
        damage_map=_worst_map([m.damage_map for m in measurements if m.damage_map]),
        damaged=any(m.damaged for m in measurements),
        weight=weight,
        partial_weights={name: total for name, total in totals.items() if 0 < total != weight},
    )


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
    shares = np.array([m.seconds_of("estimates") for m in measurements])
    shares /= shares.sum()
    vmaf, squares, vmaf_error, psnr_error, vmaf_sampling, psnr_sampling = np.array(
        [
            (
                m.estimates.vmaf or 0.0,
                mean_square_error(m.estimates.psnr_db or 0.0),
                m.estimates.vmaf_error or 0.0,
                m.estimates.psnr_error_db or 0.0,
                m.sampling_errors.vmaf,
                m.sampling_errors.psnr_db,
            )
            for m in measurements
        ]
    ).T
    square = float(shares @ squares)
    # A second's part in the PSNR, and so in its error, is its part of the squared error.
    psnr_shares = shares * squares / square if square else shares
    vmaf_errors = _errors(shares, vmaf_error, vmaf_sampling)
    psnr_errors = _errors(psnr_shares, psnr_error, psnr_sampling)
    estimates = Estimates(
        vmaf=min(float(shares @ vmaf), 100.0),
        psnr_db=psnr_db(square),
        vmaf_error=vmaf_errors[0],
        psnr_error_db=psnr_errors[0],
    )
    return estimates, SamplingErrors(vmaf=vmaf_errors[1], psnr_db=psnr_errors[1])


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
