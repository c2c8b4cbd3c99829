"""The tables of `docs/how-it-works/estimates.md`."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from benchmarks.models.estimates import Outcome
from benchmarks.models.recordings import LAYER_COUNTS
from farend_shared.profiles import PROFILES
from farend_shared.vmaf import VMAF_MODELS

ERRORS = {name: f"{name}_error" for name in VMAF_MODELS} | {"psnr_db": "psnr_error_db"}


def at(outcomes: Iterable[Outcome], profile: int, name: str = "vmaf") -> list[Outcome]:
    return [one for one in outcomes if one.case.profile == profile and name in one.case.truth]


def rms_error(outcomes: Sequence[Outcome], profile: int, name: str = "vmaf") -> float:
    return float(np.sqrt(np.mean([one.miss(name) ** 2 for one in at(outcomes, profile, name)])))


def table(
    title: str, outcomes: Sequence[Outcome], baselines: Mapping[str, Sequence[Outcome]]
) -> str:
    def row(label: str, cell: Callable[[int], str]) -> str:
        return f"| {label} | " + " | ".join(map(cell, LAYER_COUNTS)) + " |"

    def error_row(label: str, those: Sequence[Outcome], name: str) -> str:
        return row(f"{label}, RMS error", lambda n: f"{rms_error(those, n, name):.2f}")

    def within_rows(name: str) -> Iterable[str]:
        def clips(profile: int) -> str:
            those = at(outcomes, profile, name)
            return _within([(one.miss(name), getattr(one.whole, ERRORS[name])) for one in those])

        def seconds(profile: int) -> str:
            those = at(outcomes, profile, name)
            return _within([pair for one in those for pair in one.second_misses(name)])

        yield row(f"`{name}`, % of clips within one and two errors", clips)
        if name in VMAF_MODELS:
            yield row(f"`{name}`, % of seconds", seconds)

    finest = at(outcomes, LAYER_COUNTS[-1])
    if not finest:
        return f"{title}: no clips\n"
    names = [name for name in ERRORS if any(name in one.case.truth for one in finest)]
    lines = [
        f"{title}: {len(finest)} clips of {len({one.case.clip.source for one in finest})} sources",
        row("", lambda profile: PROFILES[profile - 1].name),
        "|---" * (1 + len(LAYER_COUNTS)) + "|",
        *(error_row(label, those, "vmaf") for label, those in baselines.items()),
        *(error_row(f"`{name}`", outcomes, name) for name in names),
        *(line for name in names for line in within_rows(name)),
    ]
    return "\n".join(lines) + "\n"


def _within(pairs: Sequence[tuple[float, float]]) -> str:
    misses, errors = np.abs(pairs).T
    return ", ".join(f"{100 * np.mean(misses <= times * errors):.0f}" for times in (1, 2))
