"""The log of a collector or a probe: each line has its time, level, channel and point."""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import UTC, datetime

_Place = tuple[str | None, str | None]
_place: ContextVar[_Place] = ContextVar("place")


class _Stamped(logging.Formatter):
    def __init__(self, place: _Place) -> None:
        super().__init__()
        self._place = place

    def formatMessage(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        channel, point = (
            json.dumps(name, ensure_ascii=False) if name else "-"
            for name in _place.get(self._place)
        )
        stamp = f"{time.replace('+00:00', 'Z')} {record.levelname}"
        return f"{stamp} channel={channel} point={point} {record.message}"


def stamp_lines(channel: str | None = None, point: str | None = None) -> None:
    """From now on stamp the process's log. Lines are about this place unless they say otherwise."""
    for handler in logging.getLogger().handlers:
        handler.setFormatter(_Stamped((channel, point)))


@contextmanager
def about(channel: str, point: str | None) -> Iterator[None]:
    """What this thread or task logs within the block is about this channel and point."""
    token = _place.set((channel, point))
    try:
        yield
    finally:
        _place.reset(token)
