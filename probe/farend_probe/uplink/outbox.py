"""Which of the waiting items go next: live fingerprints and seconds, then their backlog."""

import heapq
import logging
import math
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import islice

from farend_probe.link import Item
from farend_probe.uplink.spool import EVERY_NUMBER, ItemKind, Spool, SpooledRun, SpoolEntry, pack
from farend_shared import wire
from farend_shared.errors import ProtocolError, StoreError
from farend_shared.protocol import Fingerprint, OutputSecond

log = logging.getLogger(__name__)

_MAX_BATCH_ITEMS = 128
_LIVE_FINGERPRINTS = range(8, 31)
"""From what one request holds on the thinnest channel, to the default reach of a search."""
_LIVE_FINGERPRINTS_S = 3.0
"""Within that range, as many as the budget carries in this time."""


@dataclass(frozen=True, slots=True)
class Limits:
    """How much one batch may take."""

    layers: int
    fill_bytes: float
    """No item is added once the items reach this size; the last one may overshoot it."""
    room_bytes: int
    """Never exceeded."""
    largest_bytes: int
    """An item larger than this could never be sent."""
    live_seconds: int = 0
    """So many of the newest seconds go before the backlog."""
    refused_bytes: float = math.inf
    """A proxy has refused so much. Only an item on its own may reach it."""


@dataclass(slots=True)
class Load:
    """The items chosen for one batch. They stay in the spool until acknowledged."""

    spool: Spool | None = None
    items: list[Item] = field(default_factory=list)
    rows: list[int] = field(default_factory=list)
    size: int = 0
    fingerprints_to: int = 0
    """One more than the highest number of a fingerprint of this run."""
    complete: bool = True
    """Nothing of the run was left behind."""

    @property
    def seconds(self) -> int:
        return sum(not isinstance(item, Fingerprint) for item in self.items)


class Outbox:
    """The waiting items of this run and of earlier ones. It outlives the failure of its disk."""

    def __init__(self, spool: Spool, current: SpooledRun, second_kind: ItemKind) -> None:
        self._spool = spool
        self._current = current
        self._second_kind = second_kind
        self._fingerprints = self._held = 0
        self._late = EVERY_NUMBER.start
        self._live_from = 0
        """The number of the next fingerprint to send. Any before it are backlog."""
        self._has_skipped = False
        self.seconds = 0
        """How many this run has queued in all."""
        self.queued_bytes = 0
        self.discarded = 0
        try:
            self.earlier_runs = spool.runs()
        except (sqlite3.Error, ProtocolError) as error:
            spool.close()
            raise StoreError(f"cannot read the spool {spool.path}: {error}") from None
        self.save(current)

    @property
    def waiting(self) -> int:
        return self._spool.items

    @property
    def cap_bytes(self) -> int:
        return self._spool.cap_bytes

    def close(self) -> None:
        self._spool.close()

    def save(self, current: SpooledRun) -> None:
        """Keep what a later run would need to deliver this one's items."""
        self._current = current
        with self._surviving_disk_failure():
            self._spool.save_run(current)

    def add(self, item: Item) -> None:
        body = pack(item)
        if isinstance(item, Fingerprint):
            kind, number = ItemKind.FINGERPRINT, self._fingerprints
            self._fingerprints += 1
            self._skip_if_behind(len(body))
        else:
            kind, number = self._second_kind, self.seconds
            self.seconds += 1
        self.queued_bytes += len(body)
        self._store(self._current.run_id, kind, number, body)

    def add_late(self, item: OutputSecond) -> None:
        self._late += 1
        self._store(self._current.run_id, self._second_kind, self._late, pack(item))

    def hold(self, queue: int, record: bytes) -> None:
        self._held += 1
        self._store(~queue, ItemKind.HELD, self._held, record)

    def take_held(self, queue: int) -> bytes | None:
        with self._surviving_disk_failure():
            return self._spool.take_held(~queue)
        return None

    def drop_held(self, queue: int) -> None:
        with self._surviving_disk_failure():
            self._spool.drop_held(~queue)

    def backlog_from(self, run_id: int) -> int | None:
        """The oldest second of the run whose fingerprint newer ones may have overtaken."""
        is_current = run_id == self._current.run_id
        if is_current and not self._has_skipped:
            return None
        numbers = range(self._live_from) if is_current else EVERY_NUMBER
        with self._surviving_disk_failure():
            for entry in self._spool.entries(run_id, ItemKind.FINGERPRINT, numbers):
                if item := _cut(entry, 1):
                    return item.index
        self._has_skipped &= not is_current
        return None

    def choose(self, run_id: int, limits: Limits) -> Load:
        """The run's most urgent items, cut to so many layers, as far as the limits allow."""
        with self._surviving_disk_failure():
            load = self._fill(self._by_urgency(run_id, limits.live_seconds), limits)
            load.fingerprints_to *= run_id == self._current.run_id
            return load
        return Load(complete=False)

    def acknowledge(self, load: Load) -> None:
        self._live_from = max(self._live_from, load.fingerprints_to)
        if load.rows and load.spool is self._spool:
            with self._surviving_disk_failure():
                self._spool.remove(load.rows)

    def forget_run(self, run_id: int) -> None:
        self.earlier_runs = [run for run in self.earlier_runs if run.run_id != run_id]
        with self._surviving_disk_failure():
            waiting = self.waiting
            self._spool.remove_run(run_id)
            self.discarded += waiting - self.waiting

    def _by_urgency(self, run_id: int, live_seconds: int) -> Iterator[SpoolEntry]:
        is_current = run_id == self._current.run_id
        kinds = ItemKind.FINGERPRINT, self._second_kind
        firsts = (self._live_from, max(0, self.seconds - live_seconds)) if is_current else (0, 0)
        for kind, first in zip(kinds, firsts, strict=True):
            yield from self._spool.entries(run_id, kind, range(first, EVERY_NUMBER.stop))
        if self._has_skipped:
            yield from self._spool.entries(run_id, ItemKind.FINGERPRINT, range(firsts[0]))
        # Late seconds are numbered below zero, but take their turn with the overtaken ones.
        late, overtaken = (
            self._spool.entries(run_id, self._second_kind, numbers)
            for numbers in (range(EVERY_NUMBER.start, 0), range(firsts[1]))
        )
        yield from heapq.merge(late, overtaken, key=lambda entry: entry.row)

    def _skip_if_behind(self, fingerprint_bytes: int) -> None:
        """Fingerprints go in order until a live run has too many waiting to catch up at once."""
        run = self._current.run
        carried = int(_LIVE_FINGERPRINTS_S * run.budget_bps / 8 / fingerprint_bytes)
        live = min(max(carried, _LIVE_FINGERPRINTS[0]), _LIVE_FINGERPRINTS[-1])
        if run.live and self._fingerprints - self._live_from > live + _LIVE_FINGERPRINTS[0]:
            self._live_from, self._has_skipped = self._fingerprints - live, True

    def _store(self, run_id: int, kind: ItemKind, number: int, body: bytes) -> None:
        with self._surviving_disk_failure():
            self._discard(self._spool.add(run_id, kind, number, body))
            return
        self._discard(self._spool.add(run_id, kind, number, body))

    def _fill(self, entries: Iterator[SpoolEntry], limits: Limits) -> Load:
        load = Load(self._spool)
        for entry in islice(entries, _MAX_BATCH_ITEMS):
            if load.size >= limits.fill_bytes:
                load.complete = False
                return load
            item = _cut(entry, limits.layers)
            if item is None or (size := wire.encoded_size(item)) > limits.largest_bytes:
                self._spool.remove([entry.row])
                self._discard(1)
                continue
            is_refused = bool(load.items) and load.size + size >= limits.refused_bytes
            if load.size + size > limits.room_bytes or is_refused:
                load.complete = False
                return load
            load.items.append(item)
            load.rows.append(entry.row)
            load.size += size
            if entry.kind is ItemKind.FINGERPRINT:
                load.fingerprints_to = max(load.fingerprints_to, entry.number + 1)
        load.complete = next(entries, None) is None
        return load

    def _discard(self, items: int) -> None:
        if items and not self.discarded:
            log.warning("some waiting items cannot be kept; their time will show as unmeasured")
        self.discarded += items

    @contextmanager
    def _surviving_disk_failure(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            failed = self._spool
            if failed.path is None:
                raise
            log.warning(
                "the spool %s failed (%s); going on in memory, and leaving it for the next start",
                failed.path,
                error,
            )
            with suppress(sqlite3.Error):
                failed.close()
            self._spool = Spool()
            self.earlier_runs = []


def _cut(entry: SpoolEntry, layers: int) -> Item | None:
    """The entry's item with no more than so many layers, or none if it is damaged."""
    try:
        return entry.item().cut(layers)
    except ProtocolError:
        return None
