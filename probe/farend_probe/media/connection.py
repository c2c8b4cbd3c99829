"""Connecting to a source: by FFmpeg alone, or through the manifest of an HLS or DASH ladder."""

from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from typing import Protocol

import av

from farend_probe.media.container import UnrecognisedError
from farend_probe.media.demux import Demuxer, open_demuxer
from farend_probe.media.location import Location
from farend_probe.media.reader import Notes, SourceOptions, Stop


class Connection(Protocol):
    @property
    def has_an_end(self) -> bool:
        """Whether a network source or a manifest has turned out to be a recording."""

    @property
    def duration_s(self) -> float | None: ...

    @property
    def failure(self) -> str | None:
        """Why its periods ended, unless it was the end of the stream."""

    def periods(self) -> Generator[Demuxer, None, None]:
        """Each is opened afresh, since it may have other PIDs, codecs and timestamps."""


class Connector:
    """For the whole life of a source. Whatever it chose the first time, it chooses again."""

    def __init__(
        self, location: Location, options: SourceOptions, notes: Notes, stop: Stop
    ) -> None:
        self.options = options
        self._location, self._notes, self._stop = location, notes, stop
        self._is_on_the_web = location.scheme in {"http", "https"}
        self._expects_manifest = location.names_a_manifest or (
            self._is_on_the_web and (options.variant is not None or options.input_format == "hls")
        )

    @contextmanager
    def connect(self) -> Iterator[Connection]:
        """A `MediaError` says why not, and leaves naming the source to the caller."""
        with ExitStack() as stack:
            yield self._either(stack)

    def _either(self, stack: ExitStack) -> Connection:
        """A stream is not asked for twice if that can be helped: some servers answer only once."""
        ways: list[Callable[[ExitStack], Connection]] = [self._direct, self._by_manifest]
        first, second = reversed(ways) if self._expects_manifest else ways
        try:
            return first(stack)
        except UnrecognisedError as error:
            if not (self._is_on_the_web or self._expects_manifest):
                raise
            if self._expects_manifest and self.options.variant and not self.options.must_end:
                raise
            try:
                return second(stack)
            except UnrecognisedError:
                raise error from None

    def _direct(self, stack: ExitStack) -> Demuxer:
        options = self.options
        if self._is_on_the_web and options.input_format is None:
            # FFmpeg would open every rung of a ladder, and wait for each.
            formats = {"format_whitelist": ",".join(av.formats_available - {"hls"})}
            options = replace(options, input_options={**formats, **options.input_options})
        demuxer = stack.enter_context(
            open_demuxer(self._location, options, self._notes, self._stop)
        )
        if not demuxer.has_an_end and self._location.path is None:
            self.options = demuxer.pinned(self.options)
        return demuxer

    def _by_manifest(self, stack: ExitStack) -> Connection:
        from farend_probe.media.ladder.download import Downloader  # It loads httpx.
        from farend_probe.media.ladder.periods import open_rung
        from farend_probe.media.ladder.rung import Rung

        given = self._location, self.options, self._notes, self._stop
        web = stack.enter_context(closing(Downloader(*given)))
        rung = Rung(web, self.options)
        try:
            connection = open_rung(rung, *given, stack)
        finally:  # A rung that is dead when it is chosen is still the one.
            self.options = replace(self.options, variant=rung.variant or self.options.variant)
        self._expects_manifest = True
        return connection
