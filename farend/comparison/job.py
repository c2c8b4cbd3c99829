"""Two files through both probes and a collector, in one process and without sockets."""

import math
import os
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

from farend.comparison.excerpt import WHOLE, CutSource, Part, Scope, parse_part
from farend.comparison.overlays import OverlayFinder
from farend.comparison.pairing import PAIR_MODELS, Pairing
from farend.comparison.stills import Still, StillFinder
from farend_collector import Collector, Report
from farend_probe.alignment.pictures import Match
from farend_probe.media import SourceOptions, TransportAnalyser, open_source
from farend_probe.picture import Source
from farend_probe.pipeline.input import run_input_probe
from farend_probe.pipeline.output import OutputOptions, OutputProbe
from farend_probe.uplink import DirectTransport, Uplink
from farend_shared import wire
from farend_shared.areas import Area, AreaText, parse_areas
from farend_shared.errors import UsageError
from farend_shared.families.picture import parse_region
from farend_shared.profiles import parse_budget
from farend_shared.protocol import Batch, Batches, OutputSecond, Run, SourceSecond
from farend_shared.units import parse_max_delay
from farend_shared.video import Region, Scan, VideoFormat

Location = str | os.PathLike[str]
Exchange = Callable[[bytes], bytes]
CHANNEL, POINT = "compare", "output"


def compare(
    reference: Location,
    output: Location,
    *,
    bandwidth: str | int = "64k",
    model: Location = "farend",
    calibrate: bool = True,
    region: str | None = None,
    max_delay: str | float = "30s",
    ignore: Iterable[AreaText] | None = None,
    sound: bool = True,
    audio: str | int | None = None,
    start: str | float | None = None,
    end: str | float | None = None,
) -> Report:
    """Score the video file `output` against `reference`, as two probes would over `bandwidth`.

    `model` is `farend`, `wolf-pinson`, `ntia-general`, `dct-vqm` or a fitted model's file. Without
    `calibrate`, frames are paired in order. `ignore` lists areas to leave out, each as X, Y, W
    and H in fractions of the reference. `audio` chooses the sound track by index, PID or
    language, and `start` and `end` a part of the reference. Bad input raises a `FarendError`.
    """
    sources = SourceOptions(sound=sound, audio=None if audio is None else str(audio).lower())
    job = Job(reference, output, bandwidth, calibrate, region, max_delay, sources)
    job = replace(job, ignored=parse_areas(ignore), part=parse_part(start, end))
    return job.report(os.fspath(model))


class Recording(NamedTuple):
    """The seconds that the two probes sent, joined."""

    run: Run
    pairs: list[tuple[SourceSecond, OutputSecond]]

    @property
    def video(self) -> VideoFormat:
        assert self.run.format is not None
        return self.run.format


def record(
    reference: Location,
    output: Location,
    *,
    bandwidth: str | int = "64k",
    calibrate: bool = True,
    region: str | None = None,
) -> Recording:
    """What `compare` would score, so that many models can be tried on it."""
    batches: list[Batch] = []
    with Collector.temporary() as collector:

        def exchange(body: bytes) -> bytes:
            batches.extend(wire.decode(Batches, body).batches)
            return collector.exchange(body)

        Job(reference, output, bandwidth, calibrate, region).run(exchange)
    run = [batch.run for batch in batches if batch.point is None and batch.run][-1]
    sources = {item.index: item for batch in batches for item in batch.source_seconds}
    sent = [item for batch in batches for item in batch.output_seconds]
    outputs = {item.index: item for item in sorted(sent, key=lambda item: bool(item.shown))}
    pairs = [(sources[index], outputs[index]) for index in sorted(sources.keys() & outputs.keys())]
    return Recording(run, pairs)


class Outcome(NamedTuple):
    """What a job learns of two files besides what it sends to the collector."""

    scan: Scan
    """Any interlace that showed too late, if the files can be read again to allow for it."""
    scope: Scope
    skipped: int
    """The reference's pictures before those that were measured."""
    overlays: OverlayFinder


@dataclass(frozen=True)
class Job:
    reference: Location
    output: Location
    bandwidth: str | int = "64k"
    calibrate: bool = True
    region: str | None = None
    max_delay: str | float = "30s"
    sources: SourceOptions = field(default_factory=SourceOptions)
    progress: Callable[[float, float | None], None] | None = None
    """Called with the seconds of output that are done, and its duration if that is known."""
    finder: StillFinder | None = None
    """With one, `stills` can be had after `report`."""
    opener: Callable[[Location, SourceOptions], AbstractContextManager[Source]] = open_source
    reference_scan: Scan = Scan.PROGRESSIVE
    """The field order of a reference that has been found to turn interlaced."""
    ignored: tuple[Area, ...] = ()
    part: Part = WHOLE
    search_anyway: bool = False
    """Look for the output all through the reference, though a file does not state its length."""

    def report(self, model: str) -> Report:
        pairing = Pairing(self.ignored) if model in PAIR_MODELS else None
        observe = pairing.add if pairing else None
        with Collector.temporary("farend" if pairing else model) as collector:
            scan, scope, skipped, overlays = self.run(collector.exchange, observe)
            start_s, end_s = scope.reported
            end = None if math.isinf(end_s) else end_s
            report = collector.report(CHANNEL, POINT, math.floor(start_s) or None, end)
            if self.finder is not None:
                self.finder.choose(report, collector, CHANNEL, POINT)
        if scan:
            return replace(self, reference_scan=scan).report(model)
        if report.score is None and scope.could_search:
            return replace(self, search_anyway=True).report(model)
        report = overlays.annotate(scope.annotate(report, skipped))
        if pairing is None:
            return report
        with self._open(self.reference) as reference, self._open(self.output) as output:
            return pairing.rescore(report, model, CutSource(reference, scope.measured), output)

    def run(self, exchange: Exchange, observe: Callable[[Match], None] | None = None) -> Outcome:
        """Send both files' features to a collector. `observe` sees each output frame's match."""
        budget_bps, max_delay_s = parse_budget(self.bandwidth), parse_max_delay(self.max_delay)
        region = None if self.region is None else parse_region(self.region)
        with (
            self._open(self.reference, self.reference_scan) as reference,
            self._open(self.output, transport=TransportAnalyser()) as output,
        ):
            if observe is not None and not (reference.rewindable and output.rewindable):
                raise UsageError("this model reads both videos twice, so they must be files")

            scope, overlays = Scope(self.part, max_delay_s), OverlayFinder()
            scope.choose(reference, output, search=self.calibrate, anyway=self.search_anyway)
            part = CutSource(reference, scope.measured)

            def seen(match: Match) -> None:
                scope.add(match)
                overlays.add_output(match)
                if observe is not None:
                    observe(match)
                if self.finder is not None:
                    self.finder.add(match)
                if self.progress is not None:
                    self.progress(match.picture.time_s, output.duration_s)

            options = OutputOptions(
                live=False,
                budget_bps=budget_bps,
                max_delay_s=max_delay_s,
                calibrate=self.calibrate,
                reopen=partial(self._open, self.output) if output.rewindable else None,
                observe=seen,
                head_start_s=max_delay_s if self.calibrate and output.rewindable else 0,
                ignored=self.ignored,
            )
            scan = _run_probes(part, output, exchange, region, options, overlays)
            again = reference.rewindable and output.rewindable and not self.reference_scan
            return Outcome(scan if again else Scan.PROGRESSIVE, scope, part.skipped, overlays)

    def stills(self) -> dict[float, Still]:
        """Pictures of the report's worst moments, for which both files are read again."""
        if self.finder is None or not all(map(os.path.isfile, (self.reference, self.output))):
            return {}
        silent = replace(self, sources=replace(self.sources, sound=False))
        with silent._open(self.reference) as reference, silent._open(self.output) as output:
            return self.finder.read(reference, output)

    def _open(
        self,
        location: Location,
        scan: Scan = Scan.PROGRESSIVE,
        transport: TransportAnalyser | None = None,
    ) -> AbstractContextManager[Source]:
        options = replace(self.sources, must_end=True, scan=scan, transport=transport)
        return self.opener(location, options)


def _run_probes(
    reference: Source,
    output: Source,
    exchange: Exchange,
    region: Region | None,
    options: OutputOptions,
    overlays: OverlayFinder,
) -> Scan:
    """Run the input probe on a second thread and the output probe on this one."""
    connect = partial(
        Uplink,
        channel=CHANNEL,
        budget_bps=options.budget_bps,
        live=False,
        max_delay_s=options.max_delay_s,
    )
    with ExitStack() as resources:
        pool = resources.enter_context(ThreadPoolExecutor(1, "input-probe"))
        resources.callback(reference.stop)
        input_link = resources.enter_context(connect(DirectTransport(exchange), point=None))
        output_link = resources.enter_context(connect(DirectTransport(exchange), point=POINT))

        def measure_input() -> Scan:
            scan = run_input_probe(
                reference,
                input_link,
                live=False,
                budget_bps=options.budget_bps,
                region=region,
                ignored=options.ignored,
                observe=overlays.add_source,
            )
            input_link.finish()
            return scan

        def stop_output_on_failure(done: Future[Scan]) -> None:
            if done.exception():
                output_link.abort()

        measured = pool.submit(measure_input)
        measured.add_done_callback(stop_output_on_failure)
        try:
            OutputProbe(output, output_link, options).run()
        except Exception:
            if measured.done():
                measured.result()  # The input's failure is the cause of the output's.
            raise
        return measured.result()
