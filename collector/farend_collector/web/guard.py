"""The checks that every request meets before its body is read."""

import time
from collections.abc import Collection
from ipaddress import ip_address
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from farend_collector.web.access import ANONYMOUS, TokenCache, token_in
from farend_collector.web.problems import refusal
from farend_shared.errors import StoreError

INGEST_PATH = "/v1/ingest"
MAX_RATE = 1_000
"""Requests a second from one address with one token."""
_MAX_OTHER_BODY_BYTES = 65_536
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
        self,
        app: ASGIApp,
        tokens_in_use: TokenCache,
        hosts: Collection[str],
        any_address: bool,
        rate: float,
    ) -> None:
        self._app = app
        self._tokens = tokens_in_use
        self._hosts = {"localhost", *(_host_name(host) or host for host in hosts)}
        self._any_address = any_address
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
        try:
            await self._tokens.refresh(token)
        except StoreError:
            return refusal(503, "the collector's database is unavailable")
        if self._tokens.caller(token) is ANONYMOUS and (reason := self._foreign(headers)):
            return refusal(403, reason)
        if scope["path"] != INGEST_PATH and _may_be_large(headers):
            return refusal(
                413, f"a body here must state a length of at most {_MAX_OTHER_BODY_BYTES}"
            )
        return None

    def _foreign(self, headers: Headers) -> str | None:
        """Without tokens, these stop a web page from using its visitor's browser to get in."""
        host, origin = headers.get("host", ""), headers.get("origin")
        if not self._is_ours(_host_name(host)):
            return (
                f"without tokens this collector does not answer to the name {host[:80]!r};"
                " make a token, or add the name with --allow-host"
            )
        if origin is not None and origin.partition("://")[2].lower() != host.lower():
            return "without tokens this collector refuses requests from other sites' pages"
        return None

    def _is_ours(self, name: str) -> bool:
        try:
            address = ip_address(name)
        except ValueError:
            return name in self._hosts or "*" in self._hosts
        return self._any_address or address.is_loopback or name in self._hosts


def _host_name(host: str) -> str:
    try:
        return (urlsplit(f"//{host}").hostname or "").removesuffix(".") if "@" not in host else ""
    except ValueError:
        return ""


def _may_be_large(headers: Headers) -> bool:
    length = int(headers.get("content-length", 0))
    return length > _MAX_OTHER_BODY_BYTES or "transfer-encoding" in headers
