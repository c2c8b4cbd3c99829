"""What all receivers over HTTP share: an address, secrets, the proxy, and what an answer means."""

import os
import re
import ssl
import time
from abc import abstractmethod
from collections.abc import Mapping
from email.utils import mktime_tz, parsedate_tz
from functools import cache
from typing import Annotated, Any, ClassVar, Self

import httpx
from pydantic import Field, HttpUrl, SecretStr, model_validator
from socksio import SOCKSError

from farend_collector.alarms.notifier import DeliveryError, Notice, Receiver
from farend_shared.proxies import NOT_SOCKS, environment_proxy

Secret = Annotated[SecretStr, Field(min_length=1)]

_UNACCEPTABLE = {400, 413, 422}
"""Statuses that reject this very body. Sending it for ever would hold up all behind it."""


class HttpReceiver(Receiver):
    """Takes each notice as a POST of JSON."""

    title: ClassVar[str]

    url: HttpUrl
    url_env: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _read_url(cls, keys: Any) -> Any:
        if not isinstance(keys, dict) or not isinstance(keys.get("url_env"), str):
            return keys
        if "url" in keys:
            raise ValueError("give either url or url_env")
        return keys | {"url": read_secret("url", None, keys["url_env"]).strip()}

    @model_validator(mode="after")
    def _can_be_sent(self) -> Self:
        try:
            environment_proxy(self.endpoint)
        except httpx.InvalidURL:
            raise ValueError("the url is not valid") from None
        return self

    @property
    def address(self) -> str:
        return str(self.url)

    @property
    def label(self) -> str:
        return f"{self.title} at {self.url.host}:{self.url.port}"

    @property
    def endpoint(self) -> httpx.URL:
        return httpx.URL(str(self.url))

    @abstractmethod
    def body(self, notice: Notice) -> bytes: ...

    def headers(self, notice: Notice, body: bytes) -> Mapping[str, str]:
        return {}

    async def send(self, notice: Notice) -> None:
        url, body = self.endpoint, self.body(notice)
        headers = {"content-type": "application/json", "user-agent": "farend"}
        headers |= self.headers(notice, body)
        proxy = environment_proxy(url)
        route = f", through the proxy at {proxy.url}" if proxy else ""
        transport = httpx.AsyncHTTPTransport(verify=_trust(), proxy=proxy)
        try:
            # Streamed, so that the answer's body is never read, however long it is.
            async with (
                httpx.AsyncClient(transport=transport, timeout=None) as client,
                client.stream("POST", url, content=body, headers=headers) as answer,
            ):
                status = answer.status_code
        except httpx.HTTPError as error:
            raise DeliveryError(f"{str(error) or type(error).__name__}{route}") from None
        except SOCKSError:
            raise DeliveryError(NOT_SOCKS) from None
        if not httpx.codes.is_success(status):
            raise DeliveryError(
                f"it answered {status}{route}",
                final=status in _UNACCEPTABLE,
                retry_after_s=_retry_after_s(answer.headers.get("retry-after", "")),
            )


def read_secret(key: str, value: SecretStr | None, variable: str | None) -> str:
    """What the alarms file gives as `key`, or names as `key_env`."""
    if (value is None) == (variable is None):
        raise ValueError(f"give either {key} or {key}_env")
    secret = value.get_secret_value() if value else os.environ.get(variable or "")
    if not secret:
        raise ValueError(f"{key}_env names {variable!r}, which is not set")
    return secret


def _retry_after_s(header: str) -> float:
    """RFC 9110 allows seconds or a date, and Discord a fraction. Anything else asks for no wait."""
    if re.fullmatch(r"[0-9]+(\.[0-9]+)?", header):
        return float(header)
    try:
        date = parsedate_tz(header)
        return mktime_tz(date) - time.time() if date else 0
    except (OverflowError, ValueError):
        return 0


@cache
def _trust() -> ssl.SSLContext:
    """Loaded once: reading the certificates would hold up the event loop at every notice."""
    return ssl.create_default_context()
