"""A decoded picture with its sound, and the stream of them that a probe reads."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from farend_shared.families.transport import TransportHealth
from farend_shared.video import Scan, VideoFormat

Plane = NDArray[np.uint8]
"""Rows by columns. Columns are adjacent in memory; rows may be padded. May be read-only."""
Planes = tuple[Plane, Plane, Plane]
Runs = NDArray[np.int64]
"""Some pixels of a plane, as runs by three: a row, a first column, and one past the last."""

SAMPLE_RATE = 48_000
Samples = NDArray[np.float32]
"""Samples by channels, at full scale 1: mono; left and right; or L, R, C, LFE, Ls and Rs."""


class Sound(NamedTuple):
    after_s: float
    """From its picture to its first sample, on the stream's presentation clock."""
    samples: Samples


class Soundtrack(NamedTuple):
    """The sound that was decoded since the last picture. It may play seconds earlier or later."""

    blocks: tuple[Sound, ...] = ()
    present: bool = True
    """Whether the source has a sound track at all."""
    interrupted: bool = False
    """Sound that is missing near here may be missing for a reason of ours."""
    patience_s: float = 0.0
    """How much later than its pictures sound is expected, where it is delivered apart from them."""


class Levels(NamedTuple):
    """Output luma is `gain × source + offset`."""

    gain: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True, slots=True)
class Picture:
    """One upright frame as 8-bit, limited-range 4:2:0. Chroma sizes are rounded up."""

    y: Plane
    cb: Plane
    cr: Plane
    format: VideoFormat
    time_s: float
    """Media time: 0 for the first picture, and always rising."""
    clock_s: float = 0.0
    """`time.monotonic()` when a live picture arrived."""
    shed_before: int = 0
    """Pictures just before this one that were discarded because the reader fell behind."""
    decoded: object = None
    """The decoder's own frame, for detectors that need its motion vectors or type."""
    stated_aspect: float | None = None
    """The pixel aspect that its stream states now, if any. The format keeps the first."""
    later_scan: Scan = Scan.PROGRESSIVE
    """The interlace that has shown, in flags or in pictures, since the format was judged."""
    orphan_fields: int = 0
    """Where a cadence breaks: how many pictures near here may have had only one field shown."""
    sound: Soundtrack | None = None
    """None where sound is not wanted, or cannot be had."""
    transport: TransportHealth | None = None
    """Of the transport stream since the last picture, where one is being counted."""

    @property
    def primaries(self) -> int:
        """ITU-T H.273's number for the colour primaries that its stream states."""
        return getattr(self.decoded, "color_primaries", 0)

    @property
    def scan(self) -> Scan:
        return self.format.scan or self.later_scan


@dataclass(frozen=True, slots=True)
class NoSignal:
    """A live source has given no picture for its timeout. Repeats while that lasts."""

    clock_s: float


class Source(Protocol):
    """An open video source."""

    @property
    def live(self) -> bool:
        """Whether pictures come at their own pace, whatever the reader does."""

    @property
    def rewindable(self) -> bool:
        """Whether each new iteration starts again from the first picture."""

    @property
    def duration_s(self) -> float | None: ...

    @property
    def notes(self) -> tuple[str, ...]:
        """Warnings and assumptions so far, a short sentence each."""

    def __iter__(self) -> Iterator[Picture | NoSignal]: ...

    def stop(self) -> None:
        """End the iteration promptly. Safe from any thread or a signal handler."""


def flat(plane: Plane) -> tuple[Plane, int]:
    """The plane's memory as one read-only run of bytes, and the distance between its rows.

    Numba vectorises loops only over arrays that it knows to be contiguous, which padded rows are
    not. Row r is `memory[r * stride : r * stride + width]`.
    """
    height, width = plane.shape
    if plane.flags.c_contiguous:  # The usual case, and several times quicker.
        memory = plane.reshape(-1)
        memory.setflags(write=False)
        return memory, width
    stride = plane.strides[0]
    return as_strided(plane, ((height - 1) * stride + width,), (1,), writeable=False), stride
