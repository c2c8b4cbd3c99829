"""A real receiver of webhooks, on loopback."""

import json
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, NamedTuple


class Call(NamedTuple):
    time_s: float
    headers: dict[str, str]
    body: bytes
    path: str

    @property
    def notice(self) -> Any:
        return json.loads(self.body)


@contextmanager
def receiving(
    statuses: Iterable[int] = (), retry_after: str = ""
) -> Iterator[tuple[str, list[Call]]]:
    """A webhook's address, and its calls so far. It answers with `statuses`, then with 204."""
    calls: list[Call] = []
    answers = iter(statuses)

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            body = self.rfile.read(int(self.headers["content-length"]))
            calls.append(Call(time.time(), dict(self.headers), body, self.path))
            self.send_response(next(answers, 204))
            if retry_after:
                self.send_header("Retry-After", retry_after)
            self.end_headers()

        def log_message(self, format: str, *args: Any) -> None:
            """Keeps the output clean."""

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/hook", calls
        finally:
            server.shutdown()
