"""The output probe's loop."""

import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

from farend_probe.alignment.aligner import SHORTEST_S, Aligner
from farend_probe.alignment.assumed import InOrder
from farend_probe.alignment.diagnosis import speed_note
from farend_probe.alignment.pictures import Certainty, Match, OutputPicture, reduce_output
from farend_probe.families.extractor import Setup
from farend_probe.fingerprint.filling import filled
from farend_probe.fingerprint.geometry import Geometry
from farend_probe.link import Link
from farend_probe.media.deinterlacing import Deinterlacer
from farend_probe.media.fields import FieldMatcher
from farend_probe.picture import NoSignal, Picture, Plane, Source
from farend_probe.pipeline.memory import MemoryPool
from farend_probe.pipeline.meter import MeasuredPicture, Meter, Reopen, SecondPass
from farend_probe.pipeline.reference import InputRun, ReferenceFeed
from farend_probe.pipeline.reporter import Reporter, adapted
from farend_probe.pipeline.run import Description, in_bursts
from farend_probe.pipeline.sound import OutputSound, extras_of
from farend_probe.pipeline.thumbnails import OutputThumbnails, SourceGuess
from farend_shared.areas import Area
from farend_shared.budget import Extras, choose_layers, plan
from farend_shared.events import EventKind
from farend_shared.protocol import Layout, State
from farend_shared.video import Region, VideoFormat

_FIRST_STEP_S = 0.25
_CATCH_UP_S = 3.0
"""Of a backlog, so much is packed in one step. All at once would make a live probe shed frames."""
_FEWEST_HELD_S = 4.0
_MARK_AFTER_S = 2.0
_STALLED_S = 20.0
_UNCUT = 0.97
"""Of a side: 704 of 720 pixels, or 480 of 486 lines, is no crop worth a note."""
_LAST_FINGERPRINTS_S = 15.0
"""How long a live source that has ended waits for the fingerprints of its last frames."""
_HELD_BYTES = 200 * 2**20
"""The most for the features of frames that wait: at 1080p30 and 64k, 80 s."""
_HELD_BYTES_A_SECOND = 5 * 2**20
"""Or this for each second of the delay that is searched, if that is more."""
_LIVE_HELD_BYTES = 80 * 2**20
"""A live probe keeps to this, unless that is too little for an output that leads its input."""
_TO_LOCK_S = 5.0
"""Beyond the longest delay: the pictures of a search, and the wait for their fingerprints."""


@dataclass(frozen=True, slots=True)
class OutputOptions:
    live: bool
    budget_bps: int
    max_delay_s: float = 30
    region: Region | None = None
    """Only a guess until the input says what it uses."""
    detectors: tuple[str, ...] = ()
    calibrate: bool = True
    reopen: Reopen | None = None
    """Opens a file again, so that frames from before its geometry was found are measured too."""
    observe: Callable[[Match], None] | None = None
    head_start_s: float = 0
    """So much of a file is measured before any is matched, while the input reads as far as the
    search needs. If its geometry is not the plain one, that much has to be read again."""
    ignored: tuple[Area, ...] = ()
    thumbnails: OutputThumbnails | None = None
    after: str | None = None
    """The point before this one in the chain."""
    memory: MemoryPool | None = None
    """Shared with the other probes of a site. A file ignores it, so as to give the same result."""


@dataclass(slots=True)
class _Following:
    reference: InputRun
    aligner: Aligner | InOrder
    reporter: Reporter


class OutputProbe:
    def __init__(self, source: Source, link: Link, options: OutputOptions) -> None:
        self.has_matched = False
        self.room_bytes = max(_HELD_BYTES, _HELD_BYTES_A_SECOND * options.max_delay_s)
        self._allowed_bytes = self.room_bytes
        """As much of that as is needed, and as a pool can spare."""
        link = OutputSound(link, live=options.live, max_delay_s=options.max_delay_s)
        self._source, self._link, self._options = source, link, options
        self._description = Description(
            link,
            source,
            live=options.live,
            budget_bps=options.budget_bps,
            ignored=options.ignored,
            after=options.after,
        )
        self._stopped = False
        self._feed = ReferenceFeed(link, patient=not options.live, stopped=lambda: self._stopped)
        self._resources = ExitStack()
        self._second_pass = options.reopen and SecondPass(options.reopen, self._resources)
        self._meter, self._fields, self._deinterlacer = Meter(), FieldMatcher(), Deinterlacer()
        self._format: VideoFormat | None = None
        self._luma: Plane | None = None
        self._source_setup: Setup | None = None
        self._setup: tuple[Setup, Geometry] | None = None
        self._following: _Following | None = None
        self._waiting: dict[OutputPicture, MeasuredPicture] = {}
        self._ahead: deque[tuple[OutputPicture, MeasuredPicture]] = deque()
        """Measured, but not yet given to the aligner."""
        self._decided: list[Match] = []
        self._last: OutputPicture | None = None
        self._shed = 0
        self._due_s = 0.0
        self._unpaired_from: OutputPicture | None = None
        self._silent = self._ended = False

    def run(self) -> None:
        """Measure the source until it ends or `stop` is called."""
        with self._resources:
            if self._options.memory is not None:
                self._resources.callback(self._options.memory.release, self)
            self._link.set_state(State.SEARCHING)
            for item in in_bursts(self._source, live=self._options.live):
                if isinstance(item, NoSignal):
                    self._lose_signal(item)
                else:
                    self._take(item)
            self._catch_up()
            self._finish()

    def stop(self) -> None:
        """Safe from any thread or a signal handler."""
        self._stopped = True
        self._source.stop()

    def _take(self, frame: Picture) -> None:
        self._link.hear(frame)
        if frame.format is not self._format and frame.format != self._format:
            self._catch_up()
            self._change_format(frame.format, extras_of(frame))
        self._format = frame.format
        self._shed += frame.shed_before
        assert self._source_setup is not None
        for picture in self._deinterlacer.pictures(frame, self._source_setup.video):
            self._measure(picture)

    def _measure(self, picture: Picture) -> None:
        last, video = self._ahead[-1][0] if self._ahead else self._last, picture.format
        if self._setup is None:
            assert self._source_setup is not None
            geometry = self._following.aligner.geometry if self._following else None
            self._setup = adapted(self._source_setup, video, geometry)
        number = picture.shed_before + (last.number + 1 if last else 0)
        matched = self._fields.match(picture, self._setup[0].video)
        setup, geometry = self._setup
        areas = setup.ignored + setup.ignored_here
        fill = partial(filled, areas=areas, geometry=geometry, video=setup.video)
        output = reduce_output(number, matched.to_align, last, self._luma, fill)
        self._luma = picture.y
        measured = self._meter.measure(number, matched.to_measure, *self._setup)
        self._ahead.append((output, measured))
        if self._options.thumbnails is not None:
            self._options.thumbnails.add(picture, output, self._guess())
        early = picture.time_s < self._options.head_start_s
        if not early or len(self._ahead) * held_bytes(output, measured) > _HELD_BYTES:
            self._catch_up()

    def _guess(self) -> SourceGuess | None:
        if self._following is None:
            return None
        reference, aligner = self._following.reference, self._following.aligner
        video = reference.history.video
        return SourceGuess(reference.id, video, aligner.source_time_s, aligner.locked)

    def _catch_up(self) -> None:
        while self._ahead:
            output, measured = self._ahead.popleft()
            self._last, self._waiting[output] = output, measured
            if self._following is not None:
                self._following.aligner.add(output)
            if output.time_s >= self._due_s or self._silent:
                self._silent = False
                self._step(output)

    def _change_format(self, video: VideoFormat, extras: Extras = ()) -> None:
        self._description.update(video)
        self._setup = None
        if self._following is not None and self._last is not None:
            self._report(self._following.aligner.interrupt(keep_geometry=False))
            self._following.reporter.timeline.interrupt(EventKind.FORMAT_CHANGE)
        self._waiting.clear()
        if self._following is None:
            # Until the input is heard of, the likeliest source is one of the output's own format.
            region, budget_bps = self._options.region, self._options.budget_bps
            layers = choose_layers(video, region, budget_bps, strict=False)
            self._measure_by(
                video, region, plan(video, region, layers, extras), layers, self._options.ignored
            )
            self._follow_input()

    def _measure_by(
        self,
        video: VideoFormat,
        region: Region | None,
        layouts: tuple[Layout, ...],
        layers: int,
        ignored: tuple[Area, ...],
    ) -> Setup:
        """All but `layers` are the input's, or a guess at them."""
        here = tuple(one for one in self._options.ignored if not any(a.holds(one) for a in ignored))
        cut = tuple(one.model_copy(update={"rows": one.rows[:layers]}) for one in layouts)
        self._source_setup = Setup(
            video,
            region,
            cut,
            video.motion_lag,
            self._options.detectors,
            ignored=ignored,
            ignored_here=here,
        )
        self._link.set_layers(layers)
        return self._source_setup

    def _follow_input(self) -> None:
        """Start again whenever the input does."""
        if not self._feed.renewed():
            return
        reference, options = self._feed.current, self._options
        assert reference is not None
        if self._following is not None:
            self._report()
            self._following.reporter.timeline.flush()
        video, region = reference.history.video, reference.run.region
        budget_bps = min(options.budget_bps, reference.run.budget_bps)
        layers = choose_layers(video, region, budget_bps, strict=False)
        setup = self._measure_by(
            video, region, reference.run.layouts, layers, reference.run.ignored
        )
        live = options.live and reference.run.live
        aligner = (
            Aligner(reference.history, max_delay_s=options.max_delay_s, live=live)
            if options.calibrate
            else InOrder(reference.history)
        )
        for output in self._waiting:
            output.repeats_before = ()
            aligner.add(output)
        reporter = Reporter(self._link, reference, setup, self._second_pass, live=options.live)
        self._following, self._setup = _Following(reference, aligner, reporter), None

    def _step(self, newest: OutputPicture) -> None:
        self._follow_input()
        self._description.update()
        state, step_s, fault = State.SEARCHING, _FIRST_STEP_S, None
        if self._following is not None:
            aligner = self._following.aligner
            self._decided += aligner.step()
            hurried = self._options.live and aligner.state is not State.MISMATCH
            self._report(most=round(_CATCH_UP_S * newest.format.frame_rate) if hurried else None)
            self._mark_mismatch(newest, _MARK_AFTER_S)
            state = State.SEARCHING if aligner.lacks_source else aligner.state
            fault = aligner.fault if state is State.MISMATCH else None
            step_s = aligner.step_s
        self._trim(newest)
        self._link.set_state(state, shed_frames=self._shed, fault=fault)
        self._due_s, self._setup = newest.time_s + step_s, None

    def _report(self, more: Iterable[Match] = (), *, most: int | None = None) -> None:
        """Pass on what has been decided, in order: all of it, or the `most` oldest."""
        assert self._following is not None
        self._decided += more
        matches = self._decided[:most]
        del self._decided[:most]
        for match in matches:
            self._following.reporter.add(match, self._waiting.pop(match.picture))
            unpaired_from = self._unpaired_from or match.picture
            self._unpaired_from = None if match.original else unpaired_from
            self.has_matched |= match.original is not None
            if self._options.thumbnails is not None:
                self._options.thumbnails.pair(match, self._following.reference.history.video)
            if self._options.observe is not None:
                self._options.observe(match)
        if matches and self._last is not None:
            fit, video = matches[-1].registration, self._following.reference.history.video
            if fit is not None and (
                note := self._note(fit.certainty) or _on_cut(fit.geometry, video)
            ):
                self._description.withdraw_notes()
                self._description.update(note=note)
            elif fit is not None and self._options.live:
                self._description.withdraw_notes()

    def _note(self, certainty: Certainty) -> str | None:
        assert self._last is not None
        if not self._options.calibrate:
            return "It was not calibrated: frames were paired in order from the first."
        if self._following and (speed := self._following.reporter.timeline.speed) != 1:
            return speed_note(speed)
        if certainty is Certainty.ASSUMED:
            return "It is too short to calibrate: no delay, shift or change of level was assumed."
        if certainty is not Certainty.SURE and self._ended and self._last.time_s < SHORTEST_S:
            return "It is too short to be sure of its delay: the least that fits was assumed."
        if certainty is Certainty.AMBIGUOUS:
            return "Its motion fits more than one delay: the nearest was taken."
        return None

    def _mark_mismatch(self, newest: OutputPicture, lag_s: float) -> None:
        assert self._following is not None
        aligner = self._following.aligner
        if aligner.state is State.MISMATCH:
            start_s = aligner.source_time_s(
                self._unpaired_from or next(iter(self._waiting), newest)
            )
            end_s = aligner.source_time_s(newest) - lag_s
            self._following.reporter.timeline.mark(State.MISMATCH, start_s, end_s, aligner.fault_of)
            if aligner.diagnosis is not None:
                self._description.withdraw_notes()
                self._description.update(note=aligner.diagnosis.note)

    def _trim(self, newest: OutputPicture) -> None:
        """Keep what waits within its bounds; the oldest frames go unmeasured."""
        if (measured := self._waiting.get(newest)) is None:
            return
        each = held_bytes(newest, measured)
        self._allowed_bytes = self._allowance(each, newest.format.frame_rate)
        fewest = _FEWEST_HELD_S * newest.format.frame_rate
        undecided = len(self._waiting) - len(self._decided)
        if (excess := undecided - int(max(self._allowed_bytes / each, fewest))) <= 0:
            return
        if self._following is not None:
            self._report(self._following.aligner.abandon(excess))
        else:
            self._waiting = dict(list(self._waiting.items())[excess:])

    def _allowance(self, each: int, frame_rate: float) -> float:
        options = self._options
        if not options.live:
            return self.room_bytes
        needed = max(_LIVE_HELD_BYTES, (options.max_delay_s + _TO_LOCK_S) * frame_rate * each)
        spared = (
            options.memory.allowance(self, self._held_bytes(each)) if options.memory else needed
        )
        return min(self.room_bytes, needed, spared)

    def _held_bytes(self, each: int) -> int:
        return len(self._waiting) * each

    def _lose_signal(self, loss: NoSignal) -> None:
        self._link.interrupt()
        self._follow_input()
        self._link.set_state(State.NO_SIGNAL, shed_frames=self._shed)
        if (following := self._following) is None:
            return
        history, timeline = following.reference.history, following.reporter.timeline
        if not self._silent:
            self._silent = True
            self._report(following.aligner.interrupt())
            timeline.lose_signal()
        now_s = history.end_s
        if self._last is not None:
            now_s = following.aligner.source_time_s(self._last) + loss.clock_s - self._last.clock_s
        timeline.mark(State.NO_SIGNAL, now_s - 1, now_s - 1)
        history.forget(history.end_s - 2 * self._options.max_delay_s - _STALLED_S)

    def _finish(self) -> None:
        self._ended = True
        self._link.interrupt()
        deadline_s = time.monotonic() + _LAST_FINGERPRINTS_S
        while self._awaits_fingerprints() and not self._stopped and time.monotonic() < deadline_s:
            self._feed.receive(wait=True)
            self._follow_input()
            if self._following is not None:
                self._report(self._following.aligner.step())
        if self._following is not None and self._last is not None:
            aligner = self._following.aligner
            self._report(aligner.interrupt(last=True))
            self._mark_mismatch(self._last, -1)
            self._following.reporter.timeline.flush()
            fault = aligner.fault if aligner.state is State.MISMATCH else None
            self._link.set_state(aligner.state, shed_frames=self._shed, fault=fault)
        self._description.update()

    def _awaits_fingerprints(self) -> bool:
        if not self._options.live or not self._waiting or self._last is None:
            return False
        if self._following is None:
            return True
        history, aligner = self._following.reference.history, self._following.aligner
        beyond = aligner.source_time_s(self._last) >= history.end_s
        return not history.ended and (beyond or not aligner.locked)


def held_bytes(output: OutputPicture, measured: MeasuredPicture) -> int:
    return measured.features.nbytes + sum(part.nbytes for part in output.reduced)


def _on_cut(geometry: Geometry, video: VideoFormat) -> str | None:
    """The source's bars, which are on one axis, need no note. Nor do blanking and a shift."""
    area = geometry.area
    less = area.width < _UNCUT * video.width, area.height < _UNCUT * video.height
    if not (all(less) or (any(less) and (geometry.x.cut or geometry.y.cut or geometry.valid))):
        return None
    left, top, right, bottom = geometry.covered(video) or video.whole
    centred = max(abs(left + right - video.width), abs(top + bottom - video.height)) <= 4
    shown = f"{right - left}×{bottom - top} of the source's {video.width}×{video.height} pixels"
    what = f"a centre cut: {shown}" if centred else f"cropped to {shown}, from ({left}, {top})"
    return f"It is {what}. Only the part that it shows can be scored."
