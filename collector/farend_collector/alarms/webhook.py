"""Webhooks, signed as the Standard Webhooks specification describes."""

import base64
import binascii
import hmac
import time
from typing import Self

from pydantic import model_validator

from farend_collector.alarms.notifier import Notice
from farend_collector.alarms.posting import HttpReceiver, Secret, read_secret


class Webhook(HttpReceiver):
    title = "the webhook"

    secret: Secret | None = None
    secret_env: str | None = None

    @model_validator(mode="after")
    def _has_a_key(self) -> Self:
        self._signing_key()
        return self

    def body(self, notice: Notice) -> bytes:
        if notice.link:  # Chat services show only the text.
            notice = notice.model_copy(update={"text": f"{notice.text} {notice.link}"})
        return notice.model_dump_json().encode()

    def headers(self, notice: Notice, body: bytes) -> dict[str, str]:
        timestamp = str(int(time.time()))
        signed = f"{notice.id}.{timestamp}.".encode() + body
        signature = base64.b64encode(hmac.digest(self._signing_key(), signed, "sha256"))
        return {
            "webhook-id": notice.id,
            "webhook-timestamp": timestamp,
            "webhook-signature": f"v1,{signature.decode()}",
        }

    def _signing_key(self) -> bytes:
        secret = read_secret("secret", self.secret, self.secret_env)
        if not secret.startswith("whsec_"):
            return secret.encode()
        try:
            return base64.b64decode(secret.removeprefix("whsec_"), validate=True)
        except binascii.Error:
            raise ValueError("a secret that begins with whsec_ must go on in base64") from None
