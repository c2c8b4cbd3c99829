"""What any client of a collector needs: its address, a token, whom to trust, and its reasons."""

from __future__ import annotations

import ipaddress
import json
import re
from pathlib import Path
from typing import TYPE_CHECKING

from farend_shared.errors import UsageError
from farend_shared.text import read_text

if TYPE_CHECKING:
    import ssl

    import httpx

_CERTIFICATE = re.compile(r"-----BEGIN CERTIFICATE-----[\sA-Za-z0-9+/=]+-----END CERTIFICATE-----")


def parse_url(text: str) -> httpx.URL:
    import httpx

    text = text.strip()
    try:
        url = httpx.URL(text if "://" in text else f"http://{text}")
        url.host.encode("idna")
    except (httpx.InvalidURL, ValueError):
        url = httpx.URL()
    if url.userinfo:
        raise UsageError("the collector's address must hold no user or password; use --token")
    port_is_valid = url.port is None or 0 < url.port < 2**16
    if url.scheme not in ("http", "https") or not url.host or url.query or not port_is_valid:
        raise UsageError(f"{text!r} is not a collector's address; write it like http://host:8400")
    return url.copy_with(fragment=None)


def authorization(token: str | None) -> dict[str, str]:
    token = (token or "").strip()
    if not re.fullmatch(r"[!-~]{0,256}", token):
        raise UsageError("the token must be up to 256 ASCII characters without spaces")
    return {"Authorization": f"Bearer {token}"} if token else {}


def trust(ca: Path | None) -> ssl.SSLContext:
    """Trust the certificates in `ca` alone, or without it those that the system trusts."""
    import ssl

    if ca is None:
        return ssl.create_default_context()
    blocks = _CERTIFICATE.findall(read_text(ca))
    lines = [line.strip() for block in blocks for line in block.splitlines() if line.strip()]
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        context.load_verify_locations(cadata="\n".join(lines))
    except (ssl.SSLError, TypeError, ValueError):
        raise UsageError(f"{ca} holds no readable PEM certificate") from None
    return context


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def refusal_detail(body: bytes) -> str:
    """The collector's own reason, as one printable line; nothing from any other server's page."""
    try:
        detail = json.loads(body[:4096])["detail"]
    except (ValueError, KeyError, TypeError, RecursionError):
        return ""
    return "".join(letter if letter.isprintable() else " " for letter in str(detail))[:240]
