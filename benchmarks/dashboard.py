"""How long Chromium takes to show a wall of 200 points, a point's page and a week's chart.

python -m benchmarks.dashboard [--points 200] [--days 7] [--repeats 5]

Each time runs from the navigation to the first frame drawn with the content in it. The peer is a
page that only loads Plotly and draws three points. CPU time is that of the page's main thread,
which a busy machine changes less; `benchmarks.history` gives the collector's.
"""

import argparse
import itertools
import shutil
import statistics
import subprocess
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from playwright.sync_api import Browser, Page, sync_playwright
from plotly.offline import get_plotlyjs
from sqlalchemy import Table, func, insert, literal, select, update

from benchmarks.processes import running_collector
from benchmarks.traffic import Probe
from farend.demo.landscape import HEIGHT, WIDTH, landscape
from farend_collector import Collector
from farend_collector.history.retention import Retention, apply_retention
from farend_collector.history.rollups import HOUR
from farend_collector.ingest.thumbnails import Piece, take_pieces
from farend_collector.store.runs import run_by_id
from farend_collector.store.schema import archives, hours, minutes, pairings, runs, seconds
from farend_probe.media import Scaler
from farend_probe.media.webp import WebpEncoder, reduced
from farend_probe.picture import Picture
from farend_shared.protocol import Thumbnail
from farend_shared.thumbnails import allowance
from farend_shared.video import VideoFormat

LONG_CHANNEL = "channel-000"
POINT = "output"
_BATCH = 120
_HOUR_MS = 3_600_000
_PAGE = f"#/channels/{LONG_CHANNEL}/points/{POINT}"
_WEEK = f"{_PAGE}?period=7d"
_PEER = "Plotly alone, first visit (the peer)"
_DRAWN = """([selector, count, pictures]) => new Promise((done) => {
  const all = (selector) => [...document.querySelectorAll(selector)];
  const drawn = (one) => one.shadowRoot.querySelector("canvas").width;
  const look = () => all(selector).length >= count
    && (!pictures || all("farend-thumbnail").filter(drawn).length >= pictures)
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
    def timing(
        self, name: str, page: Page, selector: str, count: int = 1, pictures: int = 0
    ) -> Iterator[None]:
        """Times from the block's start until `count` of `selector`, and the pictures, are drawn."""
        session = page.context.new_cdp_session(page)
        session.send("Performance.enable", {"timeDomain": "threadTicks"})
        began_s = time.time()
        yield
        drawn_ms = page.evaluate(_DRAWN, [selector, count, pictures])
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
        with watch.timing("the week's chart, from the wall", page, ".series", pictures=3):
            page.evaluate("(address) => { location.hash = address }", _WEEK)
    for name, address, selector, pictures in (
        ("the wall and all its pictures", "", ".tile", points),
        ("a point's page", _PAGE, ".series", 3),
        ("the week's chart", _WEEK, ".series", 3),
    ):
        with (
            _first_visit(browser, watch.url) as page,
            watch.timing(f"{name}, first visit", page, selector, pictures=pictures),
        ):
            page.goto(f"{watch.url}/{address}", wait_until="commit")


def _fill(url: str, points: int = 200, days: float = 7) -> None:
    """Give each of so many live points its last minute, and `LONG_CHANNEL` so many days."""
    total = max(2, round(days * 24)) * HOUR
    with Collector(url) as collector:
        near, far = _live_pair(collector, LONG_CHANNEL, total + 60)
        # The first hour goes through ingest, and is then copied: scoring a week takes minutes.
        for start in range(0, HOUR + 1, _BATCH):
            near.feed(range(start, start + _BATCH))
            far.show(range(start, start + _BATCH), 9 if start == 10 * _BATCH else 2)
        list(apply_retention(collector.store, Retention(), collector.now_ms()))
        _repeat_first_hour(collector, total)
        near.feed(range(total, total + 60))
        far.show(range(total, total + 60), 2)
        for number, noise in zip(range(1, points), itertools.cycle((1, 2, 1, 3, 2, 6, 1, 12))):
            near, far = _live_pair(collector, f"channel-{number:03}", 60)
            near.feed(range(60))
            far.show(range(60), noise)


def _live_pair(collector: Collector, channel: str, age_s: int) -> tuple[Probe, Probe]:
    epoch_ms = collector.now_ms() - 1000 * age_s
    probe = partial(Probe, collector.exchange, channel=channel, live=True, epoch_ms=epoch_ms)
    return probe(), probe(POINT)


def _repeat_first_hour(collector: Collector, total: int) -> None:
    with collector.store.writing() as connection:
        pairing = connection.scalar(select(func.max(pairings.c.id)))

        def copy(table: Table, hour: int) -> None:
            moves = {"t_s": hour, "utc_ms": 1000 * hour}
            columns = [c + literal(moves[c.name]) if c.name in moves else c for c in table.c]
            first = select(*columns).where(table.c.pairing_id == pairing, table.c.t_s < HOUR)
            connection.execute(insert(table).from_select(table.c.keys(), first))

        connection.execute(seconds.delete().where(seconds.c.pairing_id == pairing))
        for table in (archives, minutes, hours):
            mine = table.c.pairing_id == pairing
            connection.execute(table.delete().where(mine, table.c.t_s >= HOUR))
            for hour in range(HOUR, total, HOUR):
                copy(table, hour)
        last = update(pairings).where(pairings.c.id == pairing)
        connection.execute(last.values(last_t_s=total - 1, last_scored_t_s=total - 1))


def _add_pictures(database: str) -> None:
    """Give every probe a thumbnail of its last second, as large as 64k allows."""
    video = VideoFormat(width=WIDTH, height=HEIGHT, frames_per_1000_s=25_000)
    _, width, max_bytes = allowance(64_000)
    small = reduced(Picture(*next(landscape(25)), video, 0), width, Scaler())
    image = WebpEncoder().encode(small, max_bytes)
    with Collector(database) as collector, collector.store.writing() as connection:
        for pairing in connection.execute(select(pairings)).all():
            source = run_by_id(connection, pairing.input_run_id)
            t_s = source.length_s - 1
            label = {"index": t_s, "frame": 25 * t_s, "input_run": source.number}
            piece = Thumbnail(**label, clock_ms=1000 * t_s, size=len(image), data=image)
            for run in (source, run_by_id(connection, pairing.output_run_id)):
                take_pieces(connection, [Piece("", run, source, piece)])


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
        _fill(database, options.points, options.days)
        _add_pictures(database)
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
        print(f"{name:46}{elapsed_s:5.2f} s {ratio:5.2f}× the peer {cpu_s:5.2f} s of CPU")


if __name__ == "__main__":
    main()
