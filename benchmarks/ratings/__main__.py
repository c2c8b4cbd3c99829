"""How well the score agrees with viewers, beside VMAF and SSIM, and where its grades fall.

FAREND_CORPUS=corpus python -m benchmarks.ratings [calls] [pictures] [scale]
    [--cache FOLDER]

What the probes send is kept in the cache, so a second run only scores it again.
docs/accuracy.md gives the method and credits the ratings.
"""

import argparse
import csv
import json
import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from scipy.stats import pearsonr, spearmanr

from benchmarks.models import ladder
from benchmarks.models.recordings import keep, recorded, recording_of
from benchmarks.ratings.peers import peers
from farend.comparison.job import record
from farend.fitting.manifest import ManifestRow, read_manifest
from farend.fitting.samples import Sample, rated
from farend.fitting.score_fit import Ratings
from farend_collector.scoring.measurement import Measurement, main_cause
from farend_collector.scoring.picture.model import Model, ScoreWeights, load_model
from farend_shared.families.quantisers import Values

_PARTS = ("calls", "pictures", "scale")
_LAYERS = {"10k": 3, "64k": 5}
"""A coarser profile is the first layers of the same recording."""
_CONDITIONS = ("output", "fps", "qp", "packet_loss_pct")
_WEIGHTS, _EXPONENTS = np.arange(0, 12.5, 0.5), (1, 2, 3, 4, 5)
_BAD_BELOW = 1.75
_BOUNDS = (20, 40, 50, 60, 80)
"""Those of the grades, and the default alarm's threshold."""
_SCALE_SYSTEMS = 10
_FILTERED = ("blur", "noise", "sharpen")


def _measured(entries: Sequence[ManifestRow], cache: Path) -> list[Sample]:
    samples = []
    for entry in entries:
        kept = _place(entry, cache, "recording")
        if not kept.exists():
            keep(record(entry.reference, entry.output, bandwidth="64k"), kept)
        samples.append(Sample(entry, recorded(entry.reference, entry.output, kept)))
    return samples


def _place(entry: ManifestRow, cache: Path, suffix: str) -> Path:
    (cache / "ratings").mkdir(parents=True, exist_ok=True)
    return cache / "ratings" / f"{entry.output.parent.name}-{entry.output.name}.{suffix}"


def _first_release(model: Model) -> Model:
    """Its weights are the present ones, but for concealment, and it pooled by the plain mean."""
    weights = {k: v for k, v in model.score[0].weights.items() if k != "concealment"}
    score = [ScoreWeights(least=1, weights=weights)]
    return model.model_copy(update={"score": score, "pooling_exponent": 1.0})


def _scored(samples: Sequence[Sample], model: Model, layers: int) -> list[Measurement]:
    found = [one for sample in samples if (one := sample.scored(model, layers))]
    if len(found) < len(samples):
        raise SystemExit(f"{len(samples) - len(found)} clips could not be scored")
    return found


def _agreement(label: str, values: Sequence[float] | Values, ratings: Values) -> None:
    spearman, pearson = (abs(test(values, ratings)[0]) for test in (spearmanr, pearsonr))
    print(f"{label:48} Spearman {spearman:.3f}  Pearson {pearson:.3f}", flush=True)


def _held_out(clips: Ratings, weights: dict[str, float], manifest: Path) -> None:
    """The two constants that calls were used for, fitted anew without each group in turn."""
    ratings = clips.ratings
    tried = np.array(
        [
            replace(clips, pooling_exponent=exponent).scores(
                np.array([*(weights | {"concealment": weight}).values()])
            )
            for weight, exponent in product(_WEIGHTS, _EXPONENTS)
        ]
    )
    rows = _rows(manifest)
    for condition in _CONDITIONS:
        groups, scores = np.array([row[condition] for row in rows]), np.empty(len(rows))
        for group in set(groups):
            seen = groups != group
            best = np.corrcoef(ratings[seen], tried[:, seen])[0, 1:].argmax()
            scores[~seen] = tried[best, ~seen]
        _agreement(f"  held out by {condition}", scores, ratings)


def _rows(manifest: Path) -> list[dict[str, str]]:
    with manifest.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def _study(manifest: Path, cache: Path, *, calls: bool) -> None:
    entries, model = read_manifest(manifest), load_model("farend")
    samples = [sample for sample in _measured(entries, cache) if sample.has_picture(_LAYERS["10k"])]
    print(f"\n{manifest.parent.name}: {len(samples)} of {len(entries)} clips lock")
    if calls and len(samples) < len(entries):
        raise SystemExit("every call must lock")
    entries, weights = [sample.entry for sample in samples], model.score[0].weights
    ratings = np.array([entry.rating for entry in entries])
    for bandwidth, layers in _LAYERS.items():
        found = _scored(samples, model, layers)
        scores = [one.score for one in found]
        _agreement(f"score at {bandwidth}", scores, ratings)
        if calls:
            _held_out(rated(samples, list(ratings), weights, layers), weights, manifest)
            for rating, one in zip(ratings, found, strict=True):
                if rating < _BAD_BELOW:
                    event = "picture_damage" if one.damaged else "no picture_damage"
                    print(f"  rated {rating:.2f}: {one.score:.0f}, {main_cause(one)}, {event}")
            losses = np.array([float(row["packet_loss_pct"]) for row in _rows(manifest)])
            named = np.array([one.damaged for one in found])
            counts = (f"{n:g}% {named[losses == n].sum()}" for n in np.unique(losses))
            print(f"  calls with picture_damage, by packets lost: {', '.join(counts)}")
            at = np.polyval(np.polyfit(scores, ratings, 1), _BOUNDS)
            print(f"  viewers' rating at scores of {_BOUNDS}: {at.round(1)}")
        before = [one.score for one in _scored(samples, _first_release(model), layers)]
        _agreement(f"0.1.0's model at {bandwidth}", before, ratings)
    others = []
    for entry in entries:
        if not (kept := _place(entry, cache, "peers.json")).exists():
            kept.write_text(json.dumps(peers(entry.reference, entry.output)))
        others.append(json.loads(kept.read_text()))
    for name in others[0]:
        _agreement(name, [one[name] for one in others], ratings)


def _scale(corpus: Path, cache: Path) -> None:
    """From a score to libvmaf's VMAF on our encodes, and from that to viewers on AVT's."""
    model, points = load_model("farend"), []
    every = ladder.openings(ladder.footage_in(corpus / "footage"), cache, _SCALE_SYSTEMS)
    for clip in ladder.labelled(c for c in every if not c.system.name.endswith(_FILTERED)):
        entry = ManifestRow(clip.reference, clip.output, clip.source, clip.system.name)
        if found := Sample(entry, recording_of(clip)).scored(model, _LAYERS["64k"]):
            points.append((found.score, clip.labels.means["vmaf"]))
    rated_encodes = [
        (float(row["vmaf"]), float(row["mos"]))
        for row in _rows(corpus / "ratings" / "vmaf_mos.csv")
        if (row["test"], row["source"]) != ("1", "water_netflix")  # Its VMAF is known to be wrong.
    ]
    vmaf = _along(points, np.array(_BOUNDS, float))
    mos = _along(rated_encodes, vmaf)
    print(f"\nscale: {len(points)} encodes of ours, {len(rated_encodes)} rated ones")
    print(f"at scores of {_BOUNDS}: VMAF {vmaf.round()}, viewers' rating {mos.round(1)}")


def _along(points: Sequence[tuple[float, float]], at: Values) -> Values:
    """The parabola that is nearest to the points."""
    x, y = np.array(points).T
    return np.array(np.polyval(np.polyfit(x, y, 2), at))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="|".join(_PARTS), default=_PARTS)
    parser.add_argument("--cache", type=Path, default=ladder.CACHE)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(_PARTS):
        parser.error(f"{min(unknown)} is not one of {', '.join(_PARTS)}")
    if not (corpus := Path(os.environ.get("FAREND_CORPUS", ""))).joinpath("rated").is_dir():
        parser.exit(2, "FAREND_CORPUS does not name the corpus folder\n")
    for part, folder in (("calls", "rated_video"), ("pictures", "rated")):
        if part in options.parts:
            manifest = corpus / folder / "manifest.csv"
            _study(manifest, options.cache, calls=part == "calls")
    if "scale" in options.parts:
        _scale(corpus, options.cache)


if __name__ == "__main__":
    main()
