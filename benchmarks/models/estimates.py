"""Fits the shipped estimator of VMAF, and measures the estimates on sources that it did not see."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from benchmarks.models import kernel_fit
from benchmarks.models.ladder import VMAF_STEP, Clip
from benchmarks.models.network_fit import Clips, fit_errors, fit_network
from benchmarks.models.recordings import LAYER_COUNTS, recording_of
from farend.fitting.validation import folds
from farend.fitting.vmaf_fit import fit_weights
from farend_collector.results import Causes, Estimates
from farend_collector.scoring.comparison import SecondPair
from farend_collector.scoring.measurement import MAX_PSNR_DB, Measurement, pool
from farend_collector.scoring.picture.descriptors import FIRST_COUNT, descriptors
from farend_collector.scoring.picture.estimates import estimate_all
from farend_collector.scoring.picture.estimators import KernelRegression, KernelWeights, Network
from farend_collector.scoring.picture.evidence import Evidence, gather_all
from farend_collector.scoring.picture.layers import pair_all
from farend_collector.scoring.picture.model import Model, load_model
from farend_shared.families.quantisers import Values
from farend_shared.video import Scan, VideoFormat
from farend_shared.vmaf import VMAF_MODELS

_OPENING_WEIGHT, _INTERLACED_WEIGHT = 1.5, 0.6
_KERNEL_RIDGE = 1e-3
_LESS_EVIDENCE: tuple[Callable[[Evidence], Evidence], ...] = (
    lambda found: replace(found, tiling=None),
    lambda found: replace(
        found, activity=found.activity and found.activity._replace(temporal=None)
    ),
    lambda found: replace(found, activity=None),
)
"""What a cropped output, one at a lower rate and a thin channel lack. The ladder has few such."""
_ONE_IN = 17


@dataclass(frozen=True)
class Case:
    """One clip at one profile."""

    clip: Clip
    profile: int
    truth: dict[str, float]
    video: VideoFormat
    indexes: list[int]
    durations: Values
    evidence: list[Evidence]

    @cached_property
    def descriptors(self) -> Values:
        return descriptors([(self.video, found) for found in self.evidence])

    @property
    def is_opening(self) -> bool:
        return self.clip.excerpt.name == "opening"

    @property
    def is_interlaced(self) -> bool:
        return self.video.scan is not Scan.PROGRESSIVE

    @property
    def is_tested(self) -> bool:
        """Lossless clips anchor the fits, but are too easy to count in the figures."""
        return self.is_opening and self.truth["psnr_db"] < MAX_PSNR_DB

    def outcome(self, model: Model) -> "Outcome":
        found = estimate_all([(self.video, one) for one in self.evidence], model)
        seconds = [
            Measurement(
                model=model.name, score=0, grade="", dmos=0, causes=Causes(), weight=duration,
                estimates=estimates, sampling_errors=sampling,
            )
            for duration, (estimates, sampling) in zip(self.durations, found, strict=True)
        ]  # fmt: skip
        return Outcome(self, pool(seconds).estimates, [second.estimates for second in seconds])


class Outcome(NamedTuple):
    case: Case
    whole: Estimates
    seconds: list[Estimates]

    def miss(self, name: str) -> float:
        return float(getattr(self.whole, name) - self.case.truth[name])

    def second_misses(self, name: str) -> Iterator[tuple[float, float]]:
        """Each second's miss and stated error. Its truth is of the few frames that are labelled."""
        frames = np.array(self.case.clip.labels.frames[name])
        times = np.arange(len(frames)) * VMAF_STEP // self.case.video.frame_rate
        for index, found in zip(self.case.indexes, self.seconds, strict=True):
            if (own := frames[times == index]).size:
                yield getattr(found, name) - own.mean(), getattr(found, f"{name}_error")


def cases_of(clip: Clip) -> Iterator[Case]:
    (run, pairs), labels, model = recording_of(clip), clip.labels, load_model("farend")
    assert run.format is not None
    truth = labels.means | {"psnr_db": labels.psnr_db}
    for profile in LAYER_COUNTS:
        every = (SecondPair(run, source, output.cut(profile), model) for source, output in pairs)
        matched = [pair for pair in every if pair.is_matched]
        layers = pair_all((run, pair.source, pair.output) for pair in matched)
        kept = [(pair, one) for pair, one in zip(matched, layers, strict=True) if one]
        if not kept:
            print(f"left out at profile {profile}, with no score: {clip.output}")
            continue
        evidence = gather_all([(run.format, one) for _, one in kept])
        indexes = [pair.source.index for pair, _ in kept]
        durations = np.array([pair.duration_s for pair, _ in kept])
        yield Case(clip, profile, truth, run.format, indexes, durations, evidence)


class Study(NamedTuple):
    network: Network
    """Fitted to every case."""
    held_out: list[Outcome]
    baseline: list[Outcome]
    """The first release's recipe, fitted to the openings in the same folds."""


def study(cases: Sequence[Case]) -> Study:
    clips = _table([_with_less(case, number) for number, case in enumerate(cases)])
    weights = np.array(
        [
            _OPENING_WEIGHT**case.is_opening * _INTERLACED_WEIGHT**case.is_interlaced
            for case in cases
        ]
    )
    sources = [case.clip.source for case in cases]
    fits: dict[str, tuple[Network, KernelRegression]] = {}
    for seen, unseen in folds(sources):
        kept = np.isin(np.arange(len(cases)), seen)
        network = fit_network(clips.only(kept), weights[kept])
        kernel = _fit_kernel([cases[n] for n in seen if cases[n].is_opening])
        fits |= dict.fromkeys((sources[n] for n in unseen), (network, kernel))

    judged = [case for case in cases if case.is_tested or case.is_interlaced]
    table, errors = _table(judged), {}
    estimated = [fits[case.clip.source][0].estimate(case.descriptors) for case in judged]
    for name, labels in zip(VMAF_MODELS, table.labels.T, strict=True):
        values = np.concatenate([each[name].values for each in estimated])
        errors[name] = fit_errors(table, values, labels)

    def with_errors(network: Network) -> Network:
        outputs = {
            name: output.model_copy(update={"errors": errors[name]})
            for name, output in network.outputs.items()
        }
        return network.model_copy(update={"outputs": outputs})

    new = {source: model_with(estimator=with_errors(fit[0])) for source, fit in fits.items()}
    old = {source: model_with(estimator=fit[0], vmaf=fit[1]) for source, fit in fits.items()}
    held_out, baseline = ([c.outcome(each[c.clip.source]) for c in judged] for each in (new, old))
    return Study(with_errors(fit_network(clips, weights)), held_out, baseline)


def model_with(**parts: object) -> Model:
    return load_model("farend").model_copy(update=parts)


def _with_less(case: Case, number: int) -> Case:
    if number % _ONE_IN >= len(_LESS_EVIDENCE):
        return case
    return replace(case, evidence=list(map(_LESS_EVIDENCE[number % _ONE_IN], case.evidence)))


def _table(cases: Sequence[Case]) -> Clips:
    return Clips(
        np.concatenate([case.descriptors for case in cases]),
        np.repeat(np.arange(len(cases)), [len(case.evidence) for case in cases]),
        np.concatenate([case.durations / case.durations.sum() for case in cases]),
        np.array([[case.truth.get(name, np.nan) for name in VMAF_MODELS] for case in cases]),
    )


def _fit_kernel(cases: Sequence[Case]) -> KernelRegression:
    def at(profile: int) -> tuple[Clips, list[str]]:
        those = [case for case in cases if case.profile == profile]
        return _table(those), [case.clip.source for case in those]

    clips, sources = at(LAYER_COUNTS[-1])
    means = clips.pooling @ clips.descriptors[:, :FIRST_COUNT]
    basis, profiles = kernel_fit.fit_basis(means, clips.labels[:, 0], sources), []
    for profile in LAYER_COUNTS:
        clips, sources = at(profile)
        terms = clips.pooling @ basis.terms(clips.descriptors)
        weights = fit_weights(terms, clips.labels[:, 0], sources, ridge=_KERNEL_RIDGE).tolist()
        profiles.append(
            KernelWeights(least=profile, weights=weights, model_error=0, sampling_error=0)
        )
    return KernelRegression(basis=basis, profiles=profiles)
