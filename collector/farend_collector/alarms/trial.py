"""A made-up alarm, sent straight to receivers to see that they take it. Nothing is stored."""

import asyncio
import uuid
from collections.abc import Callable, Sequence
from datetime import UTC, datetime

from farend_collector.alarms.history import Alarm
from farend_collector.alarms.notifier import DeliveryError, Notice, Receiver, attempt

Report = Callable[[Receiver, Notice, DeliveryError | None], None]


async def try_receivers(receivers: Sequence[Receiver], hold_s: float, report: Report) -> bool:
    """Raise an alarm at each, and clear it after `hold_s`. True if all took both notices."""
    return all(await asyncio.gather(*(_try(receiver, hold_s, report) for receiver in receivers)))


async def _try(receiver: Receiver, hold_s: float, report: Report) -> bool:
    async def tell(alarm: Alarm) -> bool:
        notice = Notice.about(alarm)
        failure = await attempt(receiver, notice)
        report(receiver, notice, failure)
        return failure is None

    now = datetime.now(UTC)
    alarm = Alarm.model_validate(
        {
            "id": uuid.uuid4().hex,
            "channel": "Farend test",
            "point": "test",
            "kind": "freeze",
            "severity": receiver.min_severity,
            "message": "This is a test, and nothing is wrong",
            "started_at": now,
            "raised_at": now,
        }
        | dict.fromkeys(["cleared_at", "acknowledged_at", "acknowledged_by"])
    )
    if not await tell(alarm):
        return False
    try:
        await asyncio.sleep(hold_s)
    finally:  # Even after Ctrl-C, no incident is left open.
        cleared = await tell(alarm.model_copy(update={"cleared_at": datetime.now(UTC)}))
    return cleared
