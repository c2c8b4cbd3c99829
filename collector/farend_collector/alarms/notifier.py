"""The notices that wait for each receiver, kept in the database, and their delivery in order."""

import asyncio
import hashlib
import logging
import math
from abc import abstractmethod
from collections.abc import Sequence
from datetime import datetime
from typing import ClassVar, Literal, NamedTuple, Self

from sqlalchemy import Connection, delete, func, insert, select, update

from farend_collector.alarms.history import Alarm, open_alarms
from farend_collector.alarms.rules import Table
from farend_collector.collector import Collector
from farend_collector.results import Answer
from farend_collector.store.schema import alarm_deliveries as deliveries
from farend_shared import logs
from farend_shared.errors import FarendError
from farend_shared.events import Severity

log = logging.getLogger(__name__)

MAX_WAITING = 10_000
"""For each receiver. Past it, the oldest are dropped."""
MAX_AGE_MS = 24 * 3600 * 1000


TIMEOUT_S = 10
_CLAIM_MS = (TIMEOUT_S + 5) * 1000
"""After this, an attempt by a collector that has died passes to another."""
_LONGEST_PAUSE_S = 30
_LONGEST_RETRY_AFTER_S = 3600
"""A receiver's mistake, or its clock's, must not silence it for longer."""
REMINDER_MS = 60_000
"""As often as Prometheus repeats an alert."""


class Notice(Answer):
    """That an alarm was raised or cleared. It is the body of a webhook."""

    version: Literal[1] = 1
    id: str
    """The same at every attempt."""
    type: Literal["alarm.raised", "alarm.cleared"]
    timestamp: datetime
    text: str
    """One line, under the name that chat services show."""
    alarm: Alarm
    link: str | None = None
    """The alarm's page, with its evidence, if the alarms file has a `dashboard_url`."""

    @classmethod
    def about(cls, alarm: Alarm, dashboard_url: str | None = None) -> Self:
        cleared = alarm.cleared_at is not None
        what = alarm.subject
        return cls(
            id=f"{alarm.id}-{'cleared' if cleared else 'raised'}",
            type="alarm.cleared" if cleared else "alarm.raised",
            timestamp=alarm.cleared_at or alarm.raised_at,
            text=f"CLEARED {what}" if cleared else f"{alarm.severity.name} {what}: {alarm.message}",
            alarm=alarm,
            link=dashboard_url and f"{dashboard_url}#/alarms/{alarm.id}",
        )


class DeliveryError(FarendError):
    """A receiver did not take a notice. It is `final` if trying again cannot help."""

    def __init__(self, cause: str, *, final: bool = False, retry_after_s: float = 0) -> None:
        super().__init__(cause)
        self.final = final
        self.retry_after_s = retry_after_s


class Receiver(Table):
    """Somewhere that notices go. A new kind is a subclass and a list in the alarms file."""

    needs_reminders: ClassVar[bool] = False
    """Whether it forgets an open alarm that is not raised again and again."""

    min_severity: Severity = Severity.WARNING

    @property
    @abstractmethod
    def address(self) -> str:
        """What makes it this receiver and no other. It may hold a secret."""

    @property
    @abstractmethod
    def label(self) -> str:
        """What the log calls it."""

    @abstractmethod
    async def send(self, notice: Notice) -> None:
        """Deliver one notice, or raise `DeliveryError`."""

    @property
    def key(self) -> str:
        return hashlib.sha256(self.address.encode()).hexdigest()[:32]


class Waiting(NamedTuple):
    id: int
    payload: str
    created_ms: int
    attempts: int
    due_ms: int


def enqueue(
    connection: Connection, notices: Sequence[Notice], receivers: Sequence[Receiver], now_ms: int
) -> None:
    for receiver in receivers:
        common = {"receiver": receiver.key, "created_ms": now_ms, "due_ms": now_ms, "attempts": 0}
        rows = [
            common | {"payload": notice.model_dump_json()}
            for notice in notices
            if notice.alarm.severity.rank >= receiver.min_severity.rank
        ]
        if rows:
            connection.execute(insert(deliveries), rows)
            _drop_surplus(connection, receiver)
    # By age and not by receiver, so that those of a receiver no longer listed go too.
    expired = delete(deliveries).where(deliveries.c.created_ms < now_ms - MAX_AGE_MS)
    if count := connection.execute(expired).rowcount:
        log.warning("Dropped %d alarm notices that could not be delivered for a day", count)


def remind(
    connection: Connection, receivers: Sequence[Receiver], now_ms: int, dashboard_url: str | None
) -> None:
    """Raise the open alarms again. In the same queue, a reminder cannot overtake a clearing."""
    idle = [one for one in receivers if one.needs_reminders and not first_waiting(connection, one)]
    if idle:
        notices = [Notice.about(one, dashboard_url) for one in open_alarms(connection)]
        enqueue(connection, notices, idle, now_ms)


def first_waiting(connection: Connection, receiver: Receiver) -> Waiting | None:
    query = select(*deliveries.c[Waiting._fields]).filter_by(receiver=receiver.key)
    row = connection.execute(query.order_by(deliveries.c.id).limit(1)).first()
    return None if row is None else Waiting(*row)


def claim(connection: Connection, waiting: Waiting, until_ms: int) -> bool:
    """Reserve the next attempt. Of the collectors that try at once, one succeeds."""
    unclaimed = update(deliveries).filter_by(
        id=waiting.id, attempts=waiting.attempts, due_ms=waiting.due_ms
    )
    claimed = connection.execute(unclaimed.values(attempts=waiting.attempts + 1, due_ms=until_ms))
    return claimed.rowcount == 1


def postpone(connection: Connection, waiting: Waiting, until_ms: int) -> None:
    connection.execute(update(deliveries).filter_by(id=waiting.id).values(due_ms=until_ms))


def remove(connection: Connection, waiting: Waiting) -> None:
    connection.execute(delete(deliveries).filter_by(id=waiting.id))


def count_waiting(connection: Connection, receivers: Sequence[Receiver]) -> int:
    listed = deliveries.c.receiver.in_([receiver.key for receiver in receivers])
    return connection.execute(select(func.count()).where(listed)).scalar_one()


def _drop_surplus(connection: Connection, receiver: Receiver) -> None:
    theirs = deliveries.c.receiver == receiver.key
    newest_first = select(deliveries.c.id).where(theirs).order_by(deliveries.c.id.desc())
    last_surplus = connection.scalar(newest_first.offset(MAX_WAITING).limit(1))
    if last_surplus is not None:
        connection.execute(delete(deliveries).where(theirs, deliveries.c.id <= last_surplus))
        log.warning("Dropped the oldest notices for %s: %d wait", receiver.label, MAX_WAITING)


async def attempt(receiver: Receiver, notice: Notice) -> DeliveryError | None:
    """Send a notice once, and return why it failed, if it did."""
    try:
        async with asyncio.timeout(TIMEOUT_S):
            await receiver.send(notice)
    except TimeoutError:
        return DeliveryError(f"no answer within {TIMEOUT_S} s")
    except DeliveryError as error:
        return error
    return None


class Notifier:
    """No transaction is open while it waits for a receiver, so a dead one holds up only itself."""

    def __init__(self, collector: Collector, receiver: Receiver) -> None:
        self._collector = collector
        self._receiver = receiver

    async def deliver_due(self) -> None:
        """Deliver notices until none is left, or the first must wait."""
        while waiting := await asyncio.to_thread(self._claim_first):
            failure = await attempt(self._receiver, Notice.model_validate_json(waiting.payload))
            await asyncio.to_thread(self._settle, waiting, failure)

    def _claim_first(self) -> Waiting | None:
        now_ms = self._collector.now_ms()
        with self._collector.store.reading() as connection:
            waiting = first_waiting(connection, self._receiver)
        if waiting is None or waiting.due_ms > now_ms:
            return None
        with self._collector.store.writing() as connection:
            return waiting if claim(connection, waiting, now_ms + _CLAIM_MS) else None

    def _settle(self, waiting: Waiting, failure: DeliveryError | None) -> None:
        now_ms = self._collector.now_ms()
        expired = now_ms - waiting.created_ms > MAX_AGE_MS
        again = failure is not None and not failure.final and not expired
        asked_s = math.ceil(min(failure.retry_after_s, _LONGEST_RETRY_AFTER_S)) if failure else 0
        pause_s = max(min(2 ** min(waiting.attempts, 10), _LONGEST_PAUSE_S), asked_s)
        with self._collector.store.writing() as connection:
            if again:
                postpone(connection, waiting, now_ms + pause_s * 1000)
            else:
                remove(connection, waiting)
        if failure is not None:
            outcome = f"trying again in {pause_s} s" if again else "the notice is dropped"
            alarm = Notice.model_validate_json(waiting.payload).alarm
            with logs.about(alarm.channel, alarm.point):
                log.warning("Could not tell %s (%s); %s", self._receiver.label, failure, outcome)
