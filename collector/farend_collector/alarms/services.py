"""Notices in the forms that Alertmanager, PagerDuty, Microsoft Teams and Discord take.

Each is one small JSON document. A library such as Apprise would take over the request as well, and
with it the status and Retry-After that the notifier's queue goes by.
"""

import re
from datetime import UTC, datetime, timedelta
from typing import Self

import httpx
from pydantic import HttpUrl, model_validator
from pydantic_core import to_json

from farend_collector.alarms.notifier import Notice
from farend_collector.alarms.posting import HttpReceiver, Secret, read_secret
from farend_shared.events import Severity

_ALERTS_PATH = "/api/v2/alerts"
_ALERT_LIFE = timedelta(minutes=5)
"""Alertmanager's own default. It outlasts four lost reminders."""
_PAGERDUTY_SEVERITIES = {
    Severity.CRITICAL: "critical",
    Severity.MAJOR: "error",
    Severity.MINOR: "warning",
    Severity.WARNING: "info",
}
_PAGERDUTY_SUMMARY_LETTERS = 1024
_DISCORD_LETTERS = 1000
"""Half of a message's limit, since each may need a backslash."""


class Alertmanager(HttpReceiver):
    """Its API v2. The labels are those of FarendAlarm in `deploy/prometheus/rules.yml`."""

    title = "Alertmanager"
    needs_reminders = True

    @property
    def endpoint(self) -> httpx.URL:
        url = super().endpoint
        return url.copy_with(path=url.path.rstrip("/").removesuffix(_ALERTS_PATH) + _ALERTS_PATH)

    def body(self, notice: Notice) -> bytes:
        alarm = notice.alarm
        place = {"channel": alarm.channel} | ({"point": alarm.point} if alarm.point else {})
        alert = {
            "labels": {"alertname": "FarendAlarm", "kind": alarm.kind, "severity": alarm.severity}
            | place,
            "annotations": {"summary": alarm.subject, "description": alarm.message},
            "startsAt": alarm.started_at,
            "endsAt": alarm.cleared_at or datetime.now(UTC) + _ALERT_LIFE,
        }
        return to_json([alert | ({"generatorURL": notice.link} if notice.link else {})])


class PagerDuty(HttpReceiver):
    """Its Events API v2. An alarm's id joins the trigger to the resolve, and absorbs repeats."""

    title = "PagerDuty"

    url: HttpUrl = HttpUrl("https://events.pagerduty.com/v2/enqueue")
    routing_key: Secret | None = None
    routing_key_env: str | None = None

    @model_validator(mode="after")
    def _has_a_key(self) -> Self:
        self._routing_key()
        return self

    @property
    def address(self) -> str:
        return f"{self.url} {self._routing_key()}"

    def body(self, notice: Notice) -> bytes:
        alarm = notice.alarm
        event = {"routing_key": self._routing_key(), "dedup_key": alarm.id}
        if alarm.cleared_at:
            return to_json(event | {"event_action": "resolve"})
        payload = {
            "summary": notice.text[:_PAGERDUTY_SUMMARY_LETTERS],
            "source": alarm.channel,
            "component": alarm.point or "(input)",
            "class": alarm.kind,
            "severity": _PAGERDUTY_SEVERITIES[alarm.severity],
            "timestamp": alarm.started_at,
            "custom_details": alarm,
        }
        event |= {"client": "Farend"} | ({"client_url": notice.link} if notice.link else {})
        return to_json({**event, "event_action": "trigger", "payload": payload})

    def _routing_key(self) -> str:
        return read_secret("routing_key", self.routing_key, self.routing_key_env).strip()


class Teams(HttpReceiver):
    """An Adaptive Card for a workflow's webhook. Unlike a TextBlock, a TextRun is not Markdown."""

    title = "Teams"

    def body(self, notice: Notice) -> bytes:
        colour = "good" if notice.alarm.cleared_at else "attention"
        run = {"type": "TextRun", "text": notice.text, "color": colour}
        card = {
            "$schema": "http://adaptivecards.io/schemas/adaptive-card.json",
            "type": "AdaptiveCard",
            "version": "1.2",
            "body": [{"type": "RichTextBlock", "inlines": [run]}],
        }
        if notice.link:
            card["actions"] = [{"type": "Action.OpenUrl", "title": "Evidence", "url": notice.link}]
        attachment = {
            "contentType": "application/vnd.microsoft.card.adaptive",
            "contentUrl": None,
            "content": card,
        }
        return to_json({"type": "message", "attachments": [attachment]})


class Discord(HttpReceiver):
    """A channel's webhook. Markdown is escaped, and a name such as `a @everyone` calls nobody."""

    title = "Discord"

    @property
    def endpoint(self) -> httpx.URL:
        # Otherwise Discord answers before it has saved the message, and hides a failure.
        return super().endpoint.copy_set_param("wait", "true")

    def body(self, notice: Notice) -> bytes:
        text = re.sub(r"[\\*_~`|<>\[\]@#]", r"\\\g<0>", notice.text[:_DISCORD_LETTERS])
        text += f" <{notice.link}>" if notice.link else ""  # The brackets stop a preview.
        return to_json({"content": text, "allowed_mentions": {"parse": []}})
