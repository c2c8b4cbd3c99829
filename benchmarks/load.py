"""Many live channels against real collectors, each of which is held to one core. Linux only.

python -m benchmarks.load [--channels 200] [--duration 70] [--database URL --collectors 2]

Real probes measure one clip, and what they sent is replayed on every channel at their own pace. A
second's latency runs from when the later of its two batches was due to be sent until both are
acknowledged, by when its score is stored and can be read.
"""

import argparse
import asyncio
import os
import subprocess
import tempfile
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from sqlalchemy import Connection, func, select, text

from benchmarks.processes import running
from benchmarks.traffic import batch_in, request
from farend.comparison.job import Job
from farend.lab.encode import write_clip
from farend.lab.scene import Scene
from farend_collector import Collector
from farend_collector.store.schema import seconds
from farend_shared.profiles import interval_s, profiles_within
from farend_shared.protocol import Batch, Run, State, Status, Want

BUDGET_BPS = 10_000
INTERVAL_S = round(interval_s(BUDGET_BPS))
LAYERS = profiles_within(BUDGET_BPS)
_CLIP_S = 6


@dataclass(frozen=True)
class Recording:
    run: Run
    items: dict[str, list[Any]]
    """The batches' items, by the name of their field."""

    def batch(self, channel: str, point: str | None, first: int, epoch_ms: int, new: bool) -> bytes:
        """The request that carries the seconds from `first`, renumbered from the clip's."""
        items: dict[str, Any] = {}
        for name in ("output_seconds",) if point else ("fingerprints", "source_seconds"):
            recorded = self.items[name]
            items[name] = tuple(
                recorded[index % len(recorded)].model_copy(
                    update={"index": index, "clock_ms": 1000 * index, "input_run": 1}
                )
                for index in range(first, first + INTERVAL_S)
            )
        if point:
            room = BUDGET_BPS // 8 * INTERVAL_S
            items["want"] = Want(
                layers=LAYERS, max_bytes=room, reach_s=30, input_run=1, next_index=first
            )
        clock_ms = 1000 * (first + INTERVAL_S)
        status = Status(clock_ms=clock_ms, state=State.LOCKED, layers=LAYERS, epoch_ms=epoch_ms)
        run = self.run.model_copy(update={"layouts": ()} if point else {}) if new else None
        return request(
            Batch(channel=channel, point=point, run_id=1, status=status, run=run, **items)
        )


def record(folder: Path) -> Recording:
    frames = list(Scene(640, 360).frames(_CLIP_S))
    write_clip(folder / "source.mkv", frames, crf=12)
    write_clip(folder / "output.mkv", frames, crf=28)
    batches = []
    with Collector.temporary() as collector:

        def exchange(body: bytes) -> bytes:
            batches.append(batch_in(body))
            return collector.exchange(body)

        Job(folder / "source.mkv", folder / "output.mkv", BUDGET_BPS).run(exchange)
    run = [batch.run for batch in batches if batch.run and batch.point is None][-1]
    items = {
        name: sorted((i for b in batches for i in getattr(b, name)), key=lambda item: item.index)
        for name in ("fingerprints", "source_seconds", "output_seconds")
    }
    return Recording(run.model_copy(update={"live": True}), items)


async def post(link: tuple[asyncio.StreamReader, asyncio.StreamWriter], body: bytes) -> None:
    """Bare HTTP, since a full client would take more of the machine than the collector does."""
    reader, writer = link
    head = f"POST /v1/ingest HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(body)}\r\n\r\n"
    writer.write(head.encode() + body)
    reply_head = await reader.readuntil(b"\r\n\r\n")
    reply = await reader.readexactly(int(reply_head.split(b"content-length:")[1].split()[0]))
    if not reply_head.startswith(b"HTTP/1.1 200"):
        raise SystemExit(f"a batch was refused: {reply!r}")


@dataclass(frozen=True)
class Replay:
    recording: Recording
    ports: list[int]
    channels: int
    rounds: int

    async def latencies_s(self) -> list[float]:
        start_s = time.time() + 2
        each = await asyncio.gather(*(self._channel(n, start_s) for n in range(self.channels)))
        return [latency for latencies in each for latency in latencies]

    async def _channel(self, number: int, start_s: float) -> list[float]:
        near_s = start_s + INTERVAL_S * number / self.channels
        far_s = near_s + INTERVAL_S / 2
        near, far = await asyncio.gather(
            self._probe(number, None, near_s), self._probe(number, "output", far_s)
        )
        done_s = map(max, near, far)
        return [done - (far_s + turn * INTERVAL_S) for turn, done in enumerate(done_s)]

    async def _probe(self, number: int, point: str | None, start_s: float) -> list[float]:
        """When each batch was acknowledged. Batches go to the collectors in turn."""
        links = [await asyncio.open_connection("127.0.0.1", port) for port in self.ports]
        offset = number * INTERVAL_S % 60  # so that the channels' minutes do not all end together
        epoch_ms = round(1000 * (start_s - offset - INTERVAL_S))
        done_s = []
        for turn in range(self.rounds):
            first = offset + turn * INTERVAL_S
            body = self.recording.batch(f"channel-{number}", point, first, epoch_ms, new=not turn)
            await asyncio.sleep(start_s + turn * INTERVAL_S - time.time())
            await post(links[(number + turn + bool(point)) % len(links)], body)
            done_s.append(time.time())
        for _, writer in links:
            writer.close()
        return done_s


def cpu_s(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def backends_cpu_s(connection: Connection) -> float | None:
    """What PostgreSQL has spent on the collectors' connections, if it runs on this machine."""
    ours = "SELECT pid FROM pg_stat_activity WHERE datname = current_database()"
    try:
        return sum(map(cpu_s, connection.scalars(text(ours))))
    except FileNotFoundError:
        return None


def start_collectors(stack: ExitStack, database: str, count: int) -> dict[int, int]:
    """Their ports by process id."""
    cores, ports = os.sched_getaffinity(0), {}
    for number in range(count):
        os.sched_setaffinity(0, {sorted(cores)[-1 - number % len(cores)]})
        command = ("collector", "--port", 0, "--database", database, "--max-rate", 100_000)
        process = stack.enter_context(running(*command, stdout=subprocess.PIPE, text=True))
        assert process.stdout is not None
        ports[process.pid] = int(process.stdout.readline().rpartition(":")[2])
    os.sched_setaffinity(0, cores)
    return ports


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--channels", type=int, default=200)
    parser.add_argument("--duration", type=int, default=70, help="seconds")
    parser.add_argument("--collectors", type=int, default=1)
    parser.add_argument("--database", help="an empty database; by default a temporary file")
    options = parser.parse_args()
    rounds = options.duration // INTERVAL_S
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        database = options.database or str(folder / "farend.db")
        recording = record(folder)
        ports = start_collectors(stack, database, options.collectors)
        before_s = {pid: cpu_s(pid) for pid in ports}
        replay = Replay(recording, list(ports.values()), options.channels, rounds)
        latencies_s = asyncio.run(replay.latencies_s())
        used_s = [cpu_s(pid) - before_s[pid] for pid in ports]
        with Collector(database) as collector, collector.store.reading() as connection:
            scored = connection.scalar(select(func.count(seconds.c.score)))
            database_s = None if collector.store.is_sqlite else backends_cpu_s(connection)
    duration_s = rounds * INTERVAL_S
    median, high, most = np.percentile(latencies_s, (50, 99, 100))
    print(f"scored      {scored} of {options.channels * duration_s} seconds")
    print(f"latency     median {median:.3f} s, 99th percentile {high:.3f} s, most {most:.3f} s")
    print("collectors ", ", ".join(f"{used / duration_s:.0%}" for used in used_s), "of a core")
    print(
        f"cost        {1000 * sum(used_s) / options.channels / duration_s:.2f} ms a channel-second"
    )
    if database_s is not None:
        print(f"PostgreSQL  {database_s / duration_s:.0%} of a core")
    print(f"machine     load average {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores")


if __name__ == "__main__":
    main()
