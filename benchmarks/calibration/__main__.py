"""Prints the table of `docs/how-it-works/calibration.md`, and every case that misses."""

import argparse
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from statistics import fmean, median
from typing import NamedTuple

from benchmarks.calibration.cases import Case, Clip, Ends, cases
from benchmarks.calibration.chains import Chain
from benchmarks.calibration.judging import judge
from benchmarks.calibration.replay import Outcome, replay
from farend.comparison.job import Job, Location
from farend.lab.impairments import levelled, shifted
from farend.lab.scene import Planes
from farend_probe.alignment.pictures import MatchState
from farend_probe.media import SourceOptions, open_source
from farend_probe.picture import Picture, Source
from farend_shared.profiles import parse_budget

LATENCY_S = 0.5
JUMP_S = 2
LOCK_WITHIN_S = {"2.4k": 20, "10k": 6, "64k": 3}


class Check(NamedTuple):
    what: str
    held: bool
    figure: float | None = None
    detail: object = ""


def _judged(case: Case, ends: Ends, outcome: Outcome) -> Iterator[Check]:
    result = judge(case.chain, ends, outcome)
    if case.clip.moves:
        detail = f"{result.mispaired} of {result.paired} mispaired"
        yield Check("exact, of the moving cases", result.exact, detail=detail)
    yield Check("no wrong lock", not result.wrong_lock)
    yield Check("no false event", not result.false_events, detail=result.false_events)
    if case.chain.events:
        yield Check("faults placed", not result.missed_events, detail=result.missed_events)
    if not result.paired:
        return
    yield Check("edges within 0.3 pixels", result.misplaced_pixels <= 0.3, result.misplaced_pixels)
    if result.gain_error is not None and result.offset_error is not None:
        yield Check("gain within 0.02", round(result.gain_error, 3) <= 0.02, result.gain_error)
        yield Check("offset within 2", result.offset_error <= 2, result.offset_error)


def files(case: Case, rate: str) -> Iterator[Check]:
    ends = case.as_files()
    yield from _judged(case, ends, replay(ends.source, ends.output, parse_budget(rate)))


def live(case: Case, rate: str) -> Iterator[Check]:
    ends = case.as_live()
    outcome = replay(ends.source, ends.output, parse_budget(rate), abs(case.delay_s))
    yield from _judged(case, ends, outcome)
    if case.clip.moves:
        waited_s = outcome.locked_s or math.inf
        yield Check("first lock in time, s", waited_s <= LOCK_WITHIN_S[rate], waited_s)


def jumps(case: Case, rate: str) -> Iterator[Check]:
    """A live output goes back two seconds, as after rebuffering."""
    if not (case.is_first and case.clip.moves):
        return
    source, output, *_ = _plain(case).ends()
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
    waited_s = min(found_s, default=math.inf)
    yield Check("a changed delay found in time, s", waited_s <= LOCK_WITHIN_S[rate], waited_s)


def strangers(case: Case, rate: str) -> Iterator[Check]:
    """The output against the next two other clips."""
    output = case.ends().output
    for other in case.others[:2]:
        matches = replay(other.pictures, output, parse_budget(rate)).matches
        yield Check(
            "no score", not any(one.registration for one in matches), detail=other.path.name
        )


def scores(case: Case, rate: str) -> Iterator[Check]:
    """One encode, as it is and displaced after decoding.

    A gain before the encoder would make another encode, and one above 1 would clip highlights.
    """
    if not case.is_first:
        return
    output = _plain(case).encode()

    @contextmanager
    def opener(location: Location, options: SourceOptions) -> Iterator[Source]:
        with open_source(location, options) as source:
            yield _Displaced(source, case.delay_s) if location == output else source

    job = Job(case.clip.path, output, rate)
    reports = [one.report("farend") for one in (job, replace(job, opener=opener))]
    differences = [
        other.score - one.score
        for one, other in zip(*(report.timeline for report in reports), strict=False)
        if one.score is not None and other.score is not None
    ]
    apart = abs(fmean(differences)) if differences else math.inf
    yield Check("within 2 points when displaced", apart <= 2, apart)


def _plain(case: Case) -> Case:
    return replace(case, kind="plain", chain=Chain.plain(case.clip.video, len(case.clip.pictures)))


class _Displaced:
    """A source moved by up to 14 pixels and dimmed by up to 30%, both as `amount` is up to ±30."""

    live, rewindable, duration_s, notes = False, True, None, ()

    def __init__(self, source: Source, amount: float) -> None:
        self._source, self._amount = source, amount

    def __iter__(self) -> Iterator[Picture]:
        amount = self._amount
        for one in (one for one in self._source if isinstance(one, Picture)):
            moved = shifted(Planes(one.y, one.cb, one.cr), int(amount / 2), 2 * int(-amount / 4))
            y, cb, cr = levelled(moved, 1 - abs(amount) / 100, abs(amount))
            yield replace(one, y=y, cb=cb, cr=cr)

    def stop(self) -> None:
        self._source.stop()


PARTS: dict[str, Callable[[Case, str], Iterator[Check]]] = {
    part.__name__: part for part in (files, live, jumps, strangers, scores)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("footage", type=Path)
    parser.add_argument("cache", type=Path, help="a folder for encodes and reduced pictures")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--rates", nargs="+", choices=LOCK_WITHIN_S, default=["10k", "64k"])
    parser.add_argument(
        "--only", nargs="+", default=[""], help="cases with one of these in the name"
    )
    parser.add_argument("--seed", type=int, default=0, help="for other chains on the same clips")
    arguments = parser.parse_args()
    arguments.cache.mkdir(parents=True, exist_ok=True)
    paths = sorted(path for path in arguments.footage.iterdir() if path.suffix != ".csv")
    table: dict[str, dict[str, list[Check]]] = defaultdict(lambda: defaultdict(list))
    for case in cases([Clip(path, arguments.cache) for path in paths], arguments.seed):
        if not any(word in case.name for word in arguments.only):
            continue
        for part in arguments.parts:
            for rate in arguments.rates:
                for check in PARTS[part](case, rate):
                    table[f"{part.capitalize()}: {check.what}"][rate].append(check)
                    if not check.held:
                        figure = check.detail if check.figure is None else f"{check.figure:.3g}"
                        print(
                            f"Missed: {case.name}, {rate}, {part}:", check.what, figure, flush=True
                        )
    print("\n| |", " | ".join(arguments.rates), "|\n|---" + "|---" * len(arguments.rates) + "|")
    for what, by_rate in table.items():
        print(f"| {what} |", " | ".join(_cell(by_rate[rate]) for rate in arguments.rates), "|")


def _cell(checks: list[Check]) -> str:
    figures = [check.figure for check in checks if check.figure is not None]
    spread = f"; median {median(figures):.2g}, worst {max(figures):.2g}" if figures else ""
    return f"{sum(check.held for check in checks)} of {len(checks)}{spread}"


if __name__ == "__main__":
    main()
