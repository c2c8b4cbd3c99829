"""One second's measurement, from the two ends' seconds."""

import math
from typing import Any

import numpy as np

from farend_collector.scoring.interruptions import interruptions
from farend_collector.scoring.measurement import (
    Causes,
    Estimates,
    Measurement,
    SamplingErrors,
    dmos,
    grade,
    points,
)
from farend_collector.scoring.picture import terms
from farend_collector.scoring.picture.damage import damage
from farend_collector.scoring.picture.evidence import Evidence, gather
from farend_collector.scoring.picture.layers import Paired, pair
from farend_collector.scoring.picture.model import Model, VmafEstimator
from farend_collector.scoring.picture.terms import descriptors
from farend_shared.families.picture import profile_name
from farend_shared.protocol import OutputSecond, SourceSecond
from farend_shared.video import Region, VideoFormat

MAX_PSNR_DB = 100.0
"""What identical pictures are given, since JSON has no infinity."""
_PSNR_MODEL_ERROR_DB = 0.2
"""What no number of sketches removes: the lines that are not measured, and any hidden border."""
_DB_PER_NEPER = 10 / math.log(10)


def measure(
    video: VideoFormat,
    region: Region | None,
    source: SourceSecond,
    output: OutputSecond,
    model: Model,
) -> Measurement | None:
    """Score the frames and layers that both ends have. None if there is nothing to go on."""
    paired = pair(video, region, source, output)
    faults = interruptions(source, output)
    if paired is None and not faults.hides_most:
        return None
    costs: dict[str, float] = {}
    details: dict[str, Any] = {}
    if paired is not None:
        evidence = gather(video, paired)
        costs = picture_costs(evidence, model)
        details = _details(video, region, paired, evidence, model)
    picture = 100 - sum(costs.values())
    freezing, black = faults.costs
    # What an interruption hides costs nothing, so a frozen second is blamed on the freeze.
    seen = 1 - freezing - black
    costs = {cause: cost * seen for cause, cost in costs.items()}
    score = max(picture * seen, 0.0)
    return Measurement(
        model=model.name,
        score=score,
        grade=grade(score),
        dmos=dmos(score),
        causes=Causes(**costs, freezing=100 * freezing, black=100 * black),
        weight=duration_s(video, source),
        **details,
    )


def picture_costs(evidence: Evidence, model: Model) -> dict[str, float]:
    """The points that each cause costs, in proportion to its share of the penalty."""
    found = terms.impairments(evidence)
    penalties = {impairment.cause: 0.0 for impairment in terms.IMPAIRMENTS.values()}
    for name, weight in model.weights_for(evidence).items():
        penalties[terms.IMPAIRMENTS[name].cause] += weight * found[name]
    distortion = penalties.pop(terms.DISTORTION)
    for cause, share in terms.distortion_shares(evidence).items():
        penalties[cause] += distortion * share
    total = sum(penalties.values())
    lost = 100 - float(points(total))
    return {cause: lost * penalty / total for cause, penalty in penalties.items() if penalty}


def _details(
    video: VideoFormat, region: Region | None, paired: Paired, evidence: Evidence, model: Model
) -> dict[str, Any]:
    estimates, sampling_errors = estimate(evidence, model.estimator)
    details = {
        "profile": profile_name(region, paired.layers),
        "estimates": estimates,
        "sampling_errors": sampling_errors,
        "parameters": evidence.parameters,
        "tiling": evidence.tiling,
    }
    if paired.grids:
        worst, damage_map, plain = damage(video, paired.grids[-1])
        details |= {"worst_region": worst, "damage_map": damage_map, "damaged": plain}
    return details


def duration_s(video: VideoFormat, source: SourceSecond) -> float:
    """A clip's last second can be a frame or two, which must not count as a whole second."""
    if source.frames + 1 >= video.frame_rate or not source.frames:
        return 1.0
    return source.frames / video.frame_rate


def psnr_db(mean_square_error: float) -> float:
    if mean_square_error <= 0:
        return MAX_PSNR_DB
    return min(10 * math.log10(255**2 / mean_square_error), MAX_PSNR_DB)


def mean_square_error(psnr: float) -> float:
    return 255**2 * 10 ** (-psnr / 10) if psnr < MAX_PSNR_DB else 0.0


def estimate(evidence: Evidence, estimator: VmafEstimator) -> tuple[Estimates, SamplingErrors]:
    fitted = estimator.weights_for(evidence.profile)
    terms = estimator.basis.expand(np.array([descriptors(evidence)]))[0]
    # The mean of n squared Gaussians has a relative spread of √(2/n).
    psnr_sampling = _DB_PER_NEPER * math.sqrt(2 / evidence.pixel_sketches)
    estimates = Estimates(
        vmaf=min(max(float(terms @ fitted.weights), 0.0), 100.0),
        psnr_db=psnr_db(evidence.mean_square_error),
        vmaf_error=math.hypot(fitted.model_error, fitted.sampling_error),
        psnr_error_db=math.hypot(_PSNR_MODEL_ERROR_DB, psnr_sampling),
    )
    return estimates, SamplingErrors(vmaf=fitted.sampling_error, psnr_db=psnr_sampling)
