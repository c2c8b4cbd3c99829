"""What every reader of a source is given: its options, its notes, its limits and a way to stop."""

import contextvars
import re
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import av.container.core

from farend_probe.media.ladder.variants import Variant
from farend_probe.media.transport.analyser import TransportAnalyser
from farend_shared.errors import MediaError, UsageError
from farend_shared.video import MAX_FRAME_RATE, MAX_PIXELS, MAX_SIDE, MIN_SIDE, Scan

MIN_FRAME_RATE = 0.1
MIN_TIMEOUT_S = 0.1
MAX_TIMEOUT_S = 3600
MAX_THREADS = 64

# Decoders count the padding of their buffers too.
DECODER_LIMIT = {"max_pixels": str(MAX_PIXELS + 256 * MAX_SIDE)}
LARGEST = f"{MAX_SIDE}x{MAX_PIXELS // MAX_SIDE}"
UNDECODABLE = f"none of its pictures can be decoded: damaged, or larger than the limit of {LARGEST}"

MAX_NOTES = 20
_TRACK = re.compile(r"0x[0-9a-f]{1,8}|[0-9]{1,10}|[a-z]{2,3}(-[a-z0-9]{1,8})*")

POLL_S = 0.05
_LEAP_S = 10_000.0
_STALL_S = 0.5
"""FFmpeg and Farend both look at the clock at least ten times a second while they wait."""


class RefusedError(MediaError):
    """A source that trying again will not open: it is wrongly named, or is not to be trusted."""


@dataclass(frozen=True, slots=True, kw_only=True)
class SourceOptions:
    """The defaults suit any source that describes itself."""

    realtime: bool = False
    """Play a recording at its own pace, as if it were live."""
    must_end: bool = False
    """Refuse a source that has no end, and do not wait for one that is missing."""
    programme: int | None = None
    """The programme number (service id) in a multiplex."""
    stream: int | None = None
    """The video stream: its index as FFmpeg counts, or its PID in a transport stream."""
    variant: Variant | str | None = None
    """The rung of an HLS or DASH ladder: as it was listed, or its id, its height or its size."""
    sound: bool = True
    """Decode a sound track too, and hand it out with the pictures."""
    audio: str | None = None
    """The sound track: its index, its PID or its language, in lower case."""
    input_format: str | None = None
    """FFmpeg's name for the container or the kind of device, such as `mpegts` or `v4l2`."""
    input_options: Mapping[str, str] = field(default_factory=dict)
    """FFmpeg's options for the protocol, container or device. They override Farend's own."""
    raw_size: tuple[int, int] | None = None
    """Width and height of headerless video."""
    raw_pixel_format: str = "yuv420p"
    raw_rate: float | None = None
    """Frames a second of headerless video, or of a stream that has no timestamps."""
    timeout_s: float = 5.0
    """How long a live source may give no picture before that counts as no signal."""
    verify_tls: bool = False
    """Refuse a source whose certificate is not trusted, instead of warning of it."""
    ca: Path | None = None
    """A PEM file of the certificates to trust, in place of the system's."""
    scan: Scan = Scan.PROGRESSIVE
    """The field order of a file that opens progressive, but is known to turn interlaced."""
    motion_vectors: bool = False
    """Have the decoder attach its motion vectors to `Picture.decoded`."""
    transport: TransportAnalyser | None = None
    """Is given a transport stream's raw packets. Each picture then has its share of the counts."""
    backlog_bytes: int = 128 * 2**20
    """The most video that waits, undecoded, for the reader of a live source."""
    threads: int = 1
    """Decoder threads; 0 for one a core. With more, how damage is concealed can vary by run."""

    def __post_init__(self) -> None:
        if not MIN_TIMEOUT_S <= self.timeout_s <= MAX_TIMEOUT_S:
            raise UsageError(f"the source timeout must be {MIN_TIMEOUT_S} to {MAX_TIMEOUT_S} s")
        if self.verify_tls and "tls_verify" in self.input_options:
            raise UsageError("give either --verify-tls or the input option tls_verify, not both")
        if self.audio is not None and not _TRACK.fullmatch(self.audio):
            raise UsageError(
                f"--audio takes an index, a PID or a language, like 2, 0x101 or eng,"
                f" not {self.audio[:40]!r}"
            )
        if self.backlog_bytes < 2**20:
            raise UsageError("a source's backlog must be at least 1 MB")
        if not 0 <= self.threads <= MAX_THREADS:
            raise UsageError(f"decoder threads must be 0 (one a core) to {MAX_THREADS}")
        if self.raw_rate is not None and not MIN_FRAME_RATE <= self.raw_rate <= MAX_FRAME_RATE:
            raise UsageError(f"the frame rate must be {MIN_FRAME_RATE} to {MAX_FRAME_RATE}")


def check_size(width: int, height: int) -> None:
    if max(width, height) > MAX_SIDE or width * height > MAX_PIXELS:
        raise MediaError(f"its pictures are {width}x{height}, larger than the limit of {LARGEST}")
    if min(width, height) < MIN_SIDE:
        raise MediaError(
            f"its pictures are {width}x{height}, smaller than the limit of {MIN_SIDE}x{MIN_SIDE}"
        )


def background(work: Callable[[], object], name: str) -> threading.Thread:
    """A thread, not yet started, whose log lines are stamped as those of the caller are."""
    return threading.Thread(None, contextvars.copy_context().run, name, [work], daemon=True)


class Notes:
    """Short sentences, each kept once however often it is said. Safe between threads."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self.sentences: tuple[str, ...] = ()

    def add(self, sentence: str) -> None:
        with self._lock:
            if sentence not in self.sentences:
                self.sentences = (*self.sentences, sentence)[-MAX_NOTES:]


class RunningClock:
    """A clock that stands still while the process does not run, as when it is starved of CPU.

    Silence is timed by it: a source cannot be called silent for a time when nobody listened.
    """

    def __init__(self) -> None:
        self.stalls = 0
        self._lock = threading.Lock()
        self._asked_s = time.monotonic()
        self._missed_s = 0.0

    def monotonic(self) -> float:
        with self._lock:
            before_s, self._asked_s = self._asked_s, time.monotonic()
            if self._asked_s - before_s > _STALL_S:
                self.stalls += 1
                self._missed_s += self._asked_s - before_s - _STALL_S / 2
            return self._asked_s - self._missed_s


running_clock = RunningClock()


class Stop:
    """A flag without a lock, so that a signal handler can raise it whatever it interrupted."""

    requested = False
    hanging_up = False
    """Give up the present connection, if not for good."""

    def request(self) -> None:
        self.requested = True

    @property
    def ends_reading(self) -> bool:
        return self.requested or self.hanging_up

    def sleep_until(self, clock_s: float) -> None:
        while not self.requested and (left_s := clock_s - time.monotonic()) > 0:
            time.sleep(min(left_s, POLL_S))
            running_clock.monotonic()  # Sleeping is not being starved.

    def pause(self, duration_s: float) -> None:
        """Sleep, but no longer than the present connection is wanted."""
        until_s = running_clock.monotonic() + duration_s
        while not self.ends_reading and (left_s := until_s - running_clock.monotonic()) > 0:
            time.sleep(min(left_s, POLL_S))

    @contextmanager
    def interrupting_ffmpeg(self) -> Iterator[None]:
        """In this block, the thread's reads in FFmpeg time out as soon as `ends_reading`."""
        _clock.stop = self
        try:
            yield
        finally:
            _clock.stop = None


@contextmanager
def waiting_longer(extra_s: float) -> Iterator[None]:
    """In this block, the thread's next read in FFmpeg has so much more than its timeout."""
    _clock.pause = running_clock.monotonic(), extra_s
    try:
        yield
    finally:
        _clock.pause = 0, 0


class _LeapingClock(threading.local):
    """The clock of PyAV's timeouts: the running clock, but racing for a thread that must stop.

    A timeout is the only way that PyAV offers to break off a read, and closing the container from
    another thread can crash. Should PyAV stop consulting this, stopping only takes longer.
    """

    stop: Stop | None = None
    _lead_s = 0.0
    pause: tuple[float, float] = 0, 0
    """When it stood still, and for how long at most."""

    def monotonic(self) -> float:
        if self.stop is not None and self.stop.ends_reading:
            self._lead_s += _LEAP_S
        now_s, (paused_s, length_s) = running_clock.monotonic(), self.pause
        return now_s + self._lead_s - min(now_s - paused_s, length_s)


_clock = _LeapingClock()
vars(av.container.core)["time"] = _clock
