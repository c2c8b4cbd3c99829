"""Getting batches from the event loop into the database.

SQLite has one writer and each commit waits for the disk, so the batches that arrive during one
commit share the next. PostgreSQL groups commits by itself, and gets a few batches at a time, each
in its own transaction: a transaction that held many channels would hold up other collectors.
"""

import asyncio
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from farend_collector.collector import Collector
from farend_shared.errors import StoreError
from farend_shared.messages import Batch, Reply

_SQLITE_GROUP = 100
_POSTGRESQL_THREADS = 4

_Outcome = Reply | Exception


class Writer:
    def __init__(self, collector: Collector) -> None:
        self._collector = collector
        is_sqlite = collector.store.is_sqlite
        self._group_size, self._idle = (_SQLITE_GROUP, 1) if is_sqlite else (1, _POSTGRESQL_THREADS)
        self._threads = ThreadPoolExecutor(self._idle, "ingest")
        self._queue: deque[tuple[Batch, asyncio.Future[_Outcome]]] = deque()

    async def take(self, batch: Batch) -> Reply:
        """The reply, once the batch is durable."""
        answer: asyncio.Future[_Outcome] = asyncio.get_running_loop().create_future()
        self._queue.append((batch, answer))
        self._start_group()
        outcome = await answer
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def close(self) -> None:
        self._queue.clear()
        self._threads.shutdown()

    def _start_group(self) -> None:
        if not self._idle or not self._queue:
            return
        self._idle -= 1
        group = [self._queue.popleft() for _ in range(min(self._group_size, len(self._queue)))]
        batches, answers = [batch for batch, _ in group], [answer for _, answer in group]
        work = asyncio.get_running_loop().run_in_executor(self._threads, self._store, batches)
        work.add_done_callback(partial(self._finish_group, answers))

    def _finish_group(
        self, answers: list[asyncio.Future[_Outcome]], work: asyncio.Future[list[_Outcome]]
    ) -> None:
        for answer, outcome in zip(answers, work.result(), strict=True):
            if not answer.cancelled():
                answer.set_result(outcome)
        self._idle += 1
        self._start_group()

    def _store(self, batches: list[Batch]) -> list[_Outcome]:
        try:
            return list(self._collector.take_together(batches))
        except StoreError as error:
            return [StoreError(str(error)) for _ in batches]
        except Exception as error:
            if len(batches) == 1:
                return [error]
        # One probe's bad batch must not fail the others: halve the group until it stands alone.
        half = len(batches) // 2
        return self._store(batches[:half]) + self._store(batches[half:])
