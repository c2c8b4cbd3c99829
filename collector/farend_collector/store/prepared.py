"""Core statements that are compiled once and then run straight on the driver.

A batch takes about a dozen small statements, and SQLAlchemy's work for each execution costs several
times the database's. Values are not converted on the way, so SQLite gives booleans as 0 and 1.
"""

from collections import namedtuple
from typing import Any

from sqlalchemy import Connection


class Prepared:
    """A statement. An INSERT or an UPDATE sets the columns that each call names."""

    def __init__(self, statement: Any) -> None:
        self._statement = statement

    def run(self, connection: Connection, /, **values: object) -> list[Any]:
        """The rows that it gives, as named tuples."""
        key, kept = (self, *values), connection.info  # It lasts as long as the driver's connection.
        if key not in kept:
            kept[key] = _Cursor(connection, self._statement, list(values))
        cursor: _Cursor = kept[key]
        return cursor.run(values)

    def first(self, connection: Connection, /, **values: object) -> Any:
        """Its first row, or None."""
        return next(iter(self.run(connection, **values)), None)


class _Cursor:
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
