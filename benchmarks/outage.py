"""An outage on a simulated clock, with the real probes, uplinks and collector.

    python -m benchmarks.outage --minutes 60

It reports the seconds that were lost, how soon live scores came back, how long the backlog took,
and the memory and the spools meanwhile. Memory is read from /proc, so that part needs Linux.
"""

import argparse
import math
import re
import tempfile
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import av

from farend.lab.scene import Planes, Scene
from farend_collector.alarms.monitor import Monitor
from farend_collector.alarms.notifier import Notice
from farend_collector.alarms.settings import load_alarm_settings
from farend_collector.collector import Collector
from farend_collector.history.retention import Retention, apply_retention
from farend_probe.picture import NoSignal, Picture
from farend_probe.pipeline.input import run_input_probe
from farend_probe.pipeline.outage import RecoveringProbe
from farend_probe.pipeline.output import OutputOptions
from farend_probe.uplink import Uplink
from farend_probe.uplink.spool import DEFAULT_CAP_BYTES
from farend_probe.uplink.transport import Traffic, UnreachableError
from farend_shared import wire
from farend_shared.budget import WINDOW_S
from farend_shared.profiles import parse_budget
from farend_shared.protocol import Batches, Reference
from farend_shared.video import VideoFormat

Items = Iterable[Picture | NoSignal]
Spans = tuple[tuple[float, float], ...]
Call = tuple[float, str, tuple[Any, ...], dict[str, Any]]

_UTC_S = 1_800_000_000
_HEADS = Traffic(sent=120, received=45)
_FRAME = av.VideoFrame(16, 16)
"""Real pictures carry their decoder's frame, which can be neither copied nor pickled."""
_TICK_S = 0.25
_UPKEEP_S = 60
_WATCHED_S = 60
"""Alarms are looked at each second while a link is up and for so long after; else once a minute."""


def played(frames: Iterable[Planes | None], rate: float, start_s: float = 0) -> Iterator[Any]:
    """Frames as a live source gives them. Where there is none, the signal is lost after 1 s."""
    video, missing = None, 0
    for number, planes in enumerate(frames):
        missing = missing + 1 if planes is None else 0
        if planes is not None:
            height, width = planes.y.shape
            if video is None or (video.width, video.height) != (width, height):
                video = VideoFormat(
                    width=width, height=height, frames_per_1000_s=round(1000 * rate)
                )
            yield Picture(*planes, video, number / rate, start_s + number / rate, decoded=_FRAME)
        elif missing % round(rate) == 0:
            yield NoSignal(start_s + number / rate)


class _Transport:
    metered, overhead = True, _HEADS

    def __init__(self, site: "Site", down: Spans) -> None:
        self._site, self._down = site, down
        self.last_traffic = Traffic()
        self.busiest_bps = 0.0
        self._lately: deque[tuple[float, Traffic]] = deque()

    def exchange(self, body: bytes, *, timeout_s: float) -> bytes:
        now_s, self.last_traffic = self._site.now_s, Traffic()
        if any(start_s <= now_s < end_s for start_s, end_s in self._down):
            raise UnreachableError("the link is down")
        reply = self._site.collector.exchange(body)
        if wire.decode(Batches, body).batches[0].status.backlog:
            self._site.behind_s = now_s
        self.last_traffic = Traffic(_HEADS.sent + len(body), _HEADS.received + len(reply))
        self._lately.append((now_s, self.last_traffic))
        while self._lately[0][0] <= now_s - WINDOW_S + 1e-6:
            self._lately.popleft()
        most = max(map(sum, zip(*(traffic for _, traffic in self._lately), strict=True)))
        self.busiest_bps = max(self.busiest_bps, 8 * most / WINDOW_S)
        return reply

    def close(self) -> None:
        """There is nothing to release."""


class _Uplink(Uplink):
    """It has no thread: the site lets it speak, and an exchange takes no time."""

    def __init__(self, site: "Site", point: str | None, down: Spans) -> None:
        self._site, self.transport = site, _Transport(site, down)
        super().__init__(
            self.transport,
            channel="news",
            point=point,
            budget_bps=site.budget_bps,
            live=True,
            spool=site.spool,
            spool_cap_bytes=site.spool_bytes,
            patience_s=math.inf,
        )
        self.started_s = 0.0

    @property
    def has_ended(self) -> bool:
        return self._talk.ended

    def end(self) -> None:
        self._talk.finishing = True

    def speak(self) -> None:
        if not self.has_ended and self._talk.due_s(_HEADS) <= self._now_s():
            self._exchange(self._talk.compose(_HEADS, self._now_s()))

    def references(self, *, wait: bool = False) -> list[Reference]:
        if wait:
            self._site.run_to(self._site.now_s + _TICK_S)
        return super().references()

    def _new_run_id(self) -> int:
        return next(self._site.unused_run_ids)

    def _now_s(self) -> float:
        return self._site.now_s


class _Recording:
    """An input's source and link. It depends on nothing, so it is run first and played later."""

    live, rewindable, duration_s, notes, started_s = True, False, None, (), 0.0

    def __init__(self, items: Items) -> None:
        self.calls: deque[Call] = deque()
        self._items, self._now_s = items, 0.0

    def __iter__(self) -> Iterator[Picture | NoSignal]:
        for item in self._items:
            self._now_s = item.clock_s
            yield item

    def __getattr__(self, name: str) -> Callable[..., None]:
        return lambda *args, **options: self.calls.append((self._now_s, name, args, options))


@dataclass
class Site:
    """One channel with one point. Each link is down for its spans of the simulated clock."""

    budget_bps: int = 64_000
    input_down: Spans = ()
    output_down: Spans = ()
    spool: Path | None = None
    spool_bytes: int = DEFAULT_CAP_BYTES
    room_bytes: int | None = None
    """For the features that the output holds in memory, if not as much as usual."""
    run_ids: tuple[int, int, int] = (2**31, 2**31 + 50, 2**31 + 25)
    """The input's, the output's and a restarted input's. They set the pace of the retries."""
    each_minute: Callable[["Site"], None] = lambda _: None
    now_s: float = 0.0
    behind_s: float = 0.0
    """When a probe last had a backlog."""
    notices: list[tuple[float, Notice]] = field(default_factory=list)
    scored_s: list[float] = field(default_factory=list)
    """The times, within a minute of an outage's end, at which the point showed a live score."""

    live, rewindable, duration_s, notes = True, False, None, ()

    def run(self, source: Items, output: Items, restarted: Items = ()) -> dict[int, Any]:
        """Play both ends until all is delivered, and return the timeline by second of the clock.

        With `restarted`, the input probe is killed at its source's end, and the next one sees that.
        """
        self._calls, self._output = self._recorded(source), output
        self.unused_run_ids = iter(self.run_ids)
        if restarted:
            self._calls.append((self._calls[-1][0], "restart", (), {}))
            self._calls += self._recorded(restarted)
        with Collector.temporary(clock=lambda: _UTC_S + self.now_s) as self.collector:
            self._monitor = Monitor(self.collector, load_alarm_settings(None))
            near, far = (
                _Uplink(self, None, self.input_down),
                _Uplink(self, "output", self.output_down),
            )
            self._links = near, far
            options = OutputOptions(True, self.budget_bps)
            probe = RecoveringProbe(self, far, options, lambda: self.now_s)
            probe.room_bytes = self.room_bytes or probe.room_bytes
            probe.run()
            far.end()
            while not all(link.has_ended for link in self._links):
                self.run_to(self.now_s + 1)
            self.busiest_bps = max(link.transport.busiest_bps for link in self._links)
            for link in self._links:
                link.abort()
            timeline = self.collector.timeline("news", "output")
        self.events = timeline.events
        return {round(one.utc.timestamp() - _UTC_S): one for one in timeline.timeline if one.utc}

    def _recorded(self, source: Items) -> deque[Call]:
        recording: Any = _Recording(source)
        run_input_probe(recording, recording, live=True, budget_bps=self.budget_bps)
        return deque(recording.calls)

    def __iter__(self) -> Iterator[Picture | NoSignal]:
        for item in self._output:
            self.run_to(item.clock_s)
            yield item

    def stop(self) -> None:
        """Nothing stops it early."""

    def run_to(self, until_s: float) -> None:
        while self.now_s + _TICK_S <= until_s:
            self.now_s += _TICK_S
            near = self._links[0]
            while self._calls and self._calls[0][0] <= self.now_s:
                _, name, args, options = self._calls.popleft()
                if name == "restart":
                    near.abort()
                    near = _Uplink(self, None, self.input_down)
                    self._links = near, self._links[1]
                else:
                    getattr(near, name)(*args, **options)
                if not self._calls:
                    near.end()
            for link in self._links:
                link.speak()
            if self.now_s % 1 == 0:
                self._look()

    def _look(self) -> None:
        ends_s = [end_s for _, end_s in (*self.input_down, *self.output_down)]
        is_watched = any(0 <= self.now_s - end_s < _WATCHED_S for end_s in ends_s)
        if self._calls and (is_watched or self.now_s % _UPKEEP_S == 0):
            self.notices += [(self.now_s, notice) for notice in self._monitor.run_round()]
        if is_watched and self.collector.point("news", "output").score is not None:
            self.scored_s.append(self.now_s)
        if self.now_s % _UPKEEP_S == 0:
            list(apply_retention(self.collector.store, Retention(), self.collector.now_ms()))
            self.each_minute(self)


def _resident_mb() -> float:
    found = re.search(r"VmRSS:\s+(\d+) kB", Path("/proc/self/status").read_text())
    assert found is not None
    return int(found[1]) * 1024 / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=60)
    parser.add_argument("--after", type=int, default=2, help="minutes of video after the outage")
    parser.add_argument("--bandwidth", type=parse_budget, default="128k")
    parser.add_argument("--size", default="96x64")
    parser.add_argument("--rate", type=float, default=10)
    parser.add_argument("--no-spool", action="store_true")
    given = parser.parse_args()
    width, height = map(int, given.size.split("x"))
    scene, delay_s = Scene(width, height, rate=given.rate), 2
    down = (30, 30 + 60 * given.minutes)
    length_s = down[1] + 60 * given.after

    def show(site: Site) -> None:
        if site.now_s <= length_s and site.now_s // 60 % max(1, given.minutes // 12) == 0:
            files = sorted(Path(folder).glob("*.spool"))
            spools = " and ".join(f"{file.stat().st_size / 1e6:.1f}" for file in files) or "0"
            print(
                f"{site.now_s / 60:4.0f} min: {_resident_mb():.0f} MB resident, {spools} MB spooled"
            )

    with tempfile.TemporaryDirectory() as folder:
        spool = None if given.no_spool else Path(folder)
        site = Site(given.bandwidth, (down,), (down,), spool, each_minute=show)
        ends = (played(scene.frames(length_s), given.rate, start_s) for start_s in (0, delay_s))
        timeline = site.run(*ends)
    scores = [entry.score for entry in timeline.values() if entry.score is not None]
    print(f"Scored {len(scores)} of {length_s} s; the lowest score is {min(scores):.1f}.")
    print(f"Live scores were back after {site.scored_s[0] - down[1]:.0f} s.")
    print(f"The backlog was delivered after {(site.behind_s - down[1]) / 60:.0f} min.")
    print(f"The busiest 10 s used {site.busiest_bps / given.bandwidth:.0%} of the budget.")


if __name__ == "__main__":
    main()
