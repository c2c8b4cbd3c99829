"""Core statements that are compiled once and then run straight on the driver.

A batch takes about nine small statements, and SQLAlchemy's work for each execution costs several
times the database's. Values are not converted on the way, so SQLite gives booleans as 0 and 1.
"""

from collections import namedtuple
from collections.abc import Iterable
from functools import cache
from typing import Any, NamedTuple

from sqlalchemy import Connection


class _Compiled(NamedTuple):
    sql: str
    constants: dict[str, object]
    order: list[str] | None
    """The parameters' order, for a driver that takes them by position."""


class Prepared:
    """A statement. An INSERT or an UPDATE sets the columns that each call names."""

    def __init__(self, statement: Any) -> None:
        self._statement = statement
        self._compiled: dict[tuple[str, ...], _Compiled] = {}

    def run(self, connection: Connection, /, **values: object) -> list[Any]:
        """The rows that it gives, as named tuples."""
        sql, constants, order = self._compile(connection, values)
        values = constants | values
        cursor = connection.connection.cursor()
        try:
            cursor.execute(sql, values if order is None else [values[name] for name in order])
            if (columns := cursor.description) is None:
                return []
            return list(map(_row_maker(*(column[0] for column in columns)), cursor.fetchall()))
        finally:
            cursor.close()

    def first(self, connection: Connection, /, **values: object) -> Any:
        """Its first row, or None."""
        return next(iter(self.run(connection, **values)), None)

    def _compile(self, connection: Connection, names: Iterable[str]) -> _Compiled:
        key = (connection.dialect.name, *names)
        if key not in self._compiled:
            compiled = self._statement.compile(dialect=connection.dialect, column_keys=key[1:])
            constants = {name: bind.value for bind, name in compiled.bind_names.items()}
            self._compiled[key] = _Compiled(str(compiled), constants, compiled.positiontup)
        return self._compiled[key]


@cache
def _row_maker(*names: str) -> Any:
    return namedtuple("Row", names)._make  # type: ignore[attr-defined]
