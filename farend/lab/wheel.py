"""NIST's spinning wheel, a test pattern that defeats motion estimation.

Fenimore, Field & Van Degrift, SPIE 3016, section 3.1, whose clip the defaults describe. Where the
paper is silent: the wheels stand side by side at the middle of the clip, and turn back when their
centres reach the picture's edge; with motion blur the shutter is open for the whole frame or
field; and colours are mixed as BT.601 Y′CbCr, or BT.709 above 576 lines.
"""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO, NamedTuple

import av
import numpy as np
from av.filter import Graph
from numpy.typing import NDArray

from farend.lab.encode import to_frame, write_clip
from farend.lab.scene import Planes
from farend_probe.kernel import kernel
from farend_shared.errors import MediaError, UsageError
from farend_shared.video import MAX_FRAME_RATE, MAX_PIXELS, MAX_SIDE, MIN_SIDE

Rgb = tuple[int, int, int]
Samples = NDArray[np.float32]
_TURN = 2 * math.pi
_NEUTRAL = 128
_TALLEST_BT601 = 576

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

_CONTAINERS = (".mkv", ".mp4", ".mov", ".ts")


class Paddle(NamedTuple):
    """A sector that runs counterclockwise from `start_degrees`, where 0 points right."""

    colour: Rgb
    start_degrees: float
    size_degrees: float = 60.0


@dataclass(frozen=True, slots=True)
class Wheel:
    paddles: tuple[Paddle, ...] = (
        Paddle((0, 255, 0), 0),
        Paddle((0, 0, 255), 120),
        Paddle((255, 0, 0), 240),
    )
    radius: float = 200.0
    degrees_per_frame: float = 10.0
    """Counterclockwise."""
    pixels_per_frame: tuple[float, float] = (10.0, 0.0)
    """Right and down."""


@dataclass(frozen=True, slots=True)
class WheelClip:
    """Sizes must be even."""

    frames: int = 20
    width: int = 720
    height: int = 486
    rate: Fraction = Fraction(30)
    interlaced: bool = False
    """The even lines, counted from 0, come first."""
    background: tuple[float, float] = (19.0, 235.0)
    """The luma of the first frame and of the last."""
    wheels: tuple[Wheel, ...] = (Wheel(),)
    blur: bool = True

    @property
    def is_bt709(self) -> bool:
        return self.height > _TALLEST_BT601

    def __iter__(self) -> Iterator[Planes]:
        return map(self.frame, range(self.frames))

    def frame(self, number: int) -> Planes:
        """One frame, counted from 0."""
        canvas = np.full((3, self.height, self.width), _NEUTRAL, np.float32)
        fields = 2 if self.interlaced else 1
        for field in range(fields):
            time = number + field / fields
            canvas[0, field::fields] = np.interp(
                time, (0, max(self.frames - 1, 1)), self.background
            )
            shutter = 1 / fields if self.blur else 0.0
            for index, wheel in enumerate(self.wheels):
                poses = np.array([self._pose(index, time + side * shutter) for side in (-0.5, 0.5)])
                _paint(canvas, field, fields, poses, float(wheel.radius), self._paddle_table(wheel))
        planes = canvas[0], _halve(canvas[1], fields), _halve(canvas[2], fields)
        return Planes(*(plane.round().astype(np.uint8) for plane in planes))

    def _pose(self, index: int, time: float) -> tuple[float, float, float]:
        """A wheel's centre and its angle in radians."""
        wheel, from_middle = self.wheels[index], time - (self.frames - 1) / 2
        x = self.width * (index + 0.5) / len(self.wheels) + wheel.pixels_per_frame[0] * from_middle
        y = self.height / 2 + wheel.pixels_per_frame[1] * from_middle
        angle = math.radians(wheel.degrees_per_frame * time)
        return _reflect(x, self.width), _reflect(y, self.height), angle

    def _paddle_table(self, wheel: Wheel) -> NDArray[np.float64]:
        """A row for each paddle: start and size in radians, then Y, Cb and Cr."""
        red_share, blue_share = (0.2126, 0.0722) if self.is_bt709 else (0.299, 0.114)
        rows = []
        for colour, start, size in wheel.paddles:
            red, green, blue = (value / 255 for value in colour)
            luma = red_share * red + (1 - red_share - blue_share) * green + blue_share * blue
            cb = _NEUTRAL + 112 * (blue - luma) / (1 - blue_share)
            cr = _NEUTRAL + 112 * (red - luma) / (1 - red_share)
            rows.append((math.radians(start), math.radians(size), 16 + 219 * luma, cb, cr))
        return np.array(rows)


def _reflect(place: float, size: int) -> float:
    return size - abs(place % (2 * size) - size)


def _halve(chroma: Samples, fields: int) -> Samples:
    """4:2:0 chroma, each line of it from lines of one field."""
    narrow = chroma[:, ::2] + chroma[:, 1::2]
    line = np.arange(len(chroma) // 2)
    upper = 2 * line - line % fields
    lower = np.where(upper + fields < len(chroma), upper + fields, upper)
    return np.asarray((narrow[upper] + narrow[lower]) / 4)


@kernel
def _paint(
    canvas: Samples,
    field: int,
    fields: int,
    poses: NDArray[np.float64],
    radius: float,
    paddles: NDArray[np.float64],
) -> None:
    """Mix in each paddle by the share of the exposure for which it covers a pixel.

    Between the two poses a pixel is taken to cross the wheel evenly, in angle and in radius, so
    the blur is smooth without many samples in time. A pixel's own width smooths still edges.
    """
    (x0, y0, angle0), (x1, y1, angle1) = poses[0], poses[1]
    reach = radius + 1
    left, right = max(int(min(x0, x1) - reach), 0), min(int(max(x0, x1) + reach), canvas.shape[2])
    for y in range(field, canvas.shape[1], fields):
        up0, up1 = y0 - y - 0.5, y1 - y - 0.5
        for x in range(left, right):
            right0, right1 = x + 0.5 - x0, x + 0.5 - x1
            distance0, distance1 = math.sqrt(right0**2 + up0**2), math.sqrt(right1**2 + up1**2)
            distance = (distance0 + distance1) / 2
            inside = min(0.5 + (radius - distance) / max(abs(distance1 - distance0), 1.0), 1.0)
            if inside <= 0:
                continue
            passed = math.atan2(right0 * up1 - up0 * right1, right0 * right1 + up0 * up1)
            middle = math.atan2(up0, right0) + (passed - angle0 - angle1) / 2
            sweep = max(abs(passed - (angle1 - angle0)), 1 / max(distance, 0.5))
            _mix(canvas, y, x, paddles, middle, sweep, inside)


@kernel
def _mix(
    canvas: Samples,
    y: int,
    x: int,
    paddles: NDArray[np.float64],
    middle: float,
    sweep: float,
    inside: float,
) -> None:
    luma = cb = cr = covered = 0.0
    for paddle in range(len(paddles)):
        angle, size = middle - paddles[paddle, 0], paddles[paddle, 1]
        share = (
            _arc_within(angle + sweep / 2, size) - _arc_within(angle - sweep / 2, size)
        ) / sweep
        luma += share * paddles[paddle, 2]
        cb += share * paddles[paddle, 3]
        cr += share * paddles[paddle, 4]
        covered += share
    weight = inside / max(covered, 1.0)  # Paddles that overlap share the pixel.
    for plane, value in enumerate((luma, cb, cr)):
        canvas[plane, y, x] += weight * (value - covered * canvas[plane, y, x])


@kernel
def _arc_within(angle: float, size: float) -> float:
    """How much of the way from 0 to `angle` lies within a paddle that starts at 0."""
    turns = np.floor(angle / _TURN)
    return float(turns * size + min(angle - turns * _TURN, size))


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


def write_wheel(clip: WheelClip, path: Path) -> None:
    """Write YUV4MPEG2, headerless 4:2:0 or lossless H.264, as the name's ending says."""
    ending = path.suffix.lower()
    if ending in (".y4m", ".yuv"):
        with path.open("wb") as file:
            write_uncompressed(clip, file, headers=ending == ".y4m")
    elif ending in _CONTAINERS:
        options = {"colorspace": "bt709" if clip.is_bt709 else "smpte170m", "color_range": "tv"}
        if clip.interlaced:
            if clip.height % 4:
                raise UsageError("interlaced H.264 needs a height that divides by 4; write .y4m")
            options["flags"] = "+ildct+ilme"
        try:
            write_clip(path, _flagged_frames(clip), rate=clip.rate, options=options)
        except av.FFmpegError as error:
            raise MediaError(f"cannot write {path}: {error.strerror}") from None
    else:
        endings = ", ".join((".y4m", ".yuv", *_CONTAINERS))
        raise UsageError(f"{path}: the name must end in one of {endings}, or be - for stdout")


def write_uncompressed(clip: WheelClip, file: BinaryIO, *, headers: bool = True) -> None:
    """Planar 4:2:0, as YUV4MPEG2 unless `headers` is off."""
    if headers:
        rate, scan = f"{clip.rate.numerator}:{clip.rate.denominator}", "pt"[clip.interlaced]
        fields = f"W{clip.width} H{clip.height} F{rate} I{scan} A1:1 C420jpeg XCOLORRANGE=LIMITED"
        file.write(f"YUV4MPEG2 {fields}\n".encode())
    for planes in clip:
        file.write(b"FRAME\n" * headers + b"".join(plane.tobytes() for plane in planes))
    file.flush()


def _flagged_frames(clip: WheelClip) -> Iterator[av.VideoFrame]:
    """Frames that carry their field order, which PyAV lets only a filter set."""
    graph = Graph()
    source = graph.add_buffer(
        width=clip.width,
        height=clip.height,
        format=av.VideoFormat("yuv420p"),
        time_base=1 / Fraction(clip.rate),
    )
    order = graph.add("setfield", "tff" if clip.interlaced else "prog")
    graph.link_nodes(source, order, graph.add("buffersink")).configure()
    for planes in clip:
        graph.vpush(to_frame(planes))
        yield graph.vpull()
