"""Two files through both probes and a collector, in one process and without sockets."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from farend.pairing import PAIR_MODELS, Pairing
from farend_collector import Collector, Report
from farend_probe.calibration.sighting import Verdict
from farend_probe.input_probe import run_input_probe
from farend_probe.media import SourceOptions, open_source, redact
from farend_probe.output_probe import OutputOptions, OutputProbe
from farend_probe.picture import Source
from farend_probe.uplink import DirectTransport, Uplink
from farend_shared import wire
from farend_shared.errors import UsageError
from farend_shared.ladder import parse_budget
from farend_shared.messages import Batch, OutputSlice, SourceSlice
from farend_shared.profiles import parse_region
from farend_shared.units import parse_max_delay
from farend_shared.video import Region, VideoFormat

Location = str | os.PathLike[str]
_CHANNEL, _POINT = "compare", "output"


def compare(
    reference: Location,
    output: Location,
    *,
    bandwidth: str | int = "64k",
    model: Location = "farend",
    calibrate: bool = True,
    region: str | None = None,
    max_delay: str | float = "30s",
) -> Report:
    """Score the video file `output` against `reference`, as two probes would over `bandwidth`.

    `model` is `farend`, `wolf-pinson`, `ntia-general`, `dct-vqm` or a fitted model's file. Without
    `calibrate`, frames are paired in order. Bad input raises a `FarendError`.
    """
    job = Job(reference, output, bandwidth, calibrate, region, max_delay)
    return job.report(os.fspath(model))


class Recording(NamedTuple):
    """The slices that the two probes sent, joined."""

    video: VideoFormat
    region: Region | None
    pairs: list[tuple[SourceSlice, OutputSlice]]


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
            batches.append(wire.decode(Batch, body))
            return collector.exchange(body)

        Job(reference, output, bandwidth, calibrate, region).run(exchange)
    run = [batch.run for batch in batches if batch.point is None and batch.run][-1]
    assert run.format is not None
    sources = {item.index: item for batch in batches for item in batch.source_slices}
    sent = [item for batch in batches for item in batch.output_slices]
    outputs = {item.index: item for item in sorted(sent, key=lambda item: bool(item.layers))}
    pairs = [(sources[index], outputs[index]) for index in sorted(sources.keys() & outputs.keys())]
    return Recording(run.format, run.region, pairs)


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

    def report(self, model: str) -> Report:
        pairing = Pairing() if model in PAIR_MODELS else None
        with Collector.temporary("farend" if pairing else model) as collector:
            self.run(collector.exchange, pairing.add if pairing else None)
            report = collector.report(_CHANNEL, _POINT)
        if pairing is None:
            return report
        with ExitStack() as resources:
            return pairing.rescore(report, model, *self._open(resources))

    def run(
        self, exchange: Callable[[bytes], bytes], observe: Callable[[Verdict], None] | None = None
    ) -> None:
        """Run the input probe on a second thread and the output probe on this one."""
        budget_bps, max_delay_s = parse_budget(self.bandwidth), parse_max_delay(self.max_delay)
        region = None if self.region is None else parse_region(self.region)
        with ExitStack() as resources:
            reference, output = self._open(resources)
            if observe is not None and not (reference.rewindable and output.rewindable):
                raise UsageError("this model reads both videos twice, so they must be files")

            def seen(verdict: Verdict) -> None:
                if observe is not None:
                    observe(verdict)
                if self.progress is not None:
                    self.progress(verdict.sighting.time_s, output.duration_s)

            options = OutputOptions(
                live=False,
                budget_bps=budget_bps,
                max_delay_s=max_delay_s,
                calibrate=self.calibrate,
                reopen=partial(open_source, self.output, self.sources)
                if output.rewindable
                else None,
                observe=seen,
            )
            pool = resources.enter_context(ThreadPoolExecutor(1, "input-probe"))
            resources.callback(reference.stop)
            input_link, output_link = (
                resources.enter_context(
                    Uplink(
                        DirectTransport(exchange),
                        channel=_CHANNEL,
                        point=point,
                        budget_bps=budget_bps,
                        live=False,
                        max_delay_s=max_delay_s,
                    )
                )
                for point in (None, _POINT)
            )

            def measure_input() -> None:
                run_input_probe(
                    reference, input_link, live=False, budget_bps=budget_bps, region=region
                )
                input_link.finish()

            measured = pool.submit(measure_input)
            measured.add_done_callback(lambda _: measured.exception() and output_link.abort())
            try:
                OutputProbe(output, output_link, options).run()
            except Exception:
                if measured.done():
                    measured.result()  # The input's failure is the cause of the output's.
                raise
            measured.result()

    def _open(self, resources: ExitStack) -> tuple[Source, Source]:
        def opened(location: Location) -> Source:
            source = resources.enter_context(open_source(location, self.sources))
            if source.live and "://" in os.fspath(location):
                name = redact(os.fspath(location))
                raise UsageError(f"{name} is live and has no end: use `farend probe` for it")
            return source

        return opened(self.reference), opened(self.output)
