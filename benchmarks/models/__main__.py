"""`python -m benchmarks.models`: fit the shipped estimator of VMAF, and print its accuracy."""

import argparse
import os
import sys
from collections.abc import Iterable
from pathlib import Path

from benchmarks.models import estimates, held_out, ladder, plots, regions
from benchmarks.models.estimate_tables import table
from benchmarks.models.estimates import Case, Outcome
from benchmarks.models.recordings import Corpus, load_corpus
from benchmarks.models.shipped import fit_farend, fit_wolf_pinson
from farend_collector.scoring.picture.model import as_json, load_model

_ROOT = Path(__file__).parents[2]
_MODELS = _ROOT / "collector" / "farend_collector" / "scoring" / "picture" / "models"
_IMAGES = _ROOT / "docs" / "images"
_REGION_STUDY_PIXELS = 352 * 288
_REGION_STUDY_FRAMES = (1, 6, 30)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--corpus", type=Path, default=os.environ.get("FAREND_CORPUS"))
    parser.add_argument("--cache", type=Path, default=ladder.CACHE)
    parser.add_argument("--against", help="a model file whose estimates to print as well")
    parser.add_argument("--score", action="store_true", help="fit the score's weights instead")
    parser.add_argument("--skip-regions", action="store_true", help="keep the region-size plot")
    options = parser.parse_args()
    if not (options.corpus and (options.corpus / "footage").is_dir()):
        sys.exit("set FAREND_CORPUS to a folder with footage/ and rated/: see CONTRIBUTING.md")
    _IMAGES.mkdir(exist_ok=True)
    if options.score:
        _fit_scores(load_corpus(options.corpus, options.cache), options.skip_regions)
    else:
        _fit_estimator(options.corpus, options.cache, options.against)


def _fit_estimator(corpus: Path, cache: Path, against: str | None) -> None:
    def cases(clips: Iterable[ladder.Clip]) -> list[Case]:
        return [case for clip in ladder.labelled(clips) for case in estimates.cases_of(clip)]

    other = {Path(against).name: load_model(against)} if against else {}
    footage, stills = (ladder.footage_in(corpus / name) for name in ("footage", "rated/ref"))
    found = estimates.study(
        cases(ladder.openings(footage, cache) + ladder.variations(footage + stills, cache))
    )
    (_MODELS / "estimator.json").write_text(as_json(found.network))

    def show(title: str, outcomes: list[Outcome], baselines: dict[str, list[Outcome]]) -> None:
        given = {name: [one.case.outcome(it) for one in outcomes] for name, it in other.items()}
        print(table(title, outcomes, baselines | given))

    both = found.held_out, found.baseline
    tested, baseline = ([one for one in each if one.case.is_tested] for each in both)
    show("Openings, held out", tested, {"Kernel regression": baseline})
    plots.estimates(tested, baseline, _IMAGES / "estimates.png")
    plain, baseline = ([one for one in each if not one.case.is_interlaced] for each in both)
    show("Progressive openings, held out", plain, {"Kernel regression": baseline})
    woven, baseline = ([one for one in each if one.case.is_interlaced] for each in both)
    show("Interlaced, held out", woven, {"Kernel regression": baseline})
    shipped = estimates.model_with(estimator=found.network)
    show("Spare", [case.outcome(shipped) for case in cases(ladder.spare(corpus, cache))], {})


def _fit_scores(corpus: Corpus, skip_regions: bool) -> None:
    farend = held_out.hold_out(corpus, fit_farend)
    wolf_pinson = held_out.hold_out(corpus, fit_wolf_pinson)
    for model in (fit_farend(corpus), fit_wolf_pinson(corpus)):
        (_MODELS / f"{model.name}.json").write_text(model.to_json())
    print(held_out.report(farend, wolf_pinson))
    plots.against_bandwidth(farend, wolf_pinson, _IMAGES / "accuracy-bandwidth.png")
    plots.scatter(farend, _IMAGES / "accuracy-scatter.png")
    if not skip_regions:
        small = [
            sample
            for sample in farend.corpus.videos
            if sample.recording.video.width * sample.recording.video.height <= _REGION_STUDY_PIXELS
        ]
        plots.against_region(
            regions.correlations(small[::3], _REGION_STUDY_FRAMES),
            regions.correlations(corpus.pictures, [1]),
            _IMAGES / "accuracy-regions.png",
        )


if __name__ == "__main__":
    main()
