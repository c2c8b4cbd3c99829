"""Xiao's experiments: `python -m benchmarks.detectors.dct_vqm`."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import fmean

import av
import numpy as np
from numpy.typing import NDArray

from benchmarks.detectors.material import corpus_folder, print_table, read_frames
from benchmarks.detectors.tiling import quantise
from farend.lab.dct_vqm import MPEG_INTRA_MATRIX, DctVqm, Distortion
from farend_probe.picture import Plane

CLIPS = ("foreman_cif.mp4", "coastguard_cif.avi", "mother_daughter_cif.mp4", "akiyo_cif.mp4")
CYCLES_PER_PIXEL = (0.03, 0.1, 0.2, 0.3, 0.45)
COEFFICIENTS = (0, 1, 3, 5, 7)
BLOCK_NOISE_LEVELS = (5, 10, 20, 40)
STEPS = (4, 8, 16, 24, 32, 48)
DROPPED = (1, 2, 4, 9)
_QCIF = (176, 144)
_RATE = 30
_NOISE_RMS = 6.0
_JND_BANDS = (0.5, 1, 1.5, 2)
_ENDS = ("reference", "output")


def still_score(reference: Plane, output: Plane) -> Distortion:
    return DctVqm(_RATE).measure(reference, output)


def clip_score(references: Sequence[Plane], outputs: Sequence[Plane]) -> Distortion:
    frames = map(DctVqm(_RATE).measure, references, outputs)
    return Distortion(*map(fmean, zip(*frames, strict=True)))


def with_band_noise(luma: Plane, cycles_per_pixel: float) -> Plane:
    """Noise of one strength, within a narrow band of spatial frequency."""
    frequency = np.hypot(np.fft.fftfreq(luma.shape[0])[:, None], np.fft.rfftfreq(luma.shape[1]))
    white = np.fft.rfft2(np.random.default_rng(0).standard_normal(luma.shape))
    noise = np.fft.irfft2(white * (abs(frequency - cycles_per_pixel) < 0.02), luma.shape)
    return _with_noise(luma, noise)


def with_basis_noise(luma: Plane, index: int) -> Plane:
    """Noise of the same strength, in coefficient (index, index) of every block."""
    wave = np.cos(np.pi * index * (np.arange(8) + 0.5) / 8)
    signs = np.random.default_rng(0).choice([-1, 1], (luma.shape[0] // 8, luma.shape[1] // 8))
    return _with_noise(luma, np.kron(signs, np.outer(wave, wave)))


def _with_noise(luma: Plane, noise: NDArray[np.floating]) -> Plane:
    return np.asarray((luma + noise * _NOISE_RMS / noise.std()).round().clip(0, 255), np.uint8)


def with_damaged_block(luma: Plane, noise_rms: float) -> Plane:
    damaged = luma.astype(float)
    damaged[64:72, 80:88] += noise_rms * np.random.default_rng(0).standard_normal((8, 8))
    return np.asarray(damaged.round().clip(0, 255), np.uint8)


def resized(luma: Plane, width: int, height: int) -> Plane:
    frame = av.VideoFrame.from_ndarray(luma, "gray")
    return np.asarray(frame.reformat(width, height, interpolation="BICUBIC").to_ndarray(), np.uint8)


def at_half_resolution(luma: Plane) -> Plane:
    height, width = luma.shape
    return resized(resized(luma, width // 2, height // 2), width, height)


def with_frames_dropped(lumas: Sequence[Plane], dropped: int) -> list[Plane]:
    return [lumas[number - number % (dropped + 1)] for number in range(len(lumas))]


def _both(distortion: Distortion) -> str:
    return f"{distortion.score:.3f} ({distortion.jnd:.2f} jnd)"


def _show_noise(title: str, luma: Plane, noisy: Mapping[float, Plane]) -> None:
    errors = [float(np.sqrt(np.mean((each - luma.astype(float)) ** 2))) for each in noisy.values()]
    scores = [_both(still_score(luma, each)) for each in noisy.values()]
    print_table("Noise of equal RMSE", [title, *noisy], [["RMSE", *errors], ["VQM", *scores]])


def _show_damaged_block(luma: Plane) -> None:
    scores = [still_score(luma, with_damaged_block(luma, rms)) for rms in BLOCK_NOISE_LEVELS]
    print_table(
        "One damaged block",
        ["Its noise, RMS", *BLOCK_NOISE_LEVELS],
        [
            ["Mean alone", *(f"{each.mean_distortion:.4f}" for each in scores)],
            ["VQM", *(f"{each.score:.4f}" for each in scores)],
        ],
    )


def _show_quantiser(luma: Plane) -> None:
    found = [still_score(luma, quantise(luma, step)) for step in STEPS]
    print_table("A uniform quantiser", ["Step", *STEPS], [["VQM", *map(_both, found)]])
    scores = [each.score for each in found]
    print(f"\nPearson correlation with the step: {np.corrcoef(STEPS, scores)[0, 1]:.3f}")
    print(f"MPEG's matrix: {_both(still_score(luma, quantise(luma, MPEG_INTRA_MATRIX)))}")


def _show_ratings(folder: Path) -> None:
    with (folder / "manifest.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    lumas = ([read_frames(folder / row[end], 1)[0].y for end in _ENDS] for row in rows)
    bands = np.digitize([still_score(*pair).jnd for pair in lumas], _JND_BANDS)
    dmos = np.array([float(row["dmos"]) for row in rows])
    print_table(
        "Viewers' DMOS of pictures, where 0 is as good as the original",
        ["From, jnd", "Pictures", "Least", "Median", "Greatest"],
        (
            [least, len(rated), *map(float, np.percentile(rated, (0, 50, 100)))]
            for band, least in enumerate((0, *_JND_BANDS))
            if len(rated := dmos[bands == band])
        ),
    )


def main() -> None:
    folder = corpus_folder() / "footage"
    clips = {
        name.partition("_cif")[0]: [
            resized(each.y, *_QCIF) for each in read_frames(folder / name, 300)
        ]
        for name in CLIPS
    }
    luma = clips["foreman"][0]
    _show_noise(
        "DCT coefficient (k, k)", luma, {k: with_basis_noise(luma, k) for k in COEFFICIENTS}
    )
    _show_noise("Cycles a pixel", luma, {f: with_band_noise(luma, f) for f in CYCLES_PER_PIXEL})
    _show_damaged_block(luma)
    _show_quantiser(luma)
    print_table(
        "Half resolution, and frames dropped after each one kept",
        ["Clip", "Half resolution", *(f"{count} dropped" for count in DROPPED)],
        (
            [
                name,
                _both(clip_score(lumas, list(map(at_half_resolution, lumas)))),
                *(_both(clip_score(lumas, with_frames_dropped(lumas, n))) for n in DROPPED),
            ]
            for name, lumas in clips.items()
        ),
    )
    _show_ratings(corpus_folder() / "rated")


if __name__ == "__main__":
    main()
