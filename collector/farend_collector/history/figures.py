"""Figures as they are published: rounded, since further digits are noise."""

from typing import Any, TypeVar, overload

from farend_collector.quality.measurement import Causes, Measurement, Result
from farend_collector.results import Measured
from farend_collector.store.records import main_cause

SCORE_DIGITS = 2
FINE_DIGITS = 4

R = TypeVar("R", bound=Result)
_MEASURED_FIELDS = Measured.model_fields.keys() & Measurement.model_fields.keys()


@overload
def rounded(value: float, digits: int = ...) -> float: ...
@overload
def rounded(value: float | None, digits: int = ...) -> float | None: ...
def rounded(value: float | None, digits: int = SCORE_DIGITS) -> float | None:
    return None if value is None else round(value, digits) + 0.0  # Adding 0.0 turns -0.0 into 0.0.


def all_rounded(figures: R | None, digits: int = FINE_DIGITS) -> R | None:
    if figures is None:
        return None
    return type(figures)(**{name: rounded(value, digits) for name, value in vars(figures).items()})


def quality_fields(measurement: Measurement | None, model: str) -> dict[str, Any]:
    """The fields of `Measured` that a measurement fills."""
    if measurement is None:
        return {"model": model}
    score = rounded(measurement.score)
    return {name: getattr(measurement, name) for name in _MEASURED_FIELDS} | {
        "score": score,
        "dmos": rounded(measurement.dmos),
        "cause": main_cause(measurement),
        "causes": _adding_up(measurement.causes, 100 - score),
        "estimates": all_rounded(measurement.estimates, SCORE_DIGITS),
        "parameters": all_rounded(measurement.parameters),
        "tiling": all_rounded(measurement.tiling),
        "worst_region": all_rounded(measurement.worst_region),
    }


def _adding_up(causes: Causes, total: float) -> Causes:
    """The largest cause takes up what rounding the others leaves over."""
    costs = {name: rounded(cost) for name, cost in vars(causes).items()}
    largest = max(costs, key=costs.__getitem__)
    costs[largest] = max(0.0, rounded(costs[largest] + total - sum(costs.values())))
    return Causes(**costs)
