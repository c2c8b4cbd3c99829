"""Webhooks, signed as the Standard Webhooks specification describes."""

import base64
import binascii
import hmac
import os
import ssl
import time
from functools import cache
from typing import Annotated, Self

import httpx
from pydantic import Field, HttpUrl, SecretStr, model_validator

from farend_collector.alarms.notifier import DeliveryError, Notice, Receiver

_UNACCEPTABLE = {400, 413, 422}
"""Statuses that reject this very body. Sending it for ever would hold up all behind it."""


class Webhook(Receiver):
    url: HttpUrl
    secret: Annotated[SecretStr, Field(min_length=1)] | None = None
    secret_env: str | None = None

    @model_validator(mode="after")
    def _has_a_key(self) -> Self:
        if (self.secret is None) == (self.secret_env is None):
            raise ValueError("give either secret or secret_env, to sign with")
        self._signing_key()
        return self

    @property
    def address(self) -> str:
        return str(self.url)

    @property
    def label(self) -> str:
        return f"the webhook at {self.url.host}:{self.url.port}"

    async def send(self, notice: Notice) -> None:
        body = notice.model_dump_json().encode()
        timestamp = str(int(time.time()))
        signed = f"{notice.id}.{timestamp}.".encode() + body
        signature = base64.b64encode(hmac.digest(self._signing_key(), signed, "sha256"))
        headers = {
            "content-type": "application/json",
            "user-agent": "farend",
            "webhook-id": notice.id,
            "webhook-timestamp": timestamp,
            "webhook-signature": f"v1,{signature.decode()}",
        }
        try:
            # Streamed, so that the answer's body is never read, however long it is.
            async with (
                httpx.AsyncClient(verify=_trust(), timeout=None) as client,
                client.stream("POST", self.address, content=body, headers=headers) as answer,
            ):
                status = answer.status_code
        except httpx.HTTPError as error:
            raise DeliveryError(str(error) or type(error).__name__) from None
        if not httpx.codes.is_success(status):
            raise DeliveryError(f"it answered {status}", final=status in _UNACCEPTABLE)

    def _signing_key(self) -> bytes:
        secret = (
            self.secret.get_secret_value() if self.secret else os.environ.get(self.secret_env or "")
        )
        if not secret:
            raise ValueError(f"secret_env names {self.secret_env!r}, which is not set")
        if not secret.startswith("whsec_"):
            return secret.encode()
        try:
            return base64.b64decode(secret.removeprefix("whsec_"), validate=True)
        except binascii.Error:
            raise ValueError("a secret that begins with whsec_ must go on in base64") from None


@cache
def _trust() -> ssl.SSLContext:
    """Loaded once: reading the certificates would hold up the event loop at every notice."""
    return ssl.create_default_context()
