"""Xiao's experiments: `python -m benchmarks.detectors.dct_vqm`."""

from collections.abc import Mapping, Sequence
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


def still_score(reference: Plane, output: Plane) -> Distortion:
    return DctVqm(_RATE).measure(reference, output)


def clip_score(references: Sequence[Plane], outputs: Sequence[Plane]) -> float:
    model = DctVqm(_RATE)
    return fmean(model.measure(*pair).score for pair in zip(references, outputs, strict=True))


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


def _show_noise(title: str, luma: Plane, noisy: Mapping[float, Plane]) -> None:
    errors = [float(np.sqrt(np.mean((each - luma.astype(float)) ** 2))) for each in noisy.values()]
    scores = [f"{still_score(luma, each).score:.3f}" for each in noisy.values()]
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
    scores = [still_score(luma, quantise(luma, step)).score for step in STEPS]
    print_table("A uniform quantiser", ["Step", *STEPS], [["VQM", *scores]])
    print(f"\nPearson correlation with the step: {np.corrcoef(STEPS, scores)[0, 1]:.3f}")
    print(f"MPEG's matrix: {still_score(luma, quantise(luma, MPEG_INTRA_MATRIX)).score:.2f}")


def main() -> None:
    folder = corpus_folder() / "footage"
    clips = {
        name.partition("_cif")[0]: [
            resized(each.y, *_QCIF) for each in read_frames(folder / name, 60)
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
                clip_score(lumas, list(map(at_half_resolution, lumas))),
                *(clip_score(lumas, with_frames_dropped(lumas, count)) for count in DROPPED),
            ]
            for name, lumas in clips.items()
        ),
    )


if __name__ == "__main__":
    main()
