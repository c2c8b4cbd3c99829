"""The plots of `docs/accuracy.md` and `docs/how-it-works/estimates.md`."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.models.estimate_tables import at, rms_error
from benchmarks.models.estimates import Outcome
from benchmarks.models.held_out import HeldOut
from benchmarks.models.recordings import LAYER_COUNTS
from benchmarks.models.regions import SIDES, Size
from benchmarks.models.shipped import ratings_of
from farend_shared.profiles import PROFILES
from farend_shared.vmaf import VMAF_MODELS

_DPI = 100
_TEN_K = 3


def estimates(found: list[Outcome], baseline: list[Outcome], path: Path) -> None:
    figure = Figure((12, 3.2), layout="constrained")
    errors, *scatters = figure.subplots(1, 1 + len(VMAF_MODELS))
    rates = [PROFILES[profile - 1].budget_bps for profile in LAYER_COUNTS]
    before = [rms_error(baseline, profile) for profile in LAYER_COUNTS]
    errors.plot(rates, before, "s--", color="0.5", label="vmaf, kernel regression")
    for name, axes in zip(VMAF_MODELS, scatters, strict=True):
        own = [rms_error(found, profile, name) for profile in LAYER_COUNTS]
        (line,) = errors.plot(rates, own, "o-", label=name)
        clips = at(found, _TEN_K, name)
        pairs = [getattr(one.whole, name) for one in clips], [one.case.truth[name] for one in clips]
        axes.plot([0, 100], [0, 100], color="0.7", linewidth=1)
        axes.scatter(*pairs, s=7, color=line.get_color())
        axes.set(xlabel=f"{name} at 10k", ylabel="libvmaf")
    errors.set(ylabel="RMS error", ylim=(0, None))
    errors.legend(fontsize=8, loc="lower left")
    _log_axis(errors, rates, [PROFILES[r - 1].name for r in LAYER_COUNTS], "Budget, bit/s")
    figure.savefig(path, dpi=_DPI)


def against_bandwidth(farend: HeldOut, wolf_pinson: HeldOut, path: Path) -> None:
    figure = Figure((3.4, 3.3), layout="constrained")
    score = figure.subplots()
    rates = [PROFILES[profile - 1].budget_bps for profile in LAYER_COUNTS]
    for held, name, style in ((farend, "farend", "o-"), (wolf_pinson, "wolf-pinson", "s--")):
        viewers, ntia = (
            [of(r) for r in LAYER_COUNTS] for of in (held.with_viewers, held.with_ntia)
        )
        score.plot(rates, viewers, style, color="C0", label=f"{name}, viewers")
        score.plot(rates, ntia, style, color="C1", label=f"{name}, NTIA")
    score.set(title="Score", ylabel="Correlation", ylim=(None, 1))
    score.legend(fontsize=8, loc="lower right")
    _log_axis(score, rates, [PROFILES[r - 1].name for r in LAYER_COUNTS], "Budget, bit/s")
    figure.savefig(path, dpi=_DPI)


def scatter(farend: HeldOut, path: Path) -> None:
    figure = Figure((6.7, 3.4), layout="constrained")
    ntia, viewers = figure.subplots(1, 2)
    videos, pictures = farend.corpus.videos, farend.corpus.pictures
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
