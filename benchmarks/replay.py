"""What real probes sent for some programmes, replayed live on any number of channels.

Messages are kept as the plain arrays of the wire, which serves either protocol and costs the
machine little.
"""

import asyncio
import math
import os
import pickle
import subprocess
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import imageio_ffmpeg
import msgpack

from farend_probe.media import Scaler, SourceOptions, open_source
from farend_probe.media.webp import WebpEncoder, reduced
from farend_probe.picture import Picture
from farend_shared import thumbnails
from farend_shared.profiles import interval_s, profiles_within
from farend_shared.protocol import State

BUDGET_BPS = 64_000
TICK_S = interval_s(BUDGET_BPS)
_LAYERS = profiles_within(BUDGET_BPS)
_TICK_BYTES = round(BUDGET_BPS / 8 * TICK_S)
_PIECE_BYTES = round(_TICK_BYTES * thumbnails.BUDGET_SHARE)
_PICTURE_S = thumbnails.allowance(BUDGET_BPS).interval_s
_CLIP_S = 12
_PROGRAMMES = {
    "tears_of_steel_stereo.webm": 23,
    "big_buck_bunny_5_1.mp4": 27,
    "talking_head_speech.mp4": 31,
}
"""In the corpus's `sound/`, with the CRF of each one's chain."""
_RECORDER = """
import pickle, sys
from farend.comparison.job import Job
from farend_collector import Collector
bodies = []
with Collector.temporary() as collector:
    Job(*sys.argv[1:3]).run(lambda body: bodies.append(body) or collector.exchange(body))
sys.stdout.buffer.write(pickle.dumps(bodies))
"""
"""Either release runs this."""

Fields = list[Any]


class Recording(NamedTuple):
    """One end of one programme."""

    version: int
    run: Fields
    fingerprints: list[Fields]
    seconds: list[Fields]
    images: list[bytes]


def record(
    python: Sequence[str],
    folder: Path,
    name: str,
    programmes: Mapping[str, int] = _PROGRAMMES,
    clip_s: int = _CLIP_S,
) -> list[tuple[Recording, Recording]]:
    """Both ends of each programme, from the probes that `python` runs. `folder` keeps them."""
    found = []
    for programme, crf in programmes.items():
        kept = folder / f"{programme}.{name}"
        if not kept.exists():
            original = Path(os.environ["FAREND_CORPUS"]) / "sound" / programme
            source = _encoded(original, folder / f"{programme}.source.ts", 14, clip_s)
            output = _encoded(source, folder / f"{programme}.output.ts", crf, clip_s)
            kept.write_bytes(subprocess.check_output([*python, "-c", _RECORDER, source, output]))
        sent = [msgpack.unpackb(body) for body in pickle.loads(kept.read_bytes())]
        version = sent[0][0]
        batches = [one for _, body in sent for one in ([body] if version == 1 else body[0])]
        near, far = ([one for one in batches if bool(one[1]) == end] for end in (False, True))
        images = _thumbnails(folder / f"{programme}.output.ts") if version > 1 else []
        ends = [_gathered(version, end, images, clip_s) for end in (near, far)]
        found.append((ends[0], ends[1]))
    return found


def _encoded(source: Path, target: Path, crf: int, clip_s: int) -> Path:
    options = f"-t {clip_s} -vf scale=640:360,setsar=1 -c:v libx264 -preset veryfast -crf {crf}"
    if not target.exists():
        program = [imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", "-i", source]
        subprocess.run([*program, *options.split(), "-ac", "2", "-c:a", "mp2", target], check=True)
    return target


def _thumbnails(clip: Path) -> list[bytes]:
    """As a live probe makes them, for `compare` sends none."""
    _, width, max_bytes = thumbnails.allowance(BUDGET_BPS)
    with open_source(clip, SourceOptions(sound=False)) as source:
        chosen = (one for one in islice(source, 50, 250, 100) if isinstance(one, Picture))
        return [WebpEncoder().encode(reduced(one, width, Scaler()), max_bytes) for one in chosen]


def _gathered(version: int, batches: list[Fields], images: list[bytes], clip_s: int) -> Recording:
    fingerprints: dict[int, Fields] = {}
    seconds: dict[int, Fields] = {}
    run: Fields = []
    for batch in batches:
        prints, sources, outputs, _, described = [*batch[4:], *[()] * 5][:5]
        fingerprints |= {one[0]: one for one in prints}
        seconds |= {one[0]: one for one in sources} | {one[1]: one for one in outputs}
        run = described or run
    whole = range(1, clip_s - 1)
    return Recording(
        version,
        [True, *run[1:]],  # Live.
        [fingerprints[index] for index in whole if fingerprints],
        [seconds[index] for index in whole],
        images,
    )


@dataclass
class Run:
    """One probe. Its first second is ready at `start_s`, and it sends `stop` of them."""

    recording: Recording
    channel: str
    point: str | None
    stop: int
    start_s: float
    skips_at: float = math.inf
    """Source time leaps by two minutes before this second, so that the earlier are rolled up."""
    sent: int = 0
    wanted: int = 0
    picture: tuple[int, int] = (-1, 0)
    """The second whose thumbnail is under way, and the bytes of it that have gone."""
    stored_s: dict[int, float] = field(default_factory=dict)
    """When each second was acknowledged."""

    def ready_s(self, index: int) -> float:
        return self.start_s + index

    def due(self, now_s: float) -> range:
        """All that is ready and not acknowledged, as from a probe that has been kept waiting."""
        return range(self.sent, min(int(now_s - self.start_s + 1.01), self.stop))

    def batch(self, now_s: float) -> Fields:
        recording, epoch_s = self.recording, self.ready_s(0) - 1
        clock_ms = round(1000 * (now_s - epoch_s))
        status = [clock_ms, State.LOCKED.value, _LAYERS, 55_000, round(1000 * epoch_s), 10]
        prints, sources, outputs, want = [], [], [], None
        for number in self.due(now_s):
            turn, index = number % len(recording.seconds), number + 120 * (number >= self.skips_at)
            second = recording.seconds[turn]
            if self.point:
                outputs.append([1, index, second[2], 1000 * number, *second[4:]])
            else:
                sources.append([index, second[1], 1000 * number, *second[3:]])
                prints.append([index, number * second[1], *recording.fingerprints[turn][2:]])
        if self.point:
            want = [_LAYERS, _TICK_BYTES, 30, 1, self.wanted]
        batch = [self.channel, self.point, 1, status, prints, sources, outputs, want]
        return [*batch, None, self._piece(clock_ms // 1000)] if recording.images else batch

    def acknowledge(self, reply: Fields, sent_s: float) -> None:
        _, _, reference, need_run, refusal = [*reply, *[None] * 4][:5]
        if need_run or refusal:
            raise SystemExit(f"a batch was not stored: {refusal}")
        if reference and len(reference) > 1 and reference[1]:
            self.wanted = reference[1][-1][0] + 1
        self.stored_s |= dict.fromkeys(self.due(sent_s), time.time())
        self.sent = max(self.sent, self.due(sent_s).stop)

    def _piece(self, now: int) -> Fields | None:
        index, offset = self.picture
        images = self.recording.images
        image = images[index // _PICTURE_S % len(images)]
        if index < 0 or offset >= len(image):
            if now < index + _PICTURE_S:
                return None
            index, offset = now - now % _PICTURE_S, 0
            image = images[index // _PICTURE_S % len(images)]
        self.picture = index, offset + _PIECE_BYTES
        label = [1000 * index, len(image), index, 25 * index, 1 if self.point else None]
        return [*label, offset, image[offset : offset + _PIECE_BYTES]]


async def introduce(runs: Sequence[Run], port: int) -> None:
    """Make the runs known, which happens once in their lives and is no part of the load."""
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    version = runs[0].recording.version
    size = 1 if version == 1 else 20
    for first in range(0, len(runs), size):
        batches = [
            [
                run.channel,
                run.point,
                1,
                [0, State.SEARCHING.value],
                [],
                [],
                [],
                None,
                run.recording.run,
            ]
            for run in runs[first : first + size]
        ]
        body = msgpack.packb([version, batches[0] if version == 1 else [batches]])
        while await _post(reader, writer, body) is None:
            await asyncio.sleep(TICK_S)
    writer.close()


async def send(runs: Sequence[Run], ports: Sequence[int], *, catch_up: bool) -> None:
    """As a site or, with one run, a single probe: a request each tick, to each port in turn.

    With `catch_up`, a late request holds all that is ready, as a real one would. Without, the
    requests are the same however slowly they are answered, so that costs can be compared.
    """
    links = [await asyncio.open_connection("127.0.0.1", port) for port in ports]
    version, due_s = runs[0].recording.version, min(run.start_s for run in runs)
    while any(run.sent < run.stop for run in runs):
        await asyncio.sleep(due_s - time.time())
        now_s = time.time() if catch_up else due_s
        batches = [run.batch(now_s) for run in runs]
        body = msgpack.packb([version, batches[0] if version == 1 else [batches]])
        links.append(links.pop(0))
        if (answered := await _post(*links[0], body)) is None:
            await asyncio.sleep(TICK_S)
            continue
        _, answer = msgpack.unpackb(answered)
        for run, reply in zip(runs, [answer] if version == 1 else answer[0], strict=True):
            run.acknowledge(reply, now_s)
        due_s += TICK_S * (1 + max(0, (now_s - due_s) // TICK_S))
    for _, writer in links:
        writer.close()


async def _post(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, body: bytes
) -> bytes | None:
    """None if the collector is busy. A full HTTP client would cost more than the collector."""
    head = f"POST /v1/ingest HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(body)}\r\n\r\n"
    writer.write(head.encode() + body)
    reply_head = await reader.readuntil(b"\r\n\r\n")
    reply = await reader.readexactly(int(reply_head.split(b"content-length:")[1].split()[0]))
    if reply_head.startswith(b"HTTP/1.1 503"):
        return None
    if not reply_head.startswith(b"HTTP/1.1 200"):
        raise SystemExit(f"a request was refused: {reply!r}")
    return reply
