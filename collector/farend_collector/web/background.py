"""The work that goes on between requests: rounds of the alarm monitor, and deliveries."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from functools import partial

from farend_collector.alarms.monitor import Monitor
from farend_collector.alarms.notifier import Notifier
from farend_collector.alarms.settings import AlarmSettings
from farend_collector.collector import Collector
from farend_collector.web.health import Vitals
from farend_shared.errors import StoreError

log = logging.getLogger(__name__)

_ROUND_PAUSE_S = 0.2
_LONGEST_ROUND_PAUSE_S = 2.0
_MONITOR_CPU_SHARE = 0.025
"""With many probes the rounds grow further apart, and leave the processor to ingest."""
_OUTBOX_POLL_S = 0.5
_FAILURE_PAUSE_S = 2.0


@asynccontextmanager
async def raising_alarms(
    collector: Collector, settings: AlarmSettings, vitals: Vitals
) -> AsyncIterator[None]:
    """Raise, clear and deliver alarms for as long as the block lasts."""
    news = [asyncio.Event() for _ in settings.receivers]
    steps = [partial(_make_round, Monitor(collector, settings), news, vitals)]
    for receiver, event in zip(settings.receivers, news, strict=True):
        steps.append(partial(_deliver, Notifier(collector, receiver), event))
    tasks = [asyncio.create_task(_repeat(step)) for step in steps]
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)


async def _repeat(step: Callable[[], Awaitable[None]]) -> None:
    """No failure may end the loop: a collector that has stopped alarming looks healthy."""
    failing = False
    while True:
        try:
            await step()
            failing = False
        except Exception as error:
            if not failing:
                log.error(
                    "Alarms are held up: %s", error, exc_info=not isinstance(error, StoreError)
                )
            failing = True
            await asyncio.sleep(_FAILURE_PAUSE_S)


async def _make_round(monitor: Monitor, news: list[asyncio.Event], vitals: Vitals) -> None:
    def timed_round() -> tuple[bool, float]:
        began_s = time.thread_time()
        return bool(monitor.run_round()), time.thread_time() - began_s

    announced, cpu_s = await asyncio.to_thread(timed_round)
    vitals.note_alarm_round()
    if announced:
        for event in news:
            event.set()
    pause_s = min(max(_ROUND_PAUSE_S, cpu_s / _MONITOR_CPU_SHARE), _LONGEST_ROUND_PAUSE_S)
    due_s = time.monotonic() + pause_s
    await asyncio.sleep(pause_s)
    vitals.event_loop_lag_s = max(0.0, time.monotonic() - due_s)


async def _deliver(notifier: Notifier, news: asyncio.Event) -> None:
    news.clear()
    await notifier.deliver_due()
    # Retries and other collectors' notices set no event.
    poll = asyncio.get_running_loop().call_later(_OUTBOX_POLL_S, news.set)
    await news.wait()
    poll.cancel()
