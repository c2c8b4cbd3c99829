"""The demo's programme: balloons over a valley, in which a fault is plain to see."""

from collections.abc import Generator
from itertools import count
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from farend.lab.scene import Field, Planes, noise
from farend_probe.picture import Plane

WIDTH, HEIGHT = 640, 360
"""Small enough that two encoders and three probes fit easily on two cores."""
Colour = tuple[float, float, float]
Mask = NDArray[np.bool_]

_BT601 = np.array([[65.5, 128.6, 25.0], [-37.8, -74.2, 112.0], [112.0, -93.8, -18.2]]) / 255
_SKY: tuple[Colour, ...] = ((38, 84, 168), (110, 160, 215), (250, 205, 160), (255, 170, 100))
_BALLOONS: tuple[tuple[int, Colour, Colour], ...] = (
    (17, (150, 70, 170), (250, 235, 220)),
    (24, (20, 150, 150), (250, 240, 210)),
    (36, (250, 190, 30), (30, 60, 140)),
    (56, (220, 45, 45), (255, 225, 150)),
)
"""Radius and stripes, the furthest first."""


class _Layer(NamedTuple):
    planes: Plane
    mask: Mask

    @classmethod
    def painted(cls, rgb: Field, mask: Mask) -> "_Layer":
        yuv = rgb.clip(0, 255) @ _BT601.T + (16, 128, 128)
        return cls(np.ascontiguousarray(yuv.round().astype(np.uint8).transpose(2, 0, 1)), mask)


def landscape(rate: int) -> Generator[Planes, None, None]:
    """For ever. The layers' lengths and the balloons' periods are unrelated, so none repeats."""
    random = np.random.default_rng(7)
    layers = [  # Each with its pixels a frame.
        (0, _sky(random)),
        (1, _ridge(random, 2300, 205, 26, (104, 110, 158), snow=True)),
        (2, _ridge(random, 2900, 258, 13, (52, 104, 98), trees=9)),
        (4, _ridge(random, 3700, 312, 10, (104, 142, 52), trees=26)),
    ]
    balloons = [_balloon(*each) for each in _BALLOONS]
    paces = random.uniform(0.5, 1.0, (len(balloons), 2, 2)) * (0.35, 0.9)
    phases = random.uniform(0, 2 * np.pi, paces.shape)
    for number in count():
        picture = np.empty((3, HEIGHT, WIDTH), np.uint8)
        for speed, (planes, mask) in layers:
            left = number * speed % (mask.shape[1] - WIDTH)
            seen = np.s_[..., left : left + WIDTH]
            np.copyto(picture[:, -len(mask) :], planes[seen], where=mask[seen])
        places = 0.5 + 0.5 * np.sin(paces * number / rate + phases) @ (0.7, 0.3)
        for (planes, mask), place in zip(balloons, places, strict=True):
            height, width = mask.shape
            left, top = (place * (WIDTH - width, 0.8 * HEIGHT - height)).astype(int)
            np.copyto(picture[:, top : top + height, left : left + width], planes, where=mask)
        yield Planes(picture[0], picture[1, ::2, ::2].copy(), picture[2, ::2, ::2].copy())


def _mixed(under: Field, over: Colour, share: NDArray[np.floating]) -> Field:
    return np.asarray(under + share.clip(0, 1)[..., None] * (over - under), np.float32)


def _sky(random: np.random.Generator) -> _Layer:
    rows, columns = np.mgrid[:HEIGHT, : WIDTH + 1]
    stops = (0, 100, 180, 240)
    rgb = np.stack([np.interp(rows, stops, channel) for channel in zip(*_SKY, strict=True)], -1)
    from_sun = np.hypot(rows - 150, columns - 470)
    rgb = _mixed(rgb, (255, 244, 205), np.exp(-from_sun / 55) + (24 - from_sun).clip(0, 1))
    clouds = noise(random, (4 * HEIGHT, WIDTH + 1), 1.7)[::4]
    rgb = _mixed(rgb, (255, 236, 226), (0.6 * clouds - 0.15).clip(0, 0.8))
    return _Layer.painted(rgb, np.ones(rows.shape, bool))


def _ridge(
    random: np.random.Generator,
    length: int,
    level: int,
    swing: int,
    colour: Colour,
    *,
    snow: bool = False,
    trees: int = 0,
) -> _Layer:
    """Land below a line that swings about the row `level`, with trees of up to so many rows."""
    knots = noise(random, (256, length // 4), 2.2 if snow else 2.8)[0]
    line = level + swing * np.interp(range(length), range(0, length, 4), knots, period=length)
    first = max(0, int(line.min()) - 2 * trees)
    rows, columns = np.ogrid[first:HEIGHT, :length]
    shape = (HEIGHT - first, length)
    relief, grain = noise(random, shape, 1.6), noise(random, shape, 0.8)
    rgb = np.asarray((1 + 0.09 * relief + 0.05 * grain)[..., None] * colour, np.float32)
    mask = rows >= line
    if snow:
        rgb = _mixed(rgb, (250, 240, 245), (level - 16 - rows + 9 * relief + 3 * grain) / 14)
        rgb = _mixed(rgb, (214, 170, 160), (rows - level + relief) / 110)
    for left in random.integers(0, length - 2 * trees, length // trees * 2 // 3) if trees else ():
        tall = trees * random.uniform(1, 1.9)
        near = np.s_[:, left : left + 2 * trees]
        down = rows - line[left + trees] - random.uniform(0, trees) + tall
        across = columns[near] - left - trees
        tree = (down < tall) & (np.abs(across) < 0.2 * down + 0.45 * (down % (tall / 5)))
        shade = 1 + 0.12 * grain[near] + 0.25 * np.sign(across)
        rgb[near][tree] = shade[tree, None] * np.multiply(colour, (0.3, 0.5, 0.7))
        mask[near] |= tree
    # It runs on into its own start, so that it can be passed again without a join.
    return _Layer.painted(np.hstack([rgb, rgb[:, :WIDTH]]), np.hstack([mask, mask[:, :WIDTH]]))


def _balloon(radius: int, one: Colour, other: Colour) -> _Layer:
    y, x = np.mgrid[-radius : round(1.7 * radius), -radius : radius + 1] / radius
    half = np.where(y < 0.55, np.sqrt((1 - y**2).clip(0)), 0.835 - 0.85 * (y - 0.55))
    envelope = (np.abs(x) < half) & (y < 1.3)
    turn = np.arcsin((x / half.clip(1e-3)).clip(-1, 1))
    stripes = np.where(np.sin(9 * turn + np.pi / 2)[..., None] > 0, one, other)
    lit = stripes * (0.72 + 0.3 * np.cos(turn - 0.6) - 0.1 * y)[..., None]
    ropes = (y >= 1.3) & (np.abs(np.abs(x) - 0.13) < 0.7 / radius)
    basket = (y > 1.48) & (np.abs(x) < 0.15)
    rgb = np.where(envelope[..., None], lit, (84, 54, 32))
    return _Layer.painted(rgb.astype(np.float32), envelope | ropes | basket)
