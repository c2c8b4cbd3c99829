"""Batches over HTTP: the collector's address, the fewest headers, and an account of every byte."""

from __future__ import annotations

import base64
import ipaddress
import json
import logging
import re
import socket
import struct
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from farend_probe.uplink.transport import (
    NoAnswerError,
    RejectedError,
    ServerError,
    StrangerError,
    TooLargeError,
    Traffic,
    UnreachableError,
)
from farend_shared.errors import CollectorError, UsageError
from farend_shared.text import read_text
from farend_shared.wire import MAX_BODY_BYTES, PROTOCOL_VERSION, REFUSAL_HEADER

if TYPE_CHECKING:
    import ssl

    import httpx

_CERTIFICATE = re.compile(r"-----BEGIN CERTIFICATE-----[\sA-Za-z0-9+/=]+-----END CERTIFICATE-----")
_FIRST_RELEASE_REFUSAL = re.compile(
    r"protocol version \d+ is unknown|this collector needs a token|the token is unknown or revoked"
    r"|the token's role is |without tokens this collector "
)
"""All that the first release's collector refuses this probe with. It does not mark them."""

log = logging.getLogger(__name__)

_KEEP_ALIVE_S = 60.0
_FIRST_REPLY_HEAD_BYTES = 250
_GATEWAY_HEADERS = {"Content-Type": "application/octet-stream", "User-Agent": "farend"}
"""Gateways often refuse a POST without these. The collector does not read them."""
_GATEWAY_HEADERS_FROM_BPS = 24_000
"""From this profile up, their 60 bytes in each request are at most 2% of the budget."""
_CONNECT_REPLY_BYTES = 100
_SOCKS_REPLY_BYTES = 14  # RFC 1928 and 1929: the method, the password's result, an IPv4 address.
# TLS hides its framing from the program, so it is charged at generous fixed prices.
_HANDSHAKE = Traffic(sent=2_000, received=6_000)
_RECORD_BYTES = 29
_RECORD_PAYLOAD_BYTES = 4_096
# Closing with a reset stops the kernel from pushing an abandoned batch through a slow link.
_RESET_ON_CLOSE = (
    socket.SOL_SOCKET,
    socket.SO_LINGER,
    struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0),
)


def parse_url(text: str) -> httpx.URL:
    import httpx

    text = text.strip()
    try:
        url = httpx.URL(text if "://" in text else f"http://{text}")
        url.host.encode("idna")
    except (httpx.InvalidURL, ValueError):
        url = httpx.URL()
    if url.userinfo or ("@" in text and not url.host):
        raise UsageError("the collector's address must hold no user or password; use --token")
    port_is_valid = url.port is None or 0 < url.port < 2**16
    if url.scheme not in ("http", "https") or not url.host or url.query or not port_is_valid:
        shown = re.sub(r"\?.+", "?***", text)  # A query may hold a token.
        raise UsageError(f"{shown!r} is not a collector's address; write it like http://host:8400")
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
    """The reason in a collector's kind of refusal, as one printable line; nothing from a page."""
    try:
        detail = json.loads(body[:4096])["detail"]
    except (ValueError, KeyError, TypeError, RecursionError):
        return ""
    return "".join(letter if letter.isprintable() else " " for letter in str(detail))[:240]


class HttpTransport:
    """One kept-alive connection to a collector's ingest route, through a forward proxy if given."""

    metered = True

    def __init__(
        self,
        url: str,
        token: str | None = None,
        ca: Path | None = None,
        *,
        proxy: str | None = None,
        budget_bps: int = 0,
    ) -> None:
        import httpx  # A tenth of a second that `compare` need not spend.

        from farend_shared.proxies import ProxyTransport, parse_proxy

        base = parse_url(url)
        self._name = str(base).rstrip("/")
        self._url = base.copy_with(path=base.path.rstrip("/") + "/v1/ingest")
        self._secure = base.scheme == "https"
        if ca is not None and not self._secure:
            raise UsageError(f"a CA is of use only with an https:// collector, not {self._name}")
        self._headers = authorization(token)
        self._has_token = bool(self._headers)
        if self._has_token and not self._secure and not is_loopback(base.host):
            log.warning("the token goes to %s unencrypted; use https://", self._name)
        if budget_bps >= _GATEWAY_HEADERS_FROM_BPS:
            self._headers |= _GATEWAY_HEADERS
        self._proxy = parse_proxy(proxy, "--proxy") if proxy else None
        self._pool = ProxyTransport(
            self._proxy,
            verify=trust(ca) if self._secure else False,
            limits=httpx.Limits(max_connections=1, keepalive_expiry=_KEEP_ALIVE_S),
            socket_options=[_RESET_ON_CLOSE],
        )
        self._tls_layers = self._secure + bool(self._proxy and self._proxy.url.scheme == "https")
        self._tunnel = _tunnel_traffic(self._url, self._proxy)
        self._head_bytes = self._request_head_bytes()
        self._reply_head_bytes = _FIRST_REPLY_HEAD_BYTES
        self._is_tunnelled = False
        """Whether the last TLS handshake went through the proxy, and so was not with it."""
        self._connected = False
        self._has_answered = False
        self.last_traffic = Traffic()

    @property
    def overhead(self) -> Traffic:
        setup = [] if self._connected else [self._tunnel, *[_HANDSHAKE] * self._tls_layers]
        length_digits = len(str(MAX_BODY_BYTES))
        heads = Traffic(
            self._framed(self._head_bytes + length_digits),
            self._framed(self._reply_head_bytes + length_digits),
        )
        return Traffic(*map(sum, zip(heads, *setup, strict=True)))

    def exchange(self, body: bytes, *, timeout_s: float) -> bytes:
        import httpx

        self.last_traffic = Traffic()
        was_connected, self._connected = self._connected, False
        try:
            try:
                response, reply = self._post(body, timeout_s)
            except (httpx.RemoteProtocolError, httpx.ReadError, httpx.WriteError):
                if not (self._proxy and was_connected):
                    raise
                # Some proxies, such as Tinyproxy, hang up after each reply without saying so.
                response, reply = self._post(body, timeout_s)
        except (httpx.ReadTimeout, httpx.WriteTimeout):
            raise NoAnswerError(
                f"the collector at {self._name} gave no answer in {timeout_s:.0f} s"
            ) from None
        except httpx.ProxyError as error:
            raise self._proxy_error(str(error).rstrip(".")) from None
        except httpx.TransportError as error:
            raise self._connection_error(error) from None
        self._connected = True
        if response.status_code != 200:
            if response.is_client_error and REFUSAL_HEADER not in response.headers:
                self._headers |= _GATEWAY_HEADERS  # Their lack may be what a gateway objects to.
                self._head_bytes = self._request_head_bytes()
            raise self._status_error(response, reply)
        if not reply.startswith(b"\x92"):  # Every message is an array: version, fields.
            raise self._stranger_error("something else")
        self._has_answered = True
        return reply

    def close(self) -> None:
        self._pool.close()

    def _request_head_bytes(self) -> int:
        import httpx

        headers = httpx.Request("POST", self._url, headers=self._headers, content=b"").headers.raw
        if self._proxy is None or self._tunnel.sent:
            return _head_bytes(b"POST " + self._url.raw_path, headers)
        return _head_bytes(f"POST {self._url}".encode(), headers + _proxy_headers(self._proxy))

    def _post(self, body: bytes, timeout_s: float) -> tuple[httpx.Response, bytes]:
        import httpx

        def trace(event: str, details: dict[str, Any]) -> None:
            if event.endswith("connect_tcp.complete"):
                self._count(*self._tunnel)
            elif event.endswith("start_tls.started"):
                self._is_tunnelled = event != "connection.start_tls.started"
                self._count(*_HANDSHAKE)
            elif event.endswith("send_request_headers.started") and (
                details["request"].method == b"POST"
            ):
                length_digits = len(str(len(body))) - 1
                self._count(sent=self._framed(self._head_bytes + length_digits + len(body)))

        extensions = {"timeout": httpx.Timeout(timeout_s).as_dict(), "trace": trace}
        request = httpx.Request(
            "POST", self._url, headers=self._headers, content=body, extensions=extensions
        )
        response = self._pool.handle_request(request)
        head_bytes = _head_bytes(f"200 {response.reason_phrase}".encode(), response.headers.raw)
        if response.status_code == 200:
            self._reply_head_bytes = head_bytes
        reply = bytearray()
        try:
            for chunk in response.iter_raw():
                reply += chunk
                if len(reply) > MAX_BODY_BYTES:
                    raise self._stranger_error("an endless reply")
        finally:
            self._count(received=self._framed(head_bytes + len(reply)))
            response.close()
        return response, bytes(reply)

    def _framed(self, size: int) -> int:
        records = (2 + size // _RECORD_PAYLOAD_BYTES) * self._tls_layers
        return size + records * _RECORD_BYTES

    def _count(self, sent: int = 0, received: int = 0) -> None:
        before = self.last_traffic
        self.last_traffic = Traffic(before.sent + sent, before.received + received)

    def _connection_error(self, error: Exception) -> CollectorError:
        cause = re.sub(r"\[.*?\] | \(_ssl\.c:\d+\)", "", str(error)).rstrip(".") or "timed out"
        if "CERTIFICATE_VERIFY_FAILED" in str(error) and not self._has_answered:
            return CollectorError(self._distrust(cause))
        if "WRONG_VERSION_NUMBER" in str(error):
            cause = "it does not speak TLS; try http://"
        elif "disconnected without" in cause and not (self._secure or self._has_answered):
            cause = "it hung up without a reply; if it uses TLS, write https://"
        route = f" through the proxy at {self._proxy.url}" if self._proxy else ""
        return UnreachableError(f"cannot reach the collector at {self._name}{route}: {cause}")

    def _distrust(self, cause: str) -> str:
        if self._proxy and not self._is_tunnelled:
            return f"the proxy at {self._proxy.url} is not trusted ({cause}); see SSL_CERT_FILE"
        return f"the collector at {self._name} is not trusted ({cause}); give its CA with --ca"

    def _proxy_error(self, answer: str) -> StrangerError:
        assert self._proxy is not None
        said = "".join(filter(str.isprintable, answer))[:120]
        hint = "; check the user and password in --proxy" if said[:3] in ("401", "407") else ""
        return StrangerError(
            f"the proxy at {self._proxy.url} would not connect to {self._name}: {said}{hint}"
        )

    def _status_error(self, response: httpx.Response, body: bytes) -> CollectorError:
        status = response.status_code
        detail = refusal_detail(body) or f"HTTP {status} {response.reason_phrase}"
        collector = f"the collector at {self._name}"
        if status in (408, 429) or status >= 500:
            stranger = ServerError if status == 500 else StrangerError
            kind = UnreachableError if REFUSAL_HEADER in response.headers else stranger
            return kind(f"{collector} is unavailable: {detail}")
        if REFUSAL_HEADER not in response.headers and not _FIRST_RELEASE_REFUSAL.match(detail):
            if self._proxy and status in (
                401,
                407,
            ):  # Tinyproxy's word for a wrong password is 401.
                return self._proxy_error(f"{status} {response.reason_phrase}")
            if status == 413:
                return TooLargeError(f"a proxy before {collector} refused a batch as too large")
            return self._stranger_error(f"HTTP {status}")
        if status == 401 and not self._has_token:
            return CollectorError(f"{collector} needs a token; give one with --token")
        if status in (401, 403) and self._has_token:
            return CollectorError(f"{collector} refused the token: {detail}")
        if status in (403, 421):
            return CollectorError(f"{collector} refused this probe: {detail}")
        if status == 400 and detail.startswith(f"protocol version {PROTOCOL_VERSION} is unknown"):
            return CollectorError(f"{collector} is older than this probe; upgrade it first")
        if status in (400, 409, 413, 422):
            return RejectedError(f"{collector} refused a batch: {detail}")
        return self._stranger_error(f"HTTP {status}")

    def _stranger_error(self, answer: str) -> StrangerError:
        return StrangerError(
            f"{self._name} is not a Farend collector, or a proxy is in the way:"
            f" it answered with {answer}"
        )


def _head_bytes(first_line: bytes, headers: Iterable[tuple[bytes, bytes]]) -> int:
    """The size of a request's or a reply's head. `first_line` is without the protocol's name."""
    lines = [first_line + b" HTTP/1.1", *(name + b": " + value for name, value in headers), b""]
    return sum(len(line) + len("\r\n") for line in lines)


def _proxy_headers(proxy: httpx.Proxy) -> list[tuple[bytes, bytes]]:
    credentials = base64.b64encode(b":".join(proxy.raw_auth or ()))
    return [(b"Proxy-Authorization", b"Basic " + credentials)] if credentials else []


def _tunnel_traffic(url: httpx.URL, proxy: httpx.Proxy | None) -> Traffic:
    """What it costs to ask a proxy for a connection. Plain HTTP passes an HTTP proxy without."""
    if proxy and proxy.url.scheme.startswith("socks"):
        fixed_bytes = 3 + 3 + 7  # The greeting, the password's framing, and the request's.
        secret_bytes = sum(map(len, proxy.raw_auth or ()))
        return Traffic(fixed_bytes + secret_bytes + len(url.raw_host), _SOCKS_REPLY_BYTES)
    if proxy and url.scheme == "https":
        target = b"%b:%d" % (url.raw_host, url.port or 443)
        headers = [(b"Host", target), (b"Accept", b"*/*"), *_proxy_headers(proxy)]
        return Traffic(_head_bytes(b"CONNECT " + target, headers), _CONNECT_REPLY_BYTES)
    return Traffic()
