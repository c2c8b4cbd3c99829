"""Scripted probes: real features of a generated scene, in batches that the caller controls."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from farend.lab.scene import Scene
from farend_probe.families.extractor import PairedSecond, Setup, Shown
from farend_probe.families.picture.extractor import PictureExtractor
from farend_probe.families.picture.schedule import FrameFeatures
from farend_shared import wire
from farend_shared.budget import plan
from farend_shared.families.detectors import DETECTORS, Detection
from farend_shared.families.fingerprint import FINGERPRINT, FINGERPRINT_LAYERS
from farend_shared.families.picture import PICTURE
from farend_shared.profiles import profiles_within
from farend_shared.protocol import (
    Batch,
    Batches,
    Calibration,
    Fingerprint,
    OutputSecond,
    Replies,
    Reply,
    Run,
    Section,
    SourceSecond,
    State,
    Status,
)
from farend_shared.video import VideoFormat

FRAMES = 25
VIDEO = VideoFormat(width=320, height=180, frames_per_1000_s=1000 * FRAMES)
BUDGET_BPS = 10_000
LAYERS = profiles_within(BUDGET_BPS)
DELAY = Calibration(delay_frames=12, delay_ms=480)
_SAMPLINGS = 4


@cache
def _measured(noise: int) -> tuple[PictureExtractor, list[Shown[FrameFeatures]]]:
    extractor, random = (
        PictureExtractor(Setup.planned(VIDEO, None, LAYERS)),
        np.random.default_rng(noise),
    )
    shown = []
    for position, (y, cb, cr) in enumerate(Scene(VIDEO.width, VIDEO.height, rate=FRAMES).frames(1)):
        noisy = np.clip(y + random.normal(0, noise, y.shape), 0, 255).astype(np.uint8)
        shown.append(Shown(position, extractor.measure((noisy, cb, cr))))
    return extractor, shown


@cache
def _packed(index: int, noise: int) -> tuple[bytes, ...]:
    extractor, shown = _measured(noise)
    return extractor.pack(PairedSecond(index, FRAMES, shown))


def features(index: int, noise: int = 0) -> tuple[bytes, ...]:
    """One second of the scene with so many levels of noise, sampled in one of a few ways."""
    return _packed(index % _SAMPLINGS, noise)


def fingerprint(index: int, layers: tuple[bytes, ...] | None = None) -> Fingerprint:
    """A collector only passes fingerprints on, so these are blank."""
    blank = tuple(bytes(layer.size(FRAMES)) for layer in FINGERPRINT_LAYERS[:LAYERS])
    sections = Section.of(FINGERPRINT, layers or blank)
    return Fingerprint(index=index, first_frame=index * FRAMES, frames=FRAMES, sections=sections)


def source_second(index: int, **changes: Any) -> SourceSecond:
    sections = Section.of(PICTURE, changes.pop("layers", features(index)))
    fields = {"index": index, "frames": FRAMES, "clock_ms": 1000 * index, "sections": sections}
    return SourceSecond(**(fields | changes))


def output_second(
    index: int, noise: int = 0, detection: Detection | None = None, **changes: Any
) -> OutputSecond:
    sections = Section.of(PICTURE, changes.pop("layers", features(index, noise)))
    sections += Section.of(DETECTORS, (detection.pack(),) if detection else ())
    fields = {
        "input_run": 1,
        "index": index,
        "state": State.LOCKED,
        "clock_ms": 1000 * index + DELAY.delay_ms,
        "calibration": DELAY,
        "shown": (2**FRAMES - 1).to_bytes(4, "little"),
        "sections": sections,
    }
    return OutputSecond(**(fields | changes))


def request(*batches: Batch) -> bytes:
    return wire.encode(Batches(batches=batches))


def batch_in(body: bytes) -> Batch:
    """A single probe's request holds one."""
    (batch,) = wire.decode(Batches, body).batches
    return batch


def response(*replies: Reply) -> bytes:
    return wire.encode(Replies(replies=replies))


@dataclass
class Probe:
    """One run of a probe; of the input probe unless it has a `point`."""

    exchange: Callable[[bytes], bytes]
    point: str | None = None
    channel: str = "news"
    run_id: int = 1
    live: bool = False
    epoch_ms: int = 0
    video: VideoFormat | None = VIDEO
    notes: tuple[str, ...] = ()
    title: str = ""
    _clock_ms: int = field(default=0, init=False)

    def batch(self, *, state: State = State.LOCKED, ended: bool = False, **items: Any) -> Batch:
        self._clock_ms += 1
        backlog = {name: items.pop(name) for name in ("backlog", "backlog_from") if name in items}
        status = Status(
            clock_ms=self._clock_ms,
            state=state,
            layers=LAYERS,
            epoch_ms=self.epoch_ms,
            uncertainty_ms=20 if self.epoch_ms else 0,
            ended=ended,
            **backlog,
        )
        run = Run(
            live=self.live,
            budget_bps=BUDGET_BPS,
            format=self.video,
            notes=self.notes,
            title=self.title,
        )
        if self.video and self.point is None:
            run = run.model_copy(update={"layouts": plan(self.video, None, LAYERS)})
        sender = {"channel": self.channel, "point": self.point, "run_id": self.run_id}
        return Batch(**(sender | {"status": status, "run": run} | items))

    def send(self, **items: Any) -> Reply:
        return wire.decode(Replies, self.exchange(request(self.batch(**items)))).replies[0]

    def feed(self, indexes: Iterable[int], **status: Any) -> Reply:
        """As the input probe: send the fingerprints and features of these seconds."""
        chosen = list(indexes)
        fingerprints, seconds = tuple(map(fingerprint, chosen)), tuple(map(source_second, chosen))
        return self.send(fingerprints=fingerprints, source_seconds=seconds, **status)

    def show(
        self, indexes: Iterable[int], noise: int = 0, *, ended: bool = False, **changes: Any
    ) -> Reply:
        """As an output probe: send these seconds."""
        seconds = tuple(output_second(index, noise, **changes) for index in indexes)
        return self.send(output_seconds=seconds, ended=ended)
