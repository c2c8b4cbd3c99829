"""A recording played at its own pace, to stand in for a live source."""

import time
from collections.abc import Iterator
from dataclasses import replace

from farend_probe.media.shedding import Shedder
from farend_probe.media.stopping import Stop
from farend_probe.picture import NoSignal, Picture, Source


class Paced:
    """A `Source` that gives each picture when it is due, and sheds those that are long overdue."""

    live = True
    rewindable = False

    def __init__(self, source: Source) -> None:
        self._source = source
        self._stop = Stop()

    @property
    def duration_s(self) -> float | None:
        return self._source.duration_s

    @property
    def notes(self) -> tuple[str, ...]:
        return self._source.notes

    def stop(self) -> None:
        self._stop.request()
        self._source.stop()

    def __iter__(self) -> Iterator[Picture | NoSignal]:
        shedder = Shedder()
        start_s = None
        for item in self._source:
            if isinstance(item, NoSignal):
                start_s = None
                yield item
                continue
            if start_s is None:
                start_s = time.monotonic() - item.time_s
            due_s = start_s + item.time_s
            self._stop.sleep_until(due_s)
            if self._stop.requested:
                return
            if not shedder.sheds(time.monotonic() - due_s):
                yield replace(item, clock_s=due_s, shed_before=shedder.collect())
