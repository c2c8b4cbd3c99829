"""`farend token`. It works on the database, so it needs no running collector and no token."""

from __future__ import annotations

import json
import sys
import time
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from farend.cli.collector import DEFAULT_DATABASE, Database
from farend.cli.options import Json
from farend_shared.errors import UsageError

if TYPE_CHECKING:
    from farend_collector.store.database import Store

app = typer.Typer(help="Make, list and revoke a collector's access tokens.", no_args_is_help=False)

TokenName = Annotated[str, typer.Argument(metavar="NAME", help="Who or what holds the token.")]


@app.command()
def create(
    name: TokenName,
    role: Annotated[Literal["ingest", "read", "admin"], typer.Option(help="What it may do.")],
    channel: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            envvar="FAREND_TOKEN_CHANNELS",  # A probe's FAREND_CHANNEL must not limit a token.
            help="A channel that it may feed; repeat it, or use *.",
        ),
    ] = None,
    only_end: Annotated[
        Literal["input", "output"] | None, typer.Option(help="The one end that it may feed.")
    ] = None,
    only_point: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A point that it is limited to; repeat it, or use *."),
    ] = None,
    database: Database = DEFAULT_DATABASE,
) -> None:
    """Make a token and print it, once. From then on the collector needs tokens."""
    from farend_collector.store import tokens
    from farend_collector.store.database import Store

    absent = _absent_file(database)
    with closing(Store.open(database)) as store:
        token = tokens.create(
            store,
            name,
            tokens.Role(role),
            channel or (),
            _now_ms(),
            only_end=only_end,
            only_points=only_point or (),
        )
    print(token)
    where = f" in a new database, {absent}" if absent else ""
    print(f"Made the {role} token {name!r}{where}. It cannot be shown again.", file=sys.stderr)


@app.command("list")
def list_tokens(database: Database = DEFAULT_DATABASE, as_json: Json = False) -> None:
    """List the tokens, without their secrets."""
    from farend_collector.store import tokens
    from farend_collector.store.records import utc

    def dated(ms: int | None) -> str | None:
        return None if ms is None else f"{utc(ms):%Y-%m-%dT%H:%M:%SZ}"

    with _existing(database) as store:
        callers = list(tokens.by_digest(store).values())
    if as_json:
        rows = [
            {"name": caller.name, "role": caller.role, "channels": caller.channels}
            | {"only_end": caller.only_end, "only_points": caller.only_points}
            | {"created": dated(caller.created_ms), "revoked": dated(caller.revoked_ms)}
            for caller in callers
        ]
        print(json.dumps(rows, indent=2))
        return
    if not callers:
        print("There are no tokens.", file=sys.stderr)
    width = max((len(caller.name) for caller in callers), default=0)
    for caller in callers:
        status = "made" if caller.revoked_ms is None else "revoked"
        since = dated(caller.revoked_ms or caller.created_ms)
        line = f"{caller.name:{width}}  {caller.role:6}  {status:7} {since}"
        scope = ", ".join(caller.channels)
        if caller.only_end:
            scope += f" (only {' '.join([caller.only_end, ', '.join(caller.only_points)]).strip()})"
        print(f"{line}  {scope}".rstrip())


@app.command()
def revoke(name: TokenName, database: Database = DEFAULT_DATABASE) -> None:
    """Revoke a token. Running collectors refuse it within a second."""
    from farend_collector.store import tokens

    with _existing(database) as store:
        tokens.revoke(store, name, _now_ms())
    print(f"Revoked {name!r}.", file=sys.stderr)


def _existing(database: str) -> closing[Store]:
    """The store, without making an empty one where the path is mistaken."""
    from farend_collector.store.database import Store

    if absent := _absent_file(database):
        raise UsageError(f"there is no database {absent}; name it with --database")
    return closing(Store.open(database))


def _absent_file(database: str) -> Path | None:
    from farend_collector.store.location import sqlite_file

    path = sqlite_file(database)
    return path.absolute() if path and not path.exists() else None


def _now_ms() -> int:
    return round(time.time() * 1000)
