"""Fit what a lower frame rate and a stall cost to viewers' ratings.

FAREND_CORPUS=corpus python -m benchmarks.motion_costs

Each rated clip is set beside what the same pictures were rated without the impairment, and a model
predicts the share that is kept. Ratings are in points of 100 of their scale.
docs/how-it-works/motion-costs.md gives the method and credits the ratings.
"""

import argparse
import csv
import os
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from farend_collector.scoring import viewing
from farend_collector.scoring.picture.model import load_model

Array = NDArray[np.float64]
Row = dict[str, str]

_PHASES = (np.arange(10) + 0.5) / 10
"""Where in its first second a stall may begin; costs are averaged over these."""


class Clips(NamedTuple):
    """Rated clips, one element of each array for a clip."""

    dataset: NDArray[np.str_]
    source: NDArray[np.str_]
    unimpaired: Array
    """The rating of the same pictures at the higher rate, or without stalls."""
    rating: Array
    conditions: Array
    """For rates: shown, higher and source rate. For stalls: the duration, then stalls' lengths."""

    def where(self, chosen: NDArray[np.bool_]) -> "Clips":
        return Clips(
            self.dataset[chosen],
            self.source[chosen],
            self.unimpaired[chosen],
            self.rating[chosen],
            self.conditions[chosen],
        )

    @property
    def weights(self) -> Array:
        """Each dataset counts alike: its viewers and screen sway ratings more than chance does."""
        sizes = Counter(self.dataset)
        return np.array([1 / (sizes[name] * len(sizes)) for name in self.dataset])


class Model(NamedTuple):
    name: str
    kept: Callable[[Array, Array], Array]
    """From conditions and constants, the share of the unimpaired rating that is kept."""
    ranges: dict[str, tuple[float, float]]
    """The constants to fit."""
    exponent: Callable[[Array], float] | None = None
    """From the constants, that of a Minkowski mean. `kept` then gives the time without stalls."""


def _read(path: Path) -> list[Row]:
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def _grouped(rows: Iterable[Row], key: Callable[[Row], object]) -> list[list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[key(row)].append(row)
    return list(groups.values())


def _clips(found: Sequence[tuple[str, str, float, float, Sequence[float]]]) -> Clips:
    return Clips(*(np.array(column) for column in zip(*found, strict=True)))


def _points(row: Row) -> float:
    return 25 * (float(row["mos"]) - 1) if row["mos_scale"] == "1-5" else float(row["mos"])


def rate_clips(ratings: Path) -> Clips:
    """Clips at a lower rate, beside the highest rate of the same source, size and quantiser.

    Where that quantiser was not rated, the rating is interpolated, never extrapolated. AVT states
    only a bit rate, so there the lower rate has the better pictures and its cost is understated.
    """

    def setting(row: Row) -> float:
        return float(row["setting"].split()[0].partition("=")[2])

    def kind(row: Row) -> object:
        interpolable = row["dataset"] in ("LIVE-YT-HFR", "ETRI-LIVE")
        return row["dataset"], row["source"], row["height"], interpolable or row["setting"]

    rows = [row for row in _read(ratings / "frame_rate.csv") if not float(row["packet_loss_pct"])]
    found = []
    for group in _grouped(rows, kind):
        higher_fps = max(float(row["shown_fps"]) for row in group)
        full = [row for row in group if float(row["shown_fps"]) == higher_fps]
        settings, points = zip(*sorted((setting(row), _points(row)) for row in full), strict=True)
        for row in group:
            if row not in full and settings[0] <= setting(row) <= settings[-1]:
                unimpaired = float(np.interp(setting(row), settings, points))
                rates = float(row["shown_fps"]), higher_fps, float(row["source_fps"] or higher_fps)
                found.append((row["dataset"], row["source"], unimpaired, _points(row), rates))
    return _clips(found)


def stall_clips(ratings: Path) -> Clips:
    """Clips that stall, beside a straight line through the ratings of clips that do not.

    LIVE-NFLX has a line for each source, in SSIM. PNATS shows a source once in a test, and has a
    line for each kind of screen, in log bit rate. Initial loading is no stall to a monitor.
    """

    def lengths_s(row: Row) -> list[float]:
        stalls = (stall.split(":") for stall in row["stalls"].split())
        return [float(length) for start, length in stalls if start != "0"]

    def quality(row: Row) -> float:
        value = float(row["mean_video_quality"])
        return value if row["quality_measure"] == "ssim" else float(np.log(value))

    def source(row: Row) -> str:
        return row["sequence"].split("_")[1]

    def kind(row: Row) -> object:
        return row["dataset"], source(row) if row["quality_measure"] == "ssim" else row["context"]

    def points(row: Row) -> float:
        """Z-scores have no zero, so their range is taken for the whole scale, as PNATS's is."""
        if row["mos_scale"] != "z":
            return _points(row)
        return 100 * (float(row["mos"]) - min(z_scores)) / (max(z_scores) - min(z_scores))

    rows = [row for row in _read(ratings / "stalls.csv") if row["mean_video_quality"]]
    z_scores = [float(row["mos"]) for row in rows if row["mos_scale"] == "z"]
    most_stalls = max(len(lengths_s(row)) for row in rows)
    found = []
    for group in _grouped(rows, kind):
        smooth = [row for row in group if not lengths_s(row)]
        line = np.polyfit([quality(row) for row in smooth], [points(row) for row in smooth], 1)
        for row in filter(lengths_s, group):
            unimpaired = float(np.clip(np.polyval(line, quality(row)), 0, 100))
            times_s = [float(row["duration_s"]), *lengths_s(row), *[0.0] * most_stalls]
            found.append(
                (row["dataset"], source(row), unimpaired, points(row), times_s[: 1 + most_stalls])
            )
    return _clips(found)


def _rate_model(
    name: str, curve: Callable[[Array, Array, Array], Array], **ranges: tuple[float, float]
) -> Model:
    """`curve` takes the rate shown, the source's rate and the constants."""

    def kept(conditions: Array, constants: Array) -> Array:
        shown_fps, higher_fps, source_fps = conditions.T
        return curve(shown_fps, source_fps, constants) / curve(higher_fps, source_fps, constants)

    return Model(name, kept, ranges)


def _stall_model(
    name: str, cost: Callable[[Array, Array, Array], Array], **ranges: tuple[float, float]
) -> Model:
    """A mean of seconds. `cost` takes their frozen shares, their onsets and the constants."""

    def kept(conditions: Array, constants: Array) -> Array:
        lengths_s = conditions[:, 1:, None, None]
        seconds = np.arange(np.ceil(lengths_s.max()) + 1)
        begins_s = _PHASES[:, None]
        overlap = np.minimum(seconds + 1, begins_s + lengths_s) - np.maximum(seconds, begins_s)
        frozen = np.maximum(overlap, 0)
        costs = cost(frozen, (frozen > 0) * (seconds == 0), constants)
        lost: Array = costs.sum(axis=(1, 3)).mean(axis=1) / conditions.sum(axis=1)
        return 1 - lost

    return Model(name, kept, ranges)


def _whole_period(conditions: Array, constants: Array) -> Array:
    """What no mean of seconds can do: a stall takes from the seconds after it too."""
    lengths_s = conditions[:, 1:]
    lost_s = constants[0] * (lengths_s > 0).sum(axis=1) + constants[1] * lengths_s.sum(axis=1)
    kept: Array = np.exp(-lost_s / conditions.sum(axis=1))
    return kept


def _playing(conditions: Array, _: Array) -> Array:
    share: Array = conditions[:, 0] / conditions.sum(axis=1)
    return share


NO_COST = Model("no cost", lambda conditions, _: np.ones(len(conditions)), {})
RATIO = _rate_model("ratio (Ou et al.)", lambda f, top, c: -np.expm1(-c[0] * f / top), b=(0.1, 20))
SHIPPED_RATE = _rate_model(
    "shipped (not held out)", lambda f, top, _: np.vectorize(viewing.rate_factor)(f, top)
)
RATE_MODELS = (
    NO_COST,
    _rate_model(
        "as 0.1.0's dropped frames", lambda f, top, _: 1 - 0.9 * (0.5 - f / top / 2) ** 0.7
    ),
    RATIO,
    _rate_model("rate shown, exponential", lambda f, _, c: -np.expm1(-f / c[0]), fps=(0.1, 40)),
    _rate_model("rate shown, hyperbolic", lambda f, _, c: f / (f + c[0]), fps=(0.1, 40)),
    _rate_model(
        "ratio and rate shown",
        lambda f, top, c: -np.expm1(-c[0] * f / top * (top / 30) ** c[1]),
        b_at_30=(0.1, 20),
        power=(-1, 1),
    ),
    SHIPPED_RATE,
)

MEAN_OF_SECONDS = _stall_model(
    "mean, as in 0.1.0", lambda x, _, __: np.vectorize(viewing.stall_cost)(x)
)
EXPONENT_AND_ONSET = _stall_model(
    "exponent and onset",
    lambda x, onsets, c: viewing.FROZEN_COST * (1 - (1 - x ** c[0]) * (1 - c[1] * onsets)),
    exponent=(0.01, 2),
    onset=(0, 1),
)
WHOLE_PERIOD = Model("whole period", _whole_period, {"onset_s": (0, 60), "weight": (0, 20)})
MINKOWSKI = Model("Minkowski mean", _playing, {"exponent": (1, 8)}, lambda c: float(c[0]))
SHIPPED_STALL = Model(
    "shipped (not held out)", _playing, {}, lambda _: load_model("farend").pooling_exponent
)
STALL_MODELS = (
    *(NO_COST, MEAN_OF_SECONDS, EXPONENT_AND_ONSET),
    *(WHOLE_PERIOD, MINKOWSKI, SHIPPED_STALL),
)


def predict(model: Model, constants: Array, clips: Clips) -> Array:
    kept = model.kept(clips.conditions, constants)
    if model.exponent is None:
        return clips.unimpaired * kept
    power, frozen = model.exponent(constants), clips.unimpaired * (1 - viewing.FROZEN_COST)
    powers = kept * (100 - clips.unimpaired) ** power + (1 - kept) * (100 - frozen) ** power
    pooled: Array = 100 - powers ** (1 / power)
    return pooled


def fit(model: Model, clips: Clips) -> Array:
    """The constants with the least weighted square error."""
    if not model.ranges:
        return np.empty(0)
    low, high = np.array(list(model.ranges.values())).T
    scale = np.sqrt(clips.weights)
    result = least_squares(
        lambda constants: scale * (predict(model, constants, clips) - clips.rating),
        (low + high) / 2,
        bounds=(low, high),
    )
    return np.array(result.x)


def held_out(model: Model, clips: Clips, groups: NDArray[np.str_]) -> Array:
    """Each clip's rating, as predicted by a fit that saw nothing of its group."""
    predicted = np.empty(len(groups))
    for group in set(groups):
        unseen = groups == group
        constants = fit(model, clips.where(~unseen))
        predicted[unseen] = predict(model, constants, clips.where(unseen))
    return predicted


def rms_error(predicted: Array, clips: Clips) -> float:
    return float(np.sqrt(clips.weights @ (predicted - clips.rating) ** 2))


def _correlation(predicted: Array, clips: Clips) -> float:
    covariance = np.cov(predicted, clips.rating, aweights=clips.weights)
    return float(covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]))


def _print_models(title: str, models: Sequence[Model], clips: Clips) -> None:
    sizes = ", ".join(f"{name} {count}" for name, count in Counter(clips.dataset).items())
    print(f"\n{title}: {len(clips.rating)} clips of {len(set(clips.source))} sources ({sizes})")
    print(f"{'RMS error, Pearson':26}{'source out':>13}{'dataset out':>13}  constants")
    for model in models:
        figures = "".join(
            f"{rms_error(predicted, clips):7.2f}{_correlation(predicted, clips):6.3f}"
            for predicted in (held_out(model, clips, by) for by in (clips.source, clips.dataset))
        )
        constants = zip(model.ranges, fit(model, clips), strict=True)
        print(f"{model.name:26}{figures}  {', '.join(f'{k} {v:.2f}' for k, v in constants)}")


def _print_kept(label: str, models: Sequence[Model], clips: Clips) -> None:
    ratings = [clips.rating, *(predict(model, fit(model, clips), clips) for model in models)]
    print(f"{label:42}" + "".join(f"{r.sum() / clips.unimpaired.sum():9.3f}" for r in ratings))


def _print_rates(clips: Clips) -> None:
    _print_models("Frame rate", RATE_MODELS, clips)
    print(f"\n{'Share kept':42}  viewers  shipped")
    rates = clips.conditions[:, :2].round()
    for name in np.unique(clips.dataset):
        for shown, higher in np.unique(rates[clips.dataset == name], axis=0):
            alike = (clips.dataset == name) & (rates == (shown, higher)).all(axis=1)
            label = f"{name}, {shown:.0f} beside {higher:.0f}"
            _print_kept(label, [SHIPPED_RATE], clips.where(alike))
    for name in np.unique(clips.dataset):
        one = clips.where(clips.dataset == name)
        each = [fit(RATIO, one.where(one.source == source))[0] for source in set(one.source)]
        print(f"b of {name}: {fit(RATIO, one)[0]:.2f}, by source {min(each):.1f}-{max(each):.1f}")


def _print_stalls(clips: Clips) -> None:
    _print_models("Stalls", STALL_MODELS, clips)
    print(f"\n{'Share kept':42}  viewers  shipped     mean")
    for name in np.unique(clips.dataset):
        one = clips.where(clips.dataset == name)
        label = f"{name}, exponent {fit(MINKOWSKI, one)[0]:.2f}"
        _print_kept(label, [SHIPPED_STALL, MEAN_OF_SECONDS], one)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.parse_args()
    corpus = os.environ.get("FAREND_CORPUS")
    if not corpus:
        parser.exit(2, "FAREND_CORPUS does not name the corpus folder\n")
    try:
        rates, stalls = rate_clips(Path(corpus, "ratings")), stall_clips(Path(corpus, "ratings"))
    except OSError as error:
        parser.exit(2, f"{error}\n")
    _print_rates(rates)
    _print_stalls(stalls)


if __name__ == "__main__":
    main()
