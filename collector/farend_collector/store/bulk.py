"""Statements that are given many keys or rows at once.

A statement costs PostgreSQL a round trip, so it gets each column as one array. SQLite is in the
process, and is quickest when it repeats the statement for one row.
"""

import re
from collections import namedtuple
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Self

from sqlalchemy import Connection, Select, Table, bindparam, select

Values = Sequence[Sequence[object]]


class Lookup:
    """A SELECT, and the names of the parameters that make up one key."""

    def __init__(self, statement: Select[*tuple[Any, ...]], *names: str) -> None:
        self._statement, self._names = statement, names
        self._row: Any = namedtuple("Row", statement.exported_columns.keys())  # type: ignore[misc]

    @classmethod
    def by(cls, table: Table, *names: str) -> Self:
        """Whole rows, by these columns."""
        return cls(select(table).where(*(table.c[one] == bindparam(one) for one in names)), *names)

    def each(self, connection: Connection, keys: Values) -> list[list[Any]]:
        """For each key its rows, as named tuples. The keys are visited in their order."""
        if not keys:
            return []
        cursor, sql = _prepared(connection, self, self._sql)
        make, new = self._row, tuple.__new__
        if _is_sqlite(connection):
            return [[new(make, row) for row in cursor.execute(sql, key)] for key in keys]
        found: list[list[Any]] = [[] for _ in keys]
        for row in cursor.execute(sql, _arrays(keys), binary=True).fetchall():
            found[row[0] - 1].append(new(make, row[1:]))
        return found

    def firsts(self, connection: Connection, keys: Values) -> list[Any]:
        """For each key its first row, or None."""
        return [rows[0] if rows else None for rows in self.each(connection, keys)]

    def first(self, connection: Connection, *key: object) -> Any:
        return self.firsts(connection, [key])[0]

    def _sql(self, connection: Connection) -> str:
        dialect, is_sqlite = connection.dialect, _is_sqlite(connection)
        compiled = self._statement.compile(dialect=dialect)

        def written(name: str) -> str:
            if name not in self._names:
                return str(int(compiled.binds[name].effective_value or 0))  # As of a LIMIT.
            return f"?{self._names.index(name) + 1}" if is_sqlite else f'given."{name}"'

        if is_sqlite:
            order = iter(compiled.positiontup or ())
            return re.sub(r"\?", lambda _: written(next(order)), str(compiled))
        inner = re.sub(r"%\((\w+)\)s", lambda found: written(found[1]), str(compiled))
        given = _given(connection, {name: compiled.binds[name].type for name in self._names})
        # With an OFFSET, the planner looks each key up and does not join by reading a whole table.
        return f"SELECT given.n, found.* FROM {given}, LATERAL ({inner} OFFSET 0) found"


def insert_rows(
    connection: Connection,
    table: Table,
    rows: Sequence[Mapping[str, object]],
    *,
    keep: Literal["first", "last"] | None = None,
) -> None:
    """All name the same columns in the same order. `keep` says which row of one key stays."""

    def sql(connection: Connection) -> str:
        key = table.primary_key.columns.keys()
        source = f"VALUES ({', '.join('?' * len(names))})"
        if not _is_sqlite(connection):
            source = f"SELECT {_listed(names)} FROM {_given(connection, _types(table, names))}"
        conflict = " ON CONFLICT DO NOTHING" if keep else ""
        if keep == "last":
            changes = ", ".join(
                f'"{name}" = excluded."{name}"' for name in names if name not in key
            )
            conflict = f" ON CONFLICT ({_listed(key)}) DO UPDATE SET {changes}"
        return f"INSERT INTO {table.name} ({_listed(names)}) {source}{conflict}"

    if rows:
        names = tuple(rows[0])
        _write(connection, ("insert", table, names, keep), sql, rows)


def update_rows(connection: Connection, table: Table, rows: Sequence[Mapping[str, object]]) -> None:
    """All name the same columns in the same order, and first `id`, which no two share."""

    def sql(connection: Connection) -> str:
        if _is_sqlite(connection):
            changes = ", ".join(f'"{name}" = ?{n}' for n, name in enumerate(names[1:], 2))
            return f"UPDATE {table.name} SET {changes} WHERE id = ?1"
        changes = ", ".join(f'"{name}" = given."{name}"' for name in names[1:])
        given = _given(connection, _types(table, names))
        return f"UPDATE {table.name} SET {changes} FROM {given} WHERE {table.name}.id = given.id"

    if rows:
        names = tuple(rows[0])
        _write(connection, ("update", table, names), sql, rows)


def _write(
    connection: Connection,
    key: object,
    make_sql: Callable[[Connection], str],
    rows: Sequence[Mapping[str, object]],
) -> None:
    cursor, sql = _prepared(connection, key, make_sql)
    values = [tuple(row.values()) for row in rows]
    if _is_sqlite(connection):
        cursor.executemany(sql, values)
    else:
        cursor.execute(sql, _arrays(values))


def _prepared(
    connection: Connection, key: object, make_sql: Callable[[Connection], str]
) -> tuple[Any, str]:
    kept = connection.info  # It lasts as long as the driver's connection.
    if key not in kept:
        kept[key] = connection.connection.cursor(), make_sql(connection)
    found: tuple[Any, str] = kept[key]
    return found


def _is_sqlite(connection: Connection) -> bool:
    return connection.dialect.name == "sqlite"


def _listed(names: Sequence[str]) -> str:
    return ", ".join(f'"{name}"' for name in names)


def _types(table: Table, names: Sequence[str]) -> dict[str, Any]:
    return {name: table.c[name].type for name in names}


def _given(connection: Connection, types: Mapping[str, Any]) -> str:
    """The arrays as a table, with each row's number as `n`."""
    kinds = (kind.compile(connection.dialect).partition("(")[0] for kind in types.values())
    arrays = ", ".join(f"%b::{kind}[]" for kind in kinds)
    return f"unnest({arrays}) WITH ORDINALITY AS given({_listed(list(types))}, n)"


def _arrays(rows: Values) -> list[list[object]]:
    return list(map(list, zip(*rows, strict=True)))
