"""What both sides know of thumbnails: their type, their limits, and what each profile affords."""

import struct
from typing import NamedTuple

from farend_shared.errors import ProtocolError
from farend_shared.profiles import profiles_within

MEDIA_TYPE = "image/webp"
MAX_BYTES = 65_536
MAX_SIDE = 1024
BUDGET_SHARE = 0.11
"""The most that thumbnails take. Steady traffic takes up to 0.85, and the rest absorbs jitter."""

_HEAD = struct.Struct("<4sI4s4sI3x3sHH")
"""RFC 9649's simple lossy file, up to the size in its key frame's header (RFC 6386, 9.1)."""
_MARKS = b"RIFF", b"WEBP", b"VP8 ", b"\x9d\x01\x2a"


class Allowance(NamedTuple):
    interval_s: int
    """Each is a multiple of the shorter ones, so that ends with different budgets still pair."""
    width: int
    """Of a 16:9 picture. Other shapes get as many pixels."""
    max_bytes: int


# One for each profile; the last holds for the rest. Each picture fits its interval's share.
_ALLOWANCES = (
    Allowance(240, 192, 1_500),
    Allowance(120, 256, 2_400),
    Allowance(60, 320, 3_800),
    Allowance(15, 320, 3_800),
    Allowance(5, 320, 3_800),
    Allowance(5, 480, 12_000),
    Allowance(5, 640, 32_000),
)


def allowance(budget_bps: int) -> Allowance:
    return _ALLOWANCES[: profiles_within(budget_bps)][-1]


def check_image(image: bytes) -> None:
    """Refuse anything but one still, lossy WebP picture within the limits. Nothing is decoded."""
    if len(image) < _HEAD.size:
        raise ProtocolError("it is not a WebP picture")
    riff, size, webp, chunk, chunk_size, start, width, height = _HEAD.unpack_from(image)
    if (riff, webp, chunk, start) != _MARKS:
        raise ProtocolError("it is not a plain WebP picture")
    if size != len(image) - 8 or chunk_size + chunk_size % 2 != len(image) - 20:
        raise ProtocolError("its length is not the one that it states")
    if not (0 < width <= MAX_SIDE and 0 < height <= MAX_SIDE):
        raise ProtocolError(f"it is {width}x{height}, and the longest side is {MAX_SIDE}")
