"""The probes' route, and how its batches get from the event loop into the database.

SQLite has one writer and each commit waits for the disk, so the batches that arrive during one
commit share the next. PostgreSQL groups commits by itself, and gets a few batches at a time, each
in its own transaction: a transaction that held many channels would hold up other collectors.
"""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from fastapi import APIRouter, HTTPException, Request, Response
from starlette.requests import ClientDisconnect

from farend_collector.collector import Collector
from farend_collector.errors import ForbiddenError
from farend_collector.ingest.exchange import IngestRequest
from farend_collector.store.tokens import Caller, Role
from farend_collector.web.access import check_caller
from farend_collector.web.guard import INGEST_PATH
from farend_collector.web.health import Vitals
from farend_collector.web.problems import PROBLEMS
from farend_shared import wire
from farend_shared.errors import StoreError
from farend_shared.protocol import Batch, Reply

log = logging.getLogger(__name__)

MAX_WAITING = 2_000
MAX_WAITING_BYTES = 128 * 2**20
BODY_TIMEOUT_S = 120
_UNHEALTHY_S = 10
_BYTES = {"schema": {"type": "string", "format": "binary"}}
_STORED = {"description": "The batch is stored.", "content": {wire.CONTENT_TYPE: _BYTES}}

_SQLITE_GROUP = 100
_POSTGRESQL_THREADS = 4

_Outcome = Reply | Exception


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

    async def _store(self, batches: Sequence[Batch], caller: Caller) -> list[_Outcome]:
        pending = [self._submit(batch, caller) for batch in batches]
        self._vitals.queued_batches += len(pending)
        try:
            return [await one for one in pending]
        finally:
            self._vitals.queued_batches -= len(pending)

    def _submit(self, batch: Batch, caller: Caller) -> asyncio.Future[_Outcome]:
        answer: asyncio.Future[_Outcome] = asyncio.get_running_loop().create_future()
        if reason := caller.refusal(batch.channel, batch.point):
            answer.set_result(ForbiddenError(reason))
        else:
            self._writer.submit(batch, answer)
        return answer

    def _note_failures(self, outcomes: list[_Outcome]) -> None:
        if error := next((one for one in outcomes if isinstance(one, StoreError)), None):
            if self._failed_s is None:
                log.error("Cannot store batches, so the probes keep them: %s", error)
            self._failed_s = time.monotonic()
        elif self._failed_s is not None and any(isinstance(one, Reply) for one in outcomes):
            log.info("Storing batches again.")
            self._failed_s = None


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


class Writer:
    def __init__(self, collector: Collector) -> None:
        self._collector = collector
        is_sqlite = collector.store.is_sqlite
        self._group_size, self._idle = (_SQLITE_GROUP, 1) if is_sqlite else (1, _POSTGRESQL_THREADS)
        self._threads = ThreadPoolExecutor(self._idle, "ingest")
        self._queue: deque[tuple[Batch, asyncio.Future[_Outcome]]] = deque()

    def submit(self, batch: Batch, answer: asyncio.Future[_Outcome]) -> None:
        """The answer is set once the batch is durable, or has failed."""
        self._queue.append((batch, answer))
        # Not at once, so that the batches of one request share a commit.
        answer.get_loop().call_soon(self._start_group)

    def close(self) -> None:
        self._queue.clear()
        self._threads.shutdown()

    def _start_group(self) -> None:
        if not self._idle or not self._queue:
            return
        self._idle -= 1
        group = [self._queue.popleft() for _ in range(min(self._group_size, len(self._queue)))]
        batches, answers = [batch for batch, _ in group], [answer for _, answer in group]
        work = asyncio.get_running_loop().run_in_executor(
            self._threads, self._collector.take_each, batches
        )
        work.add_done_callback(partial(self._finish_group, answers))

    def _finish_group(
        self, answers: list[asyncio.Future[_Outcome]], work: asyncio.Future[list[_Outcome]]
    ) -> None:
        for answer, outcome in zip(answers, work.result(), strict=True):
            if not answer.cancelled():
                answer.set_result(outcome)
        self._idle += 1
        self._start_group()
