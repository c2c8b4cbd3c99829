"""How soon a freeze in a live chain reaches a webhook.

python -m benchmarks.alarm_latency [--freezes 5] [--bandwidth 64k]

Two probes and a collector run as processes. The time runs from writing the frame that then stays
frozen to the output probe, until the receiver has the request. It exits 1 if any took longer than
the raise time plus 3 s.
"""

import argparse
import os
import subprocess
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import count
from pathlib import Path

import httpx

from benchmarks.processes import running, running_collector
from benchmarks.webhook_receiver import Call, receiving
from farend.lab.scene import Scene
from farend_collector.alarms.rules import Rules

_RATE = 25
_DELAY_FRAMES = 10
_ALLOWANCE_S = 3
_PATIENCE_S = 150


class LiveChain:
    """A scene that a caller can stop at the source, or freeze on its way to the output."""

    def __init__(self, url: str, calls: list[Call]) -> None:
        self.url, self.calls = url, calls
        self.source_moves = True
        self.output_frozen = False
        self.output_moved_s = 0.0
        self._point = f"{url}/v1/channels/live/points/output"

    def pictures(self) -> Iterator[tuple[bytes, bytes]]:
        """What the two ends show, at the pace of the clock."""
        scene, began_s = Scene(rate=_RATE), time.monotonic()
        header = f"YUV4MPEG2 W{scene.width} H{scene.height} F{_RATE}:1 Ip C420mpeg2\n".encode()
        yield header, header
        in_transit: deque[bytes] = deque(maxlen=_DELAY_FRAMES + 1)
        position, shown = 0, b""
        for number in count():
            time.sleep(max(0, began_s + number / _RATE - time.monotonic()))
            position += self.source_moves
            in_transit.append(b"FRAME\n" + b"".join(map(bytes, scene.at(position / _RATE))))
            if not self.output_frozen:
                shown, self.output_moved_s = in_transit[0], time.time()
            yield in_transit[-1], shown

    def wait_for_scores(self, seconds: int) -> None:
        """Until the last so many seconds are all scored well."""

        def is_settled() -> bool:
            point = httpx.get(self._point, params={"recent_s": seconds}, timeout=60).json()
            return bool(point["score"]) and all((x or 0) > 80 for x in point["recent"] or [0])

        _wait(is_settled, f"{seconds} scored seconds")

    def freeze_until_told(self) -> float:
        """The seconds until a webhook tells of a freeze, which then ends and clears."""
        told = len(self.calls_about("freeze"))
        self.output_frozen = True
        _wait(lambda: len(self.calls_about("freeze")) > told, "the alarm")
        latency_s = self.calls_about("freeze")[told].time_s - self.output_moved_s
        self.output_frozen = False
        _wait(lambda: len(self.calls_about("freeze")) > told + 1, "the alarm to clear")
        return latency_s

    def calls_about(self, kind: str) -> list[Call]:
        return [call for call in self.calls if call.notice["alarm"]["kind"] == kind]


@contextmanager
def live_chain(folder: Path, bandwidth: str = "64k") -> Iterator[LiveChain]:
    """A chain that is locked and scoring, whose alarms go to a webhook."""
    with ExitStack() as stack:
        hook, calls = stack.enter_context(receiving())
        settings = folder / "alarms.toml"
        # Each freeze is timed by itself, so repeated ones must not become one alarm.
        rules = "[alarms.freeze]\nbad_seconds = 0\nclear_after = 3\n"
        settings.write_text(f'{rules}[[webhooks]]\nurl = "{hook}"\nsecret = "benchmark"')
        url = stack.enter_context(running_collector(folder / "farend.db", "--alarms", settings))
        options = ("-", "--collector", url, "--channel", "live", "--bandwidth", bandwidth)
        pipes = []
        for role in ("input", "output"):
            probe = stack.enter_context(running("probe", role, *options, stdin=subprocess.PIPE))
            assert probe.stdin is not None
            pipes.append(probe.stdin.fileno())
        # A probe reads nothing until it has compiled its kernels, and then first calls.
        _wait(lambda: _both_heard(url), "the probes")
        chain, stop = LiveChain(url, calls), threading.Event()
        sender = threading.Thread(target=_send, args=(chain, pipes, stop), daemon=True)
        sender.start()
        stack.callback(sender.join, 10)
        stack.callback(stop.set)
        chain.wait_for_scores(3)
        yield chain


def _both_heard(url: str) -> bool:
    channel = httpx.get(f"{url}/v1/channels/live", timeout=60).json()
    return bool(channel.get("input") and channel["points"])


def _send(chain: LiveChain, pipes: list[int], stop: threading.Event) -> None:
    for pictures in chain.pictures():
        if stop.is_set():
            return
        for pipe, picture in zip(pipes, pictures, strict=True):
            os.write(pipe, picture)


def _wait(condition: Callable[[], bool], what: str) -> None:
    deadline_s = time.monotonic() + _PATIENCE_S
    while not condition():
        if time.monotonic() > deadline_s:
            raise TimeoutError(f"waited {_PATIENCE_S} s for {what}")
        time.sleep(0.2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--freezes", type=int, default=5)
    parser.add_argument("--bandwidth", default="64k")
    options = parser.parse_args()
    raise_s = Rules().of("freeze").raise_after
    with (
        tempfile.TemporaryDirectory() as folder,
        live_chain(Path(folder), options.bandwidth) as chain,
    ):
        latencies = []
        for number in range(options.freezes):
            time.sleep(number / options.freezes)  # Freezes start at varied places in a second.
            latencies.append(chain.freeze_until_told())
    print(f"raise time {raise_s:g} s; at the webhook after", *(f"{x:.2f}" for x in latencies), "s")
    raise SystemExit(max(latencies) > raise_s + _ALLOWANCE_S)


if __name__ == "__main__":
    main()
