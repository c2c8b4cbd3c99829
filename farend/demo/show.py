"""Running the demo: start the collector and the probes, feed them video, and stop them."""

import logging
import re
import socket
import tempfile
import time
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path

from farend.demo.chain import DemoFeed, SourceFeed
from farend.demo.commentary import Commentary
from farend.demo.processes import Child
from farend.demo.programme import Programme
from farend.demo.story import CHANNEL, GOOD_POINT, POINTS, POOR_POINT, Story
from farend.link_simulator import Address, Conditions, Relay
from farend_shared.errors import FarendError

log = logging.getLogger(__name__)

_FAREND = ("-m", "farend")
_WARM_UP = "from farend_probe.pipeline.run import warm_up; warm_up()"
_HOST = "127.0.0.1"
_POLL_S = 0.1
_LONGEST_START_S = 600
_LONGEST_LEAD_IN_S = 30
"""The story begins when both points have a score, or after this long regardless."""
_LONGEST_ENDING_S = 30
_ALARM_LAG_S = 1.0
_SLIP_S = 0.5
"""A machine that falls further behind than this plays on from there, and does not rush."""


@dataclass(frozen=True, slots=True)
class Show:
    programme: Programme
    story: Story
    budget_bps: int
    port: int
    link: Conditions | None

    def run(self) -> bool:
        """Play until the story ends or Ctrl-C, and return whether anything was scored."""
        commentary = None
        with suppress(KeyboardInterrupt), ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="farend-demo-")))
            stack.enter_context(closing(self.programme.frames))
            collector, url = self._start_collector(stack, folder)
            print(f"Dashboard: {url}/", flush=True)
            probes = {
                point: stack.enter_context(
                    self._start_probe(point, self._route(stack, url), folder)
                )
                for point in (None, *POINTS)
            }
            commentary = stack.enter_context(Commentary(url, self.story))
            log.info("Playing; the story begins when both points have found the delay.")
            self._play(collector, probes, commentary)
            _wait_for_exit(list(probes.values()), _LONGEST_ENDING_S)
            time.sleep(_ALARM_LAG_S)
            stack.close()
            return commentary.print_summary()
        if commentary is not None and commentary.start_s is not None:
            commentary.print_summary()
        return True

    def _start_collector(self, stack: ExitStack, folder: Path) -> tuple[Child, str]:
        alarms = folder / "alarms.toml"
        alarms.write_text(self.story.alarms_toml())
        arguments = [
            *_FAREND,
            "collector",
            "--port",
            str(_free_port(self.port)),
            "--alarms",
            str(alarms),
        ]
        arguments += ["--database", f"sqlite:///{folder / 'demo.db'}"]
        collector = stack.enter_context(Child("collector", arguments, folder))
        self._compile_kernels(folder)
        deadline_s = time.monotonic() + _LONGEST_START_S
        while collector.running and time.monotonic() < deadline_s:
            if found := re.search(r"Listening on (http://[\d.:]+)\s", collector.output):
                return collector, found[1]
            time.sleep(_POLL_S)
        raise collector.failure()

    def _compile_kernels(self, folder: Path) -> None:
        """Fill Numba's cache once, so that three probes need not all compile at the same time."""
        log.info("Starting. The first run compiles kernels, which can take a minute.")
        with Child("warm-up", ["-c", _WARM_UP], folder) as child:
            if not _wait_for_exit([child], _LONGEST_START_S):
                raise FarendError("the demo's kernels did not compile in time")

    def _route(self, stack: ExitStack, url: str) -> str:
        """The collector's address as one site sees it: each has a link of its own."""
        if self.link is None:
            return url
        relay = stack.enter_context(Relay(Address(_HOST, 0), Address.parse(url), self.link))
        return f"http://{relay.address}"

    def _start_probe(self, point: str | None, url: str, folder: Path) -> Child:
        role = "input" if point is None else "output"
        arguments = [*_FAREND, "probe", role, "-", "--collector", url]
        arguments += ["--channel", CHANNEL, "--bandwidth", str(self.budget_bps)]
        if point is not None:
            arguments += ["--point", point]
        return Child(f"{point or 'input'} probe", arguments, folder)

    def _play(
        self, collector: Child, probes: dict[str | None, Child], commentary: Commentary
    ) -> None:
        rate, sound = self.programme.rate, self.programme.sound
        assert sound is not None
        with ExitStack() as stack:
            feeds = {
                GOOD_POINT: stack.enter_context(DemoFeed(self.programme, zoom=1, latency_s=0.4)),
                POOR_POINT: stack.enter_context(DemoFeed(self.programme, zoom=0.75, latency_s=0.8)),
            }
            source = stack.enter_context(closing(SourceFeed(self.programme)))
            due_s = time.monotonic()
            for number, planes in enumerate(self.programme.frames):
                second, frame_in_second = divmod(number, rate)
                if frame_in_second == 0:
                    commentary.video_bps[second - 1] = feeds[GOOD_POINT].rate_bps
                    ready = commentary.scored.is_set() or second >= _LONGEST_LEAD_IN_S
                    if commentary.start_s is None and ready:
                        commentary.start_s = second
                    if not collector.running:
                        raise collector.failure()
                story_s = -1 if commentary.start_s is None else number / rate - commentary.start_s
                if story_s >= self.story.end_s:
                    break
                samples = sound.take()
                probes[None].write(source.carry(planes, samples))
                for point, feed in feeds.items():
                    treatment = self.story.treatment(point, story_s)
                    probes[point].write(feed.carry(planes, treatment, samples))
                due_s = max(due_s + 1 / rate, time.monotonic() - _SLIP_S)
                time.sleep(max(0.0, due_s - time.monotonic()))
            probes[None].end_input()
            for point, feed in feeds.items():
                probes[point].write(feed.on_the_way)
                probes[point].end_input()


def _wait_for_exit(children: list[Child], timeout_s: float) -> bool:
    deadline_s = time.monotonic() + timeout_s
    while any(child.running for child in children):
        if time.monotonic() > deadline_s:
            return False
        time.sleep(_POLL_S)
    return True


def _free_port(wanted: int) -> int:
    """The wanted port or, if it is taken, 0, which lets the collector pick another."""
    try:
        socket.create_server((_HOST, wanted)).close()
    except OSError:
        log.info("Port %d is not free; taking another.", wanted)
        return 0
    return wanted
