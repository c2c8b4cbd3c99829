"""The plots of `docs/accuracy.md`."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.models.held_out import HeldOut
from benchmarks.models.regions import SIDES, Size
from benchmarks.models.shipped import LAYER_COUNTS, ratings_of
from farend_shared.profiles import PROFILES

_DPI = 100
_TEN_K = 3


def against_bandwidth(farend: HeldOut, wolf_pinson: HeldOut, path: Path) -> None:
    figure = Figure((10, 3.3), layout="constrained")
    vmaf, psnr, score = figure.subplots(1, 3)
    rates = [PROFILES[profile - 1].budget_bps for profile in LAYER_COUNTS]
    vmaf.plot(rates, [farend.vmaf_error(profile) for profile in LAYER_COUNTS], "o-")
    psnr.plot(rates, [farend.psnr_error(profile) for profile in LAYER_COUNTS], "o-")
    for held, name, style in ((farend, "farend", "o-"), (wolf_pinson, "wolf-pinson", "s--")):
        viewers, ntia = (
            [of(r) for r in LAYER_COUNTS] for of in (held.with_viewers, held.with_ntia)
        )
        score.plot(rates, viewers, style, color="C0", label=f"{name}, viewers")
        score.plot(rates, ntia, style, color="C1", label=f"{name}, NTIA")
    vmaf.set(title="Estimated VMAF", ylabel="RMS error", ylim=(0, None))
    psnr.set(title="Estimated PSNR", ylabel="RMS error, dB", ylim=(0, None))
    score.set(title="Score", ylabel="Correlation", ylim=(None, 1))
    score.legend(fontsize=8, loc="lower right")
    for axes in (vmaf, psnr, score):
        _log_axis(axes, rates, [PROFILES[r - 1].name for r in LAYER_COUNTS], "Budget, bit/s")
    figure.savefig(path, dpi=_DPI)


def scatter(farend: HeldOut, path: Path) -> None:
    figure = Figure((10, 3.4), layout="constrained")
    vmaf, ntia, viewers = figure.subplots(1, 3)
    videos, pictures = farend.corpus.videos, farend.corpus.pictures
    truth = np.array([sample.entry.vmaf for sample in videos], float)
    vmaf.plot([0, 100], [0, 100], color="0.7", linewidth=1)
    vmaf.scatter(truth + farend.vmaf_misses(_TEN_K), truth, s=7)
    vmaf.set(xlabel="Estimated VMAF at 10k", ylabel="libvmaf")
    ntia.scatter(farend.scores(_TEN_K), ratings_of(videos), s=7)
    ntia.set(xlabel="Score at 10k", ylabel="NTIA General Model")
    viewers.scatter([m.score for m in farend.pictures[_TEN_K]], ratings_of(pictures), s=7)
    viewers.set(xlabel="Score at 10k", ylabel="Viewers' DMOS (LIVE pictures)")
    figure.savefig(path, dpi=_DPI)


def against_region(videos: dict[Size, float], pictures: dict[Size, float], path: Path) -> None:
    figure = Figure((6.5, 3.6), layout="constrained")
    axes = figure.subplots()
    for frames in sorted({frames for _, frames in videos}):
        label = f"NTIA General Model, {frames} frame{'s' * (frames > 1)}"
        axes.plot(SIDES, [videos[side, frames] for side in SIDES], "o-", label=label)
    axes.plot(SIDES, [pictures[side, 1] for side in SIDES], "ks--", label="Viewers, pictures")
    axes.set(ylabel="Pearson correlation of spatial_loss")
    axes.legend(fontsize=8)
    _log_axis(axes, list(SIDES), [f"{side}×{side}" for side in SIDES], "Region, pixels × lines")
    figure.savefig(path, dpi=_DPI)


def _log_axis(axes: Axes, places: list[int], labels: list[str], title: str) -> None:
    axes.set(xscale="log", xlabel=title)
    axes.set_xticks(places, labels)
    axes.minorticks_off()
    axes.grid(alpha=0.3)
