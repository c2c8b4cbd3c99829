"""The application: routes, guard and background upkeep around one `Collector`."""

import asyncio
import logging
from collections.abc import AsyncIterator, Collection, Iterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from itertools import chain

from fastapi import FastAPI

from farend_collector.alarms.settings import AlarmSettings, load_alarm_settings
from farend_collector.collector import Collector
from farend_collector.history.retention import Retention, apply_retention
from farend_collector.history.thumbnails import PictureRetention, trim_thumbnails
from farend_collector.web import channels, ingest, pictures, problems, service
from farend_collector.web.access import TokenCache
from farend_collector.web.control_room import install
from farend_collector.web.guard import MAX_RATE, Guard
from farend_collector.web.health import Vitals
from farend_collector.web.hosts import OwnNames
from farend_shared.errors import StoreError

log = logging.getLogger(__name__)

_UPKEEP_INTERVAL_S = 60
_UPKEEP_PAUSE_S = 0.02
"""Between its transactions, so that ingest keeps most of the processor and the database."""


@dataclass(frozen=True)
class Settings:
    alarms: AlarmSettings = field(default_factory=lambda: load_alarm_settings(None))
    retention: Retention = field(default_factory=Retention)
    hosts: Collection[str] = ()
    """Names besides loopback's that a collector without tokens answers to."""
    any_address: bool = False
    """Whether it also answers to any numeric address."""
    max_rate: float = MAX_RATE
    pictures: PictureRetention = field(default_factory=PictureRetention)


def create_app(collector: Collector, settings: Settings | None = None) -> FastAPI:
    settings = settings or Settings()
    vitals = Vitals()
    handler = ingest.IngestHandler(collector, vitals)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        upkeep = asyncio.create_task(_keep_retention(collector, settings))
        try:
            yield
        finally:
            upkeep.cancel()
            await asyncio.wait([upkeep])
            handler.close()

    app = FastAPI(
        title="Farend",
        version="1",
        summary="The collector of an in-service video quality monitor.",
        lifespan=lifespan,
        docs_url=None,  # FastAPI's documentation pages load their scripts from outside.
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.collector = collector
    app.state.tokens_in_use = TokenCache(collector.store)
    problems.install(app)
    app.include_router(ingest.router(handler))
    app.include_router(channels.router)
    app.include_router(pictures.router)
    app.include_router(service.router(collector.store, handler, vitals))
    install(app, collector, settings.alarms, vitals)
    names = OwnNames(settings.hosts, any_address=settings.any_address)
    app.add_middleware(ingest.DirectIngest, handler)
    app.add_middleware(Guard, app.state.tokens_in_use, names, settings.max_rate)
    return app


async def _keep_retention(collector: Collector, settings: Settings) -> None:
    while True:
        try:
            store, now_ms = collector.store, collector.now_ms()
            steps: Iterator[object] = chain(
                trim_thumbnails(store, settings.pictures, now_ms),
                apply_retention(store, settings.retention, now_ms),
            )
            while await asyncio.to_thread(next, steps, None):
                await asyncio.sleep(_UPKEEP_PAUSE_S)
        except Exception as error:  # The loop must go on, or the database would grow unseen.
            log.error("Upkeep failed: %s", error, exc_info=not isinstance(error, StoreError))
        await asyncio.sleep(_UPKEEP_INTERVAL_S)
