"""A site: the memory of each further source, how overload is shared, and what a crash costs.

    python -m benchmarks.site [memory|overload|crash ...] [--cache FOLDER]

Sources are real footage from FAREND_CORPUS, sent live as MPEG-TS over UDP on loopback. Linux only.
"""

import argparse
import json
import os
import re
import signal
import socket
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import httpx
import imageio_ffmpeg

from benchmarks.processes import running, running_collector
from benchmarks.speed.clips import RATE, Clips

CLIP_S = 60
_SAMPLE_S = 0.5
_PATIENCE_S = 300


class Memory(NamedTuple):
    """Of a tree of processes, in MB."""

    pss: float
    """Each shared page is counted once."""
    rss: float
    """Each process counts all that it shares, as `ps` shows it."""


class Bench:
    """A collector, and a sender for each end of any number of channels."""

    def __init__(
        self, stack: ExitStack, clips: Clips, size: str, channels: int, live: bool
    ) -> None:
        self._stack = stack
        self._folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        database = self._folder / "farend.db"
        self.url = stack.enter_context(running_collector(database, stderr=subprocess.DEVNULL))
        self.sources: list[dict[str, str]] = []
        clip = clips.programme(size, CLIP_S)
        for end in ("input", "output"):
            if not live:
                file = {"end": end, "url": str(clip.absolute()), "patience": f"{_PATIENCE_S}s"}
                self.sources += [file | {"channel": str(n)} for n in range(channels)]
                continue
            urls = [f"udp://127.0.0.1:{_free_port()}" for _ in range(channels)]
            self.sources += [{"end": end, "url": u, "channel": str(n)} for n, u in enumerate(urls)]
            outputs = (f"-c copy -f mpegts {url}?pkt_size=1316" for url in urls)
            command = [imageio_ffmpeg.get_ffmpeg_exe(), "-nostdin", "-loglevel", "fatal", "-re"]
            command += ["-stream_loop", "-1", "-i", str(clip), *" ".join(outputs).split()]
            sender = stack.enter_context(subprocess.Popen(command))
            stack.callback(sender.kill)

    def site(self) -> int:
        lines = [f"collector = {json.dumps(self.url)}", 'max_delay = "15s"']
        for source in self.sources:
            lines += ["[[source]]", *(f"{key} = {json.dumps(to)}" for key, to in source.items())]
        (path := self._folder / "site.toml").write_text("\n".join(lines))
        return self._start("site", path)

    def single_probes(self) -> list[int]:
        return [
            self._start(
                *(one["end"], one["url"], "--collector", self.url, "--channel", one["channel"]),
                *("--patience", f"{_PATIENCE_S}s"),
                *(("--max-delay", "15s") if one["end"] == "output" else ()),
            )
            for one in self.sources
        ]

    def get(self, path: str) -> Any:
        return httpx.get(f"{self.url}/v1/{path}", timeout=60, trust_env=False).json()

    def probes(self) -> list[dict[str, Any]]:
        channels = self.get("channels")
        inputs = [channel["input"] for channel in channels if channel["input"]]
        return inputs + [point["probe"] for channel in channels for point in channel["points"]]

    def wait_for_pictures(self) -> None:
        deadline_s = time.monotonic() + _PATIENCE_S
        while sum(bool(probe["format"]) for probe in self.probes()) < len(self.sources):
            if time.monotonic() > deadline_s:
                raise RuntimeError("some probes saw no picture; is the machine busy?")
            time.sleep(_SAMPLE_S)

    def shed_frames(self) -> list[int]:
        return [probe["shed_frames"] for probe in self.probes()]

    def requests(self) -> float:
        metrics = httpx.get(f"{self.url}/metrics", timeout=60, trust_env=False).text
        return float(re.findall(r"^farend_ingest\w*_seconds_count (\S+)", metrics, re.M)[0])

    def _start(self, *arguments: object) -> int:
        probe = running("probe", *arguments, stderr=subprocess.DEVNULL)
        return self._stack.enter_context(probe).pid


@contextmanager
def bench(clips: Clips, size: str, channels: int, *, live: bool = True) -> Iterator[Bench]:
    with ExitStack() as stack:
        yield Bench(stack, clips, size, channels, live)


def _free_port() -> int:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as trial:
        trial.bind(("127.0.0.1", 0))
        return int(trial.getsockname()[1])


def family(pid: int) -> list[int]:
    """The process and its descendants, parents first."""
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    children: list[str] = []
    for one in lists:
        with suppress(OSError):
            children += one.read_text().split()
    return [pid, *(one for child in children for one in family(int(child)))]


def memory_of(roots: Sequence[int]) -> Memory:
    text = ""
    for pid in (one for root in roots for one in family(root)):
        with suppress(OSError):
            text += Path(f"/proc/{pid}/smaps_rollup").read_text()
    sizes = (re.findall(rf"^{name}: +(\d+) kB", text, re.M) for name in ("Pss", "Rss"))
    return Memory(*(sum(map(int, found)) * 1024 / 1e6 for found in sizes))


def memory(clips: Clips, counts: Sequence[int], duration_s: float, *, live: bool) -> None:
    print(f"\n1080p{RATE}, half inputs and half outputs; the peak in {duration_s:g} s")
    print(
        "| Run as | Sources | PSS, MB | each further | RSS, MB | each further | Shed | Requests/s |"
    )
    for kind, numbers in (("single probes", (1, 2)), ("a site", counts)):
        first: Memory | None = None
        for channels in numbers:
            with bench(clips, "1080p", channels, live=live) as chain:
                roots = [chain.site()] if kind == "a site" else chain.single_probes()
                chain.wait_for_pictures()
                samples, began_s, requests = [], time.monotonic(), chain.requests()
                shed_before = chain.shed_frames()
                while (took_s := time.monotonic() - began_s) < duration_s:
                    samples.append(memory_of(roots))
                    time.sleep(_SAMPLE_S)
                rate = (chain.requests() - requests) / took_s
                shed = (statistics.mean(chain.shed_frames()) - statistics.mean(shed_before)) / (
                    RATE * took_s
                )
            peak = Memory(*map(max, zip(*samples, strict=True)))
            first, added = first or peak, 2 * (channels - numbers[0])
            cells = (
                f"{now:.0f} | {f'{(now - then) / added:.0f}' if added else ''}"
                for now, then in zip(peak, first, strict=True)
            )
            print(f"| {kind} | {2 * channels} | {' | '.join(cells)} | {shed:.0%} | {rate:.1f} |")


def overload(clips: Clips, channels: int, duration_s: float) -> None:
    print(f"\n{channels} channels of 1080p, both ends, on {len(os.sched_getaffinity(0))} cores")
    with bench(clips, "1080p", channels) as chain:
        chain.site()
        chain.wait_for_pictures()
        time.sleep(duration_s / 3)
        before = chain.shed_frames()
        time.sleep(duration_s)
        shed = [
            (b - a) / (RATE * duration_s) for a, b in zip(before, chain.shed_frames(), strict=True)
        ]
        reports = [chain.get(f"channels/{n}/points/output/report") for n in range(channels)]
        alarms = chain.get("alarms?limit=1000")["alarms"]
    for end, shares in (("inputs", shed[:channels]), ("outputs", shed[channels:])):
        print(f"Frames shed by the {end}:", " ".join(f"{share:.0%}" for share in shares))
    print("Scores:", [report.get("score") for report in reports])
    print(
        "Events:", sorted({one["kind"] for report in reports for one in report.get("events", ())})
    )
    print("Alarms:", sorted({alarm["kind"] for alarm in alarms}))


def crash(clips: Clips, times: int) -> None:
    print("\nFrom a segmentation fault in a worker until every point has scored a later second")
    with bench(clips, "CIF", 2) as chain:
        site = chain.site()

        def scored_after_s(since_s: float) -> float:
            while True:
                channels = chain.get("channels")
                points = [point for channel in channels for point in channel["points"]]
                fresh = [one for one in points if one["score"] and _seconds(one["utc"]) > since_s]
                if len(fresh) == 2:
                    return time.time() - since_s
                time.sleep(0.1)

        scored_after_s(0)
        for _ in range(times):
            time.sleep(35)  # Crashes in quick succession are met with longer and longer pauses.
            os.kill(family(site)[2], signal.SIGSEGV)
            print(f"{scored_after_s(time.time()):.1f} s")


def _seconds(utc: str) -> float:
    return datetime.fromisoformat(utc).timestamp()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["memory", "overload", "crash"])
    parser.add_argument("--cache", type=Path, default=Path(tempfile.gettempdir(), "farend-clips"))
    parser.add_argument("--channels", type=int, nargs="+", default=[1, 2, 4, 8])
    parser.add_argument("--seconds", type=float, default=45)
    parser.add_argument("--files", action="store_true", help="memory: read files, not streams")
    options = parser.parse_args()
    options.cache.mkdir(exist_ok=True)
    clips = Clips(Path(os.environ["FAREND_CORPUS"]), options.cache)
    if "memory" in options.parts:
        memory(clips, options.channels, options.seconds, live=not options.files)
    if "overload" in options.parts:
        overload(clips, options.channels[-1], options.seconds)
    if "crash" in options.parts:
        crash(clips, 3)


if __name__ == "__main__":
    main()
