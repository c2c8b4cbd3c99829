"""Prints the tables of `docs/calibration.md`, and every case that misses a target."""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import permutations
from pathlib import Path
from statistics import median

from benchmarks.calibration.chains import BLACK, LONGEST_S, Chain, Clip, Displaced
from benchmarks.calibration.judging import judge
from benchmarks.calibration.replay import reduced, replay
from farend.comparison.job import Job, Location
from farend_probe.alignment.pictures import Certainty, MatchState, OutputPicture
from farend_probe.media import SourceOptions, open_source
from farend_probe.picture import Source
from farend_shared.profiles import parse_budget

QUALITIES = (23, 36)
LOCK_WITHIN_S = {"10k": 6, "64k": 3}
LATENCY_S = 0.5
JUMP_S = 2

Check = tuple[str, bool, float | None]
"""What was checked, whether it held, and the figure behind it if there is one."""


def as_files(
    chain: Chain, source: list[OutputPicture], output: list[OutputPicture], rate: str
) -> Iterator[Check]:
    result = judge(chain, replay(source, output, parse_budget(rate)))
    yield "Exact delay", result.exact_delay, None
    yield "Every frame paired exactly", result.sure and not result.mispaired, None
    yield "Exact shift", result.exact_shift, None
    yield "Gain within 0.02", round(result.gain_error, 3) <= 0.02, result.gain_error
    yield "Offset within 2 levels", result.offset_error <= 2, result.offset_error
    for kind in chain.events:
        yield f"`{kind}` placed within 0.25 s", kind not in result.missed_events, None
    clean = "a faulty" if chain.events else "a clean"
    yield f"No false event on {clean} encode", not result.false_events, None


def as_live(
    chain: Chain, source: list[OutputPicture], output: list[OutputPicture], rate: str
) -> Iterator[Check]:
    period_s = 1 / source[0].format.frame_rate
    first = next(n for n, shown in enumerate(chain.shows) if shown != BLACK)
    start_s = LATENCY_S + (chain.shows[first] - first) * period_s
    outcome = replay(source, output, parse_budget(rate), start_s)
    waited_s = (outcome.locked_s or float("inf")) - first * period_s
    yield "Live: first lock in time, s", waited_s <= LOCK_WITHIN_S[rate], waited_s
    result = judge(chain, outcome)
    yield "Live: exact delay and shift", result.exact_delay and result.exact_shift, None
    if chain.events:
        yield "Live: faults placed", not result.missed_events, None
    yield "Live: no false event", not result.false_events, None


def after_a_jump(
    source: list[OutputPicture], output: list[OutputPicture], rate: str
) -> Iterator[Check]:
    """A plain output goes back two seconds, as after rebuffering."""
    period_s = 1 / source[0].format.frame_rate
    at, back = len(output) * 6 // 10, round(JUMP_S / period_s)
    again = [
        replace(one, number=one.number + back, time_s=one.time_s + back * period_s)
        for one in output[at - back :]
    ]
    outcome = replay(source, output[:at] + again, parse_budget(rate), LATENCY_S)
    found_s = [
        time_s - again[0].time_s
        for match, time_s in zip(outcome.matches, outcome.decided_s, strict=True)
        if match.state is MatchState.SOURCE and match.original
        if match.picture.number - match.original.number == back
    ]
    waited_s = min(found_s, default=float("inf"))
    yield "Live: a changed delay found in time, s", waited_s <= LOCK_WITHIN_S[rate], waited_s


def scored(clip: Clip, plain: Path, chain: Chain, rate: str) -> Iterator[Check]:
    """One encode, as it is and displaced after decoding, over the seconds that both show in full.

    Displacing it before the encoder would make another encode, of another quality.
    """

    @contextmanager
    def opener(location: Location, options: SourceOptions) -> Iterator[Source]:
        with open_source(location, options) as source:
            yield Displaced(source, chain) if location == plain else source

    job = Job(clip.path, plain, rate)
    reports = [one.report("farend") for one in (job, replace(job, opener=opener))]
    differences = [
        other.score - one.score
        for one, other in zip(*(report.timeline[1:] for report in reports), strict=False)
        if one.score is not None and other.score is not None
    ]
    apart = abs(sum(differences) / len(differences)) if differences else float("inf")
    yield "Score within 2 points of the plain encode's", apart <= 2, apart


def strangers(
    source: list[OutputPicture], output: list[OutputPicture], rate: str
) -> Iterator[Check]:
    fits = [match.registration for match in replay(source, output, parse_budget(rate)).matches]
    sure = any(fit and fit.certainty is Certainty.SURE for fit in fits)
    yield "Different clips: no confident lock", not sure, None
    yield "Different clips: no score at all", not any(fits), None


def cases(
    clips: list[Clip], cache: Path, parts: list[str]
) -> Iterator[tuple[str, str, Iterator[Check]]]:
    for clip in clips:
        source, chains = reduced(clip.path, cache, LONGEST_S), clip.chains()
        for crf in QUALITIES:
            paths = [clip.encode(chain, crf, cache) for chain in chains]
            outputs = [reduced(path, cache) for path in paths]
            for rate in LOCK_WITHIN_S:
                name = f"{clip.path.stem} at CRF {crf}"
                for chain, output in zip(chains, outputs, strict=True):
                    if "files" in parts:
                        yield f"{name}, {chain.name}", rate, as_files(chain, source, output, rate)
                    if "live" in parts:
                        yield f"{name}, {chain.name}", rate, as_live(chain, source, output, rate)
                if "live" in parts:
                    yield name, rate, after_a_jump(source, outputs[0], rate)
                if "scores" in parts:
                    yield name, rate, scored(clip, paths[0], chains[1], rate)
    for n, (clip, other) in enumerate(permutations(clips, 2) if "strangers" in parts else ()):
        source = reduced(clip.path, cache, LONGEST_S)
        output = reduced(other.encode(other.chains()[0], QUALITIES[n % 2], cache), cache)
        for rate in LOCK_WITHIN_S:
            yield f"{other.path.stem} for {clip.path.stem}", rate, strangers(source, output, rate)


def main() -> None:
    parts = ["files", "live", "strangers", "scores"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("footage", type=Path)
    parser.add_argument(
        "cache", type=Path, help="a folder for encodes and reduced pictures; about 700 MB"
    )
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    arguments.cache.mkdir(parents=True, exist_ok=True)
    files = sorted(path for path in arguments.footage.iterdir() if path.suffix != ".csv")
    clips = [Clip.read(path, arguments.cache) for path in files]
    table: dict[str, dict[str, list[Check]]] = defaultdict(lambda: defaultdict(list))
    for name, rate, checks in cases(clips, arguments.cache, arguments.parts):
        for what, held, figure in checks:
            table[what][rate].append((what, held, figure))
            if not held:
                print(
                    f"Missed: {what}: {name}, {rate}",
                    f"({figure:.3g})" if figure else "",
                    flush=True,
                )
    print("\n| |", " | ".join(LOCK_WITHIN_S), "|\n|---|---|---|")
    for what, by_rate in table.items():
        print(f"| {what} |", " | ".join(map(_cell, by_rate.values())), "|")


def _cell(checks: list[Check]) -> str:
    figures = [figure for _, _, figure in checks if figure is not None]
    spread = f"; median {median(figures):.2g}, worst {max(figures):.2g}" if figures else ""
    return f"{sum(held for _, held, _ in checks)} of {len(checks)}{spread}"


if __name__ == "__main__":
    main()
