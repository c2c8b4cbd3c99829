"""Opening a source with FFmpeg, directly or down a pipe, and what its refusals mean.

PyAV's FFmpeg has neither SRT nor RIST, so an ffmpeg program receives those and passes them on.
"""

import functools
import io
import math
import os
import select
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from fractions import Fraction

import av
from av.container import InputContainer

from farend_probe.media.location import Location, SourceKind
from farend_probe.media.reader import (
    DECODER_LIMIT,
    POLL_S,
    SourceOptions,
    Stop,
    check_size,
    running_clock,
)
from farend_shared.errors import MediaError, UsageError

_CONNECTING_S = 30

TIMED_OUT = "nothing arrived in time"
_RAW_SUFFIXES = {".yuv", ".rgb", ".raw"}
_ANALYSIS_S = 2
_OPENING_S = 10
_LONGEST_SEGMENT_S = 30
_SOCKET_BUFFER = {"buffer_size": str(8 * 2**20)}
_RESUME = {"reconnect": "1", "reconnect_delay_max": "3"}
_PROTOCOL_OPTIONS = {
    # The FIFO is counted in 188-byte packets: 28 MB, filled by a thread of FFmpeg's own.
    # Only by ending the connection does FFmpeg let us know that it overflowed.
    "udp": {**_SOCKET_BUFFER, "fifo_size": "150000", "overrun_nonfatal": "0"},
    "rtp": _SOCKET_BUFFER,
    "rtsp": _SOCKET_BUFFER,
    "http": _RESUME,
    "https": _RESUME,
    "sdp": {**_SOCKET_BUFFER, "protocol_whitelist": "udp,rtp"},
}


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
        deadline_s = running_clock.monotonic() + self._patience_s + grace_s
        while not self._stop.ends_reading and running_clock.monotonic() < deadline_s:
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


def open_container(
    target: str | PipeReader, location: Location, options: SourceOptions
) -> InputContainer:
    """Open it, or raise a `MediaError` that says why not without naming it."""
    raw = _is_raw(location, options)
    settings = _settings(location, options) | (_raw_settings(location, options) if raw else {})
    wait_s = patience_s(location, options)
    waits = location.kind in {SourceKind.NETWORK, SourceKind.DEVICE}

    def attempt(**changes: str) -> InputContainer:
        return av.open(
            io.BytesIO(location.target.encode()) if location.scheme == "sdp" else target,
            "r",
            format="rawvideo" if raw else options.input_format,
            options=settings | changes | dict(options.input_options),
            timeout=(wait_s + _OPENING_S, wait_s) if waits else None,
            metadata_errors="replace",
        )

    try:
        if location.scheme == "rtsp":
            # TCP adds no loss of its own. FFmpeg falls back to UDP only on a polite refusal.
            with suppress(av.HTTPBadRequestError):
                return attempt(rtsp_flags="prefer_tcp")
        return attempt()
    except av.FFmpegError as error:
        raise MediaError(_refusal(error, target, location)) from None


def patience_s(location: Location, options: SourceOptions) -> float:
    """How long to wait for a packet before connecting afresh."""
    if location.kind in {SourceKind.FILE, SourceKind.PIPE}:
        return math.inf
    may_be_hls = location.scheme in {"http", "https", "m3u8"}
    return options.timeout_s + (_LONGEST_SEGMENT_S if may_be_hls else 0)


def reason(error: av.FFmpegError) -> str:
    """FFmpeg's words without the location, which may hold a password."""
    if isinstance(error, av.ExitError):
        return TIMED_OUT
    if isinstance(error, av.InvalidDataError | av.EOFError):
        return "it is not video that FFmpeg can read, or it is damaged"
    return str(error.strerror).lower()


def _refusal(error: av.FFmpegError, target: str | PipeReader, location: Location) -> str:
    if isinstance(target, PipeReader) and not target.received_bytes:
        return "nothing arrived"
    if isinstance(error, av.InvalidDataError) and _is_mp4(location):
        return "it is an MP4 file without a whole index: truncated or unfinished"
    return reason(error)


def _settings(location: Location, options: SourceOptions) -> dict[str, str]:
    settings = DECODER_LIMIT | _PROTOCOL_OPTIONS.get(location.scheme, {})
    if location.kind is not SourceKind.FILE:
        settings["analyzeduration"] = str(_ANALYSIS_S * av.time_base)
    elif options.raw_rate is not None and location.path and not location.path.exists():
        settings["framerate"] = _as_ratio(options.raw_rate)  # Numbered pictures.
    return settings


def _is_mp4(location: Location) -> bool:
    if location.kind is not SourceKind.FILE or location.path is None or not location.path.is_file():
        return False
    with location.path.open("rb") as file:
        return file.read(8)[4:] == b"ftyp"


def _is_raw(location: Location, options: SourceOptions) -> bool:
    if options.input_format is not None:
        return options.input_format == "rawvideo" and "video_size" not in options.input_options
    if location.path is not None and location.path.suffix.lower() in _RAW_SUFFIXES:
        return True
    # One set of options serves both files of a comparison, and only one may be headerless.
    return options.raw_size is not None and location.kind is SourceKind.PIPE


def _raw_settings(location: Location, options: SourceOptions) -> dict[str, str]:
    if options.raw_size is None or options.raw_rate is None:
        raise UsageError(
            f"{location.shown} has no header: give --raw-size and --raw-rate, "
            "and --raw-format unless it is yuv420p"
        )
    check_size(*options.raw_size)
    try:
        av.VideoFormat(options.raw_pixel_format)
    except ValueError:
        raise UsageError(f"FFmpeg has no pixel format {options.raw_pixel_format!r}") from None
    return {
        "video_size": "{}x{}".format(*options.raw_size),
        "pixel_format": options.raw_pixel_format,
        "framerate": _as_ratio(options.raw_rate),
    }


def _as_ratio(rate: float) -> str:
    return str(Fraction(rate).limit_denominator(1001))
