"""A live source in runs, since a run of the input probe is measured at one picture size."""

from collections.abc import Iterator
from dataclasses import replace

from farend_probe.picture import NoSignal, Picture, Source

_LASTING_S = 5.0
"""A damaged header can give a larger picture for a moment."""


class UntilLarger:
    """Each iteration starts at time 0, and ends once the picture has grown for good."""

    live, rewindable, duration_s = True, False, None

    def __init__(self, source: Source) -> None:
        self.has_grown = False
        self._source, self._items = source, iter(source)

    @property
    def notes(self) -> tuple[str, ...]:
        return self._source.notes

    def stop(self) -> None:
        self._source.stop()

    def __iter__(self) -> Iterator[Picture | NoSignal]:
        self.has_grown = False
        first_pixels, zero_s, small_until_s = 0, 0.0, 0.0
        for item in self._items:
            if isinstance(item, NoSignal):
                yield item
                continue
            if not first_pixels:
                first_pixels, zero_s = item.y.size, item.time_s
            if item.y.size <= first_pixels:
                small_until_s = item.time_s
            elif item.time_s > small_until_s + _LASTING_S:
                self.has_grown = True
                return
            yield replace(item, time_s=item.time_s - zero_s) if zero_s else item
