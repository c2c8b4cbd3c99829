"""The picture family's comparison: a second's score, its causes, and the estimates."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from farend_collector.results import Causes, Estimates
from farend_collector.scoring.comparison import Comparison, Findings, SecondPair
from farend_collector.scoring.measurement import (
    Measurement,
    SamplingErrors,
    dmos,
    grade,
    points,
)
from farend_collector.scoring.picture import concealment, grain, terms
from farend_collector.scoring.picture.damage import Damage, damage_all
from farend_collector.scoring.picture.edges import find_edge_damage
from farend_collector.scoring.picture.estimates import estimate_all
from farend_collector.scoring.picture.evidence import Evidence, gather_all
from farend_collector.scoring.picture.fields import second_field
from farend_collector.scoring.picture.grading import (
    Grading,
    explain,
    find_grading,
    without_primaries,
    without_tones,
)
from farend_collector.scoring.picture.layers import Paired, pair_all
from farend_collector.scoring.picture.model import Model
from farend_collector.scoring.signalling import has_close_gamuts, is_tone_mapped
from farend_shared.events import EventKind
from farend_shared.families.picture import PICTURE, profile_name
from farend_shared.protocol import Fault
from farend_shared.video import Region

_UNDAMAGED = {"damaged": False, "lasting_damage": ()}


def _compare_all(pairs: Sequence[SecondPair]) -> list[Findings]:
    """Score the frames and layers that both ends have, if they have enough in common.

    The colour, edges and second-field families are read here too, since what each shows can only
    be judged beside the picture family's evidence.
    """
    matched = {n: pair for n, pair in enumerate(pairs) if pair.is_matched}
    layers = pair_all((pair.run, pair.source, pair.output) for pair in matched.values())
    paired = {n: one for n, one in zip(matched, layers, strict=True) if one}
    gathered = gather_all([(pairs[n].video, one) for n, one in paired.items()])
    evidence = {
        n: grain.with_like_grain(pairs[n], one) for n, one in zip(paired, gathered, strict=True)
    }
    grading = {n: find_grading(pairs[n], paired[n], evidence[n]) for n in paired}
    grids = {
        n: (pairs[n].video, one.grids[-1], grading[n]) for n, one in paired.items() if one.grids
    }
    damage = dict(zip(grids, damage_all(list(grids.values())), strict=True))
    seen = [(pairs[n].video, one) for n, one in evidence.items()]
    estimates = estimate_all(seen, pairs[0].model) if seen else []  # They share one model.
    found = {}
    for (n, one), estimated in zip(paired.items(), estimates, strict=True):
        details = _details(pairs[n].run.region, one, evidence[n], estimated, damage.get(n))
        found[n] = _findings(pairs[n], one, evidence[n], grading[n], details)
    return [found.get(n) or Findings() for n in range(len(pairs))]


def _findings(
    pair: SecondPair, paired: Paired, evidence: Evidence, grading: Grading, details: dict[str, Any]
) -> Findings:
    model = pair.model
    if is_tone_mapped(pair):
        evidence, details = without_tones(evidence), details | _UNDAMAGED
    elif paired.grids and has_close_gamuts(pair) and not (grading.kinds or details["damaged"]):
        evidence = without_primaries(evidence, paired.grids[-1])
    if grading.explains_errors or pair.video.scan:
        evidence = replace(evidence, transformed=True)
    if "concealment" in model.weights_for(evidence) and concealment.is_plain(evidence):
        details = details | {"damaged": True}
    costs, figures = picture_costs(evidence, model), grading.figures
    if evidence.like_grain:
        strict = picture_costs(replace(evidence, like_grain={}), model)
        figures[grain.FIGURE] = sum(strict.values()) - sum(costs.values())
    if (other := second_field(pair, evidence)) is not None:
        both = costs, picture_costs(other, model)
        costs = {cause: sum(one.get(cause, 0) for one in both) / 2 for cause in costs | both[1]}
    if grading.explains_errors:
        costs = _blamed_on_colour(costs, details.get("damaged", False))
    shares = {"colour": grading.colour_cost(evidence)}
    if edge := find_edge_damage(pair, evidence, grading):
        shares["local_damage"] = edge.cost
        if not details.get("damaged"):
            details |= {"worst_region": edge.worst, "damaged": True}
    score = max(100 - sum(costs.values()), 0.0)
    measurement = Measurement(
        model=model.name,
        score=score,
        grade=grade(score),
        dmos=dmos(score),
        causes=Causes(**costs),
        weight=pair.duration_s,
        pooling_exponent=model.pooling_exponent,
        **details,
    )
    kinds = grading.kinds + [EventKind.PICTURE_DAMAGE] * measurement.damaged
    faults = tuple(Fault(kind=kind, start_ms=0, end_ms=1000) for kind in kinds)
    return Findings(measurement, shares, faults, figures)


COMPARISON = Comparison(
    PICTURE,
    lambda pair: _compare_all([pair])[0],
    explain=lambda figures: explain(figures) + grain.explain_grain(figures),
    compare_all=_compare_all,
)


def _blamed_on_colour(costs: dict[str, float], damaged: bool) -> dict[str, float]:
    """Wrong tones or colours move the cells' means as damage does. With both, each takes half."""
    local = costs.get("local_damage", 0.0)
    moved = local / 2 if damaged else local
    return costs | {"local_damage": local - moved, "colour": costs.get("colour", 0.0) + moved}


def picture_costs(evidence: Evidence, model: Model) -> dict[str, float]:
    """The points that each cause costs, in proportion to its share of the penalty."""
    found = terms.impairments(evidence)
    penalties = {impairment.cause: 0.0 for impairment in terms.IMPAIRMENTS.values()}
    weights = model.weights_for(evidence)
    for name, weight in weights.items():
        penalties[terms.IMPAIRMENTS[name].cause] += weight * found[name]
    distortion = penalties.pop(terms.DISTORTION)
    if concealed := weights.get("concealment", 0.0) * found["concealment"]:
        moved = distortion * concealed / (1 + concealed)  # A loss adds masked error too.
        penalties["local_damage"] += moved
        distortion -= moved
    for cause, share in terms.distortion_shares(evidence).items():
        penalties[cause] += distortion * share
    total = sum(penalties.values())
    lost = 100 - float(points(total))
    return {cause: lost * penalty / total for cause, penalty in penalties.items() if penalty}


def _details(
    region: Region | None,
    paired: Paired,
    evidence: Evidence,
    estimated: tuple[Estimates, SamplingErrors],
    found: Damage | None,
) -> dict[str, Any]:
    estimates, sampling_errors = estimated
    details = {
        "profile": profile_name(region, paired.layers),
        "estimates": estimates,
        "sampling_errors": sampling_errors,
        "parameters": evidence.parameters,
        "tiling": evidence.tiling,
    }
    if found:
        details |= {"worst_region": found.worst, "damage_map": found.map, "damaged": found.plain}
        details |= {"lasting_damage": found.lasting}
    return details
