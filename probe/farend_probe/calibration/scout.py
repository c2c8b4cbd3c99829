"""Where to look for output frames: which of them to search with, and in what part of the source."""

from collections.abc import Callable, Iterator, Sequence

from farend_probe.calibration.geometry import Geometry
from farend_probe.calibration.history import History, Stretch
from farend_probe.calibration.search import Finding, Lock, judge, search, suggest
from farend_probe.calibration.sighting import Certainty, Sighting, span_s
from farend_probe.calibration.window import Window

SHORT_WINDOW_S = 3.0
LONG_WINDOW_S = 8.0
"""For slow or sparse motion, and for few landmarks."""
_USUAL_CUE_LAG_S = 3.0
_LEAST_WINDOW_S = 0.4


class Scout:
    """With `live`, the source is searched back from its newest cue; else around the expected time.

    `expected_s` gives the source time that a frame is expected to show.
    """

    def __init__(
        self,
        history: History,
        expected_s: Callable[[Sighting], float],
        *,
        max_delay_s: float,
        live: bool,
    ) -> None:
        self._history, self._expected_s = history, expected_s
        self._max_delay_s, self._live = max_delay_s, live
        self.longest_s = LONG_WINDOW_S + (_USUAL_CUE_LAG_S if live else 0)

    def reach(self, sightings: Sequence[Sighting]) -> Stretch | None:
        """The part of the source that these frames could show."""
        if self._live:
            return self._history.stretch((float("-inf"), float("inf")))
        start_s, end_s = (self._expected_s(sightings[end]) for end in (0, -1))
        return self._history.stretch((start_s - self._max_delay_s, end_s + self._max_delay_s))

    def find(
        self,
        sightings: Sequence[Sighting],
        known: Geometry | None,
        *,
        thorough: bool,
        older: bool = False,
    ) -> tuple[Finding, Sighting]:
        """The best finding of any window of these frames, and that window's first frame."""
        best, first, plausible = Finding(None, False), sightings[0], False
        for turn, part in enumerate(self._parts(sightings, older)):
            if (window := self._window(part)) is None:
                plausible |= turn == 0 and not self._history.ended
                continue
            found = search(
                window, known, thorough=thorough and (turn < 3 if plausible else turn in (0, 2))
            )
            plausible |= found.plausible
            if found.lock and (not best.lock or _standing(found, turn) > _standing(best, 0)):
                best, first = found, part[0]
            if best.lock and best.lock.certainty is Certainty.SURE and (best.settled or turn):
                break
        return best._replace(plausible=plausible), first

    def find_delay(self, sightings: Sequence[Sighting], geometry: Geometry) -> Lock | None:
        """A sure lock for the newest of these frames, at any delay."""
        part = _between(sightings, 0, SHORT_WINDOW_S)
        window = self._window(part) if span_s(part) > _LEAST_WINDOW_S else None
        lock = window and judge(window, window.guess(geometry))
        return lock if lock and lock.certainty is Certainty.SURE else None

    def suggest_delay(self, sightings: Sequence[Sighting], geometry: Geometry) -> Lock | None:
        """The best delay for these frames, however little it is to be believed."""
        window = self._window(_between(sightings, 0, SHORT_WINDOW_S))
        return suggest(window, window.guess(geometry)) if window else None

    def find_geometry(self, sightings: Sequence[Sighting], known: Geometry) -> Lock | None:
        """A lock under another geometry, if one fits these frames better."""
        window = self._window(sightings)
        lock = window and search(window, known, thorough=False).lock
        return lock if lock and lock.geometry.axes != known.axes else None

    def _parts(self, sightings: Sequence[Sighting], older: bool) -> Iterator[list[Sighting]]:
        yield _between(sightings, 0, SHORT_WINDOW_S)
        if span_s(sightings) > SHORT_WINDOW_S + _LEAST_WINDOW_S:
            yield _between(sightings, 0, self.longest_s)
        if self._live and older:  # The newest frames may be ahead of their cues.
            stride_s = int(max(SHORT_WINDOW_S, self._max_delay_s / 8))
            for ago_s in range(stride_s, int(span_s(sightings)) + 1, stride_s):
                if part := _between(sightings, ago_s - 1, ago_s + stride_s):
                    yield part

    def _window(self, sightings: Sequence[Sighting]) -> Window | None:
        if (source := self.reach(sightings)) is None:
            return None
        delay_s = sightings[0].time_s - self._expected_s(sightings[0])
        return Window(sightings, source, self._history.video, delay_s)


def _between(
    sightings: Sequence[Sighting], least_ago_s: float, most_ago_s: float
) -> list[Sighting]:
    newest_s = sightings[-1].time_s
    return [one for one in sightings if least_ago_s <= newest_s - one.time_s <= most_ago_s]


def _standing(found: Finding, turn: int) -> tuple[int, bool, bool]:
    """The second window is the longest, and has seen most landmarks."""
    return (found.lock.certainty if found.lock else -1), found.settled, turn == 1
