"""The ends of a period, as people write them."""

import re
from datetime import UTC, datetime
from typing import NamedTuple

from farend_shared.errors import UsageError
from farend_shared.units import parse_duration

When = str | float | datetime | None

_FIRST_UNIX_S = 1e9
"""Numbers from here (September 2001) are Unix time; smaller ones are source time."""
_LAST_UNIX_S = 1e11
_NUMBER = re.compile(r"[0-9]{1,15}(\.[0-9]*)?")
_MANGLED_OFFSET = re.compile(r"(:\d\d(?:\.\d+)?) (\d\d(?::?\d\d)?)$")


class Bound(NamedTuple):
    """One end of a period: a UTC time, or a source time in each run of the input."""

    ms: int
    is_utc: bool


def parse_bound(when: When, now_ms: int) -> Bound | None:
    """From ISO 8601 (UTC unless it says), Unix seconds, `now`, `-15min` or source seconds."""
    if when is None or when == "":
        return None
    if isinstance(when, datetime):
        dated = when if when.tzinfo else when.replace(tzinfo=UTC)
        return Bound(round(dated.timestamp() * 1000), is_utc=True)
    if not isinstance(when, str):
        if not 0 <= when < _LAST_UNIX_S:
            raise UsageError(f"{when:g} is out of range: give times in seconds")
        return Bound(round(when * 1000), is_utc=when >= _FIRST_UNIX_S)
    text = when.strip().removeprefix("now")
    if not text or text.startswith("-"):
        return Bound(max(0, now_ms - round(1000 * parse_duration(text[1:] or 0))), is_utc=True)
    if _NUMBER.fullmatch(text):
        return parse_bound(float(text), now_ms)
    try:
        # A `+` that was not escaped in a URL arrives as a space.
        return parse_bound(datetime.fromisoformat(_MANGLED_OFFSET.sub(r"\1+\2", text)), now_ms)
    except ValueError:
        raise UsageError(
            f"{when[:40]!r} is not a time; write it like 2026-03-01T12:00:00Z, 1772366400, -15min"
            " or, for source time, 90"
        ) from None


def parse_period(start: When, end: When, now_ms: int) -> tuple[Bound | None, Bound | None]:
    first, last = parse_bound(start, now_ms), parse_bound(end, now_ms)
    if first and last and first.is_utc == last.is_utc and first.ms > last.ms:
        raise UsageError("the period ends before it starts")
    return first, last
