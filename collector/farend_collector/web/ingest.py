"""The probes' route, and how its batches get from the event loop into the database.

A transaction costs about as much for one batch as for ten, and its commit waits for the disk. So
the requests that arrive meanwhile share the next, and with many probes it waits a little for them.
"""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

from fastapi import APIRouter, HTTPException, Request, Response
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Receive, Scope, Send

from farend_collector.collector import Collector
from farend_collector.errors import ForbiddenError
from farend_collector.ingest.exchange import IngestRequest, Outcome
from farend_collector.store.tokens import Caller, Role
from farend_collector.web.access import check_caller
from farend_collector.web.guard import INGEST_PATH
from farend_collector.web.health import Vitals
from farend_collector.web.problems import PROBLEMS, answer_to
from farend_shared import wire
from farend_shared.errors import FarendError, StoreError
from farend_shared.protocol import Batch, Reply

log = logging.getLogger(__name__)

MAX_WAITING = 2_000
MAX_WAITING_BYTES = 128 * 2**20
BODY_TIMEOUT_S = 120
_UNHEALTHY_S = 10
_BYTES = {"schema": {"type": "string", "format": "binary"}}
_STORED = {"description": "The batch is stored.", "content": {wire.CONTENT_TYPE: _BYTES}}

_GROUP_BATCHES = 400
"""No further request joins a group of so many, so that no channel is held for long."""
_POSTGRESQL_THREADS = 2
"""One can work while the other waits for the server."""
_PAUSE_FOR_EACH_S, _LONGEST_PAUSE_S = 0.002, 0.1
"""Between the starts of transactions, for each other sender of the last second. The second is a
fifth of the shortest time between a live probe's requests."""


class IngestHandler:
    """Where batches wait their turn for the database, in bounded number and size."""

    def __init__(self, collector: Collector, vitals: Vitals) -> None:
        self._writer = Writer(collector)
        self._vitals = vitals
        self._waiting = 0
        self._waiting_bytes = 0
        self._failed_s: float | None = None

    @property
    def is_failing(self) -> bool:
        """Whether the last batch, not long ago, could not be stored."""
        return self._failed_s is not None and time.monotonic() - self._failed_s < _UNHEALTHY_S

    def close(self) -> None:
        self._writer.close()

    async def serve(self, request: Request) -> Response:
        caller = check_caller(request, Role.INGEST)
        body = bytearray()
        self._waiting += 1
        try:
            await self._read(request, body)
            with self._vitals.ingest_time.time():
                sent = IngestRequest.read(bytes(body))
                outcomes = await self._store(sent.batches, caller)
        finally:
            self._waiting -= 1
            self._waiting_bytes -= len(body)
        self._note_failures(outcomes)
        # No content type: at 2.4 kbit/s that header would cost 2% of the budget.
        return Response(sent.answer(outcomes))

    async def _read(self, request: Request, body: bytearray) -> None:
        self._check_room(int(request.headers.get("content-length", 0)))
        try:
            async with asyncio.timeout(BODY_TIMEOUT_S):
                async for chunk in request.stream():
                    body += chunk
                    self._waiting_bytes += len(chunk)
                    self._check_room(len(body))
        except (ClientDisconnect, TimeoutError):
            raise HTTPException(503, "the body did not arrive in time") from None

    def _check_room(self, size: int) -> None:
        if size > wire.MAX_BODY_BYTES:
            raise HTTPException(413, f"the message is larger than {wire.MAX_BODY_BYTES} bytes")
        if self._waiting > MAX_WAITING or self._waiting_bytes > MAX_WAITING_BYTES:
            raise HTTPException(503, "the collector is overloaded")

    async def _store(self, batches: Sequence[Batch], caller: Caller) -> list[Outcome]:
        refusals = [caller.refusal(batch.channel, batch.point) for batch in batches]
        allowed = [batch for batch, reason in zip(batches, refusals, strict=True) if not reason]
        self._vitals.queued_batches += len(allowed)
        try:
            stored = iter(await self._writer.submit(allowed) if allowed else ())
        finally:
            self._vitals.queued_batches -= len(allowed)
        return [ForbiddenError(reason) if reason else next(stored) for reason in refusals]

    def _note_failures(self, outcomes: list[Outcome]) -> None:
        if error := next((one for one in outcomes if isinstance(one, StoreError)), None):
            if self._failed_s is None:
                log.error("Cannot store batches, so the probes keep them: %s", error)
            self._failed_s = time.monotonic()
        elif self._failed_s is not None and any(isinstance(one, Reply) for one in outcomes):
            log.info("Storing batches again.")
            self._failed_s = None


class DirectIngest:
    """ASGI middleware that spares a probe's request the routing, which costs more than storing."""

    def __init__(self, app: ASGIApp, handler: IngestHandler) -> None:
        self._app = app
        self._handler = handler

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if (scope.get("method"), scope.get("path")) != ("POST", INGEST_PATH):
            await self._app(scope, receive, send)
            return
        request = Request(scope, receive)
        try:
            response = await self._handler.serve(request)
        except (FarendError, HTTPException) as error:
            response = await answer_to(request, error)
        await response(scope, receive, send)


def router(handler: IngestHandler) -> APIRouter:
    routes = APIRouter(tags=["probes"])

    @routes.post(
        INGEST_PATH,
        response_class=Response,
        responses={**PROBLEMS, 200: _STORED},
        openapi_extra={
            "requestBody": {"required": True, "content": {"application/octet-stream": _BYTES}},
            "security": [{"HTTPBearer": []}],
        },
    )
    async def ingest(request: Request) -> Response:
        """Take a probe's msgpack batches, of any content type. The reply means they are durable."""
        return await handler.serve(request)

    return routes


class _Waiting(NamedTuple):
    batches: Sequence[Batch]
    answer: asyncio.Future[list[Outcome]]


class Writer:
    def __init__(self, collector: Collector) -> None:
        self._collector = collector
        self._idle = 1 if collector.store.is_sqlite else _POSTGRESQL_THREADS
        self._threads = ThreadPoolExecutor(self._idle, "ingest")
        self._queue: deque[_Waiting] = deque()
        self._timer: asyncio.TimerHandle | None = None
        self._started_s = 0.0
        self._senders: set[tuple[str, str | None]] = set()
        self._counted_s = self._pause_s = 0.0

    def submit(self, batches: Sequence[Batch]) -> asyncio.Future[list[Outcome]]:
        """One request's. The answer is set once each is durable, or has failed."""
        loop = asyncio.get_running_loop()
        self._queue.append(waiting := _Waiting(batches, loop.create_future()))
        self._count_sender(batches[0], loop.time())
        self._schedule(loop)
        return waiting.answer

    def close(self) -> None:
        self._queue.clear()
        self._threads.shutdown()

    def _count_sender(self, first: Batch, now_s: float) -> None:
        """A few probes that read files send as fast as they are answered, and must not be held."""
        if now_s - self._counted_s > 1:
            others = max(len(self._senders) - 2, 0)
            self._pause_s = min(_PAUSE_FOR_EACH_S * others, _LONGEST_PAUSE_S)
            self._senders, self._counted_s = set(), now_s
        self._senders.add((first.channel, first.point))

    def _schedule(self, loop: asyncio.AbstractEventLoop) -> None:
        if self._idle and self._queue and self._timer is None:
            self._timer = loop.call_at(self._started_s + self._pause_s, self._start_group, loop)

    def _start_group(self, loop: asyncio.AbstractEventLoop) -> None:
        self._timer, self._started_s = None, loop.time()
        group: list[_Waiting] = []
        batches: list[Batch] = []
        while self._queue and len(batches) < _GROUP_BATCHES:
            group.append(self._queue.popleft())
            batches += group[-1].batches
        if group:
            self._idle -= 1
            work = loop.run_in_executor(self._threads, self._collector.take_each, batches)
            work.add_done_callback(partial(self._finish_group, group))
        self._schedule(loop)

    def _finish_group(self, group: list[_Waiting], work: asyncio.Future[list[Outcome]]) -> None:
        outcomes = iter(work.result())
        for batches, answer in group:
            own = [next(outcomes) for _ in batches]
            if not answer.cancelled():
                answer.set_result(own)
        self._idle += 1
        self._schedule(work.get_loop())
