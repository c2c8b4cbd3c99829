"""The one way in: a name becomes a `Source`, which is a file or a live stream."""

import os
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from itertools import chain, islice

from farend_probe.media.connection import Connector
from farend_probe.media.decode import ASSUMED_RATE, VideoPacket
from farend_probe.media.demux import Demuxer
from farend_probe.media.ladder.variants import Variant
from farend_probe.media.live import LiveSource, Paced
from farend_probe.media.location import Location, SourceKind, locate
from farend_probe.media.pictures import Assembler
from farend_probe.media.reader import UNDECODABLE, Notes, RefusedError, SourceOptions, Stop
from farend_probe.media.receiver import PacketReceiver
from farend_probe.media.relay import find_ffmpeg
from farend_probe.media.sound import SoundDecoder
from farend_probe.media.tls import trust
from farend_probe.picture import Picture, Source
from farend_shared.errors import MediaError, UsageError
from farend_shared.families.transport import TransportHealth, joined

STILL_S = 5.0
_RUN_PACKETS, _RUN_BYTES = 25, 2**20


class FileSource:
    """A `Source` that opens its file afresh for each iteration."""

    live = False
    rewindable = True

    def __init__(self, location: Location, options: SourceOptions) -> None:
        self._location = location
        self._options = options
        self._notes = Notes()
        self._stop = Stop()
        self._connector = Connector(location, options, self._notes, self._stop)
        self._is_truncated = False
        self.duration_s: float | None = None
        # Whatever is wrong with the file is found now. The first iteration goes on from here.
        self._opened = self._decoded()
        self._head = list(islice(self._opened, 2))
        if not self._head:
            raise MediaError(f"{location.shown}: {UNDECODABLE}")
        self._still = self._head[0] if len(self._head) == 1 else None
        if self._still is not None:
            self.duration_s = STILL_S
            self._notes.add(f"It is one picture, measured as a still clip of {STILL_S:g} s.")

    @property
    def notes(self) -> tuple[str, ...]:
        return self._notes.sentences

    def stop(self) -> None:
        self._stop.request()

    def close(self) -> None:
        """Let go of the file if it was never read. An iteration closes what it reads."""
        if self._head:
            self._opened.close()

    def __iter__(self) -> Iterator[Picture]:
        head, self._head = self._head, []
        rest = self._opened if head else self._decoded()
        with closing(rest):
            for picture in (
                chain(_emptied(head), rest) if self._still is None else _held(self._still)
            ):
                if self._stop.requested:
                    return
                yield picture

    def _decoded(self) -> Generator[Picture, None, None]:
        with closing(self._from_the_start()) as pictures:
            if self._location.kind is SourceKind.FILE:  # It never waits.
                yield from pictures
            while True:
                # Only for each step: between them, this thread may be reading something else.
                with self._stop.interrupting_ffmpeg():
                    picture = next(pictures, None)
                if picture is None:
                    return
                yield picture

    def _from_the_start(self) -> Generator[Picture, None, None]:
        try:
            with self._connector.connect() as connection, closing(connection.periods()) as periods:
                self.duration_s = connection.duration_s
                assembler = Assembler(self._notes, scan=self._options.scan)
                last: Picture | None = None
                sound: SoundDecoder | None = None
                for demuxer in periods:
                    sound = demuxer.decoder.sound
                    has_more = demuxer.tap or (sound and sound.is_present)
                    for picture in self._read(demuxer, assembler):
                        if last is not None:
                            yield last
                        last = picture if has_more else None
                        if not has_more:
                            yield picture
                if last is not None:
                    yield _with_the_rest(last, sound, assembler)
                if connection.failure and not (self._stop.requested or self._is_truncated):
                    self._notes.add(
                        f"It was measured as far as it could be read: {connection.failure}."
                    )
        except MediaError as error:
            if not self._stop.requested:
                raise MediaError(f"{self._location.shown}: {error}") from None

    def _read(self, demuxer: Demuxer, assembler: Assembler) -> Iterator[Picture]:
        decoder, tap = demuxer.decoder, demuxer.tap
        for packet, health in chain.from_iterable(_in_runs(demuxer)):
            assembler.count(health)
            for frame in decoder.decode(packet):
                yield from assembler.add(decoder, frame)
        for frame in decoder.decode(None):
            yield from assembler.add(decoder, frame)
        yield from assembler.flush()
        if self._stop.requested:
            return
        assembler.count(tap.take(None) if tap else None)
        if not demuxer.is_playlist and (warning := demuxer.extent.warning()):
            self._notes.add(warning)
            self._is_truncated = True


def _in_runs(demuxer: Demuxer) -> Iterator[list[tuple[VideoPacket, TransportHealth | None]]]:
    """Decoding a picture empties the processor's caches, so packets are read several at a time."""
    run: list[tuple[VideoPacket, TransportHealth | None]] = []
    size = 0
    for packet in demuxer.packets():
        demuxer.extent.add(packet)
        run.append((packet, demuxer.tap.take(packet) if demuxer.tap else None))
        if (size := size + packet.size) > _RUN_BYTES or len(run) == _RUN_PACKETS:
            yield run
            run, size = [], 0
    yield run


def _with_the_rest(last: Picture, sound: SoundDecoder | None, assembler: Assembler) -> Picture:
    """The sound and the transport packets that are stored after the last picture go with it."""
    if sound is not None and sound.is_present and last.sound is not None:
        blocks = last.sound.blocks + sound.take(last.time_s).blocks
        last = replace(last, sound=last.sound._replace(blocks=blocks))
    return replace(last, transport=joined(last.transport, assembler.uncounted))


def _emptied(pictures: list[Picture]) -> Iterator[Picture]:
    while pictures:
        yield pictures.pop(0)


def _held(still: Picture) -> Iterator[Picture]:
    video = still.format.model_copy(update={"frames_per_1000_s": round(ASSUMED_RATE * 1000)})
    for number in range(round(STILL_S * ASSUMED_RATE)):
        yield replace(still, format=video, time_s=number / ASSUMED_RATE, sound=None)
        still = replace(still, transport=None)


@contextmanager
def open_source(
    location: str | os.PathLike[str], options: SourceOptions | None = None
) -> Iterator[Source]:
    """Open a file, a URL, a device, or `-` for standard input.

    A file that cannot be measured raises a `FarendError` here. A live source that is not there
    yet does not: it gives `NoSignal` until it is.
    """
    options = options or SourceOptions()
    place = checked_location(location, options)
    with ExitStack() as stack:
        source = _open(place, options, stack)
        if options.realtime and (not source.live or place.kind is SourceKind.PIPE):
            source = Paced(source)
        stack.callback(source.stop)
        yield source


def checked_location(location: str | os.PathLike[str], options: SourceOptions) -> Location:
    """Refuses at once what this installation could never open."""
    place = locate(location, options)
    if options.ca is not None:
        trust(options)
    if options.variant is not None and (options.programme, options.stream) != (None, None):
        raise UsageError("give either --variant, or --programme and --stream, not both")
    may_be_a_ladder = place.kind in {SourceKind.FILE, SourceKind.PIPE} or "http" in place.scheme
    if options.variant is not None and not may_be_a_ladder:
        raise UsageError(f"{place.shown} is not HLS or DASH, so it has no variant to choose")
    if place.kind is SourceKind.RELAYED and not options.must_end:
        find_ffmpeg(place.scheme)
    return place


def _open(place: Location, options: SourceOptions, stack: ExitStack) -> Source:
    if place.kind is SourceKind.FILE and place.names_a_manifest and not _has_an_end(place, options):
        place = replace(place, kind=SourceKind.NETWORK)
    if place.kind is SourceKind.FILE:
        return stack.enter_context(closing(FileSource(place, options)))
    if options.must_end and place.kind is not SourceKind.PIPE:
        if not (place.scheme.startswith("http") and _has_an_end(place, options)):
            raise UsageError(f"{place.shown} is live and has no end: use `farend probe` for it")
        return stack.enter_context(closing(FileSource(place, options)))
    receiver = PacketReceiver(place, options)
    stack.callback(receiver.close)
    if place.scheme.startswith("http"):
        receiver.look()
        if receiver.found_recording:
            receiver.close()
            return stack.enter_context(closing(FileSource(place, options)))
    return LiveSource(receiver)


def _has_an_end(place: Location, options: SourceOptions) -> bool:
    try:
        with Connector(place, options, Notes(), Stop()).connect() as connection:
            # A local file may only be named like a manifest.
            is_stored = (
                place.path and isinstance(connection, Demuxer) and not connection.is_playlist
            )
            return connection.has_an_end or bool(is_stored)
    except MediaError as error:
        raise type(error)(f"{place.shown}: {error}") from None


def list_variants(
    location: str | os.PathLike[str], options: SourceOptions | None = None
) -> list[Variant]:
    """Each rung of an HLS or DASH ladder that has video, dead or alive, from the top down."""
    from farend_probe.media.ladder.download import Downloader  # It loads httpx.
    from farend_probe.media.ladder.rung import read_manifest, with_video

    options = options or SourceOptions()
    place = checked_location(location, options)
    try:
        if place.kind is not SourceKind.FILE and not place.scheme.startswith("http"):
            raise RefusedError("it is not an HLS playlist or a DASH manifest")
        with closing(Downloader(place, options, Notes(), Stop())) as web:
            variants = list(with_video(web, read_manifest(web, web.first_url)))
    except MediaError as error:
        raise type(error)(f"{place.shown}: {error}") from None
    return sorted(variants, key=lambda variant: (-variant.bandwidth_bps, variant.id))
