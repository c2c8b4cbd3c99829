"""The far side of a live source, on loopback."""

import functools
import socket
import subprocess
import threading
import time
from contextlib import contextmanager
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import av

from tests.media.clips import FFMPEG
from tests.support import started

DATAGRAM_BYTES = 1316


def chunks(data):
    return [data[start : start + DATAGRAM_BYTES] for start in range(0, len(data), DATAGRAM_BYTES)]


def from_second(path, start_s, end_s):
    """The bytes of a 25 fps transport stream between two times."""
    with av.open(path) as container:
        starts = [packet.pos for packet in container.demux(video=0) if packet.size]
    data = path.read_bytes()
    starts = [0, *starts[1:], len(data)]
    return data[starts[round(start_s * 25)] : starts[round(end_s * 25)]]


def send_udp(port, data, duration_s):
    datagrams = chunks(data)
    start_s = time.monotonic()
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        for number, datagram in enumerate(datagrams):
            time.sleep(max(0, start_s + duration_s * number / len(datagrams) - time.monotonic()))
            sender.sendto(datagram, ("127.0.0.1", port))


@contextmanager
def in_background(function, *arguments):
    thread = threading.Thread(target=function, args=arguments, daemon=True)
    thread.start()
    try:
        yield
    finally:
        thread.join(60)


def streaming(path, *output, **options):
    """An ffmpeg program that sends the file at its own pace."""
    arguments = ["-re", "-i", path, "-c", "copy", *output]
    return started(*arguments, program=FFMPEG, stderr=subprocess.DEVNULL, **options)


class _QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *arguments):
        pass


class _QuietServer(ThreadingHTTPServer):
    def handle_error(self, request, client_address):
        """A reader that hangs up is no error."""


@contextmanager
def web_server(folder):
    """The URL at which the folder is served."""
    handler = functools.partial(_QuietHandler, directory=folder)
    with (
        _QuietServer(("127.0.0.1", 0), handler) as server,
        in_background(server.serve_forever, 0.05),
    ):
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
