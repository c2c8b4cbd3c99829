"""Following a lock from frame to frame."""

from collections import deque
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from farend_probe.calibration import path
from farend_probe.calibration.framing import reframe
from farend_probe.calibration.geometry import Geometry
from farend_probe.calibration.history import History, Stretch
from farend_probe.calibration.levels import LevelMeter, Sample
from farend_probe.calibration.reading import Before, Reading, read
from farend_probe.calibration.search import Lock
from farend_probe.calibration.sighting import (
    Clock,
    Fit,
    Place,
    Showing,
    Sighting,
    Verdict,
    clocks,
    places,
    span_s,
)
from farend_probe.calibration.signature import LUMA_WEIGHT, Spectra, spectra, thumbnails
from farend_probe.calibration.survey import Floats

_BAND_S = 1.0
_FARTHEST_S = 20.0
"""How far the two clocks may disagree and both still be tried."""
_LATELY_S = 1.5
_CHANGE_OF_CLOCK = 4.0
_WATCHED_FRAMES = 240
_MOVED_ADVANTAGE = 6.0
_MOVED_EVIDENCE = 1.3


class Draft(NamedTuple):
    """The likeliest account of some frames so far. Nothing is decided until it is committed."""

    sightings: Sequence[Sighting]
    source: Stretch
    places: list[Place]
    clock: Clock
    spectra: Spectra
    frames: path.Frames
    path: path.Path
    reading: Reading

    def pairs(self) -> list[tuple[int, Place]]:
        """The frames that show the source, each with the frame that it shows."""
        reading = self.reading
        return [
            (frame, self.places[reading.positions[frame]])
            for frame in range(reading.settled)
            if reading.showing[frame] is Showing.SOURCE and not self.sightings[frame].blank
        ]


class Tracker:
    def __init__(self, lock: Lock, history: History, meter: LevelMeter) -> None:
        self.certainty, self.geometry = lock.certainty, lock.geometry
        self._history, self._meter = history, meter
        self._gain, self._clock = lock.gain, lock.clock
        self._anchor = lock.sighting, lock.place
        self._framed_at = lock.sighting.number
        self._spread_s: tuple[float, float] | None = None
        self._previous: Floats | None = None
        """The last committed frame's signature."""
        self._shown = lock.place
        self._showing: Showing | None = None
        self._coding_error: float | None = None
        self._watched: deque[tuple[Sighting, Place]] = deque(maxlen=_WATCHED_FRAMES)

    @property
    def lock(self) -> Lock:
        return Lock(self.certainty, self.geometry, self._gain, self._clock, *self._anchor)

    @property
    def is_plain(self) -> bool:
        return self.geometry == Geometry.plain(self._anchor[0].survey.size, self._history.video)

    @property
    def watched(self) -> list[Sighting]:
        """The last frames that were committed as showing the source."""
        return [seen for seen, _ in self._watched]

    def source_time_s(self, sighting: Sighting) -> float:
        """The source time that a frame shows if the delay has not changed."""
        return self._due_s(sighting, self._anchor, self._clock)

    def _due_s(self, sighting: Sighting, pair: tuple[Sighting, Place], clock: Clock) -> float:
        anchor, place = pair
        if clock.by_count:
            return self._history.time_of(place.number + sighting.number - anchor.number)
        return place.time_s + sighting.time_s - anchor.time_s

    def _span_s(
        self, sightings: Sequence[Sighting], pair: tuple[Sighting, Place], clock: Clock
    ) -> tuple[float, float]:
        start_s, end_s = (self._due_s(sightings[end], pair, clock) for end in (0, -1))
        return start_s - _BAND_S, end_s + _BAND_S

    def draft(self, sightings: Sequence[Sighting], also: Lock | None = None) -> Draft | None:
        """Match frames near the present delay, and near that of `also`."""
        # Either end's timestamps may jump by themselves, or both alike, so try both clocks.
        other = self._clock._replace(by_count=not self._clock.by_count)
        spans_s = [self._span_s(sightings, self._anchor, self._clock)]
        if (
            abs((by_other_s := self._span_s(sightings, self._anchor, other))[1] - spans_s[0][1])
            < _FARTHEST_S
        ):
            spans_s.append(by_other_s)
        if self._showing is Showing.FREEZE:  # It may resume from where it stopped.
            spans_s.append((self._shown.time_s, self._shown.time_s + span_s(sightings) + _BAND_S))
        if also is not None:
            spans_s.append(self._span_s(sightings, (also.sighting, also.place), also.clock))
        source = self._history.stretch(*spans_s)
        if source is None:
            return None
        cells = thumbnails([one.survey for one in sightings])
        low = spectra(cells, sightings[0].survey.size, self.geometry, self._history.video)
        signatures = low.signatures[:, : source.signatures.shape[1]] / np.float32(self._gain)
        tried: list[tuple[float, Clock, path.Frames, path.Path, path.Start]] = []
        for clock in dict.fromkeys([self._clock, *clocks(sightings, source, self._clock.period_s)]):
            frames = clock.frames(sightings, signatures)
            start = self._start(clock, frames, source)
            found = path.likeliest(
                frames, source.signatures, clock.of_source(source), clock.period_s, start
            )
            tried.append(
                (found.total + _CHANGE_OF_CLOCK * bool(tried), clock, frames, found, start)
            )
        _, clock, frames, found, start = min(tried, key=lambda attempt: attempt[0])
        before = Before(sum(start.delays_s) / 2, self._showing, start.previous, self._coding_error)
        reading = read(found, frames, source, clock, before)
        return Draft(sightings, source, places(source), clock, low, frames, found, reading)

    def ahead_s(self, draft: Draft) -> float:
        """How far the draft's path runs ahead of the present delay, if by a frame or more."""
        delays_s = draft.path.delays_s[draft.path.positions >= 0, 0]
        ahead_s = self._delay_s(draft.clock) - delays_s.min(initial=np.inf)
        return float(ahead_s) if ahead_s > 0.95 * draft.clock.period_s else 0.0

    def has_moved(self, draft: Draft) -> bool:
        """Whether landmarks seen since the geometry was found plainly lie elsewhere."""
        drafted = [(draft.sightings[n], place) for n, place in draft.pairs()]
        pairs = [*self._watched, *drafted][-_WATCHED_FRAMES // 2 :]
        fresh = (pair for pair in pairs if pair[0].number > self._framed_at)
        framing = reframe(
            fresh, self.geometry, draft.sightings[0].survey.size, self._history.video, most=4
        )
        return any(
            one.advantage > _MOVED_ADVANTAGE and one.evidence > _MOVED_EVIDENCE
            for one in framing.found
        )

    def lately(self, draft: Draft) -> list[Sighting]:
        """The newest frames, committed ones too if the draft is short."""
        since_s = draft.sightings[-1].time_s - _LATELY_S
        frames = (*self.watched, *draft.sightings)
        return [seen for seen in frames if seen.time_s > since_s]

    def confirm_geometry(self, sighting: Sighting) -> None:
        self._framed_at = sighting.number

    def commit(self, draft: Draft, count: int) -> list[Verdict]:
        """Decide the draft's first frames."""
        if not count:
            return []
        pairs, reading = draft.pairs(), draft.reading
        self._measure_levels(draft, pairs)
        self._coding_error = reading.coding_error
        self._watched.extend((draft.sightings[n], place) for n, place in pairs if n < count)
        followed = [
            pair for pair in pairs if pair[0] < count and draft.path.positions[pair[0]] >= 0
        ]
        if followed:
            frame, place = followed[-1]
            self._anchor, self._clock = (draft.sightings[frame], place), draft.clock
            self._spread_s = tuple(draft.path.delays_s[frame])
            self._shown = place
        if reading.showing[count - 1] is Showing.SOURCE:
            self._shown = draft.places[reading.positions[count - 1]]
        self._showing = reading.showing[count - 1]
        usable = self._showing in (Showing.SOURCE, Showing.REPEAT, Showing.FREEZE)
        self._previous = draft.spectra.signatures[count - 1] if usable else None
        fit = Fit(self.certainty, self.geometry, self._meter.levels)
        return [
            Verdict(sighting, showing, draft.places[position] if covered else None, fit, distinct)
            for sighting, showing, position, covered, distinct in zip(
                draft.sightings[:count], *reading[:4], strict=False
            )
        ]

    def _delay_s(self, clock: Clock) -> float:
        anchor, place = self._anchor
        source_s = place.number * clock.period_s if clock.by_count else place.time_s
        return float(clock.of_output([anchor])[0]) - source_s

    def _start(self, clock: Clock, frames: path.Frames, source: Stretch) -> path.Start:
        delay_s = self._delay_s(clock)
        delays_s = self._spread_s if self._spread_s and clock == self._clock else (delay_s, delay_s)
        components, frozen = frames.signatures.shape[1], self._showing is Showing.FREEZE
        shown = self._shown.signature[:components]
        if self._previous is None or len(shown) < components:
            due = np.searchsorted(clock.of_source(source), frames.times_s - delay_s - 1e-3)
            error = frames.signatures - source.signatures[due.clip(0, len(source.numbers) - 1)]
            held = np.resize(shown, components) if frozen else None
            return path.Start(delays_s, frames.signatures[0], np.median(error, axis=0), held, True)
        previous = self._previous[:components] / np.float32(self._gain)
        return path.Start(delays_s, previous, previous - shown, shown, frozen)

    def _measure_levels(self, draft: Draft, pairs: list[tuple[int, Place]]) -> None:
        if self.geometry.valid is not None:
            return  # The source's sums include what the output hides.
        samples = {}
        for index, group in groupby(pairs, lambda pair: pair[1].second.index):
            frames, places = zip(*group, strict=True)
            second = places[0].second
            # The frame whose contrast was sent is best; one beside it will do at half the rate.
            distances = [abs(place.number - second.contrast_frame) for place in places]
            if min(distances) <= 1:
                luma = second.signatures[[place.position for place in places], 0] / LUMA_WEIGHT
                output_luma = draft.spectra.values[list(frames), 0, 0]
                typical = np.argsort(output_luma - self._gain * luma)[len(frames) // 2]
                contrast = draft.spectra.contrast(frames[distances.index(min(distances))])
                samples[index] = Sample(
                    second.contrast, contrast, luma[typical], output_luma[typical]
                )
        before = self._meter.levels
        self._meter.add(samples, draft.reading.coding_error)
        if self._meter.levels != before:
            self._gain = self._meter.levels.gain
