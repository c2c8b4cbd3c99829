"""Transactions on SQLite or PostgreSQL. Whatever the database refuses becomes a `StoreError`.

Statements do without RETURNING, which the SQLite of Enterprise Linux 9 (3.34) lacks.

SQLAlchemy's work for each execution costs several times the database's, so ingest goes round it,
with `Prepared` and `bulk.py`. Values are not converted on the way: SQLite's booleans are 0 and 1.
"""

import sqlite3
import threading
import time
import zlib
from collections import namedtuple
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from sqlalchemy import URL, Connection, Engine, Table, create_engine, event, exc, func
from sqlalchemy import select as sql_select
from sqlalchemy.dialects import sqlite
from sqlalchemy.pool import StaticPool

from farend_collector.store.location import describe, postgresql_parameters, sqlite_file
from farend_collector.store.priority import ahead_of_readers
from farend_collector.store.schema import channels, metadata
from farend_shared.errors import StoreError, UsageError

if TYPE_CHECKING:
    from farend_collector.store.postgresql import Server

WAIT_S = 10
"""The longest wait for a connection or a lock."""

_POOL = {"pool_size": 10, "max_overflow": 5, "pool_timeout": WAIT_S, "pool_use_lifo": True}
_SQLITE_SETTINGS = (
    "PRAGMA journal_mode = WAL",
    "PRAGMA synchronous = FULL",  # an acknowledged batch must outlive a power cut
    "PRAGMA foreign_keys = ON",
    "PRAGMA wal_autocheckpoint = 8000",  # pages; a tick of many channels rewrites the same ones
    "PRAGMA secure_delete = FAST",  # some builds would write every expired page again, as zeros
    "PRAGMA journal_size_limit = 67108864",
)


class Store:
    """One database, safe to use from many threads."""

    def __init__(self, engine: Engine, server: "Server | None" = None) -> None:
        self._engine = engine
        self._server = server
        self.is_sqlite = engine.dialect.name == "sqlite"
        self._one_connection = isinstance(engine.pool, StaticPool)
        # SQLite has one writer; queueing here is fairer and quicker than its sleep-and-retry.
        self._turn = threading.Lock()

    @classmethod
    def open(cls, location: str) -> Self:
        """Open a SQLite file or a PostgreSQL database, creating or upgrading the tables."""
        from farend_collector.store.migrations import upgrade

        if path := sqlite_file(location):
            store, shown = cls(_sqlite(path)), str(path)
        else:
            try:
                from farend_collector.store import postgresql
            except ImportError:
                raise UsageError(
                    "PostgreSQL needs its driver: pip install 'farend[postgres]'"
                ) from None
            parameters = postgresql_parameters(location)
            server = postgresql.Server(parameters, WAIT_S)
            store, shown = cls(server.engine(**_POOL), server), describe(parameters)
        try:
            with store.writing() as connection:
                store.lock(connection, "migration")
                if store._server:
                    store._server.check_encoding(connection)
                upgrade(connection)
        except StoreError as error:
            store.close()
            raise StoreError(f"cannot open {shown}: {error}") from None
        return store

    @classmethod
    def temporary(cls) -> Self:
        """A private database that spills to disk when large and is gone when closed."""
        engine = create_engine(
            "sqlite://",
            creator=lambda: sqlite3.connect("", isolation_level=None, check_same_thread=False),
            poolclass=StaticPool,
        )
        _on_connect(engine, ("PRAGMA foreign_keys = ON",))
        metadata.create_all(engine, checkfirst=False)
        return cls(engine)

    def close(self) -> None:
        with self._turn:
            self._engine.dispose()

    def give_up_after(self, wait_s: float) -> None:
        """On the way to closing: from then on, whatever waits for a server fails at once."""
        if self._server:
            self._server.give_up_at_s = time.monotonic() + wait_s

    def check(self) -> None:
        """Raise unless the database answers and would take a write."""
        with self.reading() as connection:
            connection.execute(sql_select(channels.c.id).limit(1)).all()
            if self._server:
                self._server.check_writable(connection)

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        """A transaction that is durable once the block has ended."""
        with self._transaction(exclusive=self.is_sqlite) as connection, ahead_of_readers():
            if self.is_sqlite:
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        """A transaction that sees one snapshot."""
        snapshot = "BEGIN" if self.is_sqlite else "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ"
        with self._transaction(exclusive=self._one_connection) as connection:
            connection.exec_driver_sql(snapshot)
            yield connection

    def lock(self, connection: Connection, name: str) -> None:
        """Within `writing`: have a job until the commit, once no other collector has it."""
        if not self.is_sqlite:
            connection.execute(sql_select(func.pg_advisory_xact_lock(_key(name))))

    def try_lock(self, connection: Connection, name: str) -> bool:
        """Within `writing`: claim a job until the commit, unless another collector has it."""
        if self.is_sqlite:
            return True
        return bool(connection.scalar(sql_select(func.pg_try_advisory_xact_lock(_key(name)))))

    def insert(self, table: Table) -> Any:
        """An INSERT with this database's `on_conflict_do_nothing` and `on_conflict_do_update`."""
        if self.is_sqlite:
            return sqlite.insert(table)
        from sqlalchemy.dialects import postgresql

        return postgresql.insert(table)

    @contextmanager
    def _transaction(self, *, exclusive: bool) -> Iterator[Connection]:
        turn: AbstractContextManager[None] = self._taking_turn() if exclusive else nullcontext()
        driver_error = self._engine.dialect.loaded_dbapi.Error
        try:
            with turn, self._engine.begin() as connection:
                yield connection
        except (exc.DBAPIError, driver_error) as error:
            failure = _first_failure(error, driver_error)
            if self._server:
                self._server.check_text(failure)
            raise StoreError(str(failure).partition("\n")[0]) from error
        except exc.TimeoutError as error:
            raise StoreError("every database connection is busy") from error

    @contextmanager
    def _taking_turn(self) -> Iterator[None]:
        if not self._turn.acquire(timeout=-1 if self._one_connection else WAIT_S):
            raise StoreError("the database is too busy")
        try:
            yield
        finally:
            self._turn.release()


def _sqlite(path: Path) -> Engine:
    # The driver's own transaction handling is off: it would begin too late for a snapshot.
    options = {"isolation_level": None, "check_same_thread": False, "timeout": WAIT_S}
    engine = create_engine(URL.create("sqlite", database=str(path)), connect_args=options, **_POOL)
    _on_connect(engine, _SQLITE_SETTINGS)
    return engine


def _first_failure(error: BaseException, kind: type[Exception]) -> BaseException:
    """The driver's own error. Rolling back a lost connection raises another, which says less."""
    first, link = error, getattr(error, "orig", error)
    while link is not None:
        first = link if isinstance(link, kind) else first
        link = link.__cause__ or (None if link.__suppress_context__ else link.__context__)
    return first


def _on_connect(engine: Engine, statements: tuple[str, ...]) -> None:
    def configure(connection: Any, _: object) -> None:
        for statement in statements:
            connection.execute(statement)
        connection.commit()

    event.listen(engine, "connect", configure)


def _key(name: str) -> int:
    return zlib.crc32(f"farend {name}".encode())


class Prepared:
    """A statement. An INSERT or an UPDATE sets the columns that each call names."""

    def __init__(self, statement: Any) -> None:
        self._statement = statement

    def run(self, connection: Connection, /, **values: object) -> list[Any]:
        """The rows that it gives, as named tuples."""
        key, kept = (self, *values), connection.info  # It lasts as long as the driver's connection.
        if key not in kept:
            kept[key] = _PreparedCursor(connection, self._statement, list(values))
        cursor: _PreparedCursor = kept[key]
        return cursor.run(values)

    def first(self, connection: Connection, /, **values: object) -> Any:
        """Its first row, or None."""
        return next(iter(self.run(connection, **values)), None)


class _PreparedCursor:
    """One statement on one connection. psycopg is quickest when a cursor repeats its statement."""

    def __init__(self, connection: Connection, statement: Any, names: list[str]) -> None:
        compiled = statement.compile(dialect=connection.dialect, column_keys=names)
        self._sql = str(compiled)
        self._constants = {name: bind.value for bind, name in compiled.bind_names.items()}
        self._order: list[str] | None = compiled.positiontup
        columns = statement.exported_columns.keys()
        self._row: Any = namedtuple("Row", columns) if columns else None
        self._cursor = connection.connection.cursor()

    def run(self, values: dict[str, object]) -> list[Any]:
        named = self._constants | values
        self._cursor.execute(
            self._sql, named if self._order is None else [named[name] for name in self._order]
        )
        return list(map(self._row._make, self._cursor.fetchall())) if self._row else []
