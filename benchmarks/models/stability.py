"""How far the shipped score moves with the bandwidth, on the start of the ladder. Fits nothing."""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.models.ladder import CACHE, footage_in, labelled, openings
from benchmarks.models.recordings import FINEST_PROFILE, recording_of
from farend.fitting.manifest import ManifestRow
from farend.fitting.samples import Sample
from farend_collector.scoring.picture.model import load_model
from farend_shared.families.quantisers import Values

_TEN_K = 3


def describe(moves: Values) -> str:
    return (
        f"From 10k to 256k a clip's score moves by {np.median(moves):.1f} (median),"
        f" {np.percentile(moves, 95):.1f} (95th percentile) and {moves.max():.1f} (most);"
        f" {np.count_nonzero(moves > 3)} of {len(moves)} clips move by more than 3."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("footage", type=Path)
    parser.add_argument("cache", type=Path, nargs="?", default=CACHE)
    parser.add_argument("--systems", type=int, default=6)
    options = parser.parse_args()
    model, moves = load_model("farend"), []
    for clip in labelled(openings(footage_in(options.footage), options.cache, options.systems)):
        sample = Sample(ManifestRow(clip.reference, clip.output, ""), recording_of(clip), None)
        scored = [sample.scored(model, profile) for profile in range(_TEN_K, FINEST_PROFILE + 1)]
        moves.append(np.ptp([one.score for one in scored if one is not None]))
    print(describe(np.array(moves)))


if __name__ == "__main__":
    main()
