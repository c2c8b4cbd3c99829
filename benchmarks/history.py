"""How long the API takes over a full wall and a long history.

python -m benchmarks.history [--points 200] [--days 7] [--database URL]
"""

import argparse
import itertools
import tempfile
import time
from collections.abc import Callable
from functools import partial

from sqlalchemy import Table, func, insert, literal, select, update

from benchmarks.traffic import Probe
from farend_collector import Collector
from farend_collector.history.retention import Retention, apply_retention
from farend_collector.history.rollups import HOUR
from farend_collector.store.schema import hours, minutes, pairings, seconds, source_seconds

LONG_CHANNEL = "channel-000"
POINT = "output"
_BATCH = 120


def fill(url: str, points: int = 200, days: float = 7) -> None:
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
            moves = {"t_s": hour, "utc_ms": 1000 * hour, "shown_ms": 1000 * hour}
            columns = [c + literal(moves[c.name]) if c.name in moves else c for c in table.c]
            first = select(*columns).where(table.c.pairing_id == pairing, table.c.t_s < HOUR)
            connection.execute(insert(table).from_select(table.c.keys(), first))

        for table in (seconds, minutes, hours):
            mine = table.c.pairing_id == pairing
            connection.execute(table.delete().where(mine, table.c.t_s >= HOUR))
            for hour in range(HOUR, total, HOUR):
                copy(table, hour)
        last = update(pairings).where(pairings.c.id == pairing)
        connection.execute(last.values(last_t_s=total - 1, last_scored_t_s=total - 1))


def _cpu_s(work: Callable[[], object]) -> float:
    timings = []
    for _ in range(3):
        began_s = time.process_time()
        work()
        timings.append(time.process_time() - began_s)
    return min(timings)


def _print_sizes(collector: Collector) -> None:
    with collector.store.reading() as connection:
        for column in (source_seconds.c.body, seconds.c.detail, minutes.c.digest):
            size = connection.scalar(select(func.avg(func.length(column))))
            print(f"{f'a row of {column.table.name}':40}{size:6.0f} bytes packed")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=200)
    parser.add_argument("--days", type=float, default=7)
    parser.add_argument("--database", help="an empty database; by default a temporary file")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        url = options.database or f"{folder}/farend.db"
        fill(url, options.points, options.days)
        with Collector(url) as collector:
            chart = partial(collector.timeline, LONG_CHANNEL, POINT, max_entries=1000)
            report = partial(collector.report, LONG_CHANNEL, POINT, max_entries=1)
            answers: dict[str, Callable[[], object]] = {
                "every point, with 60 s of scores": lambda: [
                    channel.model_dump_json() for channel in collector.channels(recent_s=60)
                ],
                "the whole history in 1,000 entries": lambda: chart().model_dump_json(),
                "the same with detail": lambda: chart(detail=True).model_dump_json(),
                "the report on the whole history": lambda: report().model_dump_json(),
            }
            for name, answer in answers.items():
                print(f"{name:40}{1000 * _cpu_s(answer):6.0f} ms of CPU")
            _print_sizes(collector)


if __name__ == "__main__":
    main()
