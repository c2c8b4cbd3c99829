"""Stopping a reader promptly, even while it waits inside FFmpeg."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import av.container.core

POLL_S = 0.05
_LEAP_S = 10_000.0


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

    @contextmanager
    def interrupting_ffmpeg(self) -> Iterator[None]:
        """In this block, the thread's reads in FFmpeg time out as soon as `ends_reading`."""
        _clock.stop = self
        try:
            yield
        finally:
            _clock.stop = None


class _LeapingClock(threading.local):
    """The clock of PyAV's timeouts: true, except that it races for a thread that must stop.

    A timeout is the only way that PyAV offers to break off a read, and closing the container from
    another thread can crash. Should PyAV stop consulting this, stopping only takes longer.
    """

    stop: Stop | None = None
    _lead_s = 0.0

    def monotonic(self) -> float:
        if self.stop is not None and self.stop.ends_reading:
            self._lead_s += _LEAP_S
        return time.monotonic() + self._lead_s


_clock = _LeapingClock()
vars(av.container.core)["time"] = _clock
