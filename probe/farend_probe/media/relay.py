"""SRT and RIST, which PyAV's FFmpeg lacks: an ffmpeg program receives them and passes them on."""

import functools
import logging
import re
import shutil
import subprocess
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from farend_probe.media.container import PipeReader
from farend_probe.media.location import Location
from farend_probe.media.reader import RefusedError, SourceOptions, Stop, background
from farend_shared.errors import MediaError, UsageError

log = logging.getLogger(__name__)

# What FFmpeg and libsrt log, and our words for it. Their own lines hold the passphrase.
_MISTAKES = {
    r"Unrecognized option '([\w-]{1,40})'": "FFmpeg has no option {!r}",
    r"Query string option '([\w-]{1,40})' does not": "FFmpeg has no option {!r}",
    r"Error setting option ([\w-]{1,40}) to": "the value of its option {!r} is not valid",
    r"failed to set option SRTO_PASSPHRASE": "its passphrase must have 10 to 79 characters",
}
_REJECTIONS = {
    "BADSECRET": "the passphrase is wrong",
    "ERROR:UNSECURE": "only one end has a passphrase",
    r"rejection HS response: ERROR:(\w{1,20})": "the other end rejected the call ({})",
}


class _Complaints:
    """Reads the program's log for as long as it runs, and keeps the first known cause."""

    def __init__(self, lines: Iterable[bytes], location: Location) -> None:
        self.error: MediaError | None = None
        self._location = location
        self.thread = background(functools.partial(self._read, lines), "farend-relay")
        self.thread.start()

    def _read(self, lines: Iterable[bytes]) -> None:
        for line in lines:
            for pattern, words in (_MISTAKES | _REJECTIONS).items():
                if not self.error and (found := re.search(pattern, line.decode(errors="replace"))):
                    kind = RefusedError if pattern in _MISTAKES else MediaError
                    self.error = kind(words.format(*found.groups()))
                    if kind is MediaError and "mode=listener" in self._location.target:
                        # A listener goes on waiting for the right caller, so no failure says it.
                        log.warning("A call to %s failed: %s", self._location.shown, self.error)


@contextmanager
def open_relay(location: Location, options: SourceOptions, stop: Stop) -> Iterator[PipeReader]:
    """What an ffmpeg program receives, for the length of the block."""
    settings = [word for key, value in options.input_options.items() for word in (f"-{key}", value)]
    # The `data` format copies bytes, so programmes, PIDs and damage arrive as they were sent.
    command = [
        *(find_ffmpeg(location.scheme), "-nostdin", "-loglevel", "error", *settings),
        *("-probesize", "32", "-f", "data", "-i", location.target),
        *("-map", "0", "-c", "copy", "-flush_packets", "1", "-f", "data", "pipe:1"),
    ]
    with subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as child:
        assert child.stdout is not None
        assert child.stderr is not None
        complaints = _Complaints(child.stderr, location)
        reader = PipeReader(child.stdout.fileno(), stop, options.timeout_s)
        try:
            try:
                yield reader
            finally:
                child.kill()
                complaints.thread.join(1)
        except MediaError:
            if complaints.error is None or reader.received_bytes:
                raise
            raise complaints.error from None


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
