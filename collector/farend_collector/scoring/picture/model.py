"""Models: the fitted weights of a score and of the VMAF estimate, kept as versioned JSON."""

import json
import re
from functools import cache, cached_property
from importlib import resources
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import ConfigDict, Field, ValidationError, model_validator

from farend_collector.results import Result
from farend_collector.scoring.picture.evidence import Evidence
from farend_collector.scoring.picture.terms import DESCRIPTOR_COUNT, IMPAIRMENTS
from farend_shared.errors import UsageError
from farend_shared.families.quantisers import Values
from farend_shared.protocol import Name
from farend_shared.text import read_text

FORMAT = 1
SHIPPED = ("farend", "wolf-pinson")
_NUMBERS = re.compile(r"\[\n[-+.,e\d\s]+\]")

Number = Annotated[float, Field(ge=-1e6, le=1e6)]
Size = Annotated[float, Field(ge=0, le=1e6)]
Row = Annotated[list[Number], Field(min_length=DESCRIPTOR_COUNT, max_length=DESCRIPTOR_COUNT)]


class ScoreWeights(Result):
    least: int
    """They apply from this profile, or this number of cells, up to the next set's."""
    weights: dict[str, Size]

    @model_validator(mode="after")
    def _known_impairments(self) -> Self:
        if unknown := self.weights.keys() - IMPAIRMENTS.keys():
            raise ValueError(f"{min(unknown)[:40]!r} is not an impairment")
        return self


class VmafWeights(Result):
    least: int
    """They apply from this profile up to the next set's."""
    weights: list[Number]
    model_error: Size
    """The standard error that remains however long the clip."""
    sampling_error: Size
    """The standard error of one second that averages away over many."""


class Basis(Result):
    """Standardised descriptors, and Gaussian bumps around typical ones."""

    mean: Row
    inverse_scale: Row
    prototypes: Annotated[list[Row], Field(min_length=1, max_length=1000)]

    @cached_property
    def _arrays(self) -> tuple[Values, Values, Values]:
        return np.array(self.mean), np.array(self.inverse_scale), np.array(self.prototypes)

    @property
    def size(self) -> int:
        return 1 + len(self.mean) + len(self.prototypes)

    def expand(self, descriptors: Values) -> Values:
        """Second by term, from second by descriptor."""
        mean, inverse_scale, prototypes = self._arrays
        standard = (descriptors - mean) * inverse_scale
        bumps = np.exp(-((standard[:, None] - prototypes) ** 2).sum(-1))
        return np.concatenate([np.ones((len(standard), 1)), standard, bumps], 1)


class VmafEstimator(Result):
    model_config = ConfigDict(validate_by_name=True, serialize_by_alias=True)

    basis: Basis
    profiles: Annotated[
        list[VmafWeights],
        Field(min_length=1, validation_alias="rungs", serialization_alias="rungs"),
    ]

    @model_validator(mode="after")
    def _one_weight_a_term(self) -> Self:
        if any(len(profile.weights) != self.basis.size for profile in self.profiles):
            raise ValueError(f"each profile needs {self.basis.size} weights")
        return self

    def weights_for(self, profile: int) -> VmafWeights:
        return next((r for r in reversed(self.profiles) if r.least <= profile), self.profiles[0])


class Model(Result):
    format: Literal[1] = 1
    name: Name
    """Stored with every result that it makes."""
    description: str = ""
    weights_follow: Literal["rung", "cells"] = "rung"
    """Format 1 calls a profile a rung."""
    score: Annotated[list[ScoreWeights], Field(min_length=1)]
    pooling_exponent: Annotated[float, Field(ge=1, le=8)] = 1.0
    """Of the Minkowski mean of the points that a period's seconds lost; 1 is the plain mean."""
    vmaf: VmafEstimator | None = None
    """Without one, the shipped `farend` model's is used."""

    def weights_for(self, evidence: Evidence) -> dict[str, float]:
        level = evidence.profile if self.weights_follow == "rung" else evidence.cells
        return next((s for s in reversed(self.score) if s.least <= level), self.score[0]).weights

    def to_json(self) -> str:
        """Indented, with each list of numbers on one line."""
        text = self.model_dump_json(indent=1, exclude_none=True)
        return _NUMBERS.sub(lambda numbers: "".join(numbers[0].split()), text) + "\n"

    @property
    def estimator(self) -> VmafEstimator:
        estimator = self.vmaf or _shipped("farend").vmaf
        assert estimator is not None
        return estimator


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
    file = resources.files(__package__) / "models" / f"{name}.json"
    return _parse(file.read_text("utf-8"), name)


def _parse(text: str, origin: str | Path) -> Model:
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise UsageError(f"{origin} is not a model: it is not JSON ({error})") from None
    if isinstance(content, dict) and content.get("format", FORMAT) != FORMAT:
        raise UsageError(
            f"{origin} is a model of format {str(content['format'])[:20]}, and this version of"
            f" Farend reads format {FORMAT}"
        )
    try:
        return Model.model_validate(content)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(str(part) for part in first["loc"]) or "the file"
        raise UsageError(f"{origin} is not a model: {place}: {first['msg']}") from None
