"""What kind of thing a source's name points at, and how to show it without its secrets."""

import os
import re
import stat
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path
from urllib.parse import unquote

import av

from farend_probe.media.reader import SourceOptions
from farend_shared.errors import MediaError, UsageError
from farend_shared.text import read_text

_URL = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+)://(.*)", re.DOTALL)
_MISTYPED = re.compile(
    r"^(\W*(?:(?:rt[sm]ps?|https?|srt|rist)(?::/*|;?/+)(?=.*[@?])|(?=[^/:@]+:[^/\\@]+@))).*",
    re.DOTALL | re.IGNORECASE,
)
"""A URL that has lost a slash, a colon or its scheme, and may have a password or a token."""
_SOURCE_AT_GROUP = re.compile(r"(\d+(?:\.\d+){3})@([^?]*)\??(.*)")
_STDIN_NAMES = {"-", "pipe:", "pipe:0", "/dev/stdin"}
_SEQUENCE = re.compile(r"%\d*d")
_RELAYED_SCHEMES = {"srt", "rist"}
_NETWORK_SCHEMES = {"udp", "rtp", "rtsp", "rtsps", "rtmp", "rtmps", "http", "https", "tcp", "tls"}
# Any other parameter may be a token, whatever its name.
_PUBLIC_PARAMETERS = {
    *("block", "buffer_size", "fifo_size", "latency", "listen", "localaddr", "localport"),
    *("mode", "overrun_nonfatal", "pkt_size", "reuse", "sources", "timeout", "ttl"),
}
_HIDDEN = "***"
_MANIFEST_SUFFIXES = (".m3u8", ".m3u", ".mpd")


class SourceKind(Enum):
    FILE = auto()
    PIPE = auto()
    DEVICE = auto()
    NETWORK = auto()
    RELAYED = auto()
    """A protocol that PyAV's FFmpeg lacks, which an ffmpeg program receives for us."""


@dataclass(frozen=True, slots=True)
class Location:
    kind: SourceKind
    target: str
    """What FFmpeg is asked to open; for an SDP file, its text."""
    shown: str
    """What messages call it."""
    scheme: str = ""
    path: Path | None = None

    @property
    def names_a_manifest(self) -> bool:
        """Of HLS or DASH, going by its suffix."""
        is_file = self.path is not None and self.kind is not SourceKind.PIPE
        name = self.target if is_file else re.split("[?#]", self.target)[0]
        return name.lower().endswith(_MANIFEST_SUFFIXES) and (is_file or "http" in self.scheme)


def redact(location: str | os.PathLike[str]) -> str:
    """The location without its user, password, stream key or tokens: fit for a log."""
    text = os.fspath(location)
    url = _URL.fullmatch(text)
    if url is None:
        return _MISTYPED.sub(rf"\1{_HIDDEN}", text)
    scheme, rest = url.groups()
    # People paste passwords unescaped, so all that stands before the last @ may be one.
    credentials, at, rest = rest.rpartition("@")
    has_stream_key = scheme.lower().startswith("rtmp")
    if re.search(r"\?[^=]*=", credentials) or (has_stream_key and "/" in credentials):
        # The @ may as well be inside a token or a key, and then neither side is safe to show.
        return f"{scheme}://{_HIDDEN}"
    address, mark, query = rest.partition("?")
    if has_stream_key and address.count("/") > 1:
        address = "/".join([*address.split("/")[:2], _HIDDEN])
    query = "&".join(_redact_parameter(parameter) for parameter in query.split("&") if parameter)
    return f"{scheme}://{_HIDDEN if credentials else ''}{at}{address}{mark}{query}"


def _redact_parameter(parameter: str) -> str:
    name, equals, _ = parameter.partition("=")
    if name in _PUBLIC_PARAMETERS:
        return parameter
    return f"{name}={_HIDDEN}" if equals else _HIDDEN


def locate(location: str | os.PathLike[str], options: SourceOptions) -> Location:
    """Classify a source, refusing at once what could never be opened."""
    text = os.fspath(location)
    if not text or "\0" in text:
        raise UsageError(f"{text!r} is not the name of a source")
    if _is_device_format(options.input_format):
        return Location(SourceKind.DEVICE, text, redact(text))
    if text in _STDIN_NAMES:
        return _locate_stdin()
    if url := _URL.fullmatch(text):
        return _locate_url(url[1].lower(), url[2])
    return _locate_path(Path(text).expanduser() if text.startswith("~/") else Path(text))


def _is_device_format(name: str | None) -> bool:
    if name is None:
        return False
    try:
        container = av.ContainerFormat(name, "r")
    except ValueError:
        raise UsageError(f"FFmpeg has no input format called {name!r}") from None
    return container.no_file and name not in {"image2", "rtsp", "rtp", "sap"}


def _locate_stdin() -> Location:
    if os.isatty(0):
        raise UsageError("standard input is a terminal: pipe video into it, or name a source")
    redirected = Path("/dev/stdin").resolve()
    if redirected.is_file():
        return _locate_path(redirected)
    return Location(SourceKind.PIPE, "pipe:0", "standard input")


def _locate_url(scheme: str, rest: str) -> Location:
    if scheme == "file":
        return _locate_path(Path(unquote(rest)))
    target = f"{scheme}://{rest}"
    shown = redact(target)
    if scheme not in _NETWORK_SCHEMES | _RELAYED_SCHEMES:
        known = ", ".join(sorted(_NETWORK_SCHEMES | _RELAYED_SCHEMES))
        raise UsageError(f"{shown}: Farend reads {known}, but not {scheme}")
    if scheme in {"udp", "rtp", "tcp", *_RELAYED_SCHEMES}:
        port = re.search(r":(\d{1,5})/?$", rest.partition("?")[0])
        if (port is None or not 0 < int(port[1]) < 2**16) and "localport=" not in rest:
            raise UsageError(f"{shown}: give a port from 1 to 65535, like {scheme}://HOST:5000")
    if scheme in {"udp", "rtp"} and (joined := _SOURCE_AT_GROUP.fullmatch(rest)):
        # VLC's way of writing it. FFmpeg would take the source for a user, and join every source.
        source, group, query = joined.groups()
        target = f"{scheme}://{group}?sources={source}{f'&{query}' if query else ''}"
        shown = redact(target)
    kind = SourceKind.RELAYED if scheme in _RELAYED_SCHEMES else SourceKind.NETWORK
    return Location(kind, target, shown, scheme)


def _locate_path(path: Path) -> Location:
    # Without the prefix, FFmpeg takes what stands before a colon for a protocol.
    target, shown = f"file:{path}", str(path)
    try:
        status = path.stat()
    except OSError as error:
        if _SEQUENCE.search(path.name):
            return Location(SourceKind.FILE, target, shown, path=path)
        cause = (error.strerror or "cannot be read").lower()
        raise MediaError(f"{redact(shown)}: {cause}") from None
    if stat.S_ISDIR(status.st_mode):
        raise MediaError(f"{shown} is a folder, not a video")
    if stat.S_ISFIFO(status.st_mode):
        return Location(SourceKind.PIPE, target, shown, path=path)
    if not stat.S_ISREG(status.st_mode):
        raise MediaError(f"{shown} is not a file; for a capture device, give --input-format")
    if status.st_size == 0:
        raise MediaError(f"{shown} is empty")
    if path.suffix.lower() == ".sdp":
        return Location(SourceKind.NETWORK, _session_description(path), shown, "sdp")
    return Location(SourceKind.FILE, target, shown, path=path)


def _session_description(path: Path) -> str:
    text = read_text(path)
    if not re.search(r"^\s*m=video ", text, re.MULTILINE):
        raise MediaError(f"{path} describes no video: it has no m=video line")
    return "".join(f"{line.strip()}\n" for line in text.splitlines())
