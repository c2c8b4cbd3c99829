"""What `farend fit` and `farend evaluate` both do: read a manifest, measure it, and validate."""

import logging
from dataclasses import dataclass
from pathlib import Path

from farend.fitting.manifest import read_manifest
from farend.fitting.samples import Sample, measure_entries
from farend.fitting.validation import LEAST_CLIPS, Evaluation, comparisons
from farend_collector.scoring.picture.model import Model, load_model
from farend_shared.errors import UsageError
from farend_shared.profiles import parse_budget
from farend_shared.units import format_rate

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Study:
    manifest: Path
    model: str
    bandwidth: str
    region: str | None
    calibrate: bool
    rating_column: str | None
    label_vmaf: bool

    def run(self) -> tuple[Model, list[Sample], Evaluation]:
        """All that can be wrong with the settings is found before any clip is measured."""
        model, budget_bps = load_model(self.model), parse_budget(self.bandwidth)
        entries = read_manifest(self.manifest, rating_column=self.rating_column)
        if len(entries) < LEAST_CLIPS:
            raise UsageError(
                f"{LEAST_CLIPS} or more clips are needed, and {self.manifest} lists {len(entries)}"
            )
        if entries[0].rating is not None and len({entry.rating for entry in entries}) == 1:
            raise UsageError(f"every clip in {self.manifest} has the same rating")
        unrated = entries[0].rating is None and not any(entry.labels for entry in entries)
        if unrated and not self.label_vmaf:
            _log.warning(
                "%s has no rating, mos or dmos column, so libvmaf labels the clips;"
                " --rating-column names another.",
                self.manifest,
            )
        samples = measure_entries(
            entries,
            bandwidth=self.bandwidth,
            calibrate=self.calibrate,
            region=self.region,
            label=self.label_vmaf or unrated,
        )
        evaluation = Evaluation(
            model=model.name,
            bandwidth=format_rate(budget_bps),
            sources=len({sample.entry.source for sample in samples}),
            left_out=len(entries) - len(samples),
            comparisons=comparisons(model, samples),
        )
        return model, samples, evaluation
