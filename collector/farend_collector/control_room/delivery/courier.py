"""Takes one receiver's notices out of the outbox, in order, until each is delivered."""

import asyncio
import logging

from farend_collector.collector import Collector
from farend_collector.control_room.delivery import outbox
from farend_collector.control_room.delivery.outbox import DeliveryError, Notice, Receiver, Waiting

log = logging.getLogger(__name__)

TIMEOUT_S = 10
_CLAIM_MS = (TIMEOUT_S + 5) * 1000
"""After this, an attempt by a collector that has died passes to another."""
_LONGEST_PAUSE_S = 30


class Courier:
    """No transaction is open while it waits for a receiver, so a dead one holds up only itself."""

    def __init__(self, collector: Collector, receiver: Receiver) -> None:
        self._collector = collector
        self._receiver = receiver

    async def deliver_due(self) -> None:
        """Deliver notices until none is left, or the first must wait."""
        while waiting := await asyncio.to_thread(self._claim_first):
            try:
                async with asyncio.timeout(TIMEOUT_S):
                    await self._receiver.send(Notice.model_validate_json(waiting.payload))
                failure = None
            except TimeoutError:
                failure = DeliveryError(f"no answer within {TIMEOUT_S} s")
            except DeliveryError as error:
                failure = error
            await asyncio.to_thread(self._settle, waiting, failure)

    def _claim_first(self) -> Waiting | None:
        now_ms = self._collector.now_ms()
        with self._collector.store.reading() as connection:
            waiting = outbox.first_waiting(connection, self._receiver)
        if waiting is None or waiting.due_ms > now_ms:
            return None
        with self._collector.store.writing() as connection:
            return waiting if outbox.claim(connection, waiting, now_ms + _CLAIM_MS) else None

    def _settle(self, waiting: Waiting, failure: DeliveryError | None) -> None:
        now_ms = self._collector.now_ms()
        expired = now_ms - waiting.created_ms > outbox.MAX_AGE_MS
        again = failure is not None and not failure.final and not expired
        pause_s = min(2 ** min(waiting.attempts, 10), _LONGEST_PAUSE_S)
        with self._collector.store.writing() as connection:
            if again:
                outbox.postpone(connection, waiting, now_ms + pause_s * 1000)
            else:
                outbox.remove(connection, waiting)
        if failure is not None:
            outcome = f"trying again in {pause_s} s" if again else "the notice is dropped"
            log.warning("Could not tell %s (%s); %s", self._receiver.label, failure, outcome)
