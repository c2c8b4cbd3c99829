"""The collector without its HTTP server: what the routes and `compare` both use."""

import logging
import time
from collections.abc import Callable, Sequence
from typing import Any, Self

from sqlalchemy import delete

from farend_collector.errors import NotFoundError
from farend_collector.ingest.exchange import Exchange, IngestRequest, Outcome
from farend_collector.reports.periods import When, cover, find_point, parse_period
from farend_collector.reports.present import channels_now, title_of
from farend_collector.reports.report import make_report
from farend_collector.reports.timeline import MAX_ENTRIES, Charted, make_timeline
from farend_collector.results import ChannelStatus, PointStatus, Report, Timeline
from farend_collector.scoring.picture.model import Model, load_model
from farend_collector.store.database import Store
from farend_collector.store.runs import lock_channel
from farend_collector.store.schema import channels, points, runs
from farend_shared import logs
from farend_shared.errors import FarendError, StoreError
from farend_shared.names import spelling
from farend_shared.protocol import Batch, Reply

log = logging.getLogger(__name__)

MAX_CHANNELS = 2_000

Clock = Callable[[], float]
"""Gives UTC in seconds."""


class Collector:
    """Takes the probes' batches and answers questions about them. Safe to use from many threads.

    It keeps nothing in memory, so any number of collectors can share one PostgreSQL database.
    """

    def __init__(
        self,
        url: str | Store,
        model: str | Model = "farend",
        clock: Clock = time.time,
        *,
        max_channels: int = MAX_CHANNELS,
    ) -> None:
        self.model = load_model(model) if isinstance(model, str) else model
        self.store = Store.open(url) if isinstance(url, str) else url
        self.clock = clock
        self._exchange = Exchange(self.store, self.model, max_channels)

    @classmethod
    def temporary(cls, model: str | Model = "farend", clock: Clock = time.time) -> Self:
        """A collector that starts quickly and whose data is gone when it is closed."""
        loaded = load_model(model) if isinstance(model, str) else model
        return cls(Store.temporary(), loaded, clock)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.store.close()

    def now_ms(self) -> int:
        return round(self.clock() * 1000)

    def exchange(self, body: bytes) -> bytes:
        """The encoded reply to an encoded request."""
        request = IngestRequest.read(body)
        return request.answer(self.take_each(request.batches))

    def take(self, batch: Batch) -> Reply:
        """Store a batch, all or nothing, and score what it completes."""
        (outcome,) = self.take_each([batch])
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def take_each(self, batches: Sequence[Batch]) -> list[Outcome]:
        """For each batch its reply, or why it was not stored. A bad one fails no other.

        They share one transaction, and so one wait for the disk.
        """
        try:
            with self.store.writing() as connection:
                return self._exchange.take(connection, batches, self.now_ms())
        except StoreError as error:
            return [StoreError(str(error)) for _ in batches]
        except Exception as error:
            if len(batches) == 1:
                if not isinstance(error, FarendError):
                    with logs.about(batches[0].channel, batches[0].point):
                        log.exception("A batch could not be stored")
                return [error]
        half = len(batches) // 2
        return self.take_each(batches[:half]) + self.take_each(batches[half:])

    def channels(self, *, recent_s: int = 0) -> list[ChannelStatus]:
        """Every channel and its points now, each with its last `recent_s` scores."""
        return self._channels(None, recent_s)

    def channel(self, channel: str, *, recent_s: int = 0) -> ChannelStatus:
        if found := self._channels(channel, recent_s):
            return found[0]
        raise NotFoundError(f"there is no channel {channel!r}")

    def point(self, channel: str, point: str, *, recent_s: int = 0) -> PointStatus:
        for status in self.channel(channel, recent_s=recent_s).points:
            if status.name == spelling(point):
                return status
        raise NotFoundError(f"there is no point {point!r} in the channel {channel!r}")

    def report(self, *question: Any, **options: Any) -> Report:
        """As `charted_report`, with an object for each entry."""
        return self.charted_report(*question, **options).whole()

    def timeline(self, *question: Any, **options: Any) -> Timeline:
        """As `charted_timeline`, with an object for each entry."""
        return self.charted_timeline(*question, **options).whole()

    def charted_report(
        self,
        channel: str,
        point: str,
        start: When = None,
        end: When = None,
        *,
        max_entries: int = MAX_ENTRIES,
    ) -> Charted[Report]:
        """The summary of the seconds that start from `start` up to `end`; by default, of all."""
        now_ms = self.now_ms()
        period = parse_period(start, end, now_ms)
        with self.store.reading() as connection:
            row = find_point(connection, channel, point)
            coverage = cover(connection, row, *period, now_ms)
            return make_report(
                connection, coverage, model=self.model.name, max_entries=max_entries, now_ms=now_ms
            )

    def charted_timeline(
        self,
        channel: str,
        point: str,
        start: When = None,
        end: When = None,
        *,
        max_entries: int = MAX_ENTRIES,
        detail: bool = False,
    ) -> Charted[Timeline]:
        """The same seconds one by one or, past `max_entries`, the worst of every few."""
        now_ms = self.now_ms()
        period = parse_period(start, end, now_ms)
        with self.store.reading() as connection:
            row = find_point(connection, channel, point)
            spans = cover(connection, row, *period, now_ms).spans
            place = {"channel": channel, "title": title_of(connection, channel), "point": point}
            return make_timeline(connection, place, spans, max_entries=max_entries, detail=detail)

    def remove(self, channel: str, point: str | None = None) -> None:
        """Remove a point, or a whole channel, with its history. A running probe brings it back."""
        with self.store.writing() as connection:
            owner = lock_channel(connection, spelling(channel))
            if owner is None:
                raise NotFoundError(f"there is no channel {channel!r}")
            if point is None:
                connection.execute(delete(channels).where(channels.c.id == owner.id))
                return
            row = find_point(connection, channel, point)
            connection.execute(delete(points).where(points.c.id == row.id))
            connection.execute(
                delete(runs).where(runs.c.channel_id == owner.id, runs.c.point == row.name)
            )

    def _channels(self, name: str | None, recent_s: int) -> list[ChannelStatus]:
        now_ms = self.now_ms()
        with self.store.reading() as connection:
            return channels_now(
                connection, name, model=self.model.name, recent_s=recent_s, now_ms=now_ms
            )
