"""The text of HLS playlists: RFC 8216."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple
from urllib.parse import urljoin, urlsplit

from farend_probe.media.ladder.segments import (
    Listing,
    Rendition,
    Resource,
    Segment,
    UnsupportedError,
    limited,
    video_codec,
)
from farend_probe.media.ladder.variants import MAX_VARIANTS, Mention, Traits
from farend_shared.errors import MediaError

_ATTRIBUTE = re.compile(r'(?<![A-Z0-9-])([A-Z0-9-]+)=(?:"([^"]*)"|([^,]*))')
_SIZE = re.compile(r"(\d{1,5})[xX](\d{1,5})")
_MOST_ENTRIES = 8 * MAX_VARIANTS
"""A rung is listed again for each group of sounds."""


class Entry(NamedTuple):
    """A rung of a master playlist."""

    mention: Mention
    url: str
    numbers: tuple[int, ...]
    """Its places among all the entries, which FFmpeg calls programmes."""
    sounds: list[Rendition]


class Master(NamedTuple):
    entries: list[Entry]
    """Without those that have only sound or only key frames."""
    has_angles: bool
    """Whether it has alternative video renditions."""


def parse_playlist(text: str, url: str) -> Master | Listing:
    lines = [line.strip() for line in text.lstrip("\ufeff").splitlines() if line.strip()]
    try:
        if not lines[0].startswith("#EXTM3U"):
            raise ValueError
        if any(line.startswith("#EXT-X-STREAM-INF") for line in lines):
            return _master(lines, url)
        return Listing(limited(_segments(lines, url)), "#EXT-X-ENDLIST" in lines)
    except (ValueError, LookupError):
        raise MediaError("its playlist is malformed") from None


def _attributes(text: str) -> dict[str, str]:
    return {name: quoted or bare.strip() for name, quoted, bare in _ATTRIBUTE.findall(text)}


def _master(lines: list[str], url: str) -> Master:
    groups: dict[str, list[Rendition]] = defaultdict(list)
    streams: list[tuple[dict[str, str], str]] = []
    coming, has_angles, count = None, False, 0
    for line in lines:
        tag, _, value = line.partition(":")
        if (count := count + (tag in {"#EXT-X-STREAM-INF", "#EXT-X-MEDIA"})) > _MOST_ENTRIES:
            raise MediaError(f"its playlist has more than {_MOST_ENTRIES} entries")
        if tag == "#EXT-X-STREAM-INF":
            coming = _attributes(value)
        elif tag == "#EXT-X-MEDIA":
            media = _attributes(value)
            has_angles |= media.get("TYPE") == "VIDEO" and "URI" in media
            if media.get("TYPE") == "AUDIO":
                groups[media.get("GROUP-ID", "")].append(_rendition(media, url))
        elif coming is not None and not line.startswith("#"):
            streams.append((coming, urljoin(url, line)))
            coming = None
    sounds = {sound.url for group in groups.values() for sound in group}
    by_url: dict[str, list[tuple[Traits, str, int]]] = defaultdict(list)
    for number, (stream, own_url) in enumerate(streams):
        traits = _traits(stream)
        if traits.height or traits.codec or not ("CODECS" in stream or own_url in sounds):
            by_url[own_url].append((traits, stream.get("AUDIO", ""), number))
    return Master([_entry(*each, groups) for each in by_url.items()], has_angles)


def _entry(
    url: str, listed: list[tuple[Traits, str, int]], groups: dict[str, list[Rendition]]
) -> Entry:
    """Of a rung's entries, the least is taken, since that does not depend on their order."""
    listed, address = sorted(listed), urlsplit(url)
    names = dict.fromkeys(group for _, group, _ in listed)
    mention = Mention(listed[0][0], f"{address.hostname or ''}{address.path}")
    sounds = [sound for name in names for sound in groups.get(name, ())]
    return Entry(mention, url, tuple(number for _, _, number in listed), sounds)


def _traits(stream: dict[str, str]) -> Traits:
    """A mistake in one entry must not cost the others, so what cannot be read is not stated."""
    size = _SIZE.fullmatch(stream.get("RESOLUTION", ""))
    width, height = map(int, size.groups()) if size else (0, 0)
    rate, bandwidth = (_number(stream.get(name, "")) for name in ("FRAME-RATE", "BANDWIDTH"))
    return Traits(width, height, video_codec(stream.get("CODECS", "")), rate, round(bandwidth))


def _number(text: str) -> float:
    return float(text) if re.fullmatch(r"\d{1,12}(\.\d{0,20})?", text) else 0.0


def _rendition(media: dict[str, str], url: str) -> Rendition:
    return Rendition(
        media.get("NAME", ""),
        media.get("LANGUAGE", ""),
        media.get("DEFAULT") == "YES",
        "describes-video" in media.get("CHARACTERISTICS", ""),
        urljoin(url, media["URI"]) if "URI" in media else None,
    )


def _segments(lines: list[str], url: str) -> Iterator[Segment]:
    number, offset, key = 0, 0, {"METHOD": "NONE"}
    header: Resource | None = None
    tags: dict[str, str] = {}

    def resource(name: str, extent: tuple[int, int] | None) -> Resource:
        if key["METHOD"] == "NONE":
            return Resource(urljoin(url, name), extent)
        vector = int(key["IV"], 16) if "IV" in key else number
        return Resource(urljoin(url, name), extent, (urljoin(url, key["URI"]), f"{vector:032x}"))

    for line in lines:
        tag, _, value = line.partition(":")
        if tag == "#EXT-X-MEDIA-SEQUENCE":
            number = int(value)
        elif tag == "#EXT-X-MAP":
            mapped = _attributes(value)
            header = resource(mapped["URI"], _extent(mapped.get("BYTERANGE"), 0))
        elif tag == "#EXT-X-KEY":
            key = _attributes(value)
            if key["METHOD"] not in {"NONE", "AES-128"}:
                raise UnsupportedError("its samples are encrypted")
        elif line.startswith("#"):
            tags[tag] = value
        else:
            media = resource(line, _extent(tags.get("#EXT-X-BYTERANGE"), offset))
            duration_s = float(tags.get("#EXTINF", "0").partition(",")[0])
            duration_s = max(duration_s, 0.0) if math.isfinite(duration_s) else 0.0
            marks = "#EXT-X-DISCONTINUITY" in tags, "#EXT-X-GAP" in tags
            yield Segment(number, media, header, duration_s, *marks)
            number, offset, tags = number + 1, sum(media.extent or ()), {}


def _extent(text: str | None, offset: int) -> tuple[int, int] | None:
    if text is None:
        return None
    length, _, first = text.partition("@")
    if not (length.strip().isdigit() and (first.strip() or "0").isdigit()):
        raise ValueError
    return int(first or offset), int(length)
