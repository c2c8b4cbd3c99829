"""Which of the waiting items go next: fingerprints in order, live seconds, then the backlog."""

import logging
import math
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import chain, islice

from farend_probe.link import Item
from farend_probe.uplink.spool import ItemKind, Spool, SpooledRun, SpoolEntry, pack
from farend_shared import wire
from farend_shared.errors import ProtocolError, StoreError
from farend_shared.protocol import Fingerprint

log = logging.getLogger(__name__)

_MAX_BATCH_ITEMS = 128
_EVERY_NUMBER = range(2**62)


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
        self._fingerprints = 0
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

    def close(self) -> None:
        self._spool.close()

    def save(self, current: SpooledRun) -> None:
        """Keep what a later run would need to deliver this one's items."""
        self._current = current
        with self._surviving_disk_failure():
            self._spool.save_run(current)

    def add(self, item: Item) -> None:
        if isinstance(item, Fingerprint):
            kind, number = ItemKind.FINGERPRINT, self._fingerprints
            self._fingerprints += 1
        else:
            kind, number = self._second_kind, self.seconds
            self.seconds += 1
        body = pack(item)
        self.queued_bytes += len(body)
        with self._surviving_disk_failure():
            self._discard(self._spool.add(self._current.run_id, kind, number, body))
            return
        self._discard(self._spool.add(self._current.run_id, kind, number, body))

    def holds(self, run_id: int) -> bool:
        with self._surviving_disk_failure():
            return self._spool.holds(run_id)
        return False

    def choose(self, run_id: int, limits: Limits) -> Load:
        """The run's most urgent items, cut to so many layers, as far as the limits allow."""
        with self._surviving_disk_failure():
            return self._fill(self._by_urgency(run_id, limits.live_seconds), limits)
        return Load(complete=False)

    def acknowledge(self, load: Load) -> None:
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
        first_live = self.seconds - live_seconds if run_id == self._current.run_id else 0
        return chain(
            self._spool.entries(run_id, ItemKind.FINGERPRINT, _EVERY_NUMBER),
            self._spool.entries(run_id, self._second_kind, range(first_live, _EVERY_NUMBER.stop)),
            self._spool.entries(run_id, self._second_kind, range(first_live)),
        )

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
