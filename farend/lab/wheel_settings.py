"""The spinning wheel's attributes, read as people type them."""

import math
import re
from collections.abc import Sequence
from fractions import Fraction

from farend.lab.wheel import Paddle, Rgb, Wheel
from farend_shared.errors import UsageError
from farend_shared.video import MAX_FRAME_RATE, MAX_PIXELS, MAX_SIDE, MIN_SIDE

MAX_WHEELS = 16
MAX_PADDLES = 72
_COLOURS = {
    "red": "ff0000",
    "green": "00ff00",
    "blue": "0000ff",
    "cyan": "00ffff",
    "magenta": "ff00ff",
    "yellow": "ffff00",
    "white": "ffffff",
    "black": "000000",
}


def parse_numbers(option: str, text: str, low: float, high: float) -> list[float]:
    """One or more numbers within limits, separated by commas."""
    try:
        numbers = [float(word) for word in text.split(",")]
    except ValueError:
        numbers = [math.nan]
    if not all(low <= number <= high for number in numbers):
        raise UsageError(f"{option} takes numbers from {low:g} to {high:g}, not {text[:60]!r}")
    return numbers


def parse_size(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"([0-9]{1,5}) *[x×] *([0-9]{1,5})", text.strip().lower())
    width, height = map(int, match.groups()) if match else (0, 0)
    if any(side % 2 or not MIN_SIDE <= side <= MAX_SIDE for side in (width, height)):
        raise UsageError(f"--size takes even sides from {MIN_SIDE} to {MAX_SIDE}, like 720x486")
    if width * height > MAX_PIXELS:
        raise UsageError(f"--size may have at most {MAX_PIXELS} pixels")
    return width, height


def parse_frame_rate(text: str) -> Fraction:
    """A rate such as 25 or 30000/1001. 29.97 and its kin mean the exact NTSC rates."""
    match = re.fullmatch(r"[0-9]{1,3}(\.[0-9]{1,6})?|[0-9]{1,6}/[1-9][0-9]{0,4}", text.strip())
    rate = Fraction(match[0]) if match else Fraction(0)
    if not 1 <= rate <= MAX_FRAME_RATE:
        raise UsageError(f"--rate takes 1 to {MAX_FRAME_RATE} frames a second, like 25 or 29.97")
    ntsc = round(rate) * Fraction(1000, 1001)
    return ntsc if rate.denominator > 1 and abs(rate - ntsc) < 0.005 else rate


def parse_background(text: str) -> tuple[float, float]:
    levels = parse_numbers("--background", text, 16, 235)
    if len(levels) > 2:
        raise UsageError("--background takes one luma level, or the first frame's and the last's")
    return levels[0], levels[-1]


def parse_paddles(
    count: int, colours: str, sizes: str | None, positions: str | None
) -> tuple[Paddle, ...]:
    """By default the paddles are evenly spaced and cover half the wheel."""
    if not 1 <= count <= MAX_PADDLES:
        raise UsageError(f"--paddles must be 1 to {MAX_PADDLES}")
    palette = [_parse_colour(word) for word in colours.split(",")]
    widths = [180 / count] if sizes is None else parse_numbers("--paddle-size", sizes, 0, 360)
    starts = [360 * index / count for index in range(count)]
    if positions is not None:
        starts = parse_numbers("--paddle-positions", positions, -360, 360)
    if len(starts) != count:
        raise UsageError(f"--paddle-positions needs an angle for each of the {count} paddles")
    return tuple(
        Paddle(palette[index % len(palette)], start, _in_turn(widths, index))
        for index, start in enumerate(starts)
    )


def parse_wheels(
    count: int, paddles: tuple[Paddle, ...], radius: str, rotation: str, translation: str
) -> tuple[Wheel, ...]:
    """Each list gives its values to the wheels in turn."""
    if not 1 <= count <= MAX_WHEELS:
        raise UsageError(f"--wheels must be 1 to {MAX_WHEELS}")
    radii = parse_numbers("--radius", radius, 1, MAX_SIDE)
    rotations = parse_numbers("--rotation", rotation, -360, 360)
    moves = parse_numbers("--translation", translation, -1000, 1000)
    if len(moves) % 2:
        raise UsageError("--translation takes pixels right and down, like 10,0")
    return tuple(
        Wheel(
            paddles,
            _in_turn(radii, index),
            _in_turn(rotations, index),
            (_in_turn(moves, 2 * index), _in_turn(moves, 2 * index + 1)),
        )
        for index in range(count)
    )


def _in_turn(values: Sequence[float], index: int) -> float:
    return values[index % len(values)]


def _parse_colour(word: str) -> Rgb:
    name = word.strip().lower()
    digits = _COLOURS.get(name, name.removeprefix("#"))
    if not re.fullmatch("[0-9a-f]{6}", digits):
        raise UsageError(f"{word[:40]!r} is not a colour: use RRGGBB or {', '.join(_COLOURS)}")
    red, green, blue = bytes.fromhex(digits)
    return red, green, blue
