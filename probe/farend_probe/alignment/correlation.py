"""A few seconds of output against a span of the source, at every delay at once."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from farend_probe.alignment import viterbi
from farend_probe.alignment.history import Indices, SourceSpan, due_at, frame_period_s
from farend_probe.alignment.pictures import (
    Clock,
    OutputPicture,
    SourcePicture,
    clocks,
    source_pictures,
    usual_period_s,
)
from farend_probe.alignment.viterbi import FLAT, QUIET, motion, smoothing
from farend_probe.fingerprint.coding import Times
from farend_probe.fingerprint.geometry import Geometry
from farend_probe.fingerprint.reduction import Floats
from farend_probe.fingerprint.signature import cells_of, spectra
from farend_probe.kernel import kernel
from farend_shared.video import VideoFormat

_LEAST_OVERLAP_S = 0.9
"""With less in common than this, some delay fits by chance."""
_TELLING_FRAMES = 8
"""The moving frames at which a correlation counts for half."""


class Lags(NamedTuple):
    """One entry for each delay, a source frame apart."""

    delays_s: Times
    likeness: Times
    """Of the pictures, from -1 to 1."""
    merit: Times
    """That plus the correlation of their motion, which counts for less where there is little,
    less a share for frames in which only one end moves. Very low where too few frames overlap."""


class Correlator:
    """The source on an even grid of times, against which outputs are slid."""

    def __init__(self, signatures: Floats, times_s: Times, period_s: float) -> None:
        self._times_s, self._period_s = times_s, period_s
        grid_s = times_s[0] + np.arange(round(np.ptp(times_s) / period_s) + 1) * period_s
        positions, self._present = self.positions(grid_s)
        self._source = np.ascontiguousarray(
            _directions(signatures, period_s)[positions].T * self._present, np.float32
        )

    def lags(self, signatures: Floats, times_s: Times, period_s: float) -> Lags:
        steps = np.round((times_s - times_s[0]) / self._period_s).astype(np.int64)
        sums = np.zeros((5, len(self._present) + steps[-1]), np.float32)
        output = _directions(signatures, period_s)
        _slide(output, steps, self._source, self._present.astype(np.float32), sums)
        products, likeness, output_motion, source_motion, overlap = sums.astype(float)
        frames = np.maximum(overlap, 1)
        moving = np.minimum(output_motion, source_motion)
        correlation = products / np.sqrt(output_motion * source_motion + 1e-6)
        correlation *= moving / (moving + _TELLING_FRAMES * min(len(times_s) / 30, 1))
        disagreement = np.abs(output_motion - source_motion) / frames
        merit = likeness / frames + correlation - 0.5 * disagreement
        merit[overlap < min(_LEAST_OVERLAP_S / period_s, 0.6 * overlap.max())] = -9
        first_s = times_s[0] - self._times_s[0] + steps[-1] * self._period_s
        delays_s = first_s - np.arange(len(merit)) * self._period_s
        return Lags(delays_s, likeness / frames, merit)

    def positions(self, times_s: Times) -> tuple[Indices, NDArray[np.bool_]]:
        """The source frame at each time, and whether there is one."""
        known = self._times_s
        positions = due_at(known, times_s, self._period_s)
        half_s = 0.51 * self._period_s
        within = (known[0] - half_s < times_s) & (times_s < known[-1] + half_s)
        return positions, within & (np.abs(known[positions] - times_s) < 0.5 + half_s)


def _directions(signatures: Floats, period_s: float) -> Floats:
    """For each frame, its motion and then its pattern, each of at most unit length.

    A cut then counts as one frame like any other, and gain does not count at all. The pattern has
    a constant in place of mean luma, so that two flat pictures are alike.
    """
    components = signatures.shape[1]
    moved = motion(signatures, signatures[0], smoothing(period_s))
    moved /= np.sqrt((moved * moved).sum(axis=1, keepdims=True) + QUIET**2 * components)
    pattern = signatures.copy()
    pattern[:, 0] = FLAT * np.sqrt(components - 1)
    pattern /= np.sqrt((pattern * pattern).sum(axis=1, keepdims=True))
    return np.hstack([moved, pattern])


@kernel
def _slide(output: Floats, steps: Indices, source: Floats, present: Floats, sums: Floats) -> None:
    components, length = len(source) // 2, len(present)
    source_motion = np.zeros(length, np.float32)
    for k in range(components):
        for n in range(length):
            source_motion[n] += source[k, n] ** 2
    for frame in range(len(output)):
        start = steps[-1] - steps[frame]
        own_motion = np.float32(0)
        for k in range(2 * components):
            weight, row = output[frame, k], source[k]
            total = sums[k // components, start : start + length]
            for n in range(length):
                total[n] += weight * row[n]
            own_motion += weight * weight if k < components else np.float32(0)
        for n in range(length):
            sums[2, start + n] += own_motion * present[n]
            sums[3, start + n] += source_motion[n]
            sums[4, start + n] += present[n]


class Hypothesis(NamedTuple):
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
        pictures: Sequence[OutputPicture],
        source: SourceSpan,
        video: VideoFormat,
        expected_delay_s: float,
    ) -> None:
        self.pictures, self.source, self.video = pictures, source, video
        self.size = pictures[0].reduced.size
        self.originals = source_pictures(source)
        self._expected_s = pictures[0].time_s - expected_delay_s
        self._period_s = usual_period_s(pictures)
        self._cells = cells_of([one.reduced for one in pictures])
        self._correlators = {
            clock: Correlator(source.signatures, clock.of_source(source), clock.period_s)
            for clock in clocks(pictures, source, frame_period_s(video))
        }

    def signatures(self, geometry: Geometry) -> Floats:
        whole = spectra(self._cells, self.size, geometry, self.video).signatures
        return np.ascontiguousarray(whole[:, : self.source.signatures.shape[1]])

    def guess(self, geometry: Geometry) -> Hypothesis:
        signatures, guesses = self.signatures(geometry), []
        period_s = self._period_s
        for clock, correlator in self._correlators.items():
            lags = correlator.lags(signatures, clock.of_output(self.pictures), period_s)
            tied = np.flatnonzero(lags.merit > lags.merit.max() - 1e-4)
            best = int(tied[self.distances_s(lags, clock)[tied].argmin()])
            guesses.append(Hypothesis(geometry, clock, signatures, lags, best))
        return max(guesses, key=lambda guess: guess.merit - 0.01 * guess.clock.by_count)

    def distances_s(self, lags: Lags, clock: Clock) -> Times:
        """How far each delay is from the expected one."""
        source = self.source
        nearest = source.nearest(np.array([self._expected_s]))[0]
        expected_s = clock.of_source(source)[nearest] + self._expected_s - source.times_s[nearest]
        return np.asarray(abs(clock.of_output(self.pictures[:1])[0] - expected_s - lags.delays_s))

    def diagonal(self, guess: Hypothesis, lag: int) -> Diagonal:
        delay_s = guess.lags.delays_s[0] - lag * guess.clock.period_s
        times_s = guess.clock.of_output(self.pictures)
        positions, present = self._correlators[guess.clock].positions(times_s - delay_s)
        return Diagonal(np.flatnonzero(present), positions[present])

    def pairs(self, diagonal: Diagonal) -> Iterator[tuple[OutputPicture, SourcePicture]]:
        for frame, position in zip(*(part.tolist() for part in diagonal), strict=True):
            if not self.pictures[frame].flat:
                yield self.pictures[frame], self.originals[position]

    def gain(self, signatures: Floats, diagonal: Diagonal) -> float:
        """A rough luma gain, good enough for matching."""
        ends = signatures[diagonal.frames], self.source.signatures[diagonal.positions]
        shown, source = (np.median(np.linalg.norm(one[:, 1:], axis=1)) for one in ends)
        return float(np.clip((shown + viterbi.FLAT) / (source + viterbi.FLAT), 0.5, 2))

    def misfit(self, signatures: Floats, diagonal: Diagonal) -> float:
        """The log of what the source's motion leaves unexplained, summed over frames."""
        error = signatures[diagonal.frames] - self.source.signatures[diagonal.positions]
        left = viterbi.motion(error, error[0], viterbi.smoothing(frame_period_s(self.video)))
        return float(np.log((left * left).sum(axis=1) + viterbi.NOISE**2 * error.shape[1]).sum())
