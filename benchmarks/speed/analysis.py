"""Both probes and the collector in one process, timed with reading and decoding apart.

It runs as a script under either release. For each line of JSON with the arguments of
`analysis_ms`, it prints the result.
"""

import json
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from farend.comparison.job import CHANNEL, POINT, Job, Location
from farend_collector import Collector
from farend_probe.media import SourceOptions, open_source
from farend_probe.picture import NoSignal, Picture, Source


class _TimedSource:
    """Counts the CPU time of reading a file, all of which is on the reader's thread."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self.cpu_s, self.frames = 0.0, 0

    def __getattr__(self, name: str) -> Any:
        return getattr(self._source, name)

    def __iter__(self) -> Iterator[Picture | NoSignal]:
        start_s = time.thread_time()
        for item in self._source:
            self.cpu_s += time.thread_time() - start_s
            self.frames += 1
            yield item
            start_s = time.thread_time()


def analysis_ms(reference: str, output: str, bandwidth: str) -> float:
    """CPU time for each pair of frames: features, calibration, messages, storing and scoring."""
    sources: list[_TimedSource] = []

    @contextmanager
    def opener(location: Location, options: SourceOptions) -> Iterator[Any]:
        start_s = time.thread_time()
        with open_source(location, options) as source:
            sources.append(timed := _TimedSource(source))
            timed.cpu_s = time.thread_time() - start_s
            yield timed

    with Collector.temporary() as collector:
        start_s = time.process_time()
        Job(reference, output, bandwidth, opener=opener).run(collector.exchange)
        report = collector.report(CHANNEL, POINT)
        cpu_s = time.process_time() - start_s
    if any(entry.score is None for entry in report.timeline):
        raise RuntimeError(f"part of {output} was not scored, so its time means nothing")
    if hasattr(report, "sound") and (report.sound is None or report.sound.sync_ms is None):
        raise RuntimeError(f"the sound of {output} was not paired, so its time means nothing")
    return 1000 * (cpu_s - sum(source.cpu_s for source in sources)) / sources[0].frames


if __name__ == "__main__":
    for line in sys.stdin:
        print(analysis_ms(*json.loads(line)), flush=True)
