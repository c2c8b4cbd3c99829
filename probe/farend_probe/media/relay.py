"""SRT and RIST, which PyAV's FFmpeg lacks, through an ffmpeg program that only passes them on."""

import functools
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from farend_probe.media.location import Location
from farend_probe.media.options import SourceOptions
from farend_shared.errors import UsageError


def _programs() -> Iterator[str]:
    if on_path := shutil.which("ffmpeg"):
        yield on_path
    with suppress(ImportError, RuntimeError):
        import imageio_ffmpeg

        yield imageio_ffmpeg.get_ffmpeg_exe()


@functools.cache
def _protocols(program: str) -> list[str]:
    try:
        listing = subprocess.run(
            [program, "-hide_banner", "-protocols"],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=30,
        )
    except (OSError, subprocess.TimeoutExpired):
        return []
    return listing.stdout.partition("Output:")[0].split()


def find_ffmpeg(scheme: str) -> str:
    """An ffmpeg program that can receive the protocol."""
    for program in _programs():
        if scheme in _protocols(program):
            return program
    raise UsageError(
        f"{scheme.upper()} needs an ffmpeg program built with it: put one on PATH, "
        "or install Farend's srt extra (pip install 'farend[srt]')"
    )


@contextmanager
def relay(location: Location, options: SourceOptions) -> Iterator[str]:
    """Run the program for the length of the block, and give the pipe that it writes to."""
    settings = [
        word for name, value in options.input_options.items() for word in (f"-{name}", value)
    ]
    # The `data` format copies bytes, so programmes, PIDs and damage arrive as they were sent.
    command = [
        *(find_ffmpeg(location.scheme), "-nostdin", "-loglevel", "quiet", *settings),
        *("-f", "data", "-i", location.target),
        *("-map", "0", "-c", "copy", "-flush_packets", "1", "-f", "data", "pipe:1"),
    ]
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as child:
        assert child.stdout is not None
        try:
            yield f"pipe:{child.stdout.fileno()}"
        finally:
            child.kill()
