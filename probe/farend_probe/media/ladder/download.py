"""Fetching manifests, keys and segments, from a web server or from beside a local manifest."""

import codecs
import re
import ssl
import tempfile
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime, timedelta
from email.utils import parsedate_to_datetime
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit
from urllib.request import url2pathname

import av
import httpx

from farend_probe.media import tls
from farend_probe.media.container import TIMED_OUT, UnrecognisedError
from farend_probe.media.ladder.segments import Resource
from farend_probe.media.location import Location
from farend_probe.media.reader import Notes, SourceOptions, Stop, running_clock
from farend_shared.errors import MediaError
from farend_shared.proxies import EnvironmentTransport

LONGEST_MANIFEST_BYTES = 2**24
LARGEST_SEGMENT_BYTES = 128 * 2**20
_PIECE_BYTES = 4 * 2**20
_REQUEST_S, _WHOLE_REPLY_S = 10, 120
_SKEW = timedelta(seconds=2)
"""A `Date` header has whole seconds, and takes time to arrive."""
_HEADER_OPTIONS = {"user_agent": "User-Agent", "referer": "Referer"}
_FIRST_BYTES = 4096
_MANIFEST = re.compile(rb"\s*(#EXTM3U|<.*(MPD|<!--|<!DOCTYPE (?!html)))", re.DOTALL | re.IGNORECASE)
_MARKS = codecs.BOM_UTF8 + codecs.BOM_UTF16_LE + b"\0"


class Document(NamedTuple):
    data: bytes
    url: str
    """After any redirection."""
    now: datetime
    """By the server's clock, if that is not ours."""

    @property
    def is_xml(self) -> bool:
        return self.data.lstrip(_MARKS + b" \t\r\n").startswith(b"<")

    @property
    def text(self) -> str:
        is_wide = self.data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return self.data.decode("utf-16" if is_wide else "utf-8-sig", errors="replace")


class Downloader:
    """One jar of cookies and one rule for TLS. Neither the web nor the disk may name the other."""

    def __init__(
        self, location: Location, options: SourceOptions, notes: Notes, stop: Stop
    ) -> None:
        self._location, self._options, self._notes, self._stop = location, options, notes, stop
        self.is_local = location.path is not None
        self.first_url = location.path.absolute().as_uri() if location.path else location.target
        self.foreign_option: str | None = None
        """An input option that only FFmpeg knows."""
        self._headers = {"User-Agent": "Farend"}
        for option, value in options.input_options.items():
            if option not in {"headers", *_HEADER_OPTIONS} or not value.isascii():
                self.foreign_option = option
            elif option == "headers":
                lines = (line.partition(":") for line in value.splitlines())
                self._headers |= {name.strip(): text.strip() for name, _, text in lines if name}
            else:
                self._headers[_HEADER_OPTIONS[option]] = value
        self._client: httpx.Client | None = None
        self._verifies = options.input_options.get("tls_verify") != "0"
        self._key = "", b""

    def close(self) -> None:
        if self._client is not None:
            self._client.close()

    def for_ffmpeg(self, url: str) -> str:
        return f"file:{self._path(url)}" if self.is_local else self._allowed(url)

    def _path(self, url: str) -> Path:
        return Path(url2pathname(urlsplit(self._allowed(url)).path))

    def _allowed(self, url: str) -> str:
        """The URL, if this manifest may name it."""
        scheme = url.partition(":")[0].lower()
        if self.is_local and scheme != "file":
            raise MediaError("it is a local file, and names one that is not")
        if not self.is_local and scheme not in {"http", "https"}:
            raise MediaError("it names an address that is not on a web server")
        return url

    def manifest(self, url: str) -> Document:
        """Raises `UnrecognisedError` as soon as it begins as something else."""
        now = datetime.now(UTC)
        if self.is_local:
            return Document(self._gathered(_checked(self._stored(Resource(url)))), url, now)
        with self._reply(Resource(url)) as response:
            with suppress(KeyError, ValueError, TypeError, OverflowError):
                age = timedelta(seconds=int(response.headers.get("Age", 0)))
                theirs = parsedate_to_datetime(response.headers["Date"])
                now = datetime.now(UTC)
                # Some caches restate the date, and others only the age.
                if min(abs(theirs - now), abs(theirs + age - now)) > _SKEW:
                    now = theirs + age
            return Document(self._gathered(_checked(response.iter_bytes())), str(response.url), now)

    def media(self, resource: Resource) -> bytes:
        data = self._whole(resource, LARGEST_SEGMENT_BYTES)
        if resource.key is None:
            return data
        key_url, vector = resource.key
        if self._key[0] != key_url:
            self._key = key_url, self._whole(Resource(key_url), 16)
        return _decrypt(data, self._key[1].hex(), vector)

    def pieces(self, url: str) -> Generator[bytes, None, None]:
        """A file of any size. A connection is not held while its reader is busy, if it can be."""
        if self.is_local:
            yield from self._stored(Resource(url))
            return
        first, size = 0, 1
        while first < size and not self._stop.ends_reading:
            with self._reply(Resource(url, (first, _PIECE_BYTES))) as response:
                if response.status_code != httpx.codes.PARTIAL_CONTENT:
                    yield from _within(response.iter_bytes(), (first, 2**62))
                    return
                data = self._gathered(response.iter_bytes(), _PIECE_BYTES)
                stated = re.search(r"/(\d{1,18})$", response.headers.get("Content-Range", ""))
            first += len(data)
            size = int(stated[1]) if stated and data else first + (len(data) == _PIECE_BYTES)
            yield data

    def _whole(self, resource: Resource, most_bytes: int) -> bytes:
        if self.is_local:
            with closing(self._stored(resource)) as pieces:
                return self._gathered(pieces, most_bytes)
        with self._reply(resource) as response:
            is_cut = resource.extent is None or response.status_code == httpx.codes.PARTIAL_CONTENT
            extent = None if is_cut else resource.extent
            return self._gathered(_within(response.iter_bytes(), extent), most_bytes)

    def _gathered(self, pieces: Iterator[bytes], most_bytes: int = LONGEST_MANIFEST_BYTES) -> bytes:
        kept, size, deadline_s = [], 0, running_clock.monotonic() + _WHOLE_REPLY_S
        for piece in pieces:
            kept.append(piece)
            if (size := size + len(piece)) > most_bytes:
                raise MediaError(f"a reply is larger than {most_bytes} bytes")
            if self._stop.ends_reading or running_clock.monotonic() > deadline_s:
                raise MediaError(TIMED_OUT)
        return b"".join(kept)

    def _stored(self, resource: Resource) -> Generator[bytes, None, None]:
        try:
            path = self._path(resource.url)
            if not path.is_file():
                raise MediaError("a file that it names is missing")
            with path.open("rb") as file:
                first, left = resource.extent or (0, 2**62)
                file.seek(first)
                while piece := file.read(min(left, _PIECE_BYTES)):
                    left -= len(piece)
                    yield piece
        except (OSError, ValueError, OverflowError):
            raise MediaError("a file that it names cannot be read") from None

    @contextmanager
    def _reply(self, resource: Resource) -> Iterator[httpx.Response]:
        try:
            with closing(self._ask(resource)) as response:
                if not response.is_success:
                    raise MediaError(f"the server returned {response.status_code}")
                yield response
        except (httpx.HTTPError, httpx.InvalidURL, ValueError) as error:
            # Its own words may hold the address.
            timed_out = isinstance(error, httpx.TimeoutException)
            raise MediaError(TIMED_OUT if timed_out else "the request failed") from None

    def _ask(self, resource: Resource) -> httpx.Response:
        if self._client is None:
            transport = EnvironmentTransport(self._verifies and tls.trust(self._options))
            self._client = httpx.Client(
                headers=self._headers,
                transport=transport,
                follow_redirects=True,
                timeout=_REQUEST_S,
            )
        first, length = resource.extent or (0, 0)
        headers = {"Range": f"bytes={first}-{first + length - 1}"} if length else {}
        request = self._client.build_request("GET", self._allowed(resource.url), headers=headers)
        try:
            return self._client.send(request, stream=True)
        except httpx.HTTPError as error:
            cause: BaseException | None = error
            while cause is not None and not isinstance(cause, ssl.SSLCertVerificationError):
                cause = cause.__cause__ or cause.__context__
            if cause is None or not self._verifies:
                raise
            tls.distrust(cause.verify_message, self._location, self._options, self._notes)
        self._client.close()
        self._client, self._verifies = None, False
        return self._ask(resource)


def _checked(pieces: Iterator[bytes]) -> Iterator[bytes]:
    """A stream of video may go on for ever, so a manifest is known by its beginning."""
    start = b""
    while len(start) < _FIRST_BYTES and (piece := next(pieces, None)) is not None:
        start += piece
    if not _MANIFEST.match(start[:_FIRST_BYTES].translate(None, _MARKS)):
        raise UnrecognisedError("it is not an HLS playlist or a DASH manifest")
    yield start
    yield from pieces


def _within(pieces: Iterator[bytes], extent: tuple[int, int] | None) -> Iterator[bytes]:
    """For a server that ignores `Range`."""
    first, left = extent or (0, 2**62)
    for piece in pieces:
        kept = piece[first : first + left]
        first, left = max(first - len(piece), 0), left - len(kept)
        yield kept
        if not left:
            return


def _decrypt(data: bytes, key: str, vector: str) -> bytes:
    """With FFmpeg's AES, which reads only what has an address."""
    with tempfile.NamedTemporaryFile() as file:
        file.write(data)
        file.flush()
        settings = {"key": key, "iv": vector}
        try:
            with av.open(f"crypto:file:{file.name}", format="data", options=settings) as plain:
                return b"".join(bytes(packet) for packet in plain.demux())
        except av.FFmpegError:
            raise MediaError("a segment cannot be decrypted") from None
