"""MCEA with true residuals: `python -m benchmarks.detectors.mcea_method`.

The probe rebuilds a picture's prediction, as FFmpeg exports no residuals. Here the paper's
equations are given the residuals of our own coder instead, to tell a fault in that rebuilding from
a fault in the method. The paper leaves its reset and its full-reference measure open to more than
one reading, so each of one is tried against each of the other.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise, product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from benchmarks.detectors.coder import CodedPicture, Vectors, code, search_motion
from benchmarks.detectors.material import corpus_folder, print_table, read_frames
from benchmarks.detectors.mcea import DISTANCES, FRAME, PAPER_CORRELATIONS, QUANTISERS
from farend_probe.families.detectors.coding import BLOCK, Coding
from farend_probe.families.detectors.mcea import MceaMeter, overlap_mean
from farend_probe.families.detectors.prediction import Energies
from farend_probe.picture import Plane

PRINTED = "As printed"
_RESETS: dict[str, Callable[[Energies, Energies, Energies], Any]] = {
    PRINTED: lambda sent, added, risen: (sent > added) & (sent > risen),
    "Only of coded blocks": lambda sent, added, risen: sent > np.maximum(added, risen).clip(0),
    "Only where B > 0": lambda sent, added, risen: (sent > np.maximum(added, risen)) & (added > 0),
    "By magnitudes": lambda sent, added, risen: sent > np.maximum(abs(added), abs(risen)),
    "Never": lambda sent, added, risen: False,
}
"""Whether a block's μ is set to zero, given the paper's C, B and M − E."""
_REFERENCES: dict[str, Callable[[Energies], Energies]] = {
    "Blocks' gain": lambda gain: gain.sum(axis=(1, 3)).clip(0),
    "Coefficients' gain": lambda gain: gain.clip(0),
    "Blocks' change": lambda gain: abs(gain.sum(axis=(1, 3))),
    "Signed": lambda gain: gain,
}
"""What is summed, given each AC coefficient's energy less that of the source's."""


def _coefficient_energies(levels: NDArray[np.integer]) -> Energies:
    blocks = levels.reshape(-1, BLOCK, levels.shape[1] // BLOCK, BLOCK).astype(float)
    energies: Energies = fft.dctn(blocks, axes=(1, 3), norm="ortho") ** 2
    energies[:, 0, :, 0] = 0
    return energies


def _energies(levels: NDArray[np.integer]) -> Energies:
    return np.asarray(_coefficient_energies(levels).sum(axis=(1, 3)))


def with_true_residuals(pictures: Sequence[CodedPicture]) -> dict[str, float]:
    """The last picture's MCEA in percent, under each reading of the reset."""
    measured = _energies(pictures[0].luma)
    artifacts = dict.fromkeys(_RESETS, np.zeros_like(measured))
    for _, (luma, motion, residual) in pairwise(pictures):
        assert motion is not None
        offsets = motion.vectors / (motion.steps_per_pixel * BLOCK)
        estimated, measured = overlap_mean(measured, offsets), _energies(luma)
        sent, added = _energies(residual), _energies(luma - residual) - estimated
        for name, resets in _RESETS.items():
            carried = added - sent + overlap_mean(artifacts[name], offsets)
            artifacts[name] = np.where(resets(sent, added, measured - estimated), 0, carried)
    return {name: 100 * float(each.sum() / measured.sum()) for name, each in artifacts.items()}


def as_the_probe_does(pictures: Sequence[CodedPicture]) -> float:
    meter = MceaMeter()
    *_, last = (meter.measure(Coding(y, "P" if to else "I", to)) for y, to, _ in pictures)
    assert last is not None
    return 100 * last


def _full_reference(decoded: Plane, source: Plane) -> list[float]:
    energies = _coefficient_energies(decoded)
    gain = energies - _coefficient_energies(source)
    return [100 * float(summed(gain).sum() / energies.sum()) for summed in _REFERENCES.values()]


def _sweep(lumas: Sequence[Plane], guesses: Sequence[Vectors], *, loop_filter: bool) -> Energies:
    """For each distance and quantiser: the probe's figure, each reading's, and each reference."""
    rows = []
    for distance, quantiser in product(DISTANCES, QUANTISERS):
        shown, moved = lumas[-distance - 1 :], guesses[-distance:]
        pictures = list(code(shown, moved, quantiser, loop_filter=loop_filter))
        true = with_true_residuals(pictures).values()
        references = _full_reference(pictures[-1].luma, lumas[-1])
        rows.append([as_the_probe_does(pictures), *true, *references])
    return np.array(rows).T.reshape(-1, len(DISTANCES), len(QUANTISERS))


def _show_readings(name: str, readings: Energies, references: Energies) -> None:
    print_table(
        f"{name}: correlation with full reference (the paper's is {PAPER_CORRELATIONS[name]})",
        ["Reset", *_REFERENCES, "Rises with d, of 16", "Least, %"],
        (
            [
                reset,
                *(float(np.corrcoef(mcea.ravel(), peer.ravel())[0, 1]) for peer in references),
                int((np.diff(mcea, axis=0) > 0).sum()),
                float(mcea.min()),
            ]
            for reset, mcea in zip(_RESETS, readings, strict=True)
        ),
    )


def main() -> None:
    summary = []
    for name in PAPER_CORRELATIONS:
        frames = read_frames(corpus_folder() / "footage" / name, FRAME + 1)
        lumas = [frame.y for frame in frames[-max(DISTANCES) - 1 :]]
        guesses = search_motion(lumas)
        plain, filtered = (_sweep(lumas, guesses, loop_filter=on) for on in (False, True))
        _show_readings(name, plain[1 : 1 + len(_RESETS)], plain[1 + len(_RESETS) :])
        summary.append(
            [
                name.partition("_cif")[0],
                *(float(abs(runs[0] - runs[1]).max()) for runs in (plain, filtered)),
                f"{(filtered[1] < plain[1]).sum()} of {plain[1].size}",
                with_true_residuals(list(code(lumas, guesses, 0)))[PRINTED],
                float(plain[1, -1, -1]),
            ]
        )
    errors = ["Largest error of the rebuilt prediction", "With the loop filter"]
    print_table(
        "The reset as printed, in percent of the picture's AC energy",
        ["Clip", *errors, "The filter lowers it", "Lossless, d = 14", "QP 30, d = 14"],
        summary,
    )


if __name__ == "__main__":
    main()
