"""An alarm, as the API and webhooks give it."""

from datetime import datetime

from farend_collector.control_room.alarms.rules import Kind, Severity
from farend_collector.results import Answer


class Alarm(Answer):
    """One occurrence of a fault, from being raised to being cleared."""

    id: str
    channel: str
    point: str | None
    """Null for the channel's input probe."""
    kind: Kind
    severity: Severity
    message: str
    started_at: datetime
    """When the fault began."""
    raised_at: datetime
    cleared_at: datetime | None
    acknowledged_at: datetime | None
    acknowledged_by: str | None
