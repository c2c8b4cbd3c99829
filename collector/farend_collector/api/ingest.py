"""The probes' route."""

import asyncio
import logging
import time

from fastapi import APIRouter, HTTPException, Request, Response
from starlette.requests import ClientDisconnect

from farend_collector.api.access import check_caller
from farend_collector.api.guard import INGEST_PATH
from farend_collector.api.problems import PROBLEMS
from farend_collector.api.writer import Writer
from farend_collector.collector import Collector
from farend_collector.tokens import Role
from farend_shared import wire
from farend_shared.errors import StoreError
from farend_shared.messages import Batch, Reply

log = logging.getLogger(__name__)

MAX_WAITING = 2_000
MAX_WAITING_BYTES = 128 * 2**20
BODY_TIMEOUT_S = 120
_UNHEALTHY_S = 10
_BYTES = {"schema": {"type": "string", "format": "binary"}}
_STORED = {"description": "The batch is stored.", "content": {wire.CONTENT_TYPE: _BYTES}}


class Desk:
    """Where batches wait their turn for the database, in bounded number and size."""

    def __init__(self, collector: Collector) -> None:
        self._writer = Writer(collector)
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
            batch = wire.decode(Batch, bytes(body))
            if not caller.may_feed(batch.channel):
                raise HTTPException(403, f"the token may not feed the channel {batch.channel!r}")
            reply = await self._store(batch)
        finally:
            self._waiting -= 1
            self._waiting_bytes -= len(body)
        # No content type: at 2.4 kbit/s that header would cost 2% of the budget.
        return Response(wire.encode(reply))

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

    async def _store(self, batch: Batch) -> Reply:
        try:
            reply = await self._writer.take(batch)
        except StoreError as error:
            if self._failed_s is None:
                log.error("Cannot store batches, so the probes keep them: %s", error)
            self._failed_s = time.monotonic()
            raise
        if self._failed_s is not None:
            log.info("Storing batches again.")
            self._failed_s = None
        return reply


def router(desk: Desk) -> APIRouter:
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
        """Take a probe's msgpack batch, of any content type. The reply means that it is durable."""
        return await desk.serve(request)

    return routes
