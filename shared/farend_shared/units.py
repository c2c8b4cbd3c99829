"""Rates, durations and sizes, read as people write them."""

import re

from farend_shared.errors import UsageError

MAX_DELAY_S = 600
_NUMBER = r"(\d{1,12}(?:\.\d*)?|\.\d+)"
_RATE = re.compile(_NUMBER + r"\s*([kKmMgG]?)\s*(|b|bps|b/s|(?i:bits?(?:/s|/sec|ps)?))")
_DURATION = re.compile(_NUMBER + r"\s*([a-z]*)")
_SIZE = re.compile(_NUMBER + r"\s*(?:([kmg])(i?))?b?")
_PREFIXES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9}
_SECONDS = {"ms": 0.001, "": 1, "s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def parse_rate(text: str | int) -> int:
    """Bits per second from `64000`, `10k`, `10kbps` or `1.5 Mbit/s`. Prefixes are decimal."""
    spelled = re.sub("(?<=[KMG])BPS$", "bps", str(text).strip())
    match = _RATE.fullmatch(spelled)
    if match is None:
        raise UsageError(f"{text!r} is not a rate in bits; write it like 10k, 64kbps or 1.5 Mbit/s")
    return round(float(match[1]) * _PREFIXES[match[2].lower()])


def format_rate(rate_bps: float) -> str:
    """A rate to three figures, in a spelling that `parse_rate` reads."""
    if rate_bps >= 999_500:
        return f"{float(f'{rate_bps / 1e6:.3g}'):g} Mbit/s"
    return f"{rate_bps / 1e3:.3g} kbit/s"


def parse_max_delay(text: str | float) -> float:
    """A `--max-delay` value in seconds."""
    if not 1 <= (seconds := parse_duration(text)) <= MAX_DELAY_S:
        raise UsageError(f"the largest delay must be from 1s to {MAX_DELAY_S // 60}min, not {text}")
    return seconds


def parse_duration(text: str | float) -> float:
    """Seconds from `30`, `300ms`, `2.5 s`, `5min`, `12h` or `7d`."""
    match = _DURATION.fullmatch(str(text).strip().lower())
    if match is None or match[2] not in _SECONDS:
        raise UsageError(f"{text!r} is not a duration; write it like 300ms, 30s, 5min, 12h or 7d")
    return float(match[1]) * _SECONDS[match[2]]


def parse_size(text: str | int) -> int:
    """Bytes from `500000`, `256MB`, `1.5 G` or `64MiB`."""
    match = _SIZE.fullmatch(str(text).strip().lower())
    if match is None:
        raise UsageError(f"{text!r} is not a size; write it like 50MB or 2GB")
    power = " kmg".index(match[2] or " ")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** power)
