"""The probe at the encoder: it sends the fingerprint and the features of each second."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from farend_probe.families.extractor import PairedSecond, Setup, Shown
from farend_probe.families.registry import Extractors, Features
from farend_probe.fingerprint.coding import write_fingerprint
from farend_probe.fingerprint.filling import filled
from farend_probe.fingerprint.geometry import Geometry
from farend_probe.fingerprint.reduction import Floats, ReducedPicture, reduce_picture
from farend_probe.link import Link
from farend_probe.media import Scaler
from farend_probe.media.fields import FieldMatcher
from farend_probe.picture import NoSignal, Picture, Source
from farend_probe.pipeline.run import Description, in_bursts
from farend_probe.pipeline.sound import InputSound, extras_of
from farend_probe.pipeline.thumbnails import InputThumbnails, chosen_position
from farend_shared.areas import Area
from farend_shared.budget import choose_layers
from farend_shared.events import EventKind
from farend_shared.protocol import MAX_SECOND_FRAMES, Fault, SourceSecond, State
from farend_shared.video import Region, Scan, VideoFormat

_ROUNDING_S = 1e-3
# In grey levels of a reduced picture's cells, which average noise and coding away. All are chosen.
_LEAST_MOTION = 3
_FLAT_WITHIN = 4
_BRIGHTEST_BLACK = 20
_LOGO_SHARE = 0.04
"""So much of a flat picture may hold a logo or a caption."""

Observer = Callable[[int, ReducedPicture, VideoFormat], None]
"""Sees each measured frame's number, reduced picture and format."""


@dataclass(slots=True)
class _OpenSecond:
    index: int
    first_frame: int
    clock_s: float
    reductions: list[ReducedPicture] = field(default_factory=list)
    times_s: list[float] = field(default_factory=list)
    shown: list[Shown[Features]] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)
    full: bool = False

    def millisecond(self, time_s: float) -> int:
        return min(max(round(1000 * (time_s - self.index)), 0), 1000)


def run_input_probe(
    source: Source,
    link: Link,
    *,
    live: bool,
    budget_bps: int,
    region: Region | None = None,
    ignored: tuple[Area, ...] = (),
    thumbnails: InputThumbnails | None = None,
    observe: Observer | None = None,
) -> Scan:
    """Measure the source until it ends or is stopped. Returns interlace that showed too late."""
    link = sound = InputSound(link)
    description = Description(link, source, live=live, budget_bps=budget_bps, ignored=ignored)
    cutter: _SecondCutter | None = None
    for item in in_bursts(source, live=live):
        if isinstance(item, NoSignal):
            if cutter is not None:
                cutter.interrupt()
            sound.interrupt()
            link.set_state(State.NO_SIGNAL, shed_frames=cutter.shed if cutter else 0)
            continue
        sound.hear(item)
        if cutter is None:
            extras = extras_of(item)
            layers = choose_layers(item.format, region, budget_bps, strict=True, extras=extras)
            setup = Setup.planned(item.format, region, layers, extras)._replace(ignored=ignored)
            description.update(item.format, region, setup.layouts)
            link.set_layers(layers)
            cutter = _SecondCutter(link, setup, layers, live=live)
            cutter.thumbnails = thumbnails
            cutter.observe = observe
        if cutter.add(item):
            fault = cutter.stillness.fault if live else None
            link.set_state(State.LOCKED, shed_frames=cutter.shed, fault=fault)
            description.update(note=cutter.caveat)
    description.update()
    if cutter is not None:
        cutter.finish()
    sound.interrupt()
    return Scan.PROGRESSIVE if cutter is None else cutter.later_scan


class SourceStillness:
    """Whether the source itself is frozen, black or blank, judged a second at a time.

    This goes in the status and not in the second, where it would excuse the output's faults.
    Anything that moves is programme, however dark: credits, a night scene, a clock on a slate.
    """

    def __init__(self) -> None:
        self.fault: EventKind | None = None
        self._held: Floats | None = None
        """The picture since which nothing has moved, so that a slow change adds up too."""

    def add(self, second: Sequence[ReducedPicture]) -> None:
        held, last = self._held, second[-1].cells
        newest_first = (picture.cells for picture in reversed(second))
        if held is None or any(np.abs(one - held).max() > _LEAST_MOTION for one in newest_first):
            self._held, self.fault = last, None
            return
        level = np.median(last)
        if np.mean(np.abs(last - level) > _FLAT_WITHIN) > _LOGO_SHARE:
            self.fault = EventKind.FREEZE
        else:
            self.fault = EventKind.BLACK if level < _BRIGHTEST_BLACK else EventKind.BLANK


class _SecondCutter:
    """Pictures in, seconds out. A later change of size is scaled back to the first format."""

    def __init__(self, link: Link, setup: Setup, layers: int, *, live: bool) -> None:
        video, ignored = setup.video, setup.ignored
        self.shed = 0
        self.later_scan = Scan.PROGRESSIVE
        self.stillness = SourceStillness()
        self.thumbnails: InputThumbnails | None = None
        self._link, self._video, self._layers, self._live = link, video, layers, live
        self._extractor = Extractors(setup)
        self._ignored, self._plain = ignored, Geometry.plain((video.width, video.height), video)
        self._scaler, self._fields = Scaler(), FieldMatcher()
        self._format = video
        self.observe: Observer | None = None
        self._number = self._next_index = 0
        self._open: _OpenSecond | None = None

    @property
    def caveat(self) -> str | None:
        now, first = self._format, self._video
        if self.later_scan:
            return (
                "It turns interlaced, but was measured as progressive, as it begins:"
                " deinterlacing counts as damage."
            )
        if now.width * now.height <= first.width * first.height:
            return None
        return (
            f"It grew to {now.width}x{now.height} but was measured at its first size,"
            f" {first.width}x{first.height}, which hides the loss of finer detail."
        )

    def add(self, picture: Picture) -> bool:
        """Measure a picture, and say whether it began a second."""
        number = self._number + picture.shed_before
        self._number = number + 1
        if not self._video.scan:
            self.later_scan = self.later_scan or picture.scan
        if picture.shed_before:
            self._shed(picture.shed_before)
        index = int(picture.time_s + _ROUNDING_S)
        began = index >= self._next_index
        if began:
            last = self._open
            sparse = last and not last.full and len(last.shown) + 1 < self._video.frame_rate
            self._send(1000 if sparse else None)
            self._open = _OpenSecond(index, number, picture.clock_s - (picture.time_s - index))
            self._next_index = index + 1
            if picture.shed_before:
                end_ms = self._open.millisecond(picture.time_s)
                self._open.faults = [
                    Fault(kind=EventKind.PROBE_OVERLOAD, start_ms=0, end_ms=end_ms)
                ]
        if self._open is None or self._open.full:
            self._extractor.restart()
        else:
            self._measure(picture, self._open)
        return began

    def interrupt(self) -> None:
        self._send()
        self._extractor.restart()

    def finish(self) -> None:
        """The source is over, perhaps within a second."""
        length_ms = None
        if self._open is not None:
            length_ms = self._open.millisecond(self._open.times_s[-1] + 1 / self._video.frame_rate)
        self._send(length_ms)

    def _shed(self, frames: int) -> None:
        """End the second here: a second's frames are numbered without gaps."""
        self.shed += frames
        self._extractor.restart()
        if (current := self._open) is not None and not current.full:
            start_ms = current.millisecond(current.times_s[-1])
            current.faults.append(
                Fault(kind=EventKind.PROBE_OVERLOAD, start_ms=start_ms, end_ms=1000, frames=frames)
            )
            current.full = True

    def _measure(self, picture: Picture, current: _OpenSecond) -> None:
        video, planes = self._video, (picture.y, picture.cb, picture.cr)
        if picture.format is not self._format and picture.format != self._format:
            self._format = picture.format
            at = current.millisecond(picture.time_s)
            current.faults = [one for one in current.faults if one.kind != EventKind.FORMAT_CHANGE]
            current.faults.append(Fault(kind=EventKind.FORMAT_CHANGE, start_ms=at, end_ms=at))
        if self._format is not video:
            planes = self._scaler.scale(
                picture, picture.format.whole, video.width, video.height, matrix=video.shown_matrix
            )
        # The reduction comes first: it reads in order, and leaves the rest a warm cache.
        luma = planes[0] if self._format is not video else self._fields.match(picture, video)[0].y
        current.reductions.append(filled(reduce_picture(luma), self._ignored, self._plain, video))
        if self.observe is not None:
            self.observe(current.first_frame + len(current.shown), current.reductions[-1], video)
        current.shown.append(Shown(len(current.shown), self._extractor.measure(planes, picture)))
        current.times_s.append(picture.time_s)
        current.full = len(current.shown) == MAX_SECOND_FRAMES
        if self.thumbnails is not None:
            position = len(current.shown) - 1
            frame, to_go = current.first_frame + position, chosen_position(video) - position
            self.thumbnails.add(picture, current.index, frame, to_go=to_go)

    def _send(self, length_ms: int | None = None) -> None:
        done, self._open = self._open, None
        if done is None:
            return
        self.stillness.add(done.reductions)
        times_s, frames = np.array(done.times_s), len(done.shown)
        self._link.send(
            write_fingerprint(
                self._video, done.index, done.first_frame, done.reductions, times_s, self._layers
            )
        )
        self._link.send(
            SourceSecond(
                index=done.index,
                frames=frames,
                clock_ms=round(1000 * (done.clock_s - self._link.started_s)) if self._live else 0,
                sections=self._extractor.pack(PairedSecond(done.index, frames, done.shown)),
                faults=tuple(done.faults),
                length_ms=length_ms,
            )
        )
