"""A few seconds of output laid against a stretch of the source, under any geometry."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from farend_probe.calibration import path
from farend_probe.calibration.cues import Times
from farend_probe.calibration.geometry import Geometry
from farend_probe.calibration.history import Indices, Stretch
from farend_probe.calibration.lags import Lags, Ruler
from farend_probe.calibration.sighting import Clock, Place, Sighting, clocks, places
from farend_probe.calibration.signature import spectra, thumbnails
from farend_probe.calibration.survey import Floats
from farend_shared.video import VideoFormat


class Guess(NamedTuple):
    """A geometry and a clock, with how every delay fits under them."""

    geometry: Geometry
    clock: Clock
    signatures: Floats
    lags: Lags
    best: int

    @property
    def merit(self) -> float:
        return float(self.lags.merit[self.best])

    @property
    def likeness(self) -> float:
        return float(self.lags.likeness[self.best])


class Diagonal(NamedTuple):
    """The output frames that have a source frame at one delay, and those source frames."""

    frames: Indices
    positions: Indices


class Window:
    """Its frames are of one size. Of delays that fit alike, the nearest to the expected wins."""

    def __init__(
        self,
        sightings: Sequence[Sighting],
        source: Stretch,
        video: VideoFormat,
        expected_delay_s: float,
    ) -> None:
        self.sightings, self.source, self.video = sightings, source, video
        self.size = sightings[0].survey.size
        self.places = places(source)
        self._expected_s = sightings[0].time_s - expected_delay_s
        self._cells = thumbnails([one.survey for one in sightings])
        self._rulers = {
            clock: Ruler(source.signatures, clock.of_source(source), clock.period_s)
            for clock in clocks(sightings, source, 1 / video.frame_rate)
        }

    def signatures(self, geometry: Geometry) -> Floats:
        whole = spectra(self._cells, self.size, geometry, self.video).signatures
        return np.ascontiguousarray(whole[:, : self.source.signatures.shape[1]])

    def guess(self, geometry: Geometry) -> Guess:
        signatures, guesses = self.signatures(geometry), []
        period_s = 1 / self.sightings[0].format.frame_rate
        for clock, ruler in self._rulers.items():
            lags = ruler.lags(signatures, clock.of_output(self.sightings), period_s)
            tied = np.flatnonzero(lags.merit > lags.merit.max() - 1e-4)
            best = int(tied[self.distances_s(lags, clock)[tied].argmin()])
            guesses.append(Guess(geometry, clock, signatures, lags, best))
        return max(guesses, key=lambda guess: guess.merit - 0.01 * guess.clock.by_count)

    def distances_s(self, lags: Lags, clock: Clock) -> Times:
        """How far each delay is from the expected one."""
        source = self.source
        nearest = source.nearest(np.array([self._expected_s]))[0]
        expected_s = clock.of_source(source)[nearest] + self._expected_s - source.times_s[nearest]
        return np.asarray(abs(clock.of_output(self.sightings[:1])[0] - expected_s - lags.delays_s))

    def diagonal(self, guess: Guess, lag: int) -> Diagonal:
        delay_s = guess.lags.delays_s[0] - lag * guess.clock.period_s
        times_s = guess.clock.of_output(self.sightings)
        positions, present = self._rulers[guess.clock].positions(times_s - delay_s)
        return Diagonal(np.flatnonzero(present), positions[present])

    def pairs(self, diagonal: Diagonal) -> Iterator[tuple[Sighting, Place]]:
        for frame, position in zip(*(part.tolist() for part in diagonal), strict=True):
            if not self.sightings[frame].blank:
                yield self.sightings[frame], self.places[position]

    def gain(self, signatures: Floats, diagonal: Diagonal) -> float:
        """A rough luma gain, good enough for matching."""
        ends = signatures[diagonal.frames], self.source.signatures[diagonal.positions]
        shown, source = (np.median(np.linalg.norm(one[:, 1:], axis=1)) for one in ends)
        return float(np.clip((shown + path.FLAT) / (source + path.FLAT), 0.5, 2))

    def misfit(self, signatures: Floats, diagonal: Diagonal) -> float:
        """The log of what the source's motion leaves unexplained, summed over frames."""
        error = signatures[diagonal.frames] - self.source.signatures[diagonal.positions]
        left = path.motion(error, error[0], path.smoothing(1 / self.video.frame_rate))
        return float(np.log((left * left).sum(axis=1) + path.NOISE**2 * error.shape[1]).sum())
