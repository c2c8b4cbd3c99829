"""What HLS and DASH both come to: a list of segments for the pictures, and one for each sound."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple
from urllib.parse import urlsplit

from farend_shared.errors import MediaError

MAX_SEGMENTS = 200_000
"""Over two days, at one a second."""
_MOST_ADDRESS_CHARACTERS = 2**26

CONFINED = {
    "format_whitelist": "mpegts,mov,matroska,flv,mpeg,h264,hevc,aac,ac3,eac3,mp3",
    "protocol_whitelist": "none",
}
"""FFmpeg's options for a segment, which could otherwise be a script that names other files."""

_SOUND_AND_TEXT = (
    *("mp4a", "ac-3", "ec-3", "ac-4", "opus", "flac", "alac", "mp3", "vorbis", "dts", "mhm", "mha"),
    *("wvtt", "stpp", "c608"),
)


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
    period: str = ""
    """Of DASH. Each has timestamps of its own."""
    offset_s: float = 0.0
    """What puts a sound's timestamps on the clock of its pictures."""
    is_whole_file: bool = False
    """It holds a whole period, and is read in pieces."""
    is_promised: bool = False
    """It is listed before it is known to exist."""


class Listing(NamedTuple):
    segments: list[Segment]
    ended: bool


class Rendition(NamedTuple):
    """A sound that a manifest offers with a rung."""

    name: str
    language: str
    is_default: bool
    is_for_a_few: bool
    """Audio description or commentary."""
    url: str | None = None
    """Of its HLS playlist. None if it is in the pictures' own segments."""


def video_codec(codecs: str) -> str:
    """From a list as RFC 6381 writes it; "" if it has only sound and subtitles."""
    names = (name.strip() for name in codecs.lower().split(","))
    return next((name[:40] for name in names if name and not name.startswith(_SOUND_AND_TEXT)), "")


def limited(segments: Iterable[Segment]) -> list[Segment]:
    """A few lines of a manifest can stand for any number of segments."""
    kept, characters = [], 0
    for segment in segments:
        kept.append(segment)
        characters += len(segment.media.url)
        if len(kept) > MAX_SEGMENTS or characters > _MOST_ADDRESS_CHARACTERS:
            raise MediaError(f"it lists more than {MAX_SEGMENTS} segments, or 64 MB of addresses")
    return kept
