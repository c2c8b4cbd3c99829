"""Access tokens. Only their SHA-256 digests are stored: they are random, so need no slow hash."""

import hashlib
import json
import secrets
import string
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from fnmatch import fnmatchcase
from typing import Literal

from sqlalchemy import insert, select, update

from farend_collector.errors import NotFoundError
from farend_collector.store.database import Store
from farend_collector.store.schema import tokens
from farend_shared.errors import UsageError
from farend_shared.names import check_name, check_pattern, composed

_ALPHABET = string.ascii_letters + string.digits
_LENGTH = 22
"""131 bits, and no more: a token travels in every request of the thinnest channel."""


class Role(StrEnum):
    INGEST = "ingest"
    READ = "read"
    ADMIN = "admin"


End = Literal["input", "output"]


@dataclass(frozen=True)
class Caller:
    """Who holds a token, and what it allows."""

    name: str
    role: Role
    channels: tuple[str, ...] = ()
    """The channels that an ingest token may feed; `*` stands for any text."""
    created_ms: int = 0
    revoked_ms: int | None = None
    only_end: End | None = None
    only_points: tuple[str, ...] = ()
    """Patterns, as for channels. With none, an output's token may feed any point."""

    def refusal(self, channel: str, point: str | None) -> str | None:
        """Why it may not feed this point or, given none, the channel's input."""
        if self.role == Role.ADMIN:
            return None
        if not _matches(channel, self.channels):
            return f"the token may not feed the channel {channel!r}"
        if self.only_end not in (None, "input" if point is None else "output"):
            return f"the token is for {self.only_end} probes only"
        if point and self.only_points and not _matches(point, self.only_points):
            return f"the token may not feed the point {point!r}"
        return None


def _matches(name: str, patterns: Sequence[str]) -> bool:
    return any(fnmatchcase(composed(name), composed(pattern)) for pattern in patterns)


def digest(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def create(
    store: Store,
    name: str,
    role: Role,
    channels: Sequence[str],
    now_ms: int,
    *,
    only_end: End | None = None,
    only_points: Sequence[str] = (),
) -> str:
    """Make a token and return it. It cannot be shown again."""
    name = check_name(name)
    if role == Role.INGEST and not channels:
        raise UsageError("an ingest token needs its channels: add --channel NAME, or --channel '*'")
    if role != Role.INGEST and channels:
        raise UsageError(f"only an ingest token is limited to channels; {role} covers them all")
    if role != Role.INGEST and (only_end or only_points):
        raise UsageError(f"only an ingest token is limited to an end or to points, not {role}")
    if only_end == "input" and only_points:
        raise UsageError("an input has no points: give --only-end input or --only-point, not both")
    channels, only_points = (list(map(check_pattern, given)) for given in (channels, only_points))
    token = "".join(secrets.choice(_ALPHABET) for _ in range(_LENGTH))
    row = {"name": name, "digest": digest(token), "role": role.value, "created_ms": now_ms}
    new = insert(tokens).values(
        **row,
        channels=json.dumps(list(channels)),
        only_end="output" if only_points else only_end,
        only_points=json.dumps(list(only_points)) if only_points else None,
    )
    with store.writing() as connection:
        if connection.scalar(select(tokens.c.id).where(tokens.c.name == name)):
            raise UsageError(f"there is, or was, a token named {name!r}: choose another name")
        connection.execute(new)
    return token


def revoke(store: Store, name: str, now_ms: int) -> None:
    """The row stays, so that revoking the last token does not open the collector to all."""
    named = tokens.c.name.in_((name, composed(name)))  # The first release kept it as it was typed.
    active = update(tokens).where(named, tokens.c.revoked_ms.is_(None))
    with store.writing() as connection:
        if not connection.execute(active.values(revoked_ms=now_ms)).rowcount:
            raise NotFoundError(f"there is no active token named {name!r}")


def by_digest(store: Store) -> dict[str, Caller]:
    """Every token ever made, revoked ones too, oldest first."""
    with store.reading() as connection:
        rows = connection.execute(select(tokens).order_by(tokens.c.id)).all()
    return {
        row.digest: Caller(
            row.name,
            Role(row.role),
            tuple(json.loads(row.channels)),
            row.created_ms,
            row.revoked_ms,
            row.only_end,
            tuple(json.loads(row.only_points or "[]")),
        )
        for row in rows
    }
