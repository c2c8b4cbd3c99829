"""Opening a source with FFmpeg, directly or down a pipe, and what its refusals mean."""

import errno
import io
import math
import os
import select
import threading
from collections.abc import Iterator
from concurrent import futures
from contextlib import contextmanager, suppress
from dataclasses import replace
from fractions import Fraction
from typing import Protocol

import av
from av.container import InputContainer

from farend_probe.media import tls
from farend_probe.media.location import Location, SourceKind
from farend_probe.media.multicast import is_multicast
from farend_probe.media.reader import (
    DECODER_LIMIT,
    POLL_S,
    Notes,
    SourceOptions,
    Stop,
    check_size,
    running_clock,
)
from farend_shared.errors import MediaError, UsageError

_CONNECTING_S = 30
_PIPE_FLAGS = os.O_RDONLY | getattr(os, "O_NONBLOCK", 0) | getattr(os, "O_BINARY", 0)

TIMED_OUT = "nothing arrived in time"
_UNREADABLE = "it is not video that FFmpeg can read, or it is damaged"
_RAW_SUFFIXES = {".yuv", ".rgb", ".raw"}
_ANALYSIS_S = 2
OPENING_S = 10
_LONGEST_SEGMENT_S = 30
_LARGEST_DATAGRAM = 2**16
_LARGEST_FILE_BYTES = 2**42
_SOCKET_BUFFER = {"buffer_size": str(8 * 2**20)}
_RESUME = {"reconnect": "1", "reconnect_delay_max": "3"}
# HLS does not ask for file extensions. FFmpeg still checks them on a segment that is a local file.
_ANY_SEGMENT_NAME = {"extension_picky": "0"}
_PROTOCOL_OPTIONS = {
    # The FIFO is counted in 188-byte packets: 28 MB, filled by a thread of FFmpeg's own.
    # Only by ending the connection does FFmpeg let us know that it overflowed.
    "udp": {**_SOCKET_BUFFER, "fifo_size": "150000", "overrun_nonfatal": "0"},
    "rtp": _SOCKET_BUFFER,
    "rtsp": _SOCKET_BUFFER,
    "http": _RESUME | _ANY_SEGMENT_NAME,
    "https": _RESUME | _ANY_SEGMENT_NAME,
    "sdp": {**_SOCKET_BUFFER, "protocol_whitelist": "udp,rtp"},
}


class UnrecognisedError(MediaError):
    """Something came, but not in a format that this way of reading it knows."""


class Readable(Protocol):
    def read(self, size: int) -> bytes: ...


class PipeReader:
    """A file object for FFmpeg that ends when asked to stop, or after too long a silence."""

    def __init__(self, descriptor: int, stop: Stop, patience_s: float = math.inf) -> None:
        self._descriptor = descriptor
        self._stop = stop
        self._patience_s = patience_s
        self._pending: futures.Future[bytes] | None = None
        self.received_bytes = 0

    def read(self, size: int) -> bytes:
        grace_s = 0 if self.received_bytes else _CONNECTING_S
        deadline_s = running_clock.monotonic() + self._patience_s + grace_s
        while not self._stop.ends_reading and running_clock.monotonic() < deadline_s:
            if (data := self._read_briefly(size)) is not None:
                self.received_bytes += len(data)
                return data
        self._patience_s = -math.inf  # FFmpeg asks again after the end.
        return b""

    def _read_briefly(self, size: int) -> bytes | None:
        """None if nothing comes at once. Windows cannot poll a pipe, so there a thread waits."""
        if hasattr(select, "poll"):
            poller = select.poll()
            poller.register(self._descriptor, select.POLLIN)
            return os.read(self._descriptor, size) if poller.poll(POLL_S * 1000) else None
        if self._pending is None:
            self._pending = futures.Future()
            work = (os.dup(self._descriptor), size, self._pending)  # It may outlast our own.
            threading.Thread(target=_read_once, args=work, daemon=True).start()
        if not futures.wait([self._pending], POLL_S).done:
            return None
        data, self._pending = self._pending.result(), None
        return data


def _read_once(descriptor: int, size: int, outcome: futures.Future[bytes]) -> None:
    try:
        outcome.set_result(os.read(descriptor, size))
    except OSError as error:
        outcome.set_exception(error)
    finally:
        os.close(descriptor)


@contextmanager
def open_pipe(location: Location, stop: Stop) -> Iterator[PipeReader]:
    """Standard input, or a named pipe that may have no writer yet."""
    try:
        path = location.path
        descriptor = os.dup(0) if path is None else os.open(path, _PIPE_FLAGS)
    except OSError as error:
        raise MediaError(str(error.strerror).lower()) from None
    try:
        yield PipeReader(descriptor, stop)
    finally:
        os.close(descriptor)


def open_container(
    target: str | Readable, location: Location, options: SourceOptions, notes: Notes
) -> InputContainer:
    """Open it, or raise a `MediaError` that says why not without naming it."""
    raw = _is_raw(location, options)
    settings = _settings(location, options) | (_raw_settings(location, options) if raw else {})
    wait_s = patience_s(location, options)
    direct = isinstance(target, str)
    waits = direct and location.kind in {SourceKind.NETWORK, SourceKind.DEVICE}
    verifying = tls.verifying(location, options) if direct else {}

    def attempt(**changes: str) -> InputContainer:
        return av.open(
            io.BytesIO(location.target.encode()) if location.scheme == "sdp" else target,
            "r",
            format="rawvideo" if raw else options.input_format,
            options=settings | changes | dict(options.input_options),
            timeout=(wait_s + OPENING_S, wait_s) if waits else None,
            metadata_errors="replace",
        )

    def verified() -> InputContainer:
        try:
            return attempt(**verifying)
        except av.FFmpegError as error:
            if error.errno != errno.EIO:
                raise
            fault = tls.certificate_fault(location, options)
            if options.verify_tls and fault is None:
                raise
        if fault is not None:
            tls.distrust(fault, location, options, notes)
        container = attempt(tls_verify="0")
        tls.distrust(fault or "FFmpeg did not accept it", location, options, notes)
        return container

    try:
        if verifying:
            return verified()
        if location.scheme == "rtsp":
            # TCP adds no loss of its own. FFmpeg falls back to UDP only on a polite refusal.
            with suppress(av.HTTPBadRequestError):
                return attempt(rtsp_flags="prefer_tcp")
        return attempt()
    except av.FFmpegError as error:
        is_barred = error.errno == errno.EINVAL and "format_whitelist" in options.input_options
        if is_barred or isinstance(error, av.InvalidDataError):
            cause = _UNREADABLE if is_barred else _refusal(error, target, location)
            raise UnrecognisedError(cause) from None
        raise MediaError(_refusal(error, target, location)) from None


def open_bytes(location: Location, options: SourceOptions, notes: Notes) -> InputContainer:
    """A network source as it comes: each of the container's packets is a datagram, or a read."""
    settings = {"probesize": "32", "raw_packet_size": str(_LARGEST_DATAGRAM)}
    raw = replace(options, input_format="data", input_options={**options.input_options, **settings})
    return open_container(location.target, location, raw, notes)


def web_file_size(container: InputContainer) -> int:
    """0 unless it is a file on a web server. Some live servers declare an absurd length."""
    size = container.size or 0
    return size if container.name.startswith("http") and 0 < size < _LARGEST_FILE_BYTES else 0


def patience_s(location: Location, options: SourceOptions) -> float:
    """How long to wait for a packet before connecting afresh."""
    if location.kind in {SourceKind.FILE, SourceKind.PIPE}:
        return math.inf
    may_be_hls = location.scheme in {"http", "https"} or location.names_a_manifest
    return options.timeout_s + (_LONGEST_SEGMENT_S if may_be_hls else 0)


def reason(error: av.FFmpegError) -> str:
    """FFmpeg's words without the location, which may hold a password."""
    if isinstance(error, av.ExitError):
        return TIMED_OUT
    if isinstance(error, av.InvalidDataError | av.EOFError):
        return _UNREADABLE
    return str(error.strerror).lower()


def _refusal(error: av.FFmpegError, target: str | Readable, location: Location) -> str:
    if getattr(target, "received_bytes", None) == 0:
        return "nothing arrived"
    if error.errno == errno.ENODEV and is_multicast(location):
        return "no interface has its localaddr or, without one, a route to the group"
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
