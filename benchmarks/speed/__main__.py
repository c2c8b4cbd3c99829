"""Prints the tables of the performance page: Farend beside its peers and its first release."""

import argparse
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from benchmarks.speed import memory, peers
from benchmarks.speed.clips import RATE, Clips, last_keyframe_s
from benchmarks.speed.processes import Program, Usage
from tests.release import released

K = TypeVar("K")
V = TypeVar("V", float, Usage)

SHORT_S, MEDIUM_S, LONG_S = 6, 30, 60
QUICK_CHAINS = (
    ("SD", "SD", SHORT_S, "64k"),
    ("SD", "SD", MEDIUM_S, "64k"),
    ("1080p", "1080p", SHORT_S, "64k"),
)
FURTHER_CHAINS = (
    ("1080p", "1080p", MEDIUM_S, "64k"),
    ("1080p", "1080p", SHORT_S, "10k"),
    ("1080p", "1080p", SHORT_S, "1M"),
    ("1080p", "720p", SHORT_S, "64k"),
    ("2160p", "2160p", SHORT_S, "64k"),
)
_OUTPUT_SHARE = 0.5
"""Of the source's bit rate."""
_DELAY_S = 30
_PEER_FRAMES = {"XPSNR": 60, "SSIM": 60, "libvmaf": 10}
_SITE_OUTPUTS = 4


@dataclass(frozen=True)
class Bench:
    clips: Clips
    now: Program
    first: Program
    quick: bool

    @property
    def programs(self) -> tuple[Program, Program]:
        return self.now, self.first

    def least(self, jobs: Mapping[K, Callable[[], V]]) -> dict[K, V]:
        """The jobs take turns, so that a busy spell on the machine falls on all of them alike."""
        rounds = [[job() for job in jobs.values()] for _ in range(2 if self.quick else 3)]
        return dict(zip(jobs, map(min, zip(*rounds, strict=True)), strict=True))

    def pair(self, source: str, output: str, seconds: int) -> tuple[Path, Path]:
        programme = partial(self.clips.programme, seconds=seconds)
        return programme(source), programme(output, share=_OUTPUT_SHARE)


def row(*cells: object) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def head(*cells: str) -> str:
    return "\n" + row(*cells) + "\n" + "|---" * len(cells) + "|"


def analysis(bench: Bench) -> Iterator[str]:
    """Milliseconds for a pair of frames; Farend's with how many times as quick as XPSNR it is."""
    names = [program.name for program in bench.programs]
    yield head("Source, output", "Length", "Bandwidth", *names, *peers.FILTERS)
    with ExitStack() as processes:
        analysers = {one.name: processes.enter_context(one.analyser()) for one in bench.programs}
        for analyse in analysers.values():
            analyse(*bench.pair("CIF", "CIF", SHORT_S), "64k")  # To load what each one needs.
        for *sizes, seconds, rate in QUICK_CHAINS + (() if bench.quick else FURTHER_CHAINS):
            pair = bench.pair(sizes[0], sizes[1], seconds)
            jobs: dict[str, Callable[[], float]] = {
                name: partial(analyse, *pair, rate) for name, analyse in analysers.items()
            }
            jobs |= {n: partial(peers.filter_ms, n, *pair, _PEER_FRAMES[n]) for n in peers.FILTERS}
            times_ms = bench.least(jobs)
            yield row(
                *(", ".join(sizes), f"{seconds} s", rate),
                *(f"{times_ms[n]:.2f} ({times_ms['XPSNR'] / times_ms[n]:.1f}×)" for n in names),
                *(f"{times_ms[name]:.2f}" for name in peers.FILTERS),
            )


def probes(bench: Bench) -> Iterator[str]:
    """Whole processes on 1080p at 64k, each with its multiple of a bare decode of the same file."""
    lengths_s = SHORT_S, MEDIUM_S if bench.quick else LONG_S
    yield head("Process", *(f"{seconds} s of video" for seconds in lengths_s), "Each further frame")
    found: list[dict[str, Usage]] = []
    with ExitStack() as collectors:
        runs = [collectors.enter_context(program.probes()) for program in bench.programs]
        for seconds in lengths_s:
            clip = bench.clips.programme("1080p", seconds)
            jobs = {"Bare PyAV decode of picture and sound": partial(bench.now.bare_decode, clip)}
            for run in runs:
                jobs[f"Input probe, {run.program.name}"] = partial(run.input, clip)
                jobs[f"Output probe, {run.program.name}"] = partial(run.output, clip)
            found.append(bench.least(jobs))
    short, long = found
    bare = next(iter(short))
    # The long run less the short one, which leaves out starting up.
    frames = RATE * (lengths_s[1] - lengths_s[0])
    frame_ms = {name: 1000 * (long[name].cpu_s - short[name].cpu_s) / frames for name in short}
    for name, each_ms in frame_ms.items():
        cells = (
            f"{one[name].cpu_s:.2f} s ({one[name].cpu_s / one[bare].cpu_s:.2f}×),"
            f" {one[name].peak_mb:.0f} MB"
            for one in found
        )
        yield row(name, *cells, f"{each_ms:.2f} ms ({each_ms / frame_ms[bare]:.2f}×)")


def starts(bench: Bench) -> Iterator[str]:
    """CPU time, and the elapsed time, which needs an idle machine."""
    yield head("Command", *(program.name for program in bench.programs), "Ratio of CPU time")
    brief = "compare", *bench.pair("CIF", "CIF", 2)
    commands = {"`farend --help`": ("--help",), "`farend compare`, 2 s of CIF": brief}
    if not bench.quick:
        full = bench.pair("1080p", "1080p", SHORT_S)
        commands[f"`farend compare`, {SHORT_S} s of 1080p"] = "compare", *full

    def cells(now: Usage, first: Usage) -> list[str]:
        times = [f"{one.cpu_s:.2f} s ({one.wall_s:.2f} s)" for one in (now, first)]
        return [*times, f"{now.cpu_s / first.cpu_s:.2f}"]

    for name, arguments in commands.items():
        jobs = {one: partial(one.farend, *arguments) for one in bench.programs}
        yield row(name, *cells(*bench.least(jobs).values()))
    if not bench.quick:
        with tempfile.TemporaryDirectory() as empty:
            used = [one.farend(*brief, NUMBA_CACHE_DIR=empty) for one in bench.programs]
        yield row("The first `compare`, which compiles", *cells(*used))


def waiting(bench: Bench) -> Iterator[str]:
    """An output probe's peak memory at 1080p and 64k, when it has the most to hold."""
    yield head("Output probe", *(program.name for program in bench.programs))
    clips = bench.clips
    whole = clips.programme("1080p", LONG_S)
    minute = clips.excerpt(whole, 0, LONG_S)
    skipped_s = last_keyframe_s(whole, _DELAY_S)

    def late_mb(program: Program) -> float:
        with program.probes() as run:
            run.input(clips.excerpt(whole, skipped_s, LONG_S))
            return run.output(minute, delay_s=round(skipped_s)).peak_mb

    name = f"Live, with no input probe, and {LONG_S} s arriving at once through a pipe"
    cases: dict[str, Any] = {name: partial(memory.flooded_mb, clip=minute)}
    if not bench.quick:
        endless = clips.looped(whole, 3)
        cases["The same, arriving in real time"] = partial(memory.without_input_mb, clip=endless)
        name = f"Live, with its collector stopped for {memory.OUTAGE_S} s"
        cases[name] = partial(memory.outage_mb, clip=endless)
        cases[f"A file that is {skipped_s:.0f} s late"] = late_mb
    for name, case in cases.items():
        with ThreadPoolExecutor(1 if case is late_mb else 2) as pool:
            yield row(name, *(f"{peak:.0f} MB" for peak in pool.map(case, bench.programs)))


def site(bench: Bench) -> Iterator[str]:
    """The first release needs a whole probe for each further source."""
    yield head("Site with live 1080p outputs", "Peak memory")
    clip = bench.clips.looped(bench.clips.programme("1080p", LONG_S), 3)
    one, several = (memory.site_mb(bench.now, clip, count) for count in (1, _SITE_OUTPUTS))
    yield row("One", f"{one:.0f} MB")
    yield row(
        f"Each further one, of {_SITE_OUTPUTS}", f"{(several - one) / (_SITE_OUTPUTS - 1):.0f} MB"
    )


def main() -> None:
    parts = {part.__name__: part for part in (analysis, probes, starts, waiting, site)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path, help="the folder that holds footage/ and sound/")
    parser.add_argument("cache", type=Path, help="a folder for the encodes; about 400 MB")
    parser.add_argument("--quick", action="store_true", help="the headline figures, in 3 minutes")
    parser.add_argument("--parts", nargs="+", choices=parts)
    arguments = parser.parse_args()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # As the command does.
    (cache := arguments.cache.resolve()).mkdir(parents=True, exist_ok=True)
    export = released.exported(cache / "release")  # type: ignore[no-untyped-call]
    first = Program(released.VERSION, export.python)
    bench = Bench(Clips(arguments.corpus, cache), Program("Now"), first, arguments.quick)
    usual = [name for name in parts if not (arguments.quick and name == "site")]
    for name in arguments.parts or usual:
        for line in parts[name](bench):
            print(line, flush=True)


if __name__ == "__main__":
    main()
