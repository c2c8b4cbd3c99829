"""Section 4 of Leontaris, Cosman & Reibman: `python -m benchmarks.detectors.mcea`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from benchmarks.detectors.material import (
    corpus_folder,
    fixed_quantiser,
    print_table,
    read_frames,
    through_codec,
)
from farend.lab.scene import Planes
from farend_probe.families.detectors.extractor import Detectors
from farend_probe.families.detectors.prediction import block_energies

PAPER_CORRELATIONS = {
    "foreman_cif.mp4": 0.93,
    "coastguard_cif.avi": 0.96,
    "mother_daughter_cif.mp4": -0.53,
    "mobile_cif.mp4": 0.86,
}
QUANTISERS = tuple(range(2, 31, 4))
DISTANCES = (1, 6, 14)
FRAME = 21


class Sweep(NamedTuple):
    """Percentages, indexed by loop filter (off, on), distance and quantiser."""

    mcea: NDArray[np.float64]
    full_reference: NDArray[np.float64]

    def correlation(self, runs: slice) -> float:
        return float(np.corrcoef(self.mcea[runs].ravel(), self.full_reference[runs].ravel())[0, 1])


def measure(
    frames: Sequence[Planes], quantiser: int, distance: int, *, loop_filter: bool = False
) -> tuple[float, float]:
    """MCEA and its full-reference peer for the last frame, coded `distance` after an I-picture.

    The paper does not define the peer. Ours is the AC energy by which decoded blocks exceed the
    source's, as a share of the decoded picture's.
    """
    options = fixed_quantiser(quantiser) | ({"flags": "+loop"} if loop_filter else {})
    decoded = through_codec(frames[-distance - 1 :], "h263p", options)
    detectors = Detectors(["mcea"])
    *_, last = map(detectors.measure, decoded)
    assert last.mcea is not None
    energies = block_energies(decoded[-1].y)
    added = np.maximum(energies - block_energies(frames[-1].y), 0)
    return 100 * last.mcea, 100 * float(added.sum() / energies.sum())


def sweep(frames: Sequence[Planes], quantisers: Sequence[int] = QUANTISERS) -> Sweep:
    results = [
        [[measure(frames, q, d, loop_filter=filtered) for q in quantisers] for d in DISTANCES]
        for filtered in (False, True)
    ]
    return Sweep(*np.moveaxis(np.array(results), -1, 0))


def _held(cases: NDArray[np.bool_]) -> str:
    return f"{cases.sum()} of {cases.size}"


def main() -> None:
    summary = []
    for name, paper in PAPER_CORRELATIONS.items():
        result = sweep(read_frames(corpus_folder() / "footage" / name, FRAME + 1))
        plain, filtered = result.mcea
        print_table(
            f"{name}: MCEA % without / with the loop filter (full reference, without)",
            ["d", *(f"QP {quantiser}" for quantiser in QUANTISERS)],
            (
                [distance, *map("{:.1f} / {:.1f} ({:.1f})".format, *rows)]
                for distance, *rows in zip(
                    DISTANCES, plain, filtered, result.full_reference[0], strict=True
                )
            ),
        )
        summary.append(
            [
                name.partition("_cif")[0],
                _held(np.diff(result.mcea, axis=1) > 0),
                _held(filtered < plain),
                _held(np.diff(plain, axis=1) > 0),
                float(plain.mean()),
                result.correlation(slice(1)),
                result.correlation(slice(2)),
                paper,
            ]
        )
    header = ["Clip", "(a) Rises with d", "(b) Loop filter lowers it", "(c) Rises with QP"]
    print_table(
        "The paper's expectations",
        [*header, "(d) Mean MCEA %", "Correlation, no filter", "All runs", "Paper's"],
        summary,
    )


if __name__ == "__main__":
    main()
