"""Bytes that come down a pipe: from standard input, a named pipe or a relaying ffmpeg program.

PyAV's FFmpeg has neither SRT nor RIST, so an ffmpeg program receives those and passes them on.
"""

import functools
import math
import os
import select
import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from farend_probe.media.location import Location
from farend_probe.media.options import SourceOptions
from farend_probe.media.stopping import POLL_S, Stop
from farend_shared.errors import MediaError, UsageError

_CONNECTING_S = 30


class PipeReader:
    """A file object for FFmpeg that ends when asked to stop, or after too long a silence."""

    def __init__(self, descriptor: int, stop: Stop, patience_s: float = math.inf) -> None:
        self._descriptor = descriptor
        self._stop = stop
        self._patience_s = patience_s
        self._poller = select.poll()
        self._poller.register(descriptor, select.POLLIN)
        self.received_bytes = 0

    def read(self, size: int) -> bytes:
        grace_s = 0 if self.received_bytes else _CONNECTING_S
        deadline_s = time.monotonic() + self._patience_s + grace_s
        while not self._stop.ends_reading and time.monotonic() < deadline_s:
            if self._poller.poll(POLL_S * 1000):
                data = os.read(self._descriptor, size)
                self.received_bytes += len(data)
                return data
        self._patience_s = -math.inf  # FFmpeg asks again after the end.
        return b""


@contextmanager
def open_pipe(location: Location, stop: Stop) -> Iterator[PipeReader]:
    """Standard input, or a named pipe that may have no writer yet."""
    try:
        path = location.path
        descriptor = os.dup(0) if path is None else os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    except OSError as error:
        raise MediaError(str(error.strerror).lower()) from None
    try:
        yield PipeReader(descriptor, stop)
    finally:
        os.close(descriptor)


@contextmanager
def open_relay(location: Location, options: SourceOptions, stop: Stop) -> Iterator[PipeReader]:
    """What an ffmpeg program receives, for the length of the block."""
    settings = [word for key, value in options.input_options.items() for word in (f"-{key}", value)]
    # The `data` format copies bytes, so programmes, PIDs and damage arrive as they were sent.
    command = [
        *(find_ffmpeg(location.scheme), "-nostdin", "-loglevel", "quiet", *settings),
        *("-probesize", "32", "-f", "data", "-i", location.target),
        *("-map", "0", "-c", "copy", "-flush_packets", "1", "-f", "data", "pipe:1"),
    ]
    with subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as child:
        assert child.stdout is not None
        try:
            yield PipeReader(child.stdout.fileno(), stop, options.timeout_s)
        finally:
            child.kill()


def find_ffmpeg(scheme: str) -> str:
    """An ffmpeg program that can receive the protocol."""
    for program in _programs():
        if scheme in _input_protocols(program):
            return program
    raise UsageError(
        f"{scheme.upper()} needs an ffmpeg program built with it: put one on PATH, "
        "or install Farend with its srt extra, farend[srt]"
    )


def _programs() -> Iterator[str]:
    if on_path := shutil.which("ffmpeg"):
        yield on_path
    with suppress(ImportError, RuntimeError):
        import imageio_ffmpeg

        yield imageio_ffmpeg.get_ffmpeg_exe()


@functools.cache
def _input_protocols(program: str) -> list[str]:
    command = [program, "-hide_banner", "-protocols"]
    try:
        listing = subprocess.run(command, input="", capture_output=True, text=True, timeout=30)
    except (OSError, subprocess.TimeoutExpired):
        return []
    return listing.stdout.partition("Output:")[0].split()
