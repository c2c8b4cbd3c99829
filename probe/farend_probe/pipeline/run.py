"""What both probes do alike: describe their run, read their source, and warm up their kernels."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from farend_probe.alignment.correlation import Window
from farend_probe.alignment.history import SourceHistory
from farend_probe.alignment.pictures import coarse_distance, reduce_output
from farend_probe.alignment.search import search
from farend_probe.alignment.spatial import Effort
from farend_probe.alignment.subpixel import refined
from farend_probe.families.extractor import PairedSecond, Setup, Shown
from farend_probe.families.registry import Extractors
from farend_probe.families.sound.meter import warm_up_meter
from farend_probe.fingerprint.coding import read_fingerprint, write_fingerprint
from farend_probe.fingerprint.geometry import Geometry
from farend_probe.fingerprint.landmarks import common_zoom, locate
from farend_probe.link import Link
from farend_probe.media.deinterlacing import deinterlace
from farend_probe.media.fields import combing, lags
from farend_probe.media.scaling import Enlarger, Scaler, displace
from farend_probe.media.webp import narrowed
from farend_probe.picture import NoSignal, Picture, Source
from farend_shared.areas import Area
from farend_shared.errors import FarendError
from farend_shared.protocol import Layout, Run
from farend_shared.video import Matrix, Region, VideoFormat

_MOST_NOTES = 8
_LONGEST_NOTE = 240
_BURST = 8
"""Fewer than are held to judge a frame rate, so the decoder needs no more memory for them."""


class Description:
    """A run's description, sent again whenever it changes."""

    def __init__(
        self,
        link: Link,
        source: Source,
        *,
        live: bool,
        budget_bps: int,
        ignored: tuple[Area, ...] = (),
        after: str | None = None,
    ) -> None:
        self._link, self._source = link, source
        self._run = Run(live=live, budget_bps=budget_bps, ignored=ignored, after=after)
        self._own_notes: list[str] = []
        link.describe(self._run)

    def withdraw_notes(self) -> None:
        """Those that were given to `update` no longer hold."""
        self._own_notes = []

    def update(
        self,
        video: VideoFormat | None = None,
        region: Region | None = None,
        layouts: tuple[Layout, ...] = (),
        *,
        note: str | None = None,
    ) -> None:
        if note is not None and note not in self._own_notes:
            self._own_notes = [*self._own_notes, note][-_MOST_NOTES // 2 :]
        notes = [*self._own_notes, *self._source.notes][:_MOST_NOTES]
        run = self._run.model_copy(
            update={
                "format": video or self._run.format,
                "region": region or self._run.region,
                "layouts": layouts or self._run.layouts,
                "notes": tuple(text[:_LONGEST_NOTE] for text in notes),
            }
        )
        if run != self._run:
            self._run = run
            self._link.describe(run)


def in_bursts(source: Source, *, live: bool) -> Iterator[Picture | NoSignal]:
    """A file is decoded a few pictures ahead. A live picture never waits for the next.

    Decoding and measuring each drive the other's code out of the processor's caches, so both are
    quicker when they take turns less often.
    """
    burst: list[Picture | NoSignal] = []
    try:
        for item in source:
            burst.append(item)
            if live or len(burst) == _BURST:
                while burst:
                    yield burst.pop(0)
    except FarendError:
        yield from burst
        raise
    yield from burst


def warm_up(detectors: tuple[str, ...] = ()) -> None:
    """Run every kernel once, so that a live source is not kept waiting while they compile."""
    video = VideoFormat(width=64, height=64, frames_per_1000_s=30_000)
    lumas = np.random.default_rng(0).integers(16, 235, (30, 64, 64), np.uint8)
    chroma = lumas[0, :32, :32]
    pictures = [Picture(y, chroma, chroma, video, n / 30) for n, y in enumerate(lumas)]
    extractor = Extractors(
        Setup.planned(video, None, 6)._replace(detectors=detectors, at_input=False)
    )
    features = [extractor.measure((one.y, one.cb, one.cr), one) for one in pictures[:3]]
    extractor.pack(PairedSecond(0, 3, [Shown(n, one) for n, one in enumerate(features)]))
    Enlarger(chroma.shape, lumas[-1].copy(), video.whole, np.array([[0, 0, 1]])).enlarge(chroma)
    tagged = video.model_copy(update={"matrix": Matrix.BT709})
    Scaler().scale(replace(pictures[0], format=tagged), video.whole, 64, 64, matrix=Matrix.BT601)
    narrowed(lumas[0], 2)
    warm_up_meter()
    combing(lumas[1], lumas[0], 8)
    lags(lumas[1], lumas[0])
    deinterlace(lumas[1], lumas[0], 0)
    displace(lumas[0], (0.5, 0.5), (0.5, 0.5))
    outputs = [reduce_output(n, picture, None) for n, picture in enumerate(pictures)]
    coarse_distance(outputs[0].reduced, outputs[1].reduced)
    times_s = np.array([one.time_s for one in outputs])
    history = SourceHistory(video, lambda _: None)
    history.add(
        read_fingerprint(
            video, write_fingerprint(video, 0, 0, [s.reduced for s in outputs], times_s, 3)
        )
    )
    if source := history.stretch((0, 1)):
        search(Window(outputs, source, video, 0), None, Effort.LAYOUTS)
    seen = [(mark, outputs[0].reduced) for _, mark in history.seconds[0].marks]
    plain = Geometry.plain((video.width, video.height), video)
    locate(seen, plain.x, video.width, zoom=True)
    common_zoom((seen, seen), plain.axes, (video.width, video.height), expected=False)
    refined(plain, (seen, seen))
