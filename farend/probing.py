"""One probe, from its settings to the end of its source. The command and a site both run this."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

from farend_probe.media import SourceOptions, TransportAnalyser
from farend_probe.media.live import UntilLarger
from farend_probe.picture import Source
from farend_probe.pipeline.input import run_input_probe
from farend_probe.pipeline.memory import MemoryPool
from farend_probe.pipeline.meter import Reopen
from farend_probe.pipeline.outage import RecoveringProbe
from farend_probe.pipeline.output import OutputOptions, OutputProbe
from farend_probe.pipeline.run import warm_up
from farend_probe.pipeline.thumbnails import InputThumbnails, OutputThumbnails
from farend_probe.uplink import HttpTransport, Transport, Uplink
from farend_probe.uplink.spool import DEFAULT_CAP_BYTES
from farend_shared.areas import Area
from farend_shared.names import spelling
from farend_shared.video import Region

log = logging.getLogger(__name__)

_PARTING_S = 2.0
NO_MATCH = "nothing in it matched the input probe's pictures"
warm_up_once = cache(warm_up)


@dataclass(frozen=True, slots=True)
class Destination:
    """A collector and the way to it. Probes with the same can share a connection."""

    collector: str
    token: str | None = field(default=None, repr=False)
    ca: Path | None = None
    proxy: str | None = field(default=None, repr=False)

    def connect(self, budget_bps: int) -> HttpTransport:
        return HttpTransport(
            self.collector, self.token, self.ca, proxy=self.proxy, budget_bps=budget_bps
        )


@dataclass(frozen=True, slots=True)
class UplinkSettings:
    destination: Destination
    spool: Path | None = None
    spool_cap_bytes: int = DEFAULT_CAP_BYTES
    patience_s: float | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class ProbeSettings:
    """All that a probe is told, parsed and checked."""

    location: str = field(repr=False)
    reading: SourceOptions = field(repr=False)
    uplink: UplinkSettings
    channel: str
    title: str
    budget_bps: int
    region: Region | None
    ignored: tuple[Area, ...]
    pictures: bool
    point: str | None = None
    """None at the input, which has no use for what follows either."""
    after: str | None = None
    max_delay_s: float = 30
    detectors: tuple[str, ...] = ()

    @property
    def identity(self) -> tuple[str, str, str]:
        """The collector, the channel and the point, which no two probes may share."""
        collector = self.uplink.destination.collector.strip().rstrip("/")
        return collector, spelling(self.channel), spelling(self.point or "")

    def counted_reading(self) -> SourceOptions:
        """For the first reading of the source, in which an output counts transport packets."""
        if self.point is None:
            return self.reading
        return replace(self.reading, transport=TransportAnalyser())


class Probe:
    """Measures an open source.

    `reopen` opens it again from its start, if it is a file. A `persistent` probe goes on measuring
    a stream although no collector has answered yet. One that is stopped has `parting_s` to send
    what is left.
    """

    def __init__(
        self,
        settings: ProbeSettings,
        source: Source,
        *,
        connect: Callable[[], Transport],
        reopen: Reopen,
        persistent: bool = False,
        memory: MemoryPool | None = None,
        parting_s: float = _PARTING_S,
    ) -> None:
        self.link: Uplink | None = None
        self.is_finishing = False
        """The source is over, and only the collector is waited for."""
        self._settings, self._source, self._connect = settings, source, connect
        self._reopen = reopen if source.rewindable else None
        self._persistent, self._memory, self._parting_s = persistent, memory, parting_s
        self._stop = source.stop
        self._stopped = self._aborted = False

    def run(self) -> bool:
        """False if it is an output's file and nothing in it matched the input."""
        if self._settings.point is not None:
            return self._run_output() or self._source.live
        self._run_input()
        return True

    def stop(self) -> None:
        """End a live run as if its source had. Safe from any thread or a signal handler."""
        self._stopped = True
        self._stop()

    def abort(self) -> None:
        """Leave the run unfinished, and let go of the spool. Safe from any thread."""
        self._aborted = True
        if self.link is not None:
            self.link.abort()
        self.stop()

    def _run_input(self) -> None:
        settings, live = self._settings, self._source.live
        growing = UntilLarger(self._source) if live else None
        while True:
            with self._open_link() as link:
                thumbnails = InputThumbnails(link, settings.budget_bps, live=live)
                run_input_probe(
                    growing or self._source,
                    link,
                    live=live,
                    budget_bps=settings.budget_bps,
                    region=settings.region,
                    ignored=settings.ignored,
                    thumbnails=thumbnails if settings.pictures else None,
                )
                has_grown = growing is not None and growing.has_grown
                self._finish(link, hurried=has_grown)
            if not has_grown:
                return
            log.info(
                "The source has grown, turned interlaced or gained sound, so a new run begins."
            )

    def _run_output(self) -> bool:
        settings, live = self._settings, self._source.live
        with self._open_link() as link:
            thumbnails = OutputThumbnails(link, settings.budget_bps, live=live)
            options = OutputOptions(
                live,
                settings.budget_bps,
                settings.max_delay_s,
                settings.region,
                settings.detectors,
                reopen=self._reopen,
                ignored=settings.ignored,
                thumbnails=thumbnails if settings.pictures else None,
                after=settings.after,
                memory=self._memory,
            )
            probe = (RecoveringProbe if live else OutputProbe)(self._source, link, options)
            self._stop = probe.stop
            if self._stopped:
                probe.stop()
            probe.run()
            self._finish(link)
        return probe.has_matched

    @contextmanager
    def _open_link(self) -> Iterator[Uplink]:
        settings, live = self._settings, self._source.live
        self.is_finishing = False
        with Uplink(
            self._connect(),
            channel=settings.channel,
            point=settings.point,
            title=settings.title,
            budget_bps=settings.budget_bps,
            live=live,
            max_delay_s=settings.max_delay_s,
            spool=settings.uplink.spool,
            spool_cap_bytes=settings.uplink.spool_cap_bytes,
            patience_s=settings.uplink.patience_s,
            persistent=self._persistent,
        ) as self.link:
            if self._aborted:
                self.link.abort()
            if live:
                warm_up_once(settings.detectors)
            yield self.link

    def _finish(self, link: Uplink, *, hurried: bool = False) -> None:
        self.is_finishing = True
        link.finish(timeout_s=self._parting_s if self._stopped or hurried else None)
