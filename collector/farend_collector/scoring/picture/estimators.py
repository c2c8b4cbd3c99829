"""The two forms of a fitted estimator of VMAF, each from second by descriptor to its values.

Floats are summed as `alike.py` asks, so a second's values do not depend on the others beside it.
"""

from functools import cached_property
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import ConfigDict, Field, model_validator

from farend_collector.results import Result
from farend_collector.scoring.picture.descriptors import COUNT, FIRST_COUNT, INTERLACED, NOISE
from farend_shared.families.quantisers import Values
from farend_shared.vmaf import VMAF_MODELS

ERROR_LEVELS = (40.0, 70.0, 90.0, 100.0)
"""The estimates at which a network states its error."""
_KNEE = 2.5
"""libvmaf clips each frame at 100, which rounds off a second's mean over about so many points."""

Number = Annotated[float, Field(ge=-1e6, le=1e6)]
Size = Annotated[float, Field(ge=0, le=1e6)]
Row = Annotated[list[Number], Field(min_length=COUNT, max_length=COUNT)]
FirstRow = Annotated[list[Number], Field(min_length=FIRST_COUNT, max_length=FIRST_COUNT)]


class Estimated(NamedTuple):
    """One model of VMAF, for each second."""

    values: Values
    model_errors: Values
    """The standard error that remains however long the clip."""
    sampling_errors: Values
    """The standard error of one second that averages away over many."""


class ErrorModel(Result):
    by_level: Annotated[
        list[Size], Field(min_length=len(ERROR_LEVELS), max_length=len(ERROR_LEVELS))
    ]
    """The model's own error at each of `ERROR_LEVELS`."""
    interlaced: Size
    """Times so much where VMAF sees woven frames, and the features one field."""
    sampling: Size
    """Times so much is the sampling error of a second with one sketch of its pixels."""

    def around(self, values: Values, descriptors: Values) -> Estimated:
        error = np.interp(values, ERROR_LEVELS, self.by_level)
        own = error * (1 + (self.interlaced - 1) * descriptors[:, INTERLACED])
        return Estimated(values, own, error * self.sampling * descriptors[:, NOISE])


class NetworkOutput(Result):
    weights: list[Number]
    """One for each of the network's terms."""
    errors: ErrorModel


class Network(Result):
    """One hidden layer, which all the models of VMAF and all the profiles share."""

    lowest: Row
    highest: Row
    """Each descriptor is held within what the fit saw."""
    mean: Row
    inverse_scale: Row
    hidden: Annotated[list[Row], Field(min_length=1, max_length=1000)]
    biases: list[Number]
    outputs: dict[str, NetworkOutput]

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if self.outputs.keys() != VMAF_MODELS.keys():
            raise ValueError(f"the outputs must be {', '.join(VMAF_MODELS)}")
        if len(self.biases) != len(self.hidden):
            raise ValueError("each hidden unit needs a bias")
        size = 1 + COUNT + len(self.hidden)
        if any(len(output.weights) != size for output in self.outputs.values()):
            raise ValueError(f"each output needs {size} weights")
        return self

    @cached_property
    def _arrays(self) -> list[Values]:
        parts = self.lowest, self.highest, self.mean, self.inverse_scale, self.hidden, self.biases
        return [*map(np.array, parts), np.array([one.weights for one in self.outputs.values()])]

    def terms(self, descriptors: Values) -> Values:
        """Second by term: a one, the standardised descriptors and the hidden units."""
        lowest, highest, mean, inverse_scale, hidden, biases, _ = self._arrays
        standard = (np.clip(descriptors, lowest, highest) - mean) * inverse_scale
        units = np.tanh(np.einsum("sd,ud->su", standard, hidden) + biases)
        return np.concatenate([np.ones((len(standard), 1)), standard, units], 1)

    def estimate(self, descriptors: Values) -> dict[str, Estimated]:
        sums = np.einsum("st,ot->os", self.terms(descriptors), self._arrays[-1])
        each = zip(self.outputs.items(), np.maximum(capped(sums)[0], 0), strict=True)
        return {name: output.errors.around(values, descriptors) for (name, output), values in each}


def capped(sums: Values) -> tuple[Values, Values]:
    """Held smoothly under 100, and the slope of that."""
    over = sums - 100
    root = np.sqrt(over * over + _KNEE**2)
    return 100 + (over - root) / 2, (1 - over / root) / 2


class KernelWeights(Result):
    least: int
    """They apply from this profile up to the next set's."""
    weights: list[Number]
    model_error: Size
    sampling_error: Size


class Basis(Result):
    """Standardised descriptors, and Gaussian bumps around typical ones."""

    mean: FirstRow
    inverse_scale: FirstRow
    prototypes: Annotated[list[FirstRow], Field(min_length=1, max_length=1000)]

    @cached_property
    def _arrays(self) -> tuple[Values, Values, Values]:
        return np.array(self.mean), np.array(self.inverse_scale), np.array(self.prototypes)

    def terms(self, descriptors: Values) -> Values:
        mean, inverse_scale, prototypes = self._arrays
        standard = (descriptors[:, :FIRST_COUNT] - mean) * inverse_scale
        bumps = np.exp(-((standard[:, None] - prototypes) ** 2).sum(-1))
        return np.concatenate([np.ones((len(standard), 1)), standard, bumps], 1)


class KernelRegression(Result):
    """The estimator in models of format 1. It gives only `vmaf`."""

    model_config = ConfigDict(validate_by_name=True, serialize_by_alias=True)

    basis: Basis
    profiles: Annotated[
        list[KernelWeights],
        Field(min_length=1, validation_alias="rungs", serialization_alias="rungs"),
    ]

    @model_validator(mode="after")
    def _one_weight_a_term(self) -> Self:
        size = 1 + FIRST_COUNT + len(self.basis.prototypes)
        if any(len(profile.weights) != size for profile in self.profiles):
            raise ValueError(f"each profile needs {size} weights")
        return self

    def estimate(self, descriptors: Values, profiles: list[int]) -> Estimated:
        fitted = [
            next((one for one in reversed(self.profiles) if one.least <= n), self.profiles[0])
            for n in profiles
        ]
        sums = (self.basis.terms(descriptors) * [one.weights for one in fitted]).sum(-1)
        errors = np.array([(one.model_error, one.sampling_error) for one in fitted])
        return Estimated(np.clip(sums, 0, 100), *errors.T)
