"""Records that are packed into one column, and how stored values are read back."""

import zlib
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import Self, cast

from farend_collector.results import Alignment, Detections, StateName
from farend_collector.scoring.measurement import Measurement, Result
from farend_shared import wire
from farend_shared.protocol import Run, State, Status

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class Packed(Result):
    """A record kept as compressed JSON. Later versions may add fields that have defaults."""

    def pack(self) -> bytes:
        return zlib.compress(self.model_dump_json(exclude_defaults=True).encode(), 1)

    @classmethod
    def unpack(cls, packed: bytes) -> Self:
        return cls.model_validate_json(zlib.decompress(packed))


class EventPart(Result):
    """The part of an event that lies within one second."""

    kind: str
    start_ms: int
    end_ms: int
    frames: int = 0


class Second(Packed):
    """All that is known of one source second at one point."""

    state: State
    measurement: Measurement | None = None
    alignment: Alignment | None = None
    detection: Detections | None = None
    faults: tuple[EventPart, ...] = ()
    channel_bytes: int = 0
    """What it cost on the busier side of the ancillary channel."""
    frameless: bool = False
    """No frame of a source file starts in it, so there was nothing to measure."""


@lru_cache(maxsize=4096)
def read_run(description: bytes) -> Run:
    return wire.decode(Run, description)


@lru_cache(maxsize=4096)
def read_status(status: bytes) -> Status:
    return wire.decode(Status, status)


def state_name(state: int) -> StateName:
    return cast(StateName, State(state).name.lower())


def utc(utc_ms: int) -> datetime:
    return _EPOCH + timedelta(milliseconds=utc_ms)


def main_cause(measurement: Measurement | None) -> str | None:
    """The cause that costs most, unless it costs less than half a point."""
    if measurement is None:
        return None
    name, cost = max(vars(measurement.causes).items(), key=lambda cause: cause[1])
    return name if cost >= 0.5 else None
