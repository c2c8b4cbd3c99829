"""The demo's sound: a file's own, or a generated beat that is never twice the same."""

from collections.abc import Iterator

import numpy as np

from farend_probe.picture import SAMPLE_RATE, Picture, Samples

_NOTE_SAMPLES = SAMPLE_RATE // 10
_SCALE_HZ = 440 * 2 ** (np.array([0, 3, 5, 7, 10, 12, 15]) / 12)
_MOST_WAITING = 10 * SAMPLE_RATE


def tune() -> Iterator[Samples]:
    """Short notes of uneven length and strength over brushes, at about -23 LUFS."""
    random = np.random.default_rng(0)
    while True:
        times_s = np.arange(random.integers(_NOTE_SAMPLES // 2, 2 * _NOTE_SAMPLES)) / SAMPLE_RATE
        note = np.sin(2 * np.pi * random.choice(_SCALE_HZ) * times_s)
        note += 0.2 * random.standard_normal(len(note))
        note *= np.sin(np.pi * times_s / times_s[-1]) * random.uniform(0.08, 0.2)
        pan = random.uniform(0.5, 1.1)
        yield np.outer(note, [np.cos(pan), np.sin(pan)]).astype(np.float32)


class SoundQueue:
    """Stereo that comes in blocks of any length, and leaves a frame's worth at a time."""

    def __init__(self, rate: int, filling: Iterator[Samples] | None = None) -> None:
        self._rate, self._filling, self._frames = rate, filling, 0
        self._waiting = np.zeros((0, 2), np.float32)

    def add(self, picture: Picture) -> None:
        for _, samples in picture.sound.blocks if picture.sound else ():
            pair = samples[:, [0, min(1, samples.shape[1] - 1)]]
            centre = 0.7 * samples[:, 2:3] if samples.shape[1] > 2 else 0
            self._waiting = np.vstack([self._waiting, pair + centre])[-_MOST_WAITING:]

    def take(self) -> Samples:
        start, self._frames = self._frames * SAMPLE_RATE // self._rate, self._frames + 1
        count = self._frames * SAMPLE_RATE // self._rate - start
        while len(self._waiting) < count:
            more = next(self._filling) if self._filling else np.zeros((count, 2), np.float32)
            self._waiting = np.vstack([self._waiting, more])
        taken, self._waiting = self._waiting[:count], self._waiting[count:]
        return taken
