"""A real collector process, and a real receiver of webhooks."""

import json
import subprocess
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

from tests.support import started


@contextmanager
def serving(database, *options, port=0):
    """The address of `farend collector`, and its process."""
    arguments = ("collector", "--port", port, "--database", database, *options)
    with started(*arguments, stdout=subprocess.PIPE, text=True) as process:
        yield process.stdout.readline().split()[-1], process


class Call(NamedTuple):
    time_s: float
    headers: dict
    body: bytes

    @property
    def notice(self):
        return json.loads(self.body)


@contextmanager
def receiving(statuses=()):
    """A webhook's address, and its calls so far. It answers with `statuses`, then with 204."""
    calls, answers = [], iter(statuses)

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["content-length"]))
            calls.append(Call(time.time(), dict(self.headers), body))
            self.send_response(next(answers, 204))
            self.end_headers()

        def log_message(self, *_):
            """Keeps the tests' output clean."""

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/hook", calls
        finally:
            server.shutdown()
