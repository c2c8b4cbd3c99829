"""Following a live HLS playlist (RFC 8216), as one stream of bytes for each unbroken period.

FFmpeg's own client goes silent when an advert comes on another PID or the media sequence starts
again, and it does not verify the certificates of segments.
"""

import hashlib
import io
import logging
import re
import ssl
import tempfile
from collections import defaultdict, deque
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urljoin, urlsplit
from urllib.request import url2pathname

import av
import httpx

from farend_probe.media import tls
from farend_probe.media.container import TIMED_OUT, patience_s
from farend_probe.media.location import LONGEST_PLAYLIST_BYTES, Location
from farend_probe.media.reader import Notes, RefusedError, SourceOptions, Stop, running_clock
from farend_shared.errors import MediaError
from farend_shared.proxies import EnvironmentTransport

log = logging.getLogger(__name__)

LARGEST_SEGMENT_BYTES = 128 * 2**20
_SEGMENTS_BEHIND = 3
"""Where to join: RFC 8216, section 6.3.3."""
_SOUND_BEHIND_S = 24
"""Separate sound is joined further back, since its segments may be shorter than the pictures'."""
_REMEMBERED_SEGMENTS = 64
_ATTEMPTS = 3
_RETRY_S = 0.5
_REQUEST_S = 10
_HEADER_OPTIONS = {"user_agent": "User-Agent", "referer": "Referer"}
_ATTRIBUTE = re.compile(r'([A-Z0-9-]+)=(?:"([^"]*)"|([^,]*))')
_TRANSPORT_PACKET_BYTES = 188


class UnsupportedError(MediaError):
    """The playlist uses something that only FFmpeg's client can read."""


class Resource(NamedTuple):
    url: str
    extent: tuple[int, int] | None = None
    """Its first byte and its length, if it is only part of what the URL names."""
    key: tuple[str, str] | None = None
    """For AES-128: the key's URL, and the initialisation vector in hexadecimal."""

    @property
    def name(self) -> object:
        """Without the query, whose tokens may change from one playlist to the next."""
        return urlsplit(self.url).path, self.extent


@dataclass(frozen=True, slots=True)
class Segment:
    number: int
    media: Resource
    header: Resource | None = None
    duration_s: float = 0.0
    discontinuity: bool = False
    gap: bool = False


class Playlist(NamedTuple):
    variants: list[str]
    segments: list[Segment]
    ended: bool
    sounds: list[dict[str, str]]
    """For each variant, the URLs of the sound that is not in its segments, by name."""


def parse_playlist(text: str, url: str) -> Playlist:
    """A master or a media playlist. Raises `ValueError` or `KeyError` if it is malformed."""
    lines = [line.strip() for line in text.lstrip("\ufeff").splitlines() if line.strip()]
    if lines[:1] != ["#EXTM3U"]:
        raise ValueError
    variants: list[str] = []
    groups: dict[str, dict[str, str]] = defaultdict(dict)
    sounds: list[dict[str, str]] = []
    segments: list[Segment] = []
    coming, key, is_variant, offset = Segment(0, Resource("")), {"METHOD": "NONE"}, False, 0

    def resource(name: str, extent: tuple[int, int] | None) -> Resource:
        if key["METHOD"] == "NONE":
            return Resource(urljoin(url, name), extent)
        vector = int(key["IV"], 16) if "IV" in key else coming.number
        return Resource(urljoin(url, name), extent, (urljoin(url, key["URI"]), f"{vector:032x}"))

    for line in lines:
        tag, _, value = line.partition(":")
        attributes = {name: quoted or bare for name, quoted, bare in _ATTRIBUTE.findall(value)}
        if tag == "#EXT-X-STREAM-INF":
            is_variant = True
            sounds[len(variants) :] = [groups[attributes.get("AUDIO", "")]]
        elif tag == "#EXT-X-MEDIA-SEQUENCE":
            coming = replace(coming, number=int(value))
        elif tag == "#EXTINF":
            coming = replace(coming, duration_s=float(value.partition(",")[0]))
        elif tag == "#EXT-X-DISCONTINUITY":
            coming = replace(coming, discontinuity=True)
        elif tag == "#EXT-X-GAP":
            coming = replace(coming, gap=True)
        elif tag == "#EXT-X-BYTERANGE":
            coming = replace(coming, media=Resource("", _extent(value, offset)))
        elif tag == "#EXT-X-MAP":
            extent = _extent(attributes["BYTERANGE"], 0) if "BYTERANGE" in attributes else None
            coming = replace(coming, header=resource(attributes["URI"], extent))
        elif tag == "#EXT-X-KEY":
            key = attributes
            if key["METHOD"] not in {"NONE", "AES-128"}:
                raise UnsupportedError("its samples are encrypted")
        elif tag == "#EXT-X-MEDIA" and attributes.get("TYPE") == "VIDEO" and "URI" in attributes:
            raise UnsupportedError("it has alternative video renditions")
        elif tag == "#EXT-X-MEDIA" and attributes.get("TYPE") == "AUDIO" and "URI" in attributes:
            group = groups[attributes.get("GROUP-ID", "")]
            group[attributes.get("NAME", "")] = urljoin(url, attributes["URI"])
        elif is_variant and not line.startswith("#"):
            variants.append(urljoin(url, line))
            is_variant = False
        elif not line.startswith("#"):
            segments.append(replace(coming, media=resource(line, coming.media.extent)))
            offset = sum(coming.media.extent or ())
            coming = Segment(coming.number + 1, Resource(""), coming.header)
    return Playlist(variants, segments, "#EXT-X-ENDLIST" in lines, sounds)


def _extent(text: str, offset: int) -> tuple[int, int]:
    length, _, first = text.partition("@")
    return int(first or offset), int(length)


class Downloader:
    """Fetches playlists, keys and segments, with one jar of cookies and one rule for TLS."""

    def __init__(
        self, location: Location, options: SourceOptions, notes: Notes, stop: Stop
    ) -> None:
        self._location, self._options, self._notes, self._stop = location, options, notes, stop
        self._headers = {"User-Agent": "Farend"}
        for option, value in options.input_options.items():
            if option == "headers":
                lines = (line.partition(":") for line in value.splitlines())
                self._headers |= {name.strip(): text.strip() for name, _, text in lines if name}
            elif option in _HEADER_OPTIONS:
                self._headers[_HEADER_OPTIONS[option]] = value
            else:
                raise UnsupportedError(f"it is given the option {option}")
        if not all(f"{name}{text}".isascii() for name, text in self._headers.items()):
            raise UnsupportedError("its headers are not ASCII")
        self._client = self._connect(tls.trust(options))
        self._key = "", b""

    def _connect(self, verify: ssl.SSLContext | bool) -> httpx.Client:
        transport = EnvironmentTransport(verify)
        return httpx.Client(
            headers=self._headers, transport=transport, follow_redirects=True, timeout=_REQUEST_S
        )

    def close(self) -> None:
        self._client.close()

    def playlist(self, url: str) -> Playlist:
        data, final_url = self._get(Resource(url), LONGEST_PLAYLIST_BYTES)
        try:
            return parse_playlist(data.decode(errors="replace"), final_url)
        except (ValueError, KeyError):
            raise MediaError("its playlist is malformed") from None

    def media(self, resource: Resource) -> bytes:
        data, _ = self._get(resource, LARGEST_SEGMENT_BYTES)
        if resource.key is None:
            return data
        key_url, vector = resource.key
        if self._key[0] != key_url:
            self._key = key_url, self._get(Resource(key_url), 16)[0]
        return _decrypt(data, self._key[1].hex(), vector)

    def _get(self, resource: Resource, most_bytes: int) -> tuple[bytes, str]:
        first, length = resource.extent or (0, 0)
        headers = {"Range": f"bytes={first}-{first + length - 1}"} if length else {}
        data = bytearray()
        try:
            with self._client.stream("GET", resource.url, headers=headers) as response:
                if not response.is_success:
                    raise MediaError(f"the server returned {response.status_code}")
                for piece in response.iter_bytes():
                    data += piece
                    if len(data) > most_bytes or self._stop.ends_reading:
                        raise MediaError(f"a reply is larger than {most_bytes} bytes")
        except (httpx.HTTPError, httpx.InvalidURL, UnicodeError) as error:
            cause: BaseException | None = error
            while cause is not None and not isinstance(cause, ssl.SSLCertVerificationError):
                cause = cause.__cause__ or cause.__context__
            if cause is None:  # Its own words may hold the address.
                timed_out = isinstance(error, httpx.TimeoutException)
                raise MediaError(TIMED_OUT if timed_out else "the request failed") from None
            tls.distrust(cause.verify_message, self._location, self._options, self._notes)
            self._client.close()
            self._client = self._connect(verify=False)
            return self._get(resource, most_bytes)
        whole = length and response.status_code != httpx.codes.PARTIAL_CONTENT
        return bytes(data[first : first + length] if whole else data), str(response.url)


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


class _Fetched(NamedTuple):
    segment: Segment
    data: bytes
    video_pid: int | None


class _Played(NamedTuple):
    number: int
    name: object
    digest: bytes


class HlsClient:
    """A file object for FFmpeg that ends with each period. `begin_period` goes on to the next."""

    def __init__(
        self,
        location: Location,
        options: SourceOptions,
        notes: Notes,
        stop: Stop,
        variant: int,
        rendition: str | None = None,
    ) -> None:
        """With `rendition`, it follows the variant's sound of that name."""
        self.renditions: dict[str, str] = {}
        self._rendition = rendition
        self.failure = "the stream has ended"
        self._location, self._stop, self._variant = location, stop, variant
        self._patience_s = patience_s(location, options)
        self._web = Downloader(location, options, notes, stop)
        self._media_url: str | None = None
        self._queue: deque[Segment] = deque()
        self._next_number: int | None = None
        self._played: deque[_Played] = deque(maxlen=_REMEMBERED_SEGMENTS)
        self._reload_in_s = self._loaded_s = 0.0
        self._ended = False
        self._error: MediaError | None = None
        self._current: _Fetched | None = None
        self._following: _Fetched | None = None
        """The first segment of the next period, once this one is over."""
        self._unread = io.BytesIO()
        self.on_next_segment: Callable[[], None] = lambda: None

    def close(self) -> None:
        self._web.close()

    def begin_period(self) -> bool:
        """Wait for its first segment. If none comes, `failure` says why."""
        self._current, self._following = self._following or self._fetch(), None
        if self._error is not None:
            raise self._error
        if self._current is None:
            return False
        header = self._current.segment.header
        self._unread = io.BytesIO((self._web.media(header) if header else b"") + self._current.data)
        return True

    def segments(self) -> Iterator[tuple[bytes, float]]:
        """In place of periods: each segment with its header, and its duration."""
        header: Resource | None = None
        start = b""
        while (fetched := self._fetch()) is not None:
            if (segment := fetched.segment).header != header or segment.discontinuity:
                header = segment.header
                start = self._web.media(header) if header else b""
            yield start + fetched.data, segment.duration_s
        if self._error is not None:
            raise self._error

    def read(self, size: int) -> bytes:
        while not (data := self._unread.read(size)) and self._current is not None:
            before, fetched = self._current, self._fetch()
            if fetched is not None and _continues(before, fetched):
                self._current, self._unread = fetched, io.BytesIO(fetched.data)
                if fetched.segment.number == before.segment.number + 1:
                    self.on_next_segment()
            else:
                self._current, self._following = None, fetched
        return data

    def _fetch(self) -> _Fetched | None:
        """The next segment. One that cannot be had leaves a hole, as it would for a viewer."""
        deadline_s = running_clock.monotonic() + self._patience_s
        failures, complaint = 0, ""
        while not self._stop.ends_reading and (self._queue or not self._ended):
            if running_clock.monotonic() > deadline_s:
                self.failure, self._ended = complaint or TIMED_OUT, True
                self._queue.clear()
                break
            try:
                if self._queue:
                    return self._take()
                self._reload()
            except (RefusedError, UnsupportedError) as error:
                self._error, self._ended = error, True
                self._queue.clear()
            except MediaError as error:
                if not complaint and not self._stop.ends_reading:
                    log.warning("Waiting for %s: %s", self._location.shown, error)
                failures, complaint, self._media_url = failures + 1, str(error), None
                if self._queue and failures % _ATTEMPTS == 0:
                    self._queue.popleft()
                self._stop.pause(_RETRY_S)
        return None

    def _take(self) -> _Fetched:
        data = self._web.media(self._queue[0].media)
        segment = self._queue.popleft()
        self._played.append(_Played(segment.number, segment.media.name, _digest(data)))
        return _Fetched(segment, data, video_pid(data))

    def _reload(self) -> None:
        self._stop.pause(self._loaded_s + self._reload_in_s - running_clock.monotonic())
        self._loaded_s = running_clock.monotonic()
        url = self._media_url or self._location.target
        playlist = self._web.playlist(url)
        if playlist.variants:
            variant = min(self._variant, len(playlist.variants) - 1)
            url, self.renditions = playlist.variants[variant], playlist.sounds[variant]
            if self._rendition is not None and not (
                url := self.renditions.get(self._rendition, "")
            ):
                raise MediaError("its sound's playlist is no longer listed")
            playlist = self._web.playlist(url)
        self._media_url, self._ended, segments = url, playlist.ended, playlist.segments
        self._reload_in_s = _RETRY_S
        if not segments:
            return
        if self._next_number is None or self._is_renumbered(segments):
            self._next_number = self._rejoin(segments)
            self._played.clear()
        fresh = [segment for segment in segments if segment.number >= self._next_number]
        self._queue += (segment for segment in fresh if not segment.gap)
        self._next_number = max(self._next_number, segments[-1].number + 1)
        # RFC 8216, section 6.3.4: half as long if nothing has changed.
        wait_s = segments[-1].duration_s / (1 if fresh else 2)
        self._reload_in_s = min(wait_s, self._patience_s / 2) if wait_s > 0.1 else 0.1

    def _is_renumbered(self, segments: list[Segment]) -> bool:
        """Whether the numbers no longer mean what they did. A cache's stale copy only lags."""
        assert self._next_number is not None
        if segments[0].number > self._next_number:
            return True
        by_number = {segment.number: segment for segment in segments}
        lags = segments[-1].number < self._next_number - 1
        for played in reversed(self._played):
            if (segment := by_number.get(played.number)) is not None:
                doubted = lags or segment.media.name != played.name
                return doubted and not self._is_same(segment, played)
        return lags and bool(self._played)

    def _rejoin(self, segments: list[Segment]) -> int:
        """The number to go on from: after the last one played, if that is still listed."""
        for played in list(self._played)[-1:]:
            for segment in segments:
                if segment.media.name == played.name and self._is_same(segment, played):
                    return segment.number + 1
        behind = _SEGMENTS_BEHIND
        if self._rendition is not None:
            behind = max(behind + 1, round(_SOUND_BEHIND_S / max(segments[-1].duration_s, 1)))
        return segments[-behind:][0].number

    def _is_same(self, segment: Segment, played: _Played) -> bool:
        """A packager that starts again uses its names again, so only the bytes can say."""
        with suppress(MediaError):
            return _digest(self._web.media(segment.media)) == played.digest
        return segment.media.name == played.name


def closed_segments(
    location: Location, options: SourceOptions, notes: Notes, stop: Stop, variant: int
) -> Generator[bytes, None, None]:
    """Each segment of a closed playlist, from a web server or from beside a local playlist."""
    with ExitStack() as stack:
        if location.path is None:
            web = stack.enter_context(closing(Downloader(location, options, notes, stop)))
            url, read_playlist, read_media = location.target, web.playlist, web.media
        else:
            url, read_playlist, read_media = location.path.absolute().as_uri(), _listed, _stored
        playlist = read_playlist(url)
        if playlist.variants:
            playlist = read_playlist(playlist.variants[min(variant, len(playlist.variants) - 1)])
        for segment in playlist.segments:
            if segment.header is not None:
                return  # It is fragmented MP4.
            yield read_media(segment.media)


def _listed(url: str) -> Playlist:
    try:
        return parse_playlist(_stored(Resource(url)).decode(errors="replace"), url)
    except (ValueError, KeyError):
        raise MediaError("its playlist is malformed") from None


def _stored(resource: Resource) -> bytes:
    address = urlsplit(resource.url)
    path = Path(url2pathname(address.path))
    first, length = resource.extent or (0, LARGEST_SEGMENT_BYTES)
    try:
        if address.scheme != "file" or resource.key is not None or not path.is_file():
            raise MediaError("a segment is missing, encrypted or elsewhere")
        with path.open("rb") as file:
            file.seek(first)
            return file.read(min(length, LARGEST_SEGMENT_BYTES))
    except (OSError, ValueError):
        raise MediaError("a segment cannot be read") from None


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def _continues(before: _Fetched, after: _Fetched) -> bool:
    headers = {one.segment.header and one.segment.header.name for one in (before, after)}
    restarted = after.segment.header is not None and after.segment.number <= before.segment.number
    same = len(headers) == 1 and before.video_pid == after.video_pid
    return same and not (after.segment.discontinuity or restarted)


def video_pid(data: bytes) -> int | None:
    """Of the first video in a transport stream. Not every splicer marks its discontinuities."""
    for start in range(0, len(data) - _TRANSPORT_PACKET_BYTES + 1, _TRANSPORT_PACKET_BYTES):
        sync, high, low, control, adaptation = data[start : start + 5]
        if sync != 0x47:
            return None
        payload = start + 4 + (1 + adaptation if control & 0x20 else 0)
        if high & 0x40 and b"\0\0\1\xe0" <= data[payload : payload + 4] <= b"\0\0\1\xef":
            return (high & 0x1F) << 8 | low
    return None
