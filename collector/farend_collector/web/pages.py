"""Serves the dashboard's files. They hold no data, so they need no token."""

import gzip
import hashlib
import json
import mimetypes
from functools import cache
from pathlib import Path
from typing import NamedTuple

from fastapi import APIRouter, HTTPException, Request, Response

from farend_collector.scoring.transport import CHECKS
from farend_shared.events import SOUND_EVENTS, EventKind

STATIC = Path(__file__).with_name("static")

_HEADERS = {
    # Bars, maps and charts are sized inline. Scripts may come from the collector's files only.
    "content-security-policy": (
        "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "x-content-type-options": "nosniff",
    "referrer-policy": "same-origin",
    "cache-control": "no-cache",
    "vary": "accept-encoding",
}
_TYPES = mimetypes.MimeTypes()
"""Python's own table: the Windows registry often calls a script plain text."""

router = APIRouter(include_in_schema=False)


class _Asset(NamedTuple):
    content: bytes
    compressed: bytes
    etag: str


@router.api_route("/", methods=["GET", "HEAD"])
async def dashboard(request: Request) -> Response:
    return await static_file("index.html", request)


@router.get("/static/event-kinds.js")
def event_kinds() -> Response:
    """The tables of events and of transport checks, so that the dashboard lists neither itself."""
    table = {
        kind.key: {
            "sentence": kind.sentence,
            "severity": kind.rule and kind.rule.severity,
        }
        for kind in EventKind
    }
    script = f"export const EVENT_KINDS = {json.dumps(table)};\n"
    script += f"export const SOUND_EVENTS = {json.dumps([kind.key for kind in SOUND_EVENTS])};\n"
    script += f"export const TRANSPORT_CHECKS = {json.dumps(CHECKS)};\n"
    return Response(script, headers=_HEADERS, media_type="text/javascript")


@router.get("/static/{name:path}")
async def static_file(name: str, request: Request) -> Response:
    path = _files().get(name)
    if path is None:
        raise HTTPException(404, "there is no such file")
    asset = _asset(path)
    headers = _HEADERS | {"etag": asset.etag}
    if request.headers.get("if-none-match") == asset.etag:
        return Response(status_code=304, headers=headers)
    media_type, _ = _TYPES.guess_type(name)
    if "gzip" not in request.headers.get("accept-encoding", ""):
        return Response(asset.content, headers=headers, media_type=media_type)
    headers["content-encoding"] = "gzip"
    return Response(asset.compressed, headers=headers, media_type=media_type)


@cache
def _files() -> dict[str, Path]:
    return {path.relative_to(STATIC).as_posix(): path for path in STATIC.rglob("*.*")}


@cache
def _asset(path: Path) -> _Asset:
    content = path.read_bytes()
    if path.name == "index.html":
        content = content.replace(b"<!-- modules -->", _preloads().encode())
    etag = f'W/"{hashlib.sha256(content).hexdigest()[:20]}"'
    return _Asset(content, gzip.compress(content, compresslevel=3), etag)


def _preloads() -> str:
    """Every module, so that a browser need not discover them one import after another."""
    names = ["event-kinds.js", *sorted(name for name in _files() if name.endswith(".js"))]
    return "".join(f'<link rel="modulepreload" href="static/{name}">' for name in names)
