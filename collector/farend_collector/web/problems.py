"""Refusals. Each is a status and `{"detail": "one line"}`."""

from collections.abc import Mapping
from typing import Any

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from pydantic import BaseModel
from starlette.exceptions import HTTPException

from farend_collector.errors import ForbiddenError, NotFoundError
from farend_shared.errors import FarendError, StoreError, UsageError
from farend_shared.wire import REFUSAL_HEADER


class Problem(BaseModel):
    detail: str


PROBLEMS: dict[int | str, dict[str, Any]] = {
    status: {"model": Problem, "description": description}
    for status, description in {
        400: "The request is malformed.",
        401: "A valid token is needed.",
        403: "The token, the Host or the Origin is not allowed here.",
        404: "There is no such thing.",
        413: "The body is too large.",
        422: "A parameter is wrong.",
        429: "Too many requests; try again shortly.",
        503: "The database is down, full or busy; try again shortly.",
    }.items()
}


def refusal(status: int, detail: str, headers: Mapping[str, str] | None = None) -> JSONResponse:
    ours = {REFUSAL_HEADER: "1"} | ({"Retry-After": "1"} if status in (429, 503) else {})
    return JSONResponse({"detail": detail}, status, {**ours, **(headers or {})})


def install(app: FastAPI) -> None:
    app.add_exception_handler(FarendError, _on_our_error)
    app.add_exception_handler(RequestValidationError, _on_invalid_request)
    app.add_exception_handler(HTTPException, _on_http_error)


async def answer_to(request: Request, error: FarendError | HTTPException) -> JSONResponse:
    """For what is served before the routes, and so has no handlers."""
    return await (_on_our_error if isinstance(error, FarendError) else _on_http_error)(
        request, error
    )


async def _on_http_error(_: Request, error: Exception) -> JSONResponse:
    assert isinstance(error, HTTPException)
    return refusal(error.status_code, error.detail, error.headers)


async def _on_our_error(_: Request, error: Exception) -> JSONResponse:
    if isinstance(error, StoreError):
        # The driver's words can name hosts and users, so only ingest and upkeep log them.
        return refusal(503, "the collector's database is unavailable or full")
    if isinstance(error, NotFoundError):
        return refusal(404, str(error))
    if isinstance(error, ForbiddenError):
        return refusal(403, str(error))
    return refusal(422 if isinstance(error, UsageError) else 400, str(error))


async def _on_invalid_request(_: Request, error: Exception) -> JSONResponse:
    assert isinstance(error, RequestValidationError)
    first = error.errors()[0]
    return refusal(422, f"{first['loc'][-1]}: {first['msg'].removeprefix('Value error, ')}")
