"""A connection to one rung: its periods in turn, each demultiplexed with the rung's sound."""

import logging
from collections.abc import Generator
from contextlib import ExitStack, closing, suppress
from dataclasses import replace

from farend_probe.media.container import UnrecognisedError
from farend_probe.media.demux import Demuxer, open_demuxer
from farend_probe.media.ladder.client import SegmentClient
from farend_probe.media.ladder.mpd import Presentation
from farend_probe.media.ladder.playlist import Master
from farend_probe.media.ladder.rendition import LiveSound, RecordedSound
from farend_probe.media.ladder.rung import Rung, read_manifest, was_left_behind
from farend_probe.media.ladder.segments import CONFINED, Listing, UnsupportedError
from farend_probe.media.location import Location, SourceKind
from farend_probe.media.reader import Notes, RefusedError, SourceOptions, Stop
from farend_shared.errors import MediaError

log = logging.getLogger(__name__)

ONLY_PLAYLIST_VERIFIED = "Only its first playlist's certificate was verified, not its segments'."


class RungConnection:
    def __init__(
        self,
        rung: Rung,
        listing: Listing,
        location: Location,
        options: SourceOptions,
        notes: Notes,
        stop: Stop,
    ) -> None:
        self.has_an_end = listing.ended
        self.duration_s = listing.ended * sum(one.duration_s for one in listing.segments) or None
        kind = SourceKind.FILE if listing.ended else SourceKind.NETWORK
        self._location = replace(location, kind=kind)
        self._rung, self._options, self._notes, self._stop = rung, options, notes, stop
        self._client = SegmentClient(rung, self._location, options, notes, stop)
        self._client.start(listing)
        self._sound: LiveSound | RecordedSound | None = None

    @property
    def failure(self) -> str | None:
        return self._client.failure

    def close(self) -> None:
        if self._sound is not None:
            self._sound.close()

    def periods(self) -> Generator[Demuxer, None, None]:
        spliced, opened, refusal = False, False, None
        while self._client.begin_period():
            self._sound = self._sound or self._separate_sound()
            given = self._location, self._period_options(), self._notes, self._stop
            with ExitStack() as stack:
                try:
                    demuxer = stack.enter_context(open_demuxer(*given, self._client))
                except MediaError as error:
                    self._pass_over(error, is_new=str(error) != refusal, is_first=not opened)
                    spliced, refusal = False, str(error)
                    continue
                demuxer.decoder.spliced = spliced
                if self._sound is not None:
                    demuxer.decoder.sound = self._sound.decoder
                if isinstance(self._sound, RecordedSound):
                    demuxer.on_video = self._sound.keep_up
                yield demuxer
            spliced, opened = demuxer.failure is None, True
        if not opened and self.has_an_end:
            raise MediaError(self.failure or self._client.last_loss or "it lists no segments")

    def _pass_over(self, error: MediaError, *, is_new: bool, is_first: bool) -> None:
        if self.has_an_end and is_first:
            raise error
        if self.has_an_end:
            self._notes.add(f"Part of it was left out: {error}.")
        elif is_new and not self._stop.ends_reading:
            log.warning("Waiting for %s: %s", self._location.shown, error)

    def _period_options(self) -> SourceOptions:
        options = replace(self._options, input_format=None, input_options=CONFINED)
        if self._rung.sound is not None:
            options = replace(options, audio=None, sound=options.sound and self._sound is None)
        if self._rung.variant is None:  # FFmpeg called a lone playlist programme 0.
            return replace(options, programme=options.programme or None)
        return replace(options, programme=None, stream=None)

    def _separate_sound(self) -> LiveSound | RecordedSound | None:
        rung, options = self._rung, replace(self._options, variant=self._rung.variant)
        if not (options.sound and any(sound.url is not None for sound in rung.sounds)):
            return None
        if rung.sound is None:
            choice = ", ".join(f"{n} ({one.language[:12]})" for n, one in enumerate(rung.sounds))
            cause = f"it has no sound track {options.audio}; choose from {choice}"
            if not self.has_an_end:  # On the air, a track that has gone is a fault.
                self._notes.add(f"No sound: {cause}.")
                return None
            if len(rung.sounds) > 1:
                raise MediaError(cause)
            self._notes.add(f"Its only sound track was taken: {cause}.")
            options = replace(options, audio=None)
        elif rung.sound.url is None:
            return None
        if self.has_an_end:
            return RecordedSound(self._location, options, self._notes, self._stop)
        return LiveSound(self._location, options, self._notes)


def open_rung(
    rung: Rung,
    location: Location,
    options: SourceOptions,
    notes: Notes,
    stop: Stop,
    stack: ExitStack,
) -> RungConnection | Demuxer:
    """By Farend's own client, or else by FFmpeg's, for HLS that only that one can read."""
    web = rung.web

    def by_ffmpeg(target: str, reading: SourceOptions) -> Demuxer:
        place = replace(location, target=target)
        demuxer = stack.enter_context(open_demuxer(place, reading, notes, stop))
        if options.verify_tls and not web.is_local:
            notes.add(ONLY_PLAYLIST_VERIFIED)
        return demuxer

    try:
        manifest = read_manifest(web, web.first_url)
    except (RefusedError, UnrecognisedError):
        raise
    except MediaError as error:
        if isinstance(error, UnsupportedError) or (web.foreign_option and not options.variant):
            return by_ffmpeg(location.target, options)
        raise
    programme = None
    if isinstance(manifest, Master) and options.stream is not None:
        if manifest.has_angles:
            return by_ffmpeg(location.target, options)
        if options.variant is None:  # Only FFmpeg knows how it would number the streams.
            with open_demuxer(location, options, Notes(), stop) as demuxer:
                programme = demuxer.variant
    rung.select(manifest, programme)
    is_dash = isinstance(manifest, Presentation)
    if is_dash and web.foreign_option:
        notes.add(f"The input option {web.foreign_option} has no effect on DASH.")
    if is_dash or not web.foreign_option:
        with suppress(UnsupportedError):
            listing = rung.listing(manifest)
            if not options.must_end and was_left_behind(rung, manifest, listing):
                raise MediaError("its variant has ended, although others go on")
            connection = RungConnection(rung, listing, location, options, notes, stop)
            return stack.enter_context(closing(connection))
    if rung.entry is None:
        return by_ffmpeg(location.target, options)
    if options.sound and any(sound.url for sound in rung.sounds):
        own = replace(options, programme=rung.entry.numbers[0], stream=None)
        return by_ffmpeg(location.target, own)
    return by_ffmpeg(web.for_ffmpeg(rung.entry.url), replace(options, programme=None, stream=None))
