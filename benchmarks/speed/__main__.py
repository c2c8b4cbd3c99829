"""Prints the tables of `docs/reference/performance.md`: Farend beside its peers, in CPU time."""

import argparse
import tempfile
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import TypeVar

from benchmarks.speed import peers, processes
from benchmarks.speed.analysis import analysis_ms
from benchmarks.speed.clips import RATE, Clips, last_keyframe

K = TypeVar("K")
ROUNDS = 2
BANDWIDTHS = ("10k", "64k", "1M")
CHAINS = (("SD", "SD"), ("1080p", "1080p"), ("1080p", "720p"), ("2160p", "2160p"))
SHORT_S, LONG_S = 6, 60
_OUTPUT_SHARE = 0.5
"""Of the source's bit rate."""
_DELAY_S = 30
_PEER_FRAMES = 15


def least(jobs: Mapping[K, Callable[[], float]]) -> dict[K, float]:
    """The jobs take turns, so that a busy spell on the machine falls on all of them alike."""
    rounds = [[job() for job in jobs.values()] for _ in range(ROUNDS)]
    return dict(zip(jobs, map(min, zip(*rounds, strict=True)), strict=True))


def row(*cells: object) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def head(*cells: str) -> str:
    return "\n" + row(*cells) + "\n" + "|---" * len(cells) + "|"


def analysis(clips: Clips) -> Iterator[str]:
    """Milliseconds for a pair of frames; Farend's with its frames per libvmaf's frame."""
    yield head("Source, output", "Decoding both", *peers.FILTERS, *BANDWIDTHS)
    for source_size, output_size in CHAINS:
        source = clips.programme(source_size, SHORT_S)
        output = clips.programme(output_size, SHORT_S, share=_OUTPUT_SHARE)
        jobs = {n: partial(peers.filter_ms, n, source, output, _PEER_FRAMES) for n in peers.FILTERS}
        jobs |= {rate: partial(analysis_ms, source, output, rate) for rate in BANDWIDTHS}
        times_ms = least(jobs)
        yield row(
            f"{source_size}, {output_size}",
            f"{peers.decode_ms(source) + peers.decode_ms(output):.1f}",
            *(f"{times_ms[name]:.1f}" for name in peers.FILTERS),
            *(f"{times_ms[r]:.2f} ({times_ms['libvmaf'] / times_ms[r]:.0f}×)" for r in BANDWIDTHS),
        )


def probes(clips: Clips) -> Iterator[str]:
    """Whole processes at 64k, on the same files as a bare decode."""
    yield head("Process", f"{SHORT_S} s of video", f"{LONG_S} s", "Each further frame")
    cells: dict[str, list[str]] = {}
    frame_ms: dict[str, float] = {}
    with processes.probes() as run:
        for seconds in (SHORT_S, LONG_S):
            full, small = (clips.programme(size, seconds) for size in ("1080p", "720p"))
            jobs = {
                "Bare PyAV decode, 1080p": partial(processes.bare_decode, full),
                "Input probe, 1080p": partial(run.input, full),
                "Output probe, 1080p": partial(run.output, full),
                "Output probe, 720p against 1080p": partial(run.output, small),
            }
            rounds = [[job() for job in jobs.values()] for _ in range(ROUNDS)]
            best = [min(usages) for usages in zip(*rounds, strict=True)]
            for name, used in zip(jobs, best, strict=True):
                cells.setdefault(name, []).append(
                    f"{used.cpu_s:.1f} s ({used.cpu_s / best[0].cpu_s:.2f}×), {used.peak_mb:.0f} MB"
                )
                # The long run less the short one, which leaves out starting up.
                share_ms = 1000 * used.cpu_s / RATE / (LONG_S - SHORT_S)
                frame_ms[name] = share_ms - frame_ms.get(name, 0)
    bare_ms = next(iter(frame_ms.values()))
    for name, figures in cells.items():
        yield row(name, *figures, f"{frame_ms[name]:.1f} ms ({frame_ms[name] / bare_ms:.2f}×)")


def memory(clips: Clips) -> Iterator[str]:
    """An output probe's peak at 1080p and 64k, when it has the most to hold."""
    yield head("Output probe", "Peak memory")
    whole = clips.programme("1080p", LONG_S)
    skipped = last_keyframe(whole, _DELAY_S * RATE)
    with processes.probes() as run:
        run.input(clips.excerpt(whole, skipped, LONG_S * RATE))
        for seconds in (_DELAY_S + SHORT_S, LONG_S):
            late = run.output(
                clips.excerpt(whole, 0, seconds * RATE), delay_s=round(skipped / RATE)
            )
            yield row(f"{skipped / RATE:.0f} s late, {seconds} s long", f"{late.peak_mb:.0f} MB")
        unfed = run.output_without_input(clips.excerpt(whole, 0, LONG_S * RATE))
    yield row(f"Live, with no input probe for {LONG_S} s", f"{unfed.peak_mb:.0f} MB")


def starts(clips: Clips) -> Iterator[str]:
    """Elapsed time, which needs an idle machine."""
    yield head("Command", "Elapsed", "CPU")
    brief = [clips.programme("CIF", 2, share=share) for share in (1, _OUTPUT_SHARE)]
    full = [clips.programme("1080p", SHORT_S, share=share) for share in (1, _OUTPUT_SHARE)]
    commands = {
        "`farend --help`": partial(processes.farend, "--help"),
        "`farend compare`, 2 s of CIF": partial(processes.farend, "compare", *brief),
        f"`farend compare`, {SHORT_S} s of 1080p": partial(processes.farend, "compare", *full),
    }
    for name, command in commands.items():
        used = min((command() for _ in range(ROUNDS + 1)), key=lambda one: one.wall_s)
        yield row(name, f"{used.wall_s:.2f} s", f"{used.cpu_s:.2f} s")
    with tempfile.TemporaryDirectory() as empty:
        used = processes.farend("compare", *brief, NUMBA_CACHE_DIR=empty)
    yield row("The first `compare`, which compiles", f"{used.wall_s:.0f} s", f"{used.cpu_s:.0f} s")


def main() -> None:
    parts = {part.__name__: part for part in (analysis, probes, memory, starts)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("footage", type=Path)
    parser.add_argument("cache", type=Path, help="a folder for the encodes; about 150 MB")
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    arguments = parser.parse_args()
    arguments.cache.mkdir(parents=True, exist_ok=True)
    for name in arguments.parts:
        for line in parts[name](Clips(arguments.footage, arguments.cache)):
            print(line, flush=True)


if __name__ == "__main__":
    main()
