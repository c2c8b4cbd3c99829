"""The control room's routes, and how they join a collector's app."""

import asyncio
import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from itertools import count
from typing import Annotated

from fastapi import APIRouter, Depends, FastAPI, HTTPException, Query, Request, Response
from fastapi.responses import PlainTextResponse
from fastapi.sse import EventSourceResponse, ServerSentEvent
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from farend_collector.alarms import history
from farend_collector.alarms.history import Alarm
from farend_collector.alarms.notifier import count_waiting
from farend_collector.alarms.settings import AlarmSettings
from farend_collector.collector import Collector
from farend_collector.errors import NotFoundError
from farend_collector.web import pages
from farend_collector.web.access import Admin, Reader, check_reader, token_in
from farend_collector.web.background import raising_alarms
from farend_collector.web.health import Vitals
from farend_collector.web.metrics import Metrics
from farend_collector.web.pictures import AlarmId
from farend_collector.web.problems import PROBLEMS
from farend_collector.web.wall import Wall, WallCache, current_wall
from farend_shared.errors import StoreError
from farend_shared.protocol import Name

MAX_STREAMS = 200

router = APIRouter(tags=["control room"], responses=PROBLEMS)


@dataclass
class _ControlRoom:
    collector: Collector
    settings: AlarmSettings
    feed: WallCache
    vitals: Vitals
    streams: threading.Semaphore = field(default_factory=lambda: threading.Semaphore(MAX_STREAMS))


def install(app: FastAPI, collector: Collector, settings: AlarmSettings, vitals: Vitals) -> None:
    """Add the routes, and run the alarms while the app does.

    The server sets `app.state.stopping` as it shuts down, which ends the open streams.
    """
    inner_lifespan = app.router.lifespan_context

    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        async with inner_lifespan(app), raising_alarms(collector, settings, vitals):
            yield

    app.state.control_room = _ControlRoom(collector, settings, WallCache(collector), vitals)
    app.state.stopping = threading.Event()
    app.router.lifespan_context = lifespan
    app.include_router(router)
    app.include_router(pages.router)


async def _room(request: Request) -> _ControlRoom:
    room: _ControlRoom = request.app.state.control_room
    return room


Room = Annotated[_ControlRoom, Depends(_room)]


async def _stream_slot(_: Reader, room: Room) -> AsyncIterator[None]:
    if not room.streams.acquire(blocking=False):
        raise HTTPException(429, f"the collector already has its limit of {MAX_STREAMS} streams")
    try:
        yield
    finally:
        room.streams.release()


@router.get("/v1/wall")
def wall(_: Reader, room: Room) -> Wall:
    """Every point in a few figures, worst first, and the open alarms."""
    return current_wall(room.collector)


@router.get("/v1/stream", response_class=EventSourceResponse, dependencies=[Depends(_stream_slot)])
async def stream(
    request: Request,
    room: Room,
    limit: Annotated[int | None, Query(ge=1, description="End after this many events.")] = None,
) -> AsyncIterator[ServerSentEvent]:
    """An event `wall` each second, whose data is that of `/v1/wall`."""
    token = token_in(request.headers.get("authorization", ""))
    # Once the answer has begun, a refusal can only end it. The client's next request is told why.
    with suppress(HTTPException, StoreError):
        for sent in count(1):
            data, wait_s = await asyncio.to_thread(room.feed.latest)
            yield ServerSentEvent(event="wall", raw_data=data)
            if sent == limit:
                return
            await asyncio.sleep(wait_s)
            if request.app.state.stopping.is_set():
                return
            await request.app.state.tokens_in_use.refresh(token)
            check_reader(request)


@router.get("/v1/alarms")
def alarms(
    _: Reader,
    room: Room,
    state: history.Selection = "all",
    channel: Name | None = None,
    point: Name | None = None,
    before: Annotated[int | None, Query(ge=1, le=2**53)] = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> history.AlarmPage:
    """Alarms, open and cleared, a page at a time."""
    with room.collector.store.reading() as connection:
        return history.alarm_page(
            connection, state, channel=channel, point=point, before=before, limit=limit
        )


@router.get("/v1/alarms/{alarm_id}")
def get_alarm(_: Reader, room: Room, alarm_id: AlarmId) -> Alarm:
    """One alarm, open or cleared."""
    with room.collector.store.reading() as connection:
        if alarm := history.read_alarm(connection, alarm_id):
            return alarm
    raise NotFoundError(f"there is no alarm {alarm_id!r}")


@router.post("/v1/alarms/{alarm_id}/acknowledge")
def acknowledge(caller: Admin, room: Room, alarm_id: AlarmId) -> Alarm:
    """Record that someone has seen the alarm. It stays open until its fault is over."""
    with room.collector.store.writing() as connection:
        alarm = history.acknowledge(connection, alarm_id, caller.name, room.collector.now_ms())
    if alarm is None:
        raise NotFoundError(f"there is no alarm {alarm_id!r}")
    return alarm


@router.get("/metrics", response_class=PlainTextResponse)
def metrics(_: Reader, room: Room) -> Response:
    """Prometheus's text format."""
    channels = room.collector.channels()
    with room.collector.store.reading() as connection:
        waiting = count_waiting(connection, room.settings.receivers)
        present = Metrics(channels, history.open_alarms(connection), waiting)
    registry = CollectorRegistry()
    registry.register(present)
    registry.register(room.vitals)
    ProcessCollector(registry=registry)
    return Response(generate_latest(registry), media_type="text/plain; version=0.0.4")
