"""Connections to PostgreSQL that follow a failover, and that never wait on a server gone silent.

libpq has no time limit for an answer, and TCP's do not help: the kernel of a frozen server, like a
proxy before a dead one, goes on acknowledging. A fixed limit would also end a slow migration or a
large deletion. So after some silence a second connection asks whether the first is being served.
"""

import logging
import math
import threading
import time
from collections.abc import Mapping
from concurrent import futures
from typing import Any, TypeVar

import psycopg
from psycopg.abc import PQGen
from sqlalchemy import Connection, Engine, create_engine, event, inspect

from farend_collector.errors import ForbiddenError
from farend_collector.store.migrations import VERSION_TABLE
from farend_shared.errors import StoreError

log = logging.getLogger(__name__)

SILENCE_S = 5.0
_RESPITE_S = 1.0
"""After a slow failure to connect, others fail at once, so that the waiting batches drain."""
_POLL_S = 0.1
_DEFAULTS = {
    "application_name": "farend",
    "connect_timeout": "5",  # for each host
    "tcp_user_timeout": "20000",
    "target_session_attrs": "read-write",
}
_SESSION = "pid || ' ' || extract(epoch FROM backend_start)"
"""Another server may use the same process id, but not from the same microsecond."""
_STOPPING = "the collector is stopping"

_Result = TypeVar("_Result")


class Server:
    """Whichever of the listed hosts takes writes."""

    def __init__(self, parameters: Mapping[str, str], lock_wait_s: int) -> None:
        self._parameters: dict[str, Any] = {**_DEFAULTS, **parameters, "client_encoding": "UTF8"}
        self._lock_wait_s = lock_wait_s
        self._failure = ""
        self._respite_until_s = -math.inf
        self.give_up_at_s = math.inf
        """From this monotonic time on, nothing waits for the server."""

    def engine(self, **pool: Any) -> Engine:
        engine = create_engine("postgresql+psycopg://", **pool)
        event.listen(engine, "do_connect", lambda _, __, ___, options: self._session(**options))
        return engine

    def check_writable(self, connection: Connection) -> None:
        """Raise if the server takes no writes, and look for one that does next time."""
        if connection.exec_driver_sql("SHOW transaction_read_only").scalar() == "on":
            connection.invalidate()
            raise StoreError("the database is read-only")

    def check_encoding(self, connection: Connection) -> None:
        """Refuse to begin in a database that cannot hold every name. One in use goes on working."""
        encoding = connection.exec_driver_sql("SHOW server_encoding").scalar()
        if encoding == "UTF8":
            return
        remedy = "createdb --encoding=UTF8 --locale=C --template=template0"
        if not inspect(connection).has_table(VERSION_TABLE):
            raise StoreError(
                f"its encoding is {encoding}, and must be UTF8: make one with `{remedy}`"
            )
        log.warning(
            "The database's encoding, %s, cannot hold every name. Restore a backup into one made"
            " with `%s`.",
            encoding,
            remedy,
        )

    def check_text(self, error: BaseException) -> None:
        """A letter that the database's encoding lacks is the request's fault, not an outage."""
        if isinstance(error, psycopg.errors.UntranslatableCharacter):
            raise ForbiddenError("the collector's database is not UTF8, and cannot hold that name")

    def is_serving(self, session: str) -> bool:
        """Whether the server answers, and that session is at work rather than waiting for us."""
        query = (
            f"SELECT FROM pg_stat_activity WHERE {_SESSION} = %s"
            " AND NOT starts_with(state, 'idle') AND wait_event_type IS DISTINCT FROM 'Client'"
        )
        try:
            with self._connect(autocommit=True) as second:
                return second.execute(query, [session]).rowcount > 0
        except psycopg.Error:
            return False

    def _session(self, **options: Any) -> "_Connection":
        connection = self._connect(**options)
        try:
            connection.execute(f"SET lock_timeout = '{self._lock_wait_s}s'")
            # A collector that hangs must not keep its channels locked against the others.
            connection.execute("SET idle_in_transaction_session_timeout = '60s'")
            own = f"SELECT {_SESSION} FROM pg_stat_activity WHERE pid = pg_backend_pid()"
            ((connection.session,),) = connection.execute(own)
            connection.commit()
        except BaseException:
            connection.close()
            raise
        return connection

    def _connect(self, **options: Any) -> "_Connection":
        """In a thread that can be left behind, since neither DNS nor libpq can be interrupted."""
        began_s = time.monotonic()
        if began_s >= self.give_up_at_s:
            raise psycopg.OperationalError(_STOPPING)
        if began_s < self._respite_until_s:
            raise psycopg.OperationalError(self._failure)
        outcome: futures.Future[_Connection] = futures.Future()

        def connect() -> None:
            try:
                outcome.set_result(_Connection.connect(**(options | self._parameters)))
            except Exception as error:
                outcome.set_exception(error)

        threading.Thread(target=connect, name="farend-connect", daemon=True).start()
        while not futures.wait([outcome], _POLL_S).done:
            if time.monotonic() >= self.give_up_at_s:
                raise psycopg.OperationalError(_STOPPING)
        if error := outcome.exception():
            self._failure = _each_host(error)
            if time.monotonic() - began_s > _RESPITE_S:
                self._respite_until_s = time.monotonic() + _RESPITE_S
            raise psycopg.OperationalError(self._failure) from None
        connection = outcome.result()
        connection.server = self
        return connection


class _Connection(psycopg.Connection[Any]):
    """Closes itself when it is of no more use. SQLAlchemy then replaces the whole pool."""

    server: Server
    session = ""

    def wait(self, gen: PQGen[_Result], *arguments: Any, **options: Any) -> _Result:
        try:
            return super().wait(self._watched(gen), *arguments, **options)
        except (_SilenceError, psycopg.errors.ReadOnlySqlTransaction):
            self.close()
            raise

    def _watched(self, exchange: PQGen[_Result]) -> PQGen[_Result]:
        """Ten times a second, psycopg tells an exchange what its socket is ready for, if at all."""
        heard_s, abandoned = time.monotonic(), False
        try:
            wanted = next(exchange)
            while True:
                ready = yield wanted
                if ready:
                    heard_s, abandoned = time.monotonic(), False
                elif time.monotonic() >= self.server.give_up_at_s:
                    raise _SilenceError(_STOPPING)
                elif abandoned:  # Not before this further look: the answer may just have come.
                    raise _SilenceError("the server has stopped answering")
                elif time.monotonic() - heard_s > SILENCE_S:
                    abandoned = not (self.session and self.server.is_serving(self.session))
                    heard_s = time.monotonic()
                wanted = exchange.send(ready)
        except StopIteration as end:
            result: _Result = end.value
            return result


class _SilenceError(psycopg.OperationalError):
    pass


def _each_host(error: BaseException) -> str:
    """psycopg's first line is of the last host alone, which is seldom the one that matters."""
    first, *rest = str(error).splitlines() or [type(error).__name__]
    attempts = [line.removeprefix("- ") for line in rest if line.startswith("- host")]
    return " ".join("; ".join(attempts or [first]).split())
