"""Melcher & Wolf's Table 1, and ours: `python -m benchmarks.detectors.tiling`."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np
from scipy import fft, ndimage

from benchmarks.detectors.material import (
    corpus_folder,
    fixed_quantiser,
    print_table,
    read_frames,
    through_codec,
)
from farend_collector.results import Tiling
from farend_collector.scoring.picture.parameters import tiling_parameters
from farend_probe.families.picture.tiling import edge_energy
from farend_probe.picture import Plane

PAPER_SOURCE = (5.5, 30.6)
PAPER_ROWS = {
    "T1A1": ((8.2, 16.3), (-1.7, -0.50, 0.47, 0.95)),
    "JPEG 25": ((7.8, 28.5), (-0.48, -0.41, 0.07, 0.48)),
    "JPEG 5": ((12.4, 22.8), (-1.9, -1.3, 0.25, 1.5)),
    "MPEG-1": ((10.0, 16.4), (-2.2, -0.82, 0.46, 1.3)),
    "Blur": ((3.21, 19.6), (0.04, 0.42, 0.36, -0.06)),
}
"""The printed (g_hv, g_hv′), and the printed parameters."""
_SAMPLE_SIZES = (16_000, 30_000)
_NAMES = ("P_hv1", "P_hv2", "P_hv2′", "P_hv4")
_JPEG_LUMA_TABLE = np.array(
    [
        [16, 11, 10, 16, 24, 40, 51, 61],
        [12, 12, 14, 19, 26, 58, 60, 55],
        [14, 13, 16, 24, 40, 57, 69, 56],
        [14, 17, 22, 29, 51, 87, 80, 62],
        [18, 22, 37, 56, 68, 109, 103, 77],
        [24, 35, 55, 64, 81, 104, 113, 92],
        [49, 64, 78, 87, 103, 121, 120, 101],
        [72, 92, 95, 98, 112, 100, 103, 99],
    ]
)


def quantise(luma: Plane, steps: np.typing.ArrayLike) -> Plane:
    """The whole blocks of a picture with their DCT coefficients rounded to an 8×8 of steps."""
    rows, columns = luma.shape[0] // 8, luma.shape[1] // 8
    blocks = luma[: rows * 8, : columns * 8].reshape(rows, 8, columns, 8).swapaxes(1, 2) - 128.0
    levels = np.round(fft.dctn(blocks, axes=(2, 3), norm="ortho") / steps)
    restored = fft.idctn(levels * steps, axes=(2, 3), norm="ortho") + 128
    result = luma.copy()
    levelled = restored.round().clip(0, 255)
    result[: rows * 8, : columns * 8] = levelled.swapaxes(1, 2).reshape(rows * 8, -1)
    return result


def jpeg(luma: Plane, quality: int) -> Plane:
    """JPEG's loss, by cjpeg's scaling of the standard table for a quality up to 50."""
    return quantise(luma, (_JPEG_LUMA_TABLE * (5000 // quality) + 50) // 100)


def blur(luma: Plane) -> Plane:
    return np.asarray(ndimage.gaussian_filter(luma.astype(float), 1.5).round(), np.uint8)


IMPAIRMENTS: dict[str, Callable[[Plane], Plane]] = {
    "JPEG 25": partial(jpeg, quality=25),
    "JPEG 5": partial(jpeg, quality=5),
    "Blur": blur,
}


def compare(
    sources: Sequence[Plane], outputs: Sequence[Plane], pixels: int | None = None
) -> Tiling:
    """The parameters of the frames' mean features."""
    measure = partial(edge_energy, pixels=pixels)
    source, output = (np.mean(list(map(measure, end)), axis=0) for end in (sources, outputs))
    return tiling_parameters(tuple(source), tuple(output))


def values(tiling: Tiling) -> list[float]:
    return list(tiling.model_dump().values())


def _beside_paper(name: str, ours: Iterable[float]) -> list[str]:
    return [name, *map("{:.2f} ({:g})".format, ours, PAPER_ROWS[name][1])]


def _show_pictures() -> None:
    lumas = [read_frames(path, 1)[0].y for path in sorted(corpus_folder().glob("rated/ref/*"))]
    results = {
        name: np.array([values(compare([luma], [impair(luma)])) for luma in lumas])
        for name, impair in IMPAIRMENTS.items()
    }
    print_table(
        f"The median of {len(lumas)} photographs (the paper's picture)",
        ["Impairment", *_NAMES],
        (_beside_paper(name, np.median(each, axis=0)) for name, each in results.items()),
    )
    mild, heavy, blurred = results.values()
    ordered = (heavy[:, 0] < mild[:, 0]) & (mild[:, 0] < 0)
    ordered &= (heavy[:, 3] > mild[:, 3]) & (mild[:, 3] > 0)
    print(f"\nJPEG 25 then 5 drive P_hv1 down and P_hv4 up in {ordered.sum()} of {len(lumas)}.")
    print(f"Blur: least P_hv2′ {blurred[:, 2].min():.2f}, P_hv4", end=" ")
    print(f"from {blurred[:, 3].min():.2f} to {blurred[:, 3].max():.2f}.")


def _show_sampling() -> None:
    clips = []
    for path in sorted(corpus_folder().glob("footage/*_*")):
        frames = read_frames(path, 24)
        decoded = through_codec(frames, "mpeg2video", fixed_quantiser(20))
        ends = [frame.y for frame in frames], [picture.y for picture in decoded]
        clips.append([values(compare(*ends, pixels)) for pixels in (None, *_SAMPLE_SIZES)])
    exact, *sampled = np.swapaxes(clips, 0, 1)
    rows = [["Median size, exact", *np.median(abs(exact), axis=0)]]
    for pixels, errors in zip(_SAMPLE_SIZES, abs(sampled - exact), strict=True):
        rows.append([f"Median error, {pixels} pixels", *np.median(errors, axis=0)])
        rows.append([f"Largest error, {pixels} pixels", *errors.max(axis=0)])
    title = f"Sampled against exact: 24 frames of {len(clips)} clips, MPEG-2 at quantiser 20"
    print_table(title, ["", *_NAMES], rows)


def main() -> None:
    print_table(
        "Table 1's parameters from its printed features (as printed)",
        ["Impairment", *_NAMES],
        (
            _beside_paper(name, values(tiling_parameters(PAPER_SOURCE, features)))
            for name, (features, _) in PAPER_ROWS.items()
        ),
    )
    _show_pictures()
    _show_sampling()


if __name__ == "__main__":
    main()
