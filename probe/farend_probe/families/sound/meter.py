"""Sound reduced to a few powers every 3 ms, laid out on media time."""

import math
from collections import deque
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from farend_probe.kernel import kernel, subkernel
from farend_probe.picture import SAMPLE_RATE, Picture, Samples
from farend_probe.simd import Vector, lane, load, store, zeros

STEPS = 320
"""In a second. The fingerprint's 10, 16 and 64 parts of a second are each a whole number."""
_STEP_SAMPLES = SAMPLE_RATE // STEPS

Powers = NDArray[np.float32]
"""Steps by `Column`."""


class Column(IntEnum):
    """Mean squares over a step. Up to `TOP` they are K-weighted and of the stereo downmix."""

    LEFT = 0
    RIGHT = 1
    CROSS = 2
    """The mean product of left and right."""
    LOW = 3
    MIDDLE = 4
    HIGH = 5
    TOP = 6
    LARGEST = 7
    """Of the largest sample of any channel."""
    PEAK = 8
    """The greatest square, and no mean."""
    CHANNELS = 9
    """Their number; 0 where no sound came."""
    EACH = 10
    """From here on, each channel K-weighted, with the weight that ITU-R BS.1770 gives it."""


_COLUMNS = Column.EACH + 6
_WEIGHTS = np.array([1, 1, 1, 0, 1.41, 1.41])
_HALF_POWER = math.sqrt(0.5)


def _butterworth(corner_hz: float, order: int, *, high: bool) -> list[list[float]]:
    """Second-order sections as b0, b1, b2, a1, a2, by the bilinear transform."""
    k, sections = math.tan(math.pi * corner_hz / SAMPLE_RATE), []
    for n in range(order // 2):
        damping = 2 * math.sin(math.pi * (2 * n + 1) / (2 * order))
        b = [1, -2, 1] if high else [k * k, 2 * k * k, k * k]
        terms = [*b, 2 * (k * k - 1), 1 - damping * k + k * k]
        sections.append([term / (1 + damping * k + k * k) for term in terms])
    return sections


_K_WEIGHTING = [  # At 48 kHz: ITU-R BS.1770-4, tables 1 and 2.
    [1.53512485958697, -2.69169618940638, 1.19839281085285, -1.69065929318241, 0.732480774215],
    [1.0, -2.0, 1.0, -1.99004745483398, 0.99007225036621],
]
_BANDS = (
    _butterworth(75, 4, high=False),  # Mains hum.
    # Every codec keeps the waveform of the telephone band, so it is timed by that.
    _butterworth(300, 2, high=True) + _butterworth(2500, 2, high=False),
    _butterworth(4000, 6, high=True),
    _butterworth(4000, 6, high=True) + _butterworth(7000, 4, high=True),
)
"""From `Column.LOW` to `Column.TOP`."""
_LANES = 8
"""Filtered at once: first the channels, and then the left and right of each band."""
_WEIGHTING_SECTIONS, _SECTIONS = len(_K_WEIGHTING), len(_K_WEIGHTING) + max(map(len, _BANDS))
_FILTERS = (
    np.array([(_K_WEIGHTING + band + [[1, 0, 0, 0, 0]] * _SECTIONS)[:_SECTIONS] for band in _BANDS])
    .repeat(2, 0)
    .transpose(1, 2, 0)
    .copy()
)
"""Section by coefficient by lane. A band with fewer sections passes through the rest."""
_SIDES = np.tile(np.eye(2), len(_BANDS))
"""The lanes of the left, and those of the right."""

_JUMP_S = 0.04
"""A stamp further than this from the count of samples is followed at once. Vorbis strays 11 ms."""
_SLIP_S, _SLIP_BLOCKS = 0.002, 16
"""Or when it is this far out on average over so many blocks."""
_PATIENCE_S = 1.5
"""How long sound is awaited, beyond the most that it has lately come after its pictures."""
_FIRST_PATIENCE_S = 8.0
_RELAXING = 0.01
_EDGE_S = 1.5
"""A multiplex carries sound and pictures up to about this far apart, so a cut takes more of one."""
_SHED_AHEAD_S = 3.0
"""Pictures that were shed took with them the sound of up to this much later."""
_MOST_EXCUSES = 256


@subkernel
def _filter(filters: NDArray[np.float64], state: NDArray[np.float64], n: int, x: Vector) -> Vector:
    """Section `n`, in the transposed direct form."""
    b, a, first, second = 5 * n * _LANES, (5 * n + 3) * _LANES, 2 * n * _LANES, (2 * n + 1) * _LANES
    y = load(filters, b, _LANES) * x + load(state, first, _LANES)
    carried = load(filters, b + _LANES, _LANES) * x + load(state, second, _LANES)
    store(state, first, carried - load(filters, a, _LANES) * y)
    carried = load(filters, b + 2 * _LANES, _LANES) * x
    store(state, second, carried - load(filters, a + _LANES, _LANES) * y)
    return y


@kernel
def _accumulate(
    samples: Samples,
    first: int,
    filters: NDArray[np.float64],
    state: NDArray[np.float64],
    powers: Powers,
) -> None:
    """Add samples to a second's powers, from its sample `first` on. `sums` is by `Column`."""
    channels, sums = samples.shape[1], np.zeros(powers.shape[1])
    step, done = np.zeros((_STEP_SAMPLES, _LANES)), 0
    # The filters of channels that a change of layout has taken away still ring.
    present = np.zeros(_LANES)
    for channel in range(channels):
        present[channel] = 1
    while done < len(samples):
        count = min(len(samples) - done, _STEP_SAMPLES - (first + done) % _STEP_SAMPLES)
        peak = total = cross = 0.0
        for n in range(count):
            largest = 0.0
            for channel in range(channels):
                x = float(samples[done + n, channel])
                step[n, channel] = x = x if abs(x) < 16 else 0.0
                largest = max(largest, x * x)
            peak, total = max(peak, largest), total + largest
        each = sides = bands = zeros(np.float64, _LANES)
        for n in range(count):
            weighted = load(step, n * _LANES, _LANES)
            for section in range(_WEIGHTING_SECTIONS):
                weighted = _filter(filters, state, section, weighted)
            weighted *= load(present, 0, _LANES)
            each += weighted * weighted
            centre = _HALF_POWER * (lane(weighted, 0) if channels == 1 else lane(weighted, 2))
            own = lane(weighted, 0) + _HALF_POWER * lane(weighted, 4) if channels > 1 else 0.0
            left, right = centre + own, centre + lane(weighted, 1) + _HALF_POWER * lane(weighted, 5)
            mixed = load(_SIDES, 0, _LANES) * left + load(_SIDES, _LANES, _LANES) * right
            sides += mixed * mixed
            cross += left * right
            for section in range(_WEIGHTING_SECTIONS, _SECTIONS):
                mixed = _filter(filters, state, section, mixed)
            bands += mixed * mixed
        sums[0], sums[1], sums[2], sums[7] = lane(sides, 0), lane(sides, 1), cross, total
        for band in range(_LANES // 2):
            sums[3 + band] = lane(bands, 2 * band) + lane(bands, 2 * band + 1)
        for channel in range(len(_WEIGHTS)):
            sums[10 + channel] = _WEIGHTS[channel] * lane(each, channel)
        row = (first + done) // _STEP_SAMPLES
        for column in range(len(sums)):
            powers[row, column] += sums[column] / _STEP_SAMPLES
        powers[row, 8], powers[row, 9] = max(powers[row, 8], peak), channels
        for place in range(len(state)):  # Denormal numbers are a hundred times slower.
            state[place] = state[place] if abs(state[place]) > 1e-30 else 0.0
        done += count


class SoundMeter:
    """Takes each picture's sound. Where none came there is silence, unless that is excused."""

    def __init__(self, kept_s: float) -> None:
        self.kept_s = kept_s
        self.has_track = False
        self.settled_s = -math.inf
        """Up to this media time, all the sound that will come has come."""
        self._seconds: dict[int, Powers] = {}
        self._state = np.zeros(_SECTIONS * 2 * _LANES)
        self._position: int | None = None
        """Of the next sample, counted from media time 0."""
        self._error_s = self._lateness_s = 0.0
        self._now_s = self._begun_s = -math.inf
        self._excuses: deque[tuple[float, float]] = deque(maxlen=_MOST_EXCUSES)
        self._is_interrupted = True

    def add(self, picture: Picture) -> None:
        sound, before_s, now_s = picture.sound, self._now_s, picture.time_s
        self._now_s = now_s
        if self._is_interrupted:
            self._is_interrupted, self._begun_s = False, now_s
            self._excuse(before_s - _EDGE_S, now_s + _EDGE_S)
        if sound is None or sound.interrupted or picture.shed_before:
            self._excuse(before_s - _EDGE_S - self._lateness_s, now_s + _SHED_AHEAD_S)
        self.has_track = sound is None or sound.present
        if sound is None or not sound.present:
            self.settled_s = math.inf
            return
        self._lateness_s = max(self._lateness_s - _RELAXING * (now_s - before_s), 0)
        for after_s, samples in sound.blocks:
            self._lateness_s = max(self._lateness_s, min(-after_s, now_s - self._begun_s))
            self._place(now_s + after_s, samples)
        self.settled_s = -math.inf if self._position is None else self._position / SAMPLE_RATE
        if self._position is not None or now_s > self._begun_s + _FIRST_PATIENCE_S:
            awaited_s = _PATIENCE_S + max(self._lateness_s, sound.patience_s)
            self.settled_s = max(self.settled_s, now_s - awaited_s)

    def interrupt(self) -> None:
        """The pictures have stopped, so no more sound is awaited."""
        self._is_interrupted, self.settled_s = True, math.inf

    def powers(self, start: int, stop: int) -> Powers:
        """Of the steps between these, counted from media time 0."""
        first, empty = start // STEPS, np.zeros((STEPS, _COLUMNS), np.float32)
        parts = [self._seconds.get(n, empty) for n in range(first, (stop - 1) // STEPS + 1)]
        return np.concatenate(parts)[start - first * STEPS : stop - first * STEPS]

    def unknown(self, start: int, stop: int) -> NDArray[np.bool_]:
        """The steps that have no sound for a reason of ours, or because the source is cut there."""
        missing = self.powers(start, stop)[:, Column.CHANNELS] == 0
        if not missing.any():
            return np.asarray(missing)
        times_s = np.arange(start, stop) / STEPS
        known_until_s = self._now_s - _EDGE_S if self._is_interrupted else self.settled_s
        excused = (times_s >= known_until_s) | (times_s < self._now_s - self.kept_s)
        for begin_s, end_s in self._excuses:
            excused |= (begin_s <= times_s) & (times_s < end_s)
        return np.asarray(missing & excused)

    def _excuse(self, begin_s: float, end_s: float) -> None:
        if self._excuses and self._excuses[-1][1] >= begin_s:
            begin_s = min(begin_s, self._excuses.pop()[0])
        self._excuses.append((begin_s, end_s))

    def _place(self, time_s: float, samples: Samples) -> None:
        position = stamped = round(time_s * SAMPLE_RATE)
        if self._position is not None:
            error_s = (stamped - self._position) / SAMPLE_RATE
            self._error_s += (error_s - self._error_s) / _SLIP_BLOCKS
            if abs(error_s) > _JUMP_S:
                self._error_s = 0.0
                samples = samples[max(self._position - stamped, 0) :]  # Time is never heard twice.
                position = max(stamped, self._position)
            else:
                slip_s = self._error_s if abs(self._error_s) > _SLIP_S else 0.0
                position = self._position + round(slip_s * SAMPLE_RATE)
                self._error_s -= slip_s
        while len(samples):
            index, first = divmod(position, SAMPLE_RATE)
            part, samples = samples[: SAMPLE_RATE - first], samples[SAMPLE_RATE - first :]
            _accumulate(part, first, _FILTERS, self._state, self._second(index))
            self._position = position = position + len(part)

    def _second(self, index: int) -> Powers:
        if index not in self._seconds:
            while self._seconds and (oldest := next(iter(self._seconds))) < index - self.kept_s - 8:
                del self._seconds[oldest]
            self._seconds[index] = np.zeros((STEPS, _COLUMNS), np.float32)
        return self._seconds[index]


def warm_up_meter() -> None:
    SoundMeter(1)._place(0, np.zeros((1, 2), np.float32))
