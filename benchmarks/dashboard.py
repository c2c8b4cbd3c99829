"""How long Chromium takes to show a wall of 200 points, and a week's chart.

python -m benchmarks.dashboard [--points 200] [--days 7] [--repeats 5]

Each time runs from the navigation to the first frame drawn with the content in it. The peer is a
page that only loads Plotly and draws three points. CPU time is that of the page's main thread,
which a busy machine changes less; `benchmarks.history` gives the collector's.
"""

import argparse
import shutil
import statistics
import subprocess
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from playwright.sync_api import Browser, Page, sync_playwright
from plotly.offline import get_plotlyjs
from sqlalchemy import update

from benchmarks.history import LONG_CHANNEL, POINT, fill
from benchmarks.processes import running_collector
from farend_collector import Collector
from farend_collector.store.schema import runs, seconds

_HOUR_MS = 3_600_000
_WEEK = f"#/channels/{LONG_CHANNEL}/points/{POINT}?period=7d"
_PEER = "Plotly alone, first visit (the peer)"
_DRAWN = """([selector, count]) => new Promise((done) => {
  const look = () => document.querySelectorAll(selector).length >= count
    ? setTimeout(() => done(performance.now())) : requestAnimationFrame(look);
  requestAnimationFrame(look);
})"""
_BARE_CHART = """() => {
  const script = Object.assign(document.createElement("script"), {src: "/plotly.js"});
  script.onload = () => Plotly.newPlot(document.body.firstChild, [{y: [1, 2, 3]}]);
  document.body.replaceChildren(document.createElement("div"), script);
}"""


class Stopwatch:
    def __init__(self, url: str) -> None:
        self.url = url
        self.timings: dict[str, list[tuple[float, float]]] = defaultdict(list)

    @contextmanager
    def timing(self, name: str, page: Page, selector: str, count: int = 1) -> Iterator[None]:
        """Times from the start of the block until the page has drawn `count` of `selector`."""
        session = page.context.new_cdp_session(page)
        session.send("Performance.enable", {"timeDomain": "threadTicks"})
        began_s = time.time()
        yield
        drawn_ms = page.evaluate(_DRAWN, [selector, count])
        metrics = session.send("Performance.getMetrics")["metrics"]
        cpu_s = next(each["value"] for each in metrics if each["name"] == "TaskDuration")
        elapsed_s = (drawn_ms + page.evaluate("performance.timeOrigin")) / 1000 - began_s
        self.timings[name].append((elapsed_s, cpu_s))
        session.detach()


@contextmanager
def _first_visit(browser: Browser, url: str) -> Iterator[Page]:
    """A page with an empty cache, whose process has already started."""
    with browser.new_context(viewport={"width": 1920, "height": 1080}) as context:
        page = context.new_page()
        page.goto(f"{url}/healthz")
        yield page


def _visit(browser: Browser, watch: Stopwatch, points: int) -> None:
    with _first_visit(browser, watch.url) as page:
        script = get_plotlyjs()
        page.route("**/plotly.js", lambda route: route.fulfill(body=script))
        with watch.timing(_PEER, page, ".js-line"):
            page.evaluate(_BARE_CHART)
    with _first_visit(browser, watch.url) as page:
        with watch.timing("the wall, first visit", page, ".tile", points):
            page.goto(watch.url, wait_until="commit")
        with watch.timing("the week's chart, from the wall", page, ".series"):
            page.evaluate("(address) => { location.hash = address }", _WEEK)
    with (
        _first_visit(browser, watch.url) as page,
        watch.timing("the week's chart, first visit", page, ".series"),
    ):
        page.goto(f"{watch.url}/{_WEEK}", wait_until="commit")


def _keep_live(database: str) -> None:
    """Date the newest data an hour ahead, so that no point falls silent while it is being timed."""
    with Collector(database) as collector, collector.store.writing() as connection:
        now_ms = collector.now_ms()
        connection.execute(update(runs).values(heard_ms=now_ms + _HOUR_MS))
        recent = update(seconds).where(seconds.c.utc_ms > now_ms - _HOUR_MS)
        connection.execute(recent.values(stored_ms=now_ms + _HOUR_MS))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=200)
    parser.add_argument("--days", type=float, default=7)
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        database = f"{folder}/farend.db"
        fill(database, options.points, options.days)
        _keep_live(database)
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        with running_collector(database, stderr=subprocess.DEVNULL) as url:
            watch = Stopwatch(url)
            for _ in range(options.repeats):
                _visit(browser, watch, options.points)
    medians = {
        name: [statistics.median(column) for column in zip(*timings, strict=True)]
        for name, timings in watch.timings.items()
    }
    for name, (elapsed_s, cpu_s) in medians.items():
        ratio = elapsed_s / medians[_PEER][0]
        print(f"{name:40}{elapsed_s:5.2f} s {ratio:5.2f}× the peer {cpu_s:5.2f} s of CPU")


if __name__ == "__main__":
    main()
