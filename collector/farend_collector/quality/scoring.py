"""One second's measurement, from the two ends' slices."""

from typing import Any

from farend_collector.quality import scale, terms
from farend_collector.quality.damage import damage
from farend_collector.quality.estimates import estimate
from farend_collector.quality.evidence import Evidence, gather
from farend_collector.quality.interruptions import interruptions
from farend_collector.quality.measurement import Causes, Measurement
from farend_collector.quality.model import Model
from farend_collector.quality.pairing import Paired, pair
from farend_shared.messages import OutputSlice, SourceSlice
from farend_shared.profiles import profile_name
from farend_shared.video import Region, VideoFormat


def measure(
    video: VideoFormat,
    region: Region | None,
    source: SourceSlice,
    output: OutputSlice,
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
        grade=scale.grade(score),
        dmos=scale.dmos(score),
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
    lost = 100 - float(scale.points(total))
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


def duration_s(video: VideoFormat, source: SourceSlice) -> float:
    """A clip's last slice can be a frame or two, which must not count as a whole second."""
    if source.frames + 1 >= video.frame_rate or not source.frames:
        return 1.0
    return source.frames / video.frame_rate
