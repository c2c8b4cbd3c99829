"""Without tokens, what stops a web page from using its visitor's browser to reach a collector.

Another site's page shows in `Origin`. A page that has pointed its own name at the collector's
address (DNS rebinding) shows in `Host`, unless a reverse proxy has replaced that header.
"""

from collections.abc import Collection
from functools import lru_cache
from ipaddress import ip_address
from urllib.parse import urlsplit

from starlette.datastructures import Headers

_ADVICE = "make a token, or add the name with --allow-host"


class OwnNames:
    """The names that a collector answers to: loopback's, and those that it was given."""

    def __init__(self, hosts: Collection[str], *, any_address: bool) -> None:
        self._given = {_name(host) or host for host in hosts}
        self._any_address = any_address

    def objection(self, headers: Headers, http_version: str) -> str | None:
        """Why the request is refused, if it is."""
        host, origin = headers.get("host", ""), headers.get("origin")
        page = _authority(origin or headers.get("referer", ""))
        names = [host]
        if _is_unvouched_browser(headers):
            names += filter(None, ",".join(headers.getlist("x-forwarded-host")).split(","))
            # No browser speaks HTTP/1.0, and one that is really on loopback vouches.
            if http_version == "1.0" or _is_loopback(_name(host)):
                if not page:
                    return "must see the name that was asked for: have the proxy pass on Host"
                names.append(page)
        if reason := next(filter(None, map(self.objection_to, names)), None):
            return reason
        if origin is not None and not self._is_same_site(page, headers):
            return "refuses requests from other sites' pages"
        return None

    def objection_to(self, host: str) -> str | None:
        if self._is_ours(_name(host.strip())):
            return None
        return f"does not answer to the name {host[:80]!r}; {_ADVICE}"

    def _is_ours(self, name: str) -> bool:
        if name in self._given or _is_loopback(name):
            return True
        return self._any_address if _is_address(name) else "*" in self._given

    def _is_same_site(self, page: str, headers: Headers) -> bool:
        host = headers.get("host", "").lower()
        if page == host or headers.get("sec-fetch-site") == "same-origin":
            return True
        # A proxy may have put its own address in Host, or have left out the port.
        name = _name(page)
        is_public = name in self._given and not _is_loopback(name)
        return is_public and (host == name or _name(host) != name)


def _is_unvouched_browser(headers: Headers) -> bool:
    """Whether it is a browser that has neither checked a certificate nor called loopback.

    A page cannot stop a browser from sending Accept-Language, nor make it send Sec-Fetch-Mode,
    which goes only to https and to loopback.
    """
    return "accept-language" in headers and "sec-fetch-mode" not in headers


def _authority(url: str) -> str:
    return url.partition("://")[2].partition("/")[0].lower()


def _name(host: str) -> str:
    try:
        return (urlsplit(f"//{host}").hostname or "").removesuffix(".") if "@" not in host else ""
    except ValueError:
        return ""


@lru_cache(maxsize=64)
def _is_address(name: str) -> bool:
    try:
        ip_address(name)
    except ValueError:
        return False
    return True


@lru_cache(maxsize=64)
def _is_loopback(name: str) -> bool:
    return ip_address(name).is_loopback if _is_address(name) else name == "localhost"
