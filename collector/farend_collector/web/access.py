"""Who is calling, and the dependencies with which a route says whom it serves."""

import asyncio
import time
from typing import Annotated

from fastapi import Depends, HTTPException, Request, Security
from fastapi.security import HTTPBearer

from farend_collector.store import tokens
from farend_collector.store.database import Store
from farend_collector.store.tokens import Caller, Role
from farend_shared.errors import StoreError

ANONYMOUS = Caller("anonymous", Role.ADMIN)
"""Everyone, until the first token is made."""
_FRESH_S = 1.0
"""The longest that a revoked token goes on working."""

_bearer = HTTPBearer(
    auto_error=False, description="Needed once `farend token create` has been run."
)


class TokenCache:
    """The tokens, read again every second and whenever one is not recognised."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._callers = tokens.by_digest(store)
        self._read_s = time.monotonic()
        self._failure: StoreError | None = None
        self._reading = asyncio.Lock()

    @property
    def in_force(self) -> bool:
        return bool(self._callers)

    def caller(self, token: str) -> Caller | None:
        if not self.in_force:
            return ANONYMOUS
        caller = self._callers.get(tokens.digest(token))
        return caller if caller and caller.revoked_ms is None else None

    async def refresh(self, token: str) -> None:
        """Catch up with the database. While it is down, the tokens last read still hold."""
        is_new = bool(token) and tokens.digest(token) not in self._callers
        fresh_from_s = time.monotonic() - (0 if is_new else _FRESH_S)
        if self._read_s >= fresh_from_s:
            return
        async with self._reading:
            if self._read_s < fresh_from_s:
                began_s = time.monotonic()
                try:
                    self._callers = await asyncio.to_thread(tokens.by_digest, self._store)
                    self._failure, self._read_s = None, began_s
                except StoreError as error:
                    self._failure, self._read_s = error, time.monotonic()
        if is_new and self._failure:
            raise StoreError(str(self._failure))  # A 401 would make a rightful probe give up.


def token_in(authorization: str) -> str:
    scheme, _, token = authorization.partition(" ")
    return token.strip() if scheme.lower() == "bearer" else ""


def check_caller(request: Request, *roles: Role) -> Caller:
    """The caller, if it is an admin or has one of the roles. Anyone else gets a 401 or a 403."""
    token = token_in(request.headers.get("authorization", ""))
    tokens_in_use: TokenCache = request.app.state.tokens_in_use
    caller = tokens_in_use.caller(token)
    if caller is None:
        reason = "the token is unknown or revoked" if token else "this collector needs a token"
        raise HTTPException(401, reason, {"WWW-Authenticate": "Bearer"})
    if caller.role not in (*roles, Role.ADMIN):
        needed = " or ".join((*roles, Role.ADMIN))
        raise HTTPException(403, f"the token's role is {caller.role}, and this needs {needed}")
    return caller


def check_reader(request: Request) -> Caller:
    return check_caller(request, Role.READ)


async def _reader(request: Request, _: Annotated[object, Security(_bearer)]) -> Caller:
    return check_reader(request)


async def _admin(request: Request, _: Annotated[object, Security(_bearer)]) -> Caller:
    return check_caller(request)


Reader = Annotated[Caller, Depends(_reader)]
Admin = Annotated[Caller, Depends(_admin)]
