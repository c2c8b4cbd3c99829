"""`python -m benchmarks.models`: fit the shipped models, print their accuracy, draw the plots."""

import argparse
import os
import sys
from pathlib import Path

from benchmarks.models import held_out, ladder, plots, regions
from benchmarks.models.recordings import load_corpus
from benchmarks.models.shipped import LAYER_COUNTS, fit_farend, fit_wolf_pinson, with_errors

_ROOT = Path(__file__).parents[2]
_MODELS = _ROOT / "collector" / "farend_collector" / "scoring" / "picture" / "models"
_IMAGES = _ROOT / "docs" / "images"
_REGION_STUDY_PIXELS = 352 * 288
_REGION_STUDY_FRAMES = (1, 6, 30)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--corpus", type=Path, default=os.environ.get("FAREND_CORPUS"))
    parser.add_argument("--cache", type=Path, default=_ROOT / "build" / "models")
    parser.add_argument("--skip-regions", action="store_true", help="keep the region-size plot")
    options = parser.parse_args()
    if not (options.corpus and (options.corpus / "footage").is_dir()):
        sys.exit("set FAREND_CORPUS to a folder with footage/ and rated/: see docs/accuracy.md")

    corpus = load_corpus(options.corpus, options.cache)
    farend = held_out.hold_out(corpus, fit_farend)
    wolf_pinson = held_out.hold_out(corpus, fit_wolf_pinson)
    errors = {profile: farend.vmaf_error(profile) for profile in LAYER_COUNTS}
    shipped = with_errors(fit_farend(corpus), errors, ladder.CLIP_S)
    for model in (shipped, fit_wolf_pinson(corpus)):
        (_MODELS / f"{model.name}.json").write_text(model.to_json())
    print(held_out.report(farend, wolf_pinson))
    print(held_out.coverage(farend, shipped, ladder.CLIP_S))

    _IMAGES.mkdir(exist_ok=True)
    plots.against_bandwidth(farend, wolf_pinson, _IMAGES / "accuracy-bandwidth.png")
    plots.scatter(farend, _IMAGES / "accuracy-scatter.png")
    if not options.skip_regions:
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
