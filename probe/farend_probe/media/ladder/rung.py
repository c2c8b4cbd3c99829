"""One rung of a ladder, found again in each new copy of its manifest. No other is ever read."""

import io
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain

import av

from farend_probe.media.container import UnrecognisedError
from farend_probe.media.ladder import variants
from farend_probe.media.ladder.addressing import Addressing
from farend_probe.media.ladder.download import Downloader
from farend_probe.media.ladder.mpd import Period, Presentation, as_malformed, parse_mpd
from farend_probe.media.ladder.playlist import Entry, Master, parse_playlist
from farend_probe.media.ladder.segments import CONFINED, Listing, Rendition, Segment, limited
from farend_probe.media.ladder.variants import MAIN, Variant
from farend_probe.media.reader import DECODER_LIMIT, RefusedError, SourceOptions
from farend_probe.media.sound import language_of
from farend_shared.errors import MediaError

Manifest = Master | Listing | Presentation

_LIVE_SEGMENTS = 100
"""Of a live DASH window, which may be days long, only the end is worked out."""
_MOST_LOOKS, _MOST_SIBLINGS_ASKED = 16, 3


def read_manifest(web: Downloader, url: str) -> Manifest:
    document = web.manifest(url)
    if document.is_xml:
        return parse_mpd(document.data, document.url, document.now)
    return parse_playlist(document.text, document.url)


def variants_of(manifest: Manifest) -> list[Variant]:
    """By the manifest's word, and in its order."""
    if isinstance(manifest, Listing):
        return [MAIN]
    if isinstance(manifest, Presentation):
        period = manifest.main_period
        return variants.named([one.mention for one in period.videos], period.name)
    if not manifest.entries:
        raise MediaError("it has no video, only audio")
    return variants.named([entry.mention for entry in manifest.entries])


def with_video(web: Downloader, manifest: Manifest) -> Iterator[Variant]:
    """An HLS entry that states no size may be only sound, so one of its segments is looked at."""
    looks = 0
    for variant in variants_of(manifest):
        if not isinstance(manifest, Master) or variant.height or looks == _MOST_LOOKS:
            yield variant
            continue
        looks += 1
        url = next(entry.url for entry in manifest.entries if entry.mention == variant.mention)
        try:
            if size := _picture_size(web, url):
                yield variants.sized(variant, size if all(size) else None)
        except (MediaError, av.FFmpegError, IndexError):
            yield variant  # A rung that is dead is still a rung.


def _picture_size(web: Downloader, url: str) -> tuple[int, int] | None:
    segment = _media_playlist(web, url).segments[-1]
    data = b"".join(web.media(part) for part in (segment.header, segment.media) if part)
    settings = CONFINED | DECODER_LIMIT
    with av.open(io.BytesIO(data), "r", options=settings, metadata_errors="replace") as container:
        contexts = [stream.codec_context for stream in container.streams.video]
        if not contexts and container.streams.audio:
            return None
        return (contexts[0].width, contexts[0].height) if contexts[0] else (0, 0)


def _media_playlist(web: Downloader, url: str) -> Listing:
    with suppress(UnrecognisedError):
        if isinstance(listing := read_manifest(web, url), Listing):
            return listing
    raise MediaError("its variant's playlist is malformed")


def was_left_behind(rung: "Rung", master: Manifest, listing: Listing) -> bool:
    """A live encoder that stops may close its playlist, which does not make that a recording."""
    has_slid = not listing.segments or listing.segments[0].number > 1
    if not (isinstance(master, Master) and listing.ended and has_slid):
        return False
    for entry in [one for one in master.entries if one != rung.entry][:_MOST_SIBLINGS_ASKED]:
        with suppress(MediaError):
            if not _media_playlist(rung.web, entry.url).ended:
                return True
    return False


def choose_rendition(sounds: Sequence[Rendition], wanted: str | None) -> Rendition | None:
    """By its language or its place in the manifest, or else the default one for everyone."""
    ranked = sorted(sounds, key=lambda sound: (sound.is_for_a_few, not sound.is_default))
    if wanted is None:
        return next(iter(ranked), None)
    if wanted.isdigit():
        return sounds[int(wanted)] if int(wanted) < len(sounds) else None
    return next((one for one in ranked if language_of(one.language) == language_of(wanted)), None)


class Rung:
    """Lists the segments of a variant's pictures or, with `is_sound`, of its separate sound."""

    def __init__(self, web: Downloader, options: SourceOptions, *, is_sound: bool = False) -> None:
        self.web, self.is_sound = web, is_sound
        self.variant = options.variant if isinstance(options.variant, Variant) else None
        """Once it has been found, that is the one for good."""
        self.entry: Entry | None = None
        """In an HLS master playlist, as that last stood."""
        self.sounds: list[Rendition] = []
        self._options = options
        self._media_url: str | None = None
        self._manifest_url = web.first_url
        self._is_doubted = False
        self._numbers: dict[tuple[str, int], int] = {}
        self._began = ""

    def doubt(self, *, for_good: bool = False) -> bool:
        """Go back to the first manifest next time. Says whether that is another.

        A master playlist's token may have expired, so the old address serves if that cannot be had.
        """
        had_one = self._media_url is not None and self.entry is not None
        self._is_doubted, self._manifest_url = True, self.web.first_url
        if for_good:
            self._media_url = None
        return had_one

    def listing(self, manifest: Manifest | None = None) -> Listing:
        """As it is now. `manifest` is the first one, if that has just been read."""
        is_doubted, self._is_doubted = self._is_doubted, False
        if self._media_url is not None and not is_doubted:
            return _media_playlist(self.web, self._media_url)
        try:
            manifest = manifest or read_manifest(self.web, self._manifest_url)
        except MediaError as error:
            if self._media_url is None or isinstance(error, RefusedError):
                raise
            return self.listing()
        self._media_url = None
        self.select(manifest)
        if isinstance(manifest, Presentation):
            self._manifest_url = manifest.next_url or self._manifest_url
            with as_malformed():
                return self._dash_listing(manifest)
        if self.is_sound:
            sound = self.sound
            if sound is None or sound.url is None:
                raise MediaError("its sound's playlist is no longer listed")
            self._media_url = sound.url
        elif isinstance(manifest, Listing):
            return manifest
        elif self.entry is not None:
            self._media_url = self.entry.url
        return self.listing()

    @property
    def sound(self) -> Rendition | None:
        return choose_rendition(self.sounds, self._options.audio)

    def select(self, manifest: Manifest, programme: int | None = None) -> None:
        """Find the variant in it, choosing one the first time."""
        variant = self.variant or self._choose(manifest, programme)
        self.variant = None if variant is MAIN else variant
        if isinstance(manifest, Presentation):
            self.sounds = [one.rendition for one in manifest.main_period.sounds]
        elif isinstance(manifest, Master):
            place = variants.find(variant, [entry.mention for entry in manifest.entries])
            if place is None:
                raise _unlisted(variant)
            self.entry = manifest.entries[place]
            self.sounds = self.entry.sounds
        elif variant != MAIN:
            raise _unlisted(variant)

    def _choose(self, manifest: Manifest, programme: int | None) -> Variant:
        options, listed = self._options, variants_of(manifest)
        # One set of options serves both files of a comparison, and only one may be a ladder.
        if len(listed) == 1 and (options.must_end or options.variant is None):
            return listed[0]
        if isinstance(options.variant, str):
            return variants.choose(listed, options.variant)
        numbers = [one for one in (programme, options.programme, options.stream) if one is not None]
        if not numbers:
            return next(with_video(self.web, manifest), listed[0])
        by_number = dict(enumerate(listed))
        if isinstance(manifest, Master):
            by_mention = {variant.mention: variant for variant in listed}
            by_number = {
                number: by_mention.get(entry.mention) or _as_backup(entry, listed)
                for entry in manifest.entries
                for number in entry.numbers
            }
        if numbers[0] not in by_number:
            choice = ", ".join(map(str, sorted(by_number)))
            raise MediaError(f"it has no video in programme {numbers[0]}; choose from {choice}")
        return by_number[numbers[0]]

    def _dash_listing(self, presentation: Presentation) -> Listing:
        assert self.variant is not None
        elapsed_s = presentation.elapsed_s
        begun = [
            one for one in presentation.periods if elapsed_s is None or one.start_s < elapsed_s
        ]
        if elapsed_s is None:
            parts = (self._of_period(period, None, None) for period in begun)
            segments = limited(chain.from_iterable(parts))
        else:
            segments = []
            for period in reversed(begun or presentation.periods[:1]):
                if (room := _LIVE_SEGMENTS - len(segments)) > 0:
                    segments[:0] = self._of_period(period, elapsed_s, room)
        if not segments and not any(self._video_in(period) is not None for period in begun[-1:]):
            raise _unlisted(self.variant)
        self._began = presentation.began or self._began
        return Listing(self._numbered(segments), ended=elapsed_s is None)

    def _video_in(self, period: Period) -> int | None:
        assert self.variant is not None
        mentions = [one.mention for one in period.videos]
        place = variants.find(self.variant, mentions)
        if place is None and period.name != self.variant.period:
            return variants.nearest(self.variant, mentions)
        return place

    def _of_period(
        self, period: Period, elapsed_s: float | None, most: int | None
    ) -> Iterator[Segment]:
        if (place := self._video_in(period)) is None:
            return
        video = Addressing(period.videos[place])
        if not self.is_sound:
            yield from video.segments(elapsed_s, most)
            return
        offered = [one.rendition for one in period.sounds]
        chosen = choose_rendition(offered, self._options.audio)
        if chosen is None and self.variant and period.name != self.variant.period:
            chosen = choose_rendition(offered, None)  # An advert has few languages.
        if chosen is not None:
            sound = Addressing(period.sounds[offered.index(chosen)])
            for segment in sound.segments(elapsed_s, most):
                yield replace(segment, offset_s=video.zero_s - sound.zero_s)

    def _numbered(self, segments: list[Segment]) -> list[Segment]:
        """As HLS numbers them: in a row, and each as it was in the last listing."""
        keys = [(f"{self._began} {segment.period}", segment.number) for segment in segments]
        known = (self._numbers[key] - n for n, key in enumerate(keys) if key in self._numbers)
        first = max(known, default=max(self._numbers.values(), default=-2) + 2)
        if keys:
            self._numbers = {key: first + n for n, key in enumerate(keys)}
        return [
            replace(segment, number=first + n, period=key[0])
            for n, (segment, key) in enumerate(zip(segments, keys, strict=True))
        ]


def _as_backup(entry: Entry, listed: list[Variant]) -> Variant:
    primary = next(one for one in listed if one.mention.traits == entry.mention.traits)
    return replace(primary, mention=entry.mention)


def _unlisted(variant: Variant) -> MediaError:
    return MediaError(f"its variant {variant.id} is no longer listed")
