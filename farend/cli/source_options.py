"""The options that say how to read a source, shared by every command that reads one."""

import re
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from farend_shared.errors import UsageError
from farend_shared.units import parse_duration

if TYPE_CHECKING:
    from farend_probe.media import SourceOptions


def _option(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel="Reading the source")


Programme = Annotated[
    str | None, _option("--programme", "NUMBER", "The programme (service id) of a multiplex.")
]
Stream = Annotated[
    str | None, _option("--stream", "NUMBER", "The video stream, by index or PID (such as 0x100).")
]
Variant = Annotated[
    str | None, _option("--variant", "RUNG", "The rung of an HLS or DASH ladder: 720p, 720p-3000k.")
]
Audio = Annotated[
    str | None, _option("--audio", "TRACK", "The sound track, by index, PID or language (eng).")
]
NoSound = Annotated[bool, _option("--no-sound", "", "Do not measure the sound.")]
InputFormat = Annotated[
    str | None, _option("--input-format", "NAME", "FFmpeg's name for the container or device.")
]
InputOption = Annotated[
    list[str] | None,
    _option("--input-option", "KEY=VALUE", "An FFmpeg option for the input. May be repeated."),
]
RawSize = Annotated[
    str | None, _option("--raw-size", "WxH", "The picture size of headerless video (.yuv).")
]
RawFormat = Annotated[str, _option("--raw-format", "NAME", "The pixel format of headerless video.")]
RawRate = Annotated[
    str | None,
    _option("--raw-rate", "FPS", "The rate of video without timestamps: 25, 29.97, 30000/1001."),
]
SourceTimeout = Annotated[
    str, _option("--source-timeout", "DURATION", "Time without a picture that means no signal.")
]
VerifyTls = Annotated[
    bool, _option("--verify-tls", "", "Refuse a source whose certificate is not trusted.")
]
SourceCa = Annotated[
    Path | None,
    _option("--source-ca", "FILE", "Trust this PEM file for the source, in place of the system's."),
]
Threads = Annotated[int, _option("--threads", "COUNT", "Decoder threads; 0 for one a core.")]


def source_options(
    *,
    programme: Programme = None,
    stream: Stream = None,
    variant: Variant = None,
    audio: Audio = None,
    no_sound: NoSound = False,
    input_format: InputFormat = None,
    input_option: InputOption = None,
    raw_size: RawSize = None,
    raw_format: RawFormat = "yuv420p",
    raw_rate: RawRate = None,
    source_timeout: SourceTimeout = "5s",
    threads: Threads = 1,
    verify_tls: VerifyTls = False,
    source_ca: SourceCa = None,
) -> "SourceOptions":
    """Turn what was typed into `SourceOptions`."""
    from farend_probe.media import SourceOptions

    return SourceOptions(
        programme=None if programme is None else _number("--programme", programme),
        stream=None if stream is None else _number("--stream", stream),
        variant=variant,
        sound=not no_sound,
        audio=None if audio is None else audio.strip().lower(),
        input_format=input_format,
        input_options=dict(map(_setting, input_option or ())),
        raw_size=None if raw_size is None else _size(raw_size),
        raw_pixel_format=raw_format.strip().lower(),
        raw_rate=None if raw_rate is None else _frame_rate(raw_rate),
        timeout_s=parse_duration(source_timeout),
        threads=threads,
        verify_tls=verify_tls,
        ca=source_ca,
    )


def _number(option: str, text: str) -> int:
    match = re.fullmatch(r"0x([0-9a-f]{1,8})|([0-9]{1,10})", text.strip().lower())
    if match is None:
        raise UsageError(f"{option} takes a number like 2 or 0x100, not {text!r}")
    return int(match[1], 16) if match[1] else int(match[2])


def _setting(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals or not name.strip("- "):
        # The text is not repeated: it may be a passphrase.
        raise UsageError("--input-option takes KEY=VALUE, like rtsp_transport=tcp")
    return name.strip("- "), value


def _size(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"([0-9]{1,9}) *[x×:] *([0-9]{1,9})", text.strip().lower())
    if match is None:
        raise UsageError(f"--raw-size takes a size like 1920x1080, not {text!r}")
    return int(match[1]), int(match[2])


def _frame_rate(text: str) -> float:
    match = re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]{1,9})?)(?:/([1-9][0-9]{0,8}))?", text.strip())
    if match is None:
        raise UsageError(f"--raw-rate takes a rate like 25, 29.97 or 30000/1001, not {text!r}")
    return float(Fraction(match[1]) / int(match[2] or 1))
