"""VMAF and SSIM of a rated clip. Neither pairs frames, so that is done for them here."""

import tempfile
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter

from farend.lab.full_reference import Labeller, decoded_frames

Luma = NDArray[np.uint8]

_EVERY_S = 2.0
_REACH_S = 3.0
"""How far from an output picture's time its source picture is sought."""
_SEARCH_STEP = 8
_WINDOW = 8


def peers(reference: Path, output: Path) -> dict[str, float]:
    """On one output picture every two seconds, against the source picture most like it."""
    times_s, pictures = _source(reference)
    pairs = []
    for time_s, shown in _pictures(output, _EVERY_S):
        near = np.flatnonzero(np.abs(times_s - time_s) <= _REACH_S)
        small = shown[::_SEARCH_STEP, ::_SEARCH_STEP].astype(np.float32)
        errors = [np.var(pictures[n][::_SEARCH_STEP, ::_SEARCH_STEP] - small) for n in near]
        pairs.append((pictures[near[np.argmin(errors)]], shown))
    with tempfile.TemporaryDirectory() as folder, Labeller(vmaf_step=2) as labeller:
        files = [_written(Path(folder, f"{n}.y4m"), [pair[n] for pair in pairs]) for n in (0, 1)]
        vmaf = labeller.label(*files).means["vmaf"]
    return {"VMAF": vmaf, "SSIM": float(np.mean([_ssim(*pair) for pair in pairs]))}


@lru_cache(maxsize=1)
def _source(path: Path) -> tuple[NDArray[np.float64], tuple[Luma, ...]]:
    times_s, pictures = zip(*_pictures(path, 0), strict=True)
    return np.array(times_s), pictures


def _pictures(path: Path, every_s: float) -> Iterator[tuple[float, Luma]]:
    due_s = -np.inf
    for frame in decoded_frames(path):
        if (time_s := frame.time or 0.0) >= due_s:
            due_s, plane = time_s + every_s, frame.planes[0]
            rows = np.frombuffer(bytes(plane), np.uint8).reshape(plane.height, plane.line_size)
            yield time_s, rows[: plane.height // 2 * 2, : plane.width // 2 * 2]


def _written(path: Path, pictures: list[Luma]) -> Path:
    """Each is written twice, or VMAF would take the step from one to the next for motion."""
    height, width = pictures[0].shape
    with path.open("wb") as file:
        file.write(f"YUV4MPEG2 W{width} H{height} F25:1 Ip A1:1 C420mpeg2\n".encode())
        for luma in pictures:
            file.write(2 * (b"FRAME\n" + luma.tobytes() + b"\x80" * (luma.size // 2)))
    return path


def _ssim(source: Luma, output: Luma) -> float:
    """Wang, Bovik, Sheikh and Simoncelli's (2004), on square windows and at full size."""
    x, y = source.astype(np.float32), output.astype(np.float32)
    mean_x, mean_y, squares, products = (
        uniform_filter(one, _WINDOW) for one in (x, y, x * x + y * y, x * y)
    )
    level, contrast = (0.01 * 255) ** 2, (0.03 * 255) ** 2
    both, each = mean_x * mean_y, mean_x**2 + mean_y**2
    above = (2 * both + level) * (2 * (products - both) + contrast)
    return float(np.mean(above / ((each + level) * (squares - each + contrast))))
