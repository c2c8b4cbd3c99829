"""A multiplex that is opened once, and a `Source` for each of its services."""

import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace

from farend_probe.media.container import OPENING_S, TIMED_OUT
from farend_probe.media.demux import open_demuxer
from farend_probe.media.live import LiveSource, Paced
from farend_probe.media.location import Location, SourceKind
from farend_probe.media.reader import POLL_S, SourceOptions
from farend_probe.media.receiver import Delivery, PacketReceiver
from farend_probe.media.sources import FileSource, checked_location
from farend_probe.media.splitter import Splitter
from farend_probe.media.transport.analyser import TransportAnalyser
from farend_probe.media.transport.tables import Service
from farend_probe.picture import Source
from farend_shared.errors import MediaError


class _ServiceReceiver(PacketReceiver):
    """Its connection is a feed from the splitter, so connecting afresh touches no other service."""

    def __init__(self, splitter: Splitter, options: SourceOptions, programme: int) -> None:
        self._splitter, self._programme = splitter, programme
        splitter.reserve(programme)
        shown = f"{splitter.location.shown}, programme {programme}"
        options = replace(options, input_format="mpegts", input_options={})
        super().__init__(replace(splitter.location, shown=shown), options)

    def _receive(self) -> str | None:
        splitter = self._splitter
        with splitter.feeding(self._programme, self.stop) as feed:
            if splitter.finished and not feed.waiting_bytes:
                self.error = splitter.error
                return None
            with open_demuxer(self.location, self.options, self.notes, self.stop, feed) as demuxer:
                for sentence in splitter.notes.sentences:
                    self.notes.add(sentence)
                self._overruns.connected(splitter.sockets, is_shared=True)
                if splitter.is_on_demand:
                    self._pass_on(demuxer, demuxer.packets(), Delivery.ON_DEMAND)
                else:
                    self._stream(demuxer)
            self._hung_up |= feed.has_overflowed
            if splitter.is_on_demand:
                return feed.ending if feed.has_overflowed else None
            return self._why_it_ended(demuxer.failure)


class Multiplex:
    """Safe between threads. Each service's `Source` is meant to be read by a thread of its own."""

    def __init__(self, splitter: Splitter) -> None:
        self._splitter = splitter

    def services(self, wait_s: float = 0.0) -> list[Service]:
        """Those with video, as the tables stand now. There are none until the tables are whole."""
        splitter, deadline_s = self._splitter, time.monotonic() + wait_s
        while splitter.services is None and not splitter.finished and time.monotonic() < deadline_s:
            time.sleep(POLL_S / 5)
            splitter.flush()
        if splitter.error is not None:
            raise splitter.error
        return splitter.services or []

    @contextmanager
    def open(self, programme: int, options: SourceOptions | None = None) -> Iterator[Source]:
        """A live service that is off the air gives `NoSignal` until it is back.

        A recording's services each keep their own place in it, so that none waits for another,
        and each can be read again.
        """
        splitter = self._splitter
        place, shared = splitter.location, splitter.options
        own = options or shared
        options = replace(
            shared,
            programme=programme,
            stream=None,
            variant=None,
            sound=own.sound,
            audio=own.audio,
            threads=own.threads,
            motion_vectors=own.motion_vectors,
            timeout_s=own.timeout_s,
            backlog_bytes=own.backlog_bytes,
            transport=own.transport,
        )
        with ExitStack() as stack:
            source: Source
            if splitter.found_recording and not splitter.is_shared:
                self._check_listed(place, programme)
                options = replace(options, transport=own.transport and TransportAnalyser())
                source = stack.enter_context(closing(FileSource(place, options)))
            else:
                splitter.is_shared = True
                receiver = _ServiceReceiver(splitter, options, programme)
                source = LiveSource(stack.enter_context(closing(receiver)))
            if options.realtime and (not source.live or place.kind is SourceKind.PIPE):
                source = Paced(source)
            stack.callback(source.stop)
            yield source

    def _check_listed(self, place: Location, programme: int) -> None:
        numbers = [service.programme for service in self.services(OPENING_S)]
        if programme not in numbers:
            advice = f"choose from {', '.join(map(str, numbers))}" if numbers else "nor in another"
            raise MediaError(f"{place.shown}: it has no video in programme {programme}; {advice}")


@contextmanager
def open_multiplex(
    location: str | os.PathLike[str], options: SourceOptions | None = None
) -> Iterator[Multiplex]:
    """Open an MPEG transport stream. A live one that is not there yet is waited for."""
    options = options or SourceOptions()
    place = checked_location(location, options)
    with closing(Splitter(place, options)) as splitter:
        multiplex = Multiplex(splitter)
        if place.kind is SourceKind.FILE:
            multiplex.services(float("inf"))
        elif place.scheme.startswith("http"):
            splitter.look()
        yield multiplex


def list_services(
    location: str | os.PathLike[str], options: SourceOptions | None = None
) -> list[Service]:
    """Each service of a multiplex that has video, by number. A live one is heard for a moment."""
    options = replace(options or SourceOptions(), transport=None)
    place = checked_location(location, options)
    with closing(Splitter(place, options)) as splitter:
        multiplex = Multiplex(splitter)
        services = multiplex.services(options.timeout_s)
        if splitter.has_data:  # Tables that are incomplete are waited for a little longer.
            services = multiplex.services(OPENING_S)
        if splitter.services is None:
            cause = "it has no table of programmes" if splitter.has_data else TIMED_OUT
            raise MediaError(f"{place.shown}: {splitter.complaint or cause}")
        return services
