"""Listening: the socket, TLS and uvicorn."""

import ctypes
import gc
import platform
import signal
import socket
import ssl
import sys
from collections.abc import Callable
from ipaddress import ip_address
from pathlib import Path

import uvicorn
from fastapi import FastAPI

from farend_collector.store.priority import SWITCH_INTERVAL_S
from farend_shared.errors import UsageError

_KEEP_ALIVE_S = 75
"""Longer than any pause between a probe's requests, so that it keeps its connection."""
_SHUTDOWN_S = 2
_YOUNG_OBJECTS = 50_000
"""More than a tick makes and frees again, so that the garbage collector need not look at them."""
_M_ARENA_MAX = -8
"""From glibc's malloc.h."""
_MAX_CONNECTIONS = 10_000


def bind(host: str, port: int) -> socket.socket:
    """A socket that holds the address, but that refuses connections until it is served."""
    try:
        found = socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise UsageError(f"cannot listen on {host!r}: it is not a known name or address") from None
    family, kind, protocol, _, address = min(found, key=lambda option: option[0])
    listener = socket.socket(family, kind, protocol)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        listener.bind(address)
    except OSError as error:
        listener.close()
        raise UsageError(f"cannot listen on {host} port {port}: {error.strerror}") from None
    return listener


def is_loopback(listener: socket.socket) -> bool:
    return ip_address(listener.getsockname()[0]).is_loopback


def tls_context(certificate: Path | None, key: Path | None) -> ssl.SSLContext | None:
    """TLS 1.2 or later. The key may be in the certificate's file."""
    if certificate is None:
        if key is not None:
            raise UsageError("--tls-key needs --tls-cert")
        return None
    for path in (certificate, key or certificate):
        path.open("rb").close()  # OpenSSL's own error would not name the file.
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(certificate, key, password="")
    except ssl.SSLError:
        raise UsageError(
            f"{certificate} and {key or 'the key in it'} are not a PEM certificate and its"
            " unencrypted key"
        ) from None
    return context


class _Server(uvicorn.Server):
    on_ready: Callable[[], None]
    on_stopping: Callable[[], None]

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        gc.freeze()  # What start-up made lives for good; scanning it would only pause ingest.
        gc.set_threshold(_YOUNG_OBJECTS)
        self.on_ready()

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self.on_stopping()
        await super().shutdown(sockets)


def _share_one_heap() -> None:
    """glibc gives each thread a heap, and each slowly grows to the most that was ever in it.

    Python's threads take turns, so they gain nothing from that.
    """
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def serve(
    app: FastAPI,
    listener: socket.socket,
    tls: ssl.SSLContext | None,
    on_ready: Callable[[str], None],
) -> None:
    """Serve until SIGINT or SIGTERM. `on_ready` gets the address once it takes connections."""
    config = uvicorn.Config(
        app,
        http="h11",  # It bounds the size of a request's head, which httptools does not.
        ws="none",
        log_config=None,
        log_level="error",
        access_log=False,
        server_header=False,
        date_header=False,
        timeout_keep_alive=_KEEP_ALIVE_S,
        timeout_graceful_shutdown=_SHUTDOWN_S,
        limit_concurrency=_MAX_CONNECTIONS,
        ssl_context_factory=(lambda *_: tls) if tls else None,
    )
    host, port = listener.getsockname()[:2]
    url = f"{'https' if tls else 'http'}://{f'[{host}]' if ':' in host else host}:{port}"

    def stop() -> None:
        app.state.stopping.set()
        app.state.collector.store.give_up_after(_SHUTDOWN_S)

    server = _Server(config)
    server.on_ready = lambda: on_ready(url)
    server.on_stopping = stop
    for number in (signal.SIGINT, signal.SIGTERM):
        # uvicorn raises the signal again once it has stopped; being asked to stop is no failure.
        signal.signal(number, server.handle_exit)
    sys.setswitchinterval(SWITCH_INTERVAL_S)
    _share_one_heap()
    server.run([listener])
