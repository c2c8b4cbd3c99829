"""A generated scene that never repeats, for tests and benchmarks."""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from farend_probe.picture import Plane

Field = NDArray[np.float32]
_DISCS = 7


class Planes(NamedTuple):
    """One 8-bit, limited-range 4:2:0 picture."""

    y: Plane
    cb: Plane
    cr: Plane


class Scene:
    """A camera that wanders over a landscape while textured discs cross it.

    Every motion is a sum of sines with unrelated periods, so no moment resembles another and a
    delay has one answer. The same arguments give the same pictures. Sizes must be even.
    """

    def __init__(
        self, width: int = 320, height: int = 180, *, rate: float = 30, seed: int = 0
    ) -> None:
        random = np.random.default_rng(seed)
        self.width, self.height, self.rate = width, height, rate
        self._ground = _landscape(random, 2 * height, 2 * width)
        self._skin = _landscape(random, height, width)
        self._radii = (random.uniform(0.07, 0.16, _DISCS) * height).astype(int) // 2 * 2 + 2
        self._masks = [_disc(int(radius)) for radius in self._radii]
        self._frequencies = random.uniform(0.4, 1.0, (_DISCS + 1, 2, 3)) * (0.5, 1.1, 2.1)
        self._frequencies[0] *= 0.4
        self._phases = random.uniform(0, 2 * np.pi, (_DISCS + 1, 2, 3))

    def at(self, time_s: float) -> Planes:
        """The picture at a moment."""
        waves = np.sin(self._frequencies * time_s + self._phases)
        places = 0.5 + 0.5 * waves @ (0.55, 0.3, 0.15)
        left, top = (places[0] * (self.width, self.height)).astype(int)
        picture = self._ground[:, top : top + self.height, left : left + self.width].copy()
        for number, mask in enumerate(self._masks):
            side = len(mask)
            room = np.array([self.width - side, self.height - side])
            left, top = (places[number + 1] * room).astype(int)
            x, y = room * number // _DISCS
            skin = self._skin[:, y : y + side, x : x + side]
            np.copyto(picture[:, top : top + side, left : left + side], skin, where=mask)
        return Planes(picture[0], picture[1, ::2, ::2].copy(), picture[2, ::2, ::2].copy())

    def frames(self, duration_s: float | None = None, *, start: int = 0) -> Iterator[Planes]:
        """The frames from number `start` on, for a duration or for ever."""
        stop = None if duration_s is None else start + round(duration_s * self.rate)
        numbers = count(start) if stop is None else range(start, stop)
        return (self.at(number / self.rate) for number in numbers)


def _disc(radius: int) -> NDArray[np.bool_]:
    axis = np.arange(2 * radius) - radius + 0.5
    return np.asarray(np.hypot(axis[:, None], axis) < radius)


def noise(random: np.random.Generator, shape: tuple[int, int], slope: float) -> Field:
    """Noise of unit deviation whose amplitude falls with frequency, as in natural pictures."""
    frequency = np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1]))
    spectrum = np.fft.rfft2(random.standard_normal(shape, dtype=np.float32))
    noise = np.fft.irfft2(spectrum / (frequency + 4 / shape[0]) ** slope, shape)
    return np.asarray((noise - noise.mean()) / noise.std(), np.float32)


def _landscape(random: np.random.Generator, height: int, width: int) -> Plane:
    """Three full-size planes: smooth hills, terraces for sharp edges, and fine grain."""
    shape = (height, width)
    terraces = np.round(1.3 * noise(random, shape, 2.6))
    luma = 122 + 19 * noise(random, shape, 1.5) + 19 * terraces + 5 * noise(random, shape, 0.7)
    cb = 124 + 12 * noise(random, shape, 2.2) - 6 * terraces
    cr = 130 + 12 * noise(random, shape, 2.2) + 4 * terraces
    return np.stack([luma, cb, cr]).clip(24, 228).round().astype(np.uint8)
