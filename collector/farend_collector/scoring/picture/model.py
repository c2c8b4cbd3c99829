"""Models: the fitted weights of a score and of the VMAF estimates, kept as versioned JSON."""

import json
import re
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Annotated, Final, Literal, Self

from pydantic import Field, ValidationError, model_validator

from farend_collector.results import Result
from farend_collector.scoring.picture.estimators import KernelRegression, Network, Size
from farend_collector.scoring.picture.evidence import Evidence
from farend_collector.scoring.picture.terms import IMPAIRMENTS
from farend_shared.errors import UsageError
from farend_shared.protocol import Name
from farend_shared.text import read_text

FORMAT: Final = 2
SHIPPED = ("farend", "wolf-pinson")
_NUMBERS = re.compile(r"\[\n[-+.,e\d\s]+\]")


class ScoreWeights(Result):
    least: int
    """They apply from this profile, or this number of cells, up to the next set's."""
    weights: dict[str, Size]

    @model_validator(mode="after")
    def _known_impairments(self) -> Self:
        if unknown := self.weights.keys() - IMPAIRMENTS.keys():
            raise ValueError(f"{min(unknown)[:40]!r} is not an impairment")
        return self


class Model(Result):
    format: Literal[1, 2] = FORMAT
    name: Name
    """Stored with every result that it makes."""
    description: str = ""
    weights_follow: Literal["rung", "cells"] = "rung"
    """Format 1 calls a profile a rung."""
    score: Annotated[list[ScoreWeights], Field(min_length=1)]
    pooling_exponent: Annotated[float, Field(ge=1, le=8)] = 1.0
    """Of the Minkowski mean of the points that a period's seconds lost; 1 is the plain mean."""
    estimator: Network | None = None
    """Without one, the shipped one is used."""
    vmaf: KernelRegression | None = None
    """Format 1's estimator, which still gives `estimates.vmaf` for the models that have it."""

    def weights_for(self, evidence: Evidence) -> dict[str, float]:
        level = evidence.profile if self.weights_follow == "rung" else evidence.cells
        return next((s for s in reversed(self.score) if s.least <= level), self.score[0]).weights

    def to_json(self) -> str:
        return as_json(self)

    @property
    def network(self) -> Network:
        return self.estimator or _shipped_network()


def as_json(fitted: Result) -> str:
    """Indented, with each list of numbers on one line."""
    text = fitted.model_dump_json(indent=1, exclude_none=True)
    return _NUMBERS.sub(lambda numbers: "".join(numbers[0].split()), text) + "\n"


def load_model(name_or_path: str | Path) -> Model:
    """A shipped model by its name, or a model file that `farend fit` wrote."""
    if name_or_path in SHIPPED:
        return _shipped(str(name_or_path))
    path = Path(name_or_path)
    if not path.suffix and len(path.parts) <= 1 and not path.exists():
        raise UsageError(
            f"{str(name_or_path)[:80]!r} is not a model here: use {', '.join(SHIPPED)},"
            " or a file from `farend fit`"
        )
    return _parse(read_text(path), path)


@cache
def _shipped(name: str) -> Model:
    return _parse(_shipped_text(name), name)


@cache
def _shipped_network() -> Network:
    return Network.model_validate_json(_shipped_text("estimator"))


def _shipped_text(name: str) -> str:
    return (resources.files(__package__) / "models" / f"{name}.json").read_text("utf-8")


def _parse(text: str, origin: str | Path) -> Model:
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise UsageError(f"{origin} is not a model: it is not JSON ({error})") from None
    if isinstance(content, dict) and content.get("format", FORMAT) not in (1, FORMAT):
        raise UsageError(
            f"{origin} is a model of format {str(content['format'])[:20]}, and this version of"
            f" Farend reads formats 1 and {FORMAT}"
        )
    try:
        return Model.model_validate(content)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(str(part) for part in first["loc"]) or "the file"
        raise UsageError(f"{origin} is not a model: {place}: {first['msg']}") from None
