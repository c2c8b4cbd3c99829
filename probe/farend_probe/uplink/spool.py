"""What a probe has measured and the collector has not yet acknowledged: a small SQLite file."""

import hashlib
import re
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import suppress
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple, TypeVar

from farend_probe.link import Item
from farend_shared import protocol1, wire
from farend_shared.errors import StoreError
from farend_shared.names import composed
from farend_shared.protocol import Fingerprint, OutputSecond, Run, SourceSecond, Status

FORMAT_VERSION = 2
_READERS = {1: protocol1.upgrade, 2: wire.validate}
"""Each record names the format that it is in, so a spool of format 1 is taken over as it is."""
DEFAULT_CAP_BYTES = 256_000_000
MEMORY_CAP_BYTES = 32_000_000
EVERY_NUMBER = range(-(2**62), 2**62)
_APPLICATION_ID = int.from_bytes(b"FEsp")
_SCHEMA = f"""
BEGIN;
CREATE TABLE runs (
    run_id INTEGER PRIMARY KEY, started_ms INTEGER NOT NULL, run BLOB NOT NULL, status BLOB NOT NULL
);
CREATE TABLE items (
    id INTEGER PRIMARY KEY AUTOINCREMENT, run_id INTEGER NOT NULL, kind INTEGER NOT NULL,
    number INTEGER NOT NULL, body BLOB NOT NULL
);
CREATE INDEX items_in_order ON items (run_id, kind, number);
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""
_OLDEST = "SELECT id, kind FROM items ORDER BY id LIMIT 1"
_TAKE_OVER = f"BEGIN EXCLUSIVE; PRAGMA user_version = {FORMAT_VERSION}; COMMIT;"


class ItemKind(IntEnum):
    FINGERPRINT = 0
    SOURCE_SECOND = 1
    OUTPUT_SECOND = 2
    HELD = 3
    """Not for sending, and of no use to a later run. Its `run_id` is a queue's, below zero."""


_TYPES: tuple[type[Item], ...] = (Fingerprint, SourceSecond, OutputSecond)


M = TypeVar("M", bound=wire.Message)


def pack(message: wire.Message) -> bytes:
    return wire.encode(message, FORMAT_VERSION)


def _unpack(kind: type[M], body: bytes) -> M:
    version, fields = wire.unwrap(body, _READERS.keys())
    return _READERS[version](kind, fields)


class SpoolEntry(NamedTuple):
    row: int
    kind: ItemKind
    number: int
    body: bytes

    def item(self) -> Item:
        return _unpack(_TYPES[self.kind], self.body)


class SpooledRun(NamedTuple):
    run_id: int
    started_ms: int
    """UTC on the probe's own clock: the epoch's last resort."""
    run: Run
    status: Status


def spool_path(folder: Path, channel: str, point: str | None) -> Path:
    """Each probe has its own file, so that many can share a folder."""
    name = f"{channel}/input" if point is None else f"{channel}/output/{point}"
    path, as_typed = folder / _file_name(composed(name)), folder / _file_name(name)
    with suppress(OSError):  # Opening the spool says what is wrong with the folder.
        if as_typed.exists():  # The first release did not compose names.
            return as_typed
    return path


def _file_name(name: str) -> str:
    readable = re.sub(r"[^A-Za-z0-9]+", "-", name)[:100].strip("-")
    return f"{readable}-{hashlib.sha256(name.encode()).hexdigest()[:8]}.spool"


class Spool:
    """Items by run, kind and number. Without a path it is kept in memory.

    Opening raises `StoreError`; later methods raise `sqlite3.Error` if the disk fails.
    """

    def __init__(self, path: Path | None = None, cap_bytes: int = MEMORY_CAP_BYTES) -> None:
        self.path = path
        self.cap_bytes = cap_bytes
        try:
            if path is not None:
                path.parent.mkdir(parents=True, exist_ok=True)
            self._db = sqlite3.connect(path or ":memory:", timeout=0, check_same_thread=False)
        except (OSError, sqlite3.Error) as error:
            cause = getattr(error, "strerror", error)
            raise StoreError(f"cannot open the spool {path}: {cause}") from None
        try:
            self._prepare()
            with self._db:
                self._db.execute("DELETE FROM items WHERE run_id < 0")
            self.items = self._number("SELECT count(*) FROM items")
        except (sqlite3.Error, StoreError) as error:
            self._db.close()
            busy = getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY
            cause = "another probe of the same name is using it" if busy else error
            raise StoreError(f"cannot open the spool {path}: {cause}") from None

    def _prepare(self) -> None:
        self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
        fresh = not self._number("SELECT count(*) FROM sqlite_master")
        if not fresh and self._number("PRAGMA application_id") != _APPLICATION_ID:
            raise StoreError("it is not a Farend spool")
        if self._number("PRAGMA user_version") > FORMAT_VERSION:
            raise StoreError("a later version of Farend wrote it")
        # A commit survives the death of the process without waiting for the disk; a power cut
        # can lose the last moments, but not corrupt the file.
        self._db.executescript(
            "PRAGMA auto_vacuum = FULL; PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;"
            "PRAGMA wal_autocheckpoint = 128; PRAGMA journal_size_limit = 524288;"
        )
        self._db.executescript(_SCHEMA if fresh else _TAKE_OVER)
        self._page_bytes = self._number("PRAGMA page_size")

    def close(self) -> None:
        self._db.close()

    def add(self, run_id: int, kind: ItemKind, number: int, body: bytes) -> int:
        """Store an item, and return how many older ones had to go to make room."""
        with self._db:
            self._db.execute(
                "INSERT INTO items (run_id, kind, number, body) VALUES (?, ?, ?, ?)",
                (run_id, kind, number, body),
            )
            lost, items = 0, self.items + (kind is not ItemKind.HELD)
            while self._used_bytes() > self.cap_bytes and (
                oldest := self._db.execute(_OLDEST).fetchone()
            ):
                self._db.execute("DELETE FROM items WHERE id = ?", oldest[:1])
                lost, items = lost + 1, items - (oldest[1] != ItemKind.HELD)
        self.items = items
        return lost

    def take_held(self, queue_id: int) -> bytes | None:
        for entry in self.entries(queue_id, ItemKind.HELD, EVERY_NUMBER):
            with self._db:
                self._db.execute("DELETE FROM items WHERE id = ?", (entry.row,))
            return entry.body
        return None

    def drop_held(self, queue_id: int) -> None:
        with self._db:
            self._db.execute("DELETE FROM items WHERE run_id = ?", (queue_id,))

    def entries(self, run_id: int, kind: ItemKind, numbers: range) -> Iterator[SpoolEntry]:
        """The items with these numbers, oldest first, read one at a time."""
        number = numbers.start - 1
        while found := self._db.execute(
            "SELECT number, id, body FROM items WHERE run_id = ? AND kind = ?"
            " AND number > ? AND number < ? ORDER BY number LIMIT 1",
            (run_id, kind, number, numbers.stop),
        ).fetchone():
            number, row, body = found
            yield SpoolEntry(row, kind, number, body)

    def remove(self, rows: Iterable[int]) -> None:
        with self._db:
            removed = self._db.executemany("DELETE FROM items WHERE id = ?", zip(rows))
        self.items -= removed.rowcount

    def save_run(self, run: SpooledRun) -> None:
        with self._db:
            self._db.execute(
                "INSERT OR REPLACE INTO runs VALUES (?, ?, ?, ?)",
                (run.run_id, run.started_ms, pack(run.run), pack(run.status)),
            )

    def runs(self) -> list[SpooledRun]:
        """Every run that has not been seen to its end, oldest first."""
        rows = self._db.execute("SELECT * FROM runs ORDER BY started_ms").fetchall()
        return [
            SpooledRun(run_id, started_ms, _unpack(Run, run), _unpack(Status, status))
            for run_id, started_ms, run, status in rows
        ]

    def remove_run(self, run_id: int) -> None:
        with self._db:
            removed = self._db.execute("DELETE FROM items WHERE run_id = ?", (run_id,))
            self._db.execute("DELETE FROM runs WHERE run_id = ?", (run_id,))
        self.items -= removed.rowcount

    def _used_bytes(self) -> int:
        pages = self._number("PRAGMA page_count") - self._number("PRAGMA freelist_count")
        return pages * self._page_bytes

    def _number(self, query: str) -> int:
        return int(self._db.execute(query).fetchone()[0])
