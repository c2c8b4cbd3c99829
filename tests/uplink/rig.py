"""Real collectors and probes, and the proxies that tests put between them."""

import re
import select
import socket
import socketserver
import subprocess
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx

from farend.cli.uplink_options import uplink_settings
from farend.lab.encode import write_clip
from farend.lab.scene import Scene
from farend_probe.uplink import Uplink
from tests.support import free_port, started

LOOPBACK = "127.0.0.1"
PLAIN_HTTP = {"timeout": 60, "trust_env": False, "verify": False}  # No certificates to load.


def make_clips(folder, seconds, *, size=(176, 144), rate=25, delay_frames=12):
    """A source, and a poorer encode of it that lacks its first frames."""
    scene = Scene(*size, rate=rate, seed=seconds)
    source = write_clip(folder / "source.mp4", scene.frames(seconds), rate=rate, crf=12)
    frames = scene.frames(seconds - delay_frames / rate, start=delay_frames)
    return source, write_clip(folder / "output.mp4", frames, rate=rate, crf=30)


class CollectorProcess:
    """`farend collector`, which a test may kill and start again on the same port."""

    def __init__(self, database, *options):
        self.port = free_port()
        self._arguments = ["collector", "--port", self.port, "--database", database, *options]
        self._stack = ExitStack()

    def __enter__(self):
        self.process = self._stack.enter_context(
            started(*self._arguments, stdout=subprocess.PIPE, text=True)
        )
        self.url = re.fullmatch(r"Listening on (\S+)\n", self.process.stdout.readline())[1]
        return self

    def __exit__(self, *_):
        self._stack.close()

    def kill(self):
        self.process.kill()
        self._stack.close()

    def restart(self):
        self.kill()
        self.__enter__()

    def get(self, path, **query):
        reply = httpx.get(f"{self.url}/v1/{path}", params=query, **PLAIN_HTTP)
        return None if reply.status_code == 404 else reply.raise_for_status().json()

    def report(self, channel):
        return self.get(f"channels/{channel}/points/output/report")

    def timeline(self, channel):
        found = self.get(f"channels/{channel}/points/output/timeline", detail=True)
        return found["timeline"] if found else []


def open_uplink(*, channel, point, budget_bps, live, **typed):
    """An uplink over HTTP, from options as they are typed."""
    settings = uplink_settings(**typed)
    return Uplink(
        settings.destination.connect(budget_bps),
        channel=channel,
        point=point,
        budget_bps=budget_bps,
        live=live,
        spool=settings.spool,
        spool_cap_bytes=settings.spool_cap_bytes,
        patience_s=settings.patience_s,
    )


def probe(role, source, url, channel, *options, **process_options):
    arguments = ["probe", role, source, "--collector", url, "--channel", channel, *options]
    return started(*arguments, **process_options)


@contextmanager
def probes(clips, urls, channel, *options):
    """Both probes of a channel, which must have ended well by the end of the block."""
    with (
        probe("input", clips[0], urls[0], channel, *options) as first,
        probe("output", clips[1], urls[1], channel, *options) as second,
    ):
        yield
        assert (first.wait(300), second.wait(300)) == (0, 0)


@contextmanager
def serving(server):
    server.url = f"http://{LOOPBACK}:{server.server_address[1]}"
    with server:
        threading.Thread(target=server.serve_forever, args=(0.05,)).start()
        try:
            yield server
        finally:
            server.shutdown()


@contextmanager
def counting_proxy(port):
    """A TCP proxy that knows nothing of HTTP or Farend. `up` and `down` list (time, bytes)."""

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            self.server.connections += 1
            with suppress(ConnectionError), socket.create_connection((LOOPBACK, port)) as far:
                near = self.request
                ways = {near: (far, self.server.up), far: (near, self.server.down)}
                while True:
                    for ready in select.select(list(ways), [], [])[0]:
                        if not (data := ready.recv(2**20)):
                            return
                        other, passages = ways[ready]
                        passages.append((time.monotonic(), len(data)))
                        other.sendall(data)

    server = socketserver.ThreadingTCPServer((LOOPBACK, 0), Handler)
    server.up, server.down, server.connections = [], [], 0
    with serving(server):
        yield server


def forward(url, body):
    """A collector's status and reply, or the 502 that a proxy gives when there is none."""
    try:
        reply = httpx.post(f"{url}/v1/ingest", content=body, **PLAIN_HTTP)
    except httpx.TransportError:
        return 502, b""
    return reply.status_code, reply.content


def http_server(answer):
    """A server that answers each POST with the status and body that `answer(body)` returns."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            status, reply = answer(self.rfile.read(int(self.headers["Content-Length"])))
            with suppress(ConnectionError):
                self.send_response(status)
                self.send_header("Content-Length", str(len(reply)))
                self.end_headers()
                self.wfile.write(reply)

        def log_message(self, *_):
            pass

    return serving(ThreadingHTTPServer((LOOPBACK, 0), Handler))
