"""Clips as the two probes saw them, ready to be scored by any model at any coarser profile."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from farend.comparison.job import Recording, record
from farend.fitting.manifest import ManifestRow
from farend.fitting.score_fit import Ratings
from farend.lab.full_reference import Labeller
from farend_collector.scoring import motion
from farend_collector.scoring.comparison import SecondPair
from farend_collector.scoring.interruptions import interruptions
from farend_collector.scoring.measurement import Measurement, pool
from farend_collector.scoring.picture import terms
from farend_collector.scoring.picture.descriptors import descriptors
from farend_collector.scoring.picture.evidence import Evidence, gather
from farend_collector.scoring.picture.grain import with_like_grain
from farend_collector.scoring.picture.layers import pair_layers
from farend_collector.scoring.picture.model import Model, load_model
from farend_collector.scoring.second import compare
from farend_shared.errors import MediaError
from farend_shared.families.quantisers import Values
from farend_shared.protocol import MAX_LAYERS

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SampleSecond:
    evidence: Evidence | None
    """None where a freeze or black hid the whole of it."""
    weight: float
    seen: float
    """The share of the picture's score that a lower rate and interruptions leave."""

    @cached_property
    def impairments(self) -> dict[str, float]:
        return terms.impairments(self.evidence) if self.evidence else {}


@dataclass(frozen=True)
class Sample:
    entry: ManifestRow
    recording: Recording
    psnr_db: float | None = None
    _seconds: dict[int, list[SampleSecond]] = field(default_factory=dict, init=False)

    def scored(self, model: Model, layers: int = MAX_LAYERS) -> Measurement | None:
        """What `compare` would report."""
        seconds = [compare(pair).measurement for pair in self._pairs(layers, model)]
        measured = [second for second in seconds if second]
        return pool(measured) if measured else None

    def seconds(self, layers: int = MAX_LAYERS) -> list[SampleSecond]:
        if layers not in self._seconds:
            self._seconds[layers] = []
            for pair in self._pairs(layers, load_model("farend")):
                paired = pair_layers(pair.run, pair.source, pair.output)
                faults = interruptions(pair.source, pair.output)
                if paired or faults.hides_most:
                    evidence = with_like_grain(pair, gather(pair.video, paired)) if paired else None
                    rate = sum(motion.COMPARISON.compare(pair).costs.values())
                    seen = (1 - rate) * (1 - sum(faults.costs.values()))
                    self._seconds[layers].append(SampleSecond(evidence, pair.duration_s, seen))
        return self._seconds[layers]

    def descriptors(self, layers: int = MAX_LAYERS) -> tuple[Values, Values]:
        """Those of each second that has a picture, and each one's share of the clip."""
        seconds = [(s.evidence, s.weight) for s in self.seconds(layers) if s.evidence]
        weights = np.array([weight for _, weight in seconds])
        table = descriptors([(self.recording.video, found) for found, _ in seconds])
        return table, weights / weights.sum()

    def has_picture(self, layers: int = MAX_LAYERS) -> bool:
        return any(second.evidence for second in self.seconds(layers))

    def _pairs(self, layers: int, model: Model) -> Iterable[SecondPair]:
        run, pairs = self.recording
        every = (SecondPair(run, source, output.cut(layers), model) for source, output in pairs)
        return (pair for pair in every if pair.is_matched)


def measure_entries(
    entries: Sequence[ManifestRow],
    *,
    bandwidth: str,
    calibrate: bool,
    region: str | None,
    label: bool,
) -> list[Sample]:
    """Run each clip through both probes, and with `label` through libvmaf. Some may not lock."""
    samples = []
    with Labeller() as labeller:
        for number, entry in enumerate(entries, 1):
            _log.info("Measuring %d of %d: %s", number, len(entries), entry.output)
            files = entry.reference, entry.output
            sample = Sample(
                entry, record(*files, bandwidth=bandwidth, calibrate=calibrate, region=region)
            )
            if not sample.has_picture():
                _log.warning("%s is left out: none of it matched %s.", *files[::-1])
            elif label and "vmaf" not in entry.labels:
                samples.append(_labelled(sample, labeller))
            else:
                samples.append(sample)
    return samples


def _labelled(sample: Sample, labeller: Labeller) -> Sample:
    entry = sample.entry
    found = [output.calibration for _, output in sample.recording.pairs if output.calibration]
    if any(one.delay_frames or one.shift_x or one.shift_y for one in found):
        raise MediaError(
            f"{entry.output} is delayed or shifted, so libvmaf would compare the wrong pictures:"
            " align it, or give its VMAF in a vmaf column"
        )
    truth = labeller.label(entry.reference, entry.output)
    return Sample(
        replace(entry, labels=truth.means | entry.labels), sample.recording, truth.psnr_db
    )


def rated(
    samples: Sequence[Sample],
    ratings: Sequence[float],
    names: Iterable[str],
    layers: int = MAX_LAYERS,
    pooling_exponent: float = 1.0,
) -> Ratings:
    """The named impairments of every second, beside each clip's rating."""
    names = list(names)
    rows, clips, shares, seen = [], [], [], []
    for number, sample in enumerate(samples):
        seconds = sample.seconds(layers)
        total = sum(second.weight for second in seconds)
        for second in seconds:
            rows.append([second.impairments.get(name, 0.0) for name in names])
            clips.append(number)
            shares.append(second.weight / total)
            seen.append(second.seen)
    each = np.array(rows), np.array(clips), np.array(shares), np.array(ratings)
    return Ratings(*each, seen=np.array(seen), pooling_exponent=pooling_exponent)
