"""The checks that every request meets before its body is read."""

import time

from starlette.datastructures import Headers
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from farend_collector.web.access import ANONYMOUS, TokenCache, token_in
from farend_collector.web.hosts import OwnNames
from farend_collector.web.problems import refusal
from farend_shared.errors import StoreError

INGEST_PATH = "/v1/ingest"
MAX_RATE = 1_000
"""Requests a second from one address with one token."""
_MAX_OTHER_BODY_BYTES = 65_536
_OPEN_PATHS = ("/", "/healthz")
"""Like the dashboard's files they hold no data, and a load balancer's check may name no host."""
_BURST_S = 2
_MAX_CLIENTS = 10_000


class RateLimit:
    """A token bucket for each client, kept as the time at which it will be full again."""

    def __init__(self, per_s: float) -> None:
        self._cost_s = 1 / per_s
        self._full_s: dict[object, float] = {}

    def admits(self, client: object, now_s: float) -> bool:
        full_s = max(now_s, self._full_s.pop(client, now_s))
        admitted = full_s - now_s < _BURST_S
        self._full_s[client] = full_s + self._cost_s * admitted
        if len(self._full_s) > _MAX_CLIENTS:
            del self._full_s[next(iter(self._full_s))]
        return admitted


class Guard:
    """ASGI middleware. It adds nothing to a reply, since a probe pays for every header."""

    def __init__(
        self, app: ASGIApp, tokens_in_use: TokenCache, names: OwnNames, rate: float
    ) -> None:
        self._app = app
        self._tokens = tokens_in_use
        self._names = names
        self._rate = RateLimit(rate)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refused = await self._refusal(scope) if scope["type"] == "http" else None
        await (refused or self._app)(scope, receive, send)

    async def _refusal(self, scope: Scope) -> Response | None:
        headers = Headers(scope=scope)
        token = token_in(headers.get("authorization", ""))
        client = ((scope.get("client") or ("",))[0], self._tokens.caller(token))
        if not self._rate.admits(client, time.monotonic()):
            return refusal(429, "too many requests; see the collector's --max-rate")
        path = scope["path"]
        if path != INGEST_PATH and _may_be_large(headers):
            return refusal(
                413, f"a body here must state a length of at most {_MAX_OTHER_BODY_BYTES}"
            )
        try:
            await self._tokens.refresh(token)
        except StoreError:
            return refusal(503, "the collector's database is unavailable")
        if self._tokens.caller(token) is not ANONYMOUS:
            return None
        if path in _OPEN_PATHS or path.startswith("/static/"):
            reason = self._names.objection_to(headers.get("host", "localhost"))
        else:
            reason = self._names.objection(headers, scope["http_version"])
        return None if reason is None else refusal(403, f"without tokens this collector {reason}")


def _may_be_large(headers: Headers) -> bool:
    length = int(headers.get("content-length", 0))
    return length > _MAX_OTHER_BODY_BYTES or "transfer-encoding" in headers
