"""What `--database` names: a SQLite file, or PostgreSQL as a URL or as libpq's keywords.

In text that is mistyped, any part may be the password. So no refusal repeats any of it, and none
of it is taken for a file's name or a host's.
"""

import logging
import os
import re
from collections.abc import Collection, Mapping
from difflib import get_close_matches
from pathlib import Path
from urllib.parse import parse_qsl, unquote

from sqlalchemy import exc, make_url

from farend_shared.errors import UsageError

log = logging.getLogger(__name__)

_NOT_A_URL = "the database is not a URL like postgresql://user@host/name"
_SCHEME = re.compile(r"\s*([a-z][a-z0-9]*)(?:\+\w+)?://", re.IGNORECASE)
_KEYWORD = re.compile(
    r"(^|[\s;?&'\"])(host|hostaddr|port|dbname|user|password|pwd|service)\s*=", re.IGNORECASE
)
_BROKEN_URL = re.compile(r"://|^\W*postgres(ql)?(\+\w+)?(:|//)|:[^/\\].*@", re.IGNORECASE)
_HOST_AND_PORT = re.compile(r"(?:\[(.*)\]|([^:]*))(?::(.*))?")
_SHOWN = ("service", "host", "hostaddr", "port", "user", "dbname")


def sqlite_file(location: str) -> Path | None:
    """The file that a path or a `sqlite:///` URL names, or None if PostgreSQL is meant."""
    if scheme := _SCHEME.match(location):
        kind = scheme[1].lower()
        if kind in ("postgres", "postgresql"):
            return None
        if kind != "sqlite":
            raise UsageError(f"the database must be SQLite or PostgreSQL, not {kind}")
        try:
            url = make_url(location.lstrip())
        except (exc.ArgumentError, ValueError):
            raise UsageError(_NOT_A_URL) from None
        location = "" if url.host else url.database or ""
    elif _BROKEN_URL.search(location) or _KEYWORD.search(location):
        if os.path.isfile(location):  # noqa: PTH113 (Path's own raises if the name is too long.)
            # Release 0.1.0 made such files, and they hold history and tokens.
            log.warning("A file has the name that --database gives, so it is opened as SQLite.")
        elif _KEYWORD.match(location.lstrip()) or not _BROKEN_URL.search(location):
            return None
        else:
            raise UsageError(f"{_NOT_A_URL}; for a file of that name, begin with sqlite:///")
    if location in ("", ":memory:"):
        raise UsageError("a SQLite database is a file: write farend.db or sqlite:///farend.db")
    return Path(location).expanduser()


def postgresql_parameters(location: str) -> dict[str, str]:
    """libpq's connection parameters. It needs psycopg."""
    from psycopg import ProgrammingError, conninfo, pq

    known = [option.keyword.decode() for option in pq.Conninfo.get_defaults()]
    scheme = _SCHEME.match(location)
    given = _read_url(location[scheme.end() :].strip(), known) if scheme else {}
    try:
        found = conninfo.conninfo_to_dict("" if scheme else location)
    except (ProgrammingError, UnicodeError):
        raise UsageError(
            "the database is not in libpq's form, like \"host=db dbname=farend password='a b'\""
            + _hint(re.findall(r"(\w+)\s*=", location), known)
        ) from None
    parameters = given | {key: str(value) for key, value in found.items()}
    for key, value in parameters.items():
        if key not in known:
            raise UsageError(f"the database's URL has an unknown parameter{_hint([key], known)}")
        holds_more = re.search(r"=|://" if key in _SHOWN else r"password\s*=", value)
        if holds_more and "password" not in key:
            raise UsageError(f"the database's {key} is empty, or runs into the next parameter")
    if not re.fullmatch(r"[0-9, ]*", parameters.get("port", "")):
        raise UsageError(f"{_NOT_A_URL}: its port is not a number")
    return parameters


def describe(parameters: Mapping[str, str]) -> str:
    """What messages call a PostgreSQL database."""
    place = " ".join(f"{key}={parameters[key]}" for key in _SHOWN if key in parameters)
    return f"PostgreSQL ({place})" if place else "PostgreSQL"


def _read_url(text: str, known: Collection[str]) -> dict[str, str]:
    """All that libpq or SQLAlchemy takes after `://`, and a password that is pasted unescaped."""
    query = re.search(rf"\?(?:{'|'.join(known)})=|$", text)
    assert query is not None
    credentials, _, place = text[: query.start()].rpartition("@")
    if re.search(r"@.*[/?]", credentials.partition(":")[2] or credentials):
        raise UsageError("the database's URL has more than one @: write the others as %40")
    user, _, password = credentials.partition(":")
    place, _, query_text = (place + text[query.start() :]).partition("?")
    hosts, _, name = place.partition("/")
    pairs = parse_qsl(query_text)
    listed = [value for key, value in pairs if key == "host"]
    addresses = ",".join(listed).split(",") if listed else map(unquote, hosts.split(","))
    names, ports = zip(*map(_host_and_port, addresses), strict=True)
    if listed and not any(ports):
        ports = (_host_and_port(hosts)[1],)
    parameters = {"user": unquote(user), "password": unquote(password), "dbname": unquote(name)}
    parameters |= {"port": ",".join(ports) if any(ports) else ""} | dict(pairs)
    parameters["host"] = ",".join(names)
    return {key: value for key, value in parameters.items() if value}


def _host_and_port(address: str) -> tuple[str, str]:
    found = _HOST_AND_PORT.fullmatch(address)
    if found is None or re.fullmatch(r"[0-9a-f]*(:[0-9a-f.]*){2,}", address, re.IGNORECASE):
        return address, ""  # IPv6 without brackets
    return found[1] or found[2] or "", found[3] or ""


def _hint(keys: Collection[str], known: Collection[str]) -> str:
    for key in keys:
        if key not in known and (guesses := get_close_matches(key.lower(), known, 1, 0.75)):
            return f"; did you mean {guesses[0]}?"
    return ""
