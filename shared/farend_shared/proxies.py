"""Forward proxies: their addresses, which one the environment names, and requests through one.

httpx can read the environment too, but it ignores a range in NO_PROXY and fails on `[::1]`.
"""

import re
import socket
import ssl
import threading
from contextlib import suppress
from ipaddress import ip_address, ip_network
from typing import Any
from urllib.parse import unquote
from urllib.request import getproxies

import httpx
from socksio import SOCKSError

from farend_shared.errors import UsageError

NOT_SOCKS = "the proxy gave no SOCKS5 answer"
_PORTS = {"http": 80, "https": 443, "socks5": 1080, "socks5h": 1080}
_LONGEST_SOCKS_SECRET = 255  # RFC 1929


def parse_proxy(text: str, named: str = "the proxy") -> httpx.Proxy:
    """`[SCHEME://][USER:PASSWORD@]HOST[:PORT]`. No message repeats the text."""
    found = re.fullmatch(r"(?:(\w+)://)?(?:(.*)@)?([^@/?#\s]+)/?", text.strip())
    scheme, credentials, place = found.groups() if found else ("", "", "")
    scheme = (scheme or "http").lower()
    try:
        url = httpx.URL(f"{scheme}://{place}")
        url.host.encode("idna")
    except (httpx.InvalidURL, ValueError):
        url = httpx.URL()
    if scheme not in _PORTS or not url.host or not 0 <= (url.port or 0) < 2**16:
        raise UsageError(f"{named} must be written like http://host:3128 or socks5://host:1080")
    user, _, password = map(unquote, (credentials or "").partition(":"))
    longest = max(len(user.encode()), len(password.encode()))
    if scheme.startswith("socks") and longest > _LONGEST_SOCKS_SECRET:
        raise UsageError(f"{named} has a user or password of over {_LONGEST_SOCKS_SECRET} bytes")
    return httpx.Proxy(
        url.copy_with(port=url.port or _PORTS[scheme]),
        auth=(user, password) if credentials else None,
        ssl_context=ssl.create_default_context() if scheme == "https" else None,
    )


def environment_proxy(url: httpx.URL) -> httpx.Proxy | None:
    """What HTTP_PROXY, HTTPS_PROXY or ALL_PROXY names for the URL, unless NO_PROXY exempts it."""
    variables = getproxies()
    name = next((name for name in (url.scheme, "all") if variables.get(name, "").strip()), None)
    exemptions = re.findall(r"[^\s,;]+", variables.get("no", "").lower())
    if name is None or any(_exempts(entry, url) for entry in exemptions):
        return None
    return parse_proxy(variables[name], f"{name.upper()}_PROXY")


def _exempts(entry: str, url: httpx.URL) -> bool:
    """An entry is `*`, a domain, an address or a range, with a scheme and a port if it likes."""
    scheme, _, entry = entry.rstrip("/").rpartition("://")
    with_port = re.fullmatch(r"(\[.*\]|[^:]*):(\d{1,5})", entry)
    name, port = with_port.groups() if with_port else (entry, None)
    if scheme not in ("", "all", url.scheme):
        return False
    if port and int(port) != (url.port or _PORTS.get(url.scheme)):
        return False
    with suppress(ValueError):
        network = ip_network(re.sub(r"[][]", "", name), strict=False)
        return ip_address(url.host) in network
    domain, host = name.lstrip("*").strip("."), url.host.rstrip(".")
    return name == "*" or host == domain or host.endswith(f".{domain}")


class ProxyTransport(httpx.HTTPTransport):
    """httpx's transport for one request at a time, with what it leaves undone behind a proxy.

    It drops the socket options, waits for a SOCKS greeting for ever, and after a failed handshake
    keeps the dead tunnel in its pool, where it takes the place of a live one.
    """

    def __init__(self, proxy: httpx.Proxy | None, **options: Any) -> None:
        super().__init__(proxy=proxy, **options)
        self._socket_options = options.get("socket_options", ())

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        extensions = request.extensions
        greeting = _SocksGreeting(extensions.get("timeout", {}).get("connect"))

        def trace(event: str, details: dict[str, Any]) -> None:
            if event.endswith("connect_tcp.complete"):
                for option in self._socket_options:
                    details["return_value"].get_extra_info("socket").setsockopt(*option)
            elif event == "socks.setup_socks5_connection.started":
                greeting.begin(details["stream"].get_extra_info("socket"))
            elif event.startswith("socks.setup_socks5_connection."):
                greeting.end(failed=event.endswith("failed"))
            if "trace" in extensions:
                extensions["trace"](event, details)

        request.extensions = {**extensions, "trace": trace}
        try:
            return super().handle_request(request)
        except SOCKSError:
            raise httpx.ConnectError(NOT_SOCKS) from None
        except httpx.TransportError:
            self.close()  # The pool can still be used, and connects afresh.
            raise
        finally:
            request.extensions = extensions


class _SocksGreeting:
    """Hangs up on a proxy that has not answered in time."""

    def __init__(self, timeout_s: float | None) -> None:
        self._timeout_s = timeout_s or threading.TIMEOUT_MAX

    def begin(self, connection: socket.socket) -> None:
        self._connection = connection
        self._timer = threading.Timer(self._timeout_s, self._hang_up)
        self._timer.daemon = True
        self._timer.start()

    def end(self, *, failed: bool) -> None:
        self._timer.cancel()
        if failed:
            self._connection.close()

    def _hang_up(self) -> None:
        with suppress(OSError):
            self._connection.shutdown(socket.SHUT_RDWR)


class EnvironmentTransport(httpx.BaseTransport):
    """Sends each request through the proxy that the environment names for it, if any."""

    def __init__(self, verify: ssl.SSLContext | bool) -> None:
        self._verify = verify
        self._routes: dict[httpx.URL | None, ProxyTransport] = {}

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        proxy = environment_proxy(request.url)
        route = proxy.url if proxy else None
        if route not in self._routes:
            self._routes[route] = ProxyTransport(proxy, verify=self._verify)
        return self._routes[route].handle_request(request)

    def close(self) -> None:
        for transport in self._routes.values():
            transport.close()
