"""One wall a second, shared by everyone who is watching."""

import threading
import time

from farend_collector.collector import Collector
from farend_collector.control_room.alarms.history import open_alarms
from farend_collector.control_room.wall import SPARKLINE_S, Wall, build_wall

_PERIOD_S = 1.0
_LONGEST_PERIOD_S = 4.0
"""The dashboard takes 6 s without a wall for a lost connection."""
_CPU_SHARE = 0.1
"""A large wall is built less often, to leave the processor to ingest."""


def current_wall(collector: Collector) -> Wall:
    channels = collector.channels(recent_s=SPARKLINE_S)
    with collector.store.reading() as connection:
        return build_wall(channels, open_alarms(connection), collector.clock())


class Feed:
    """A hundred dashboards cost the database as much as one, and none costs it nothing."""

    def __init__(self, collector: Collector) -> None:
        self._collector = collector
        self._building = threading.Lock()
        self._json = ""
        self._expires_s = 0.0

    def latest(self) -> tuple[str, float]:
        """The wall as JSON, and the seconds until there is a newer one."""
        with self._building:
            began_s, cpu_s = time.monotonic(), time.thread_time()
            if began_s >= self._expires_s:
                self._json = current_wall(self._collector).model_dump_json()
                affordable_s = (time.thread_time() - cpu_s) / _CPU_SHARE
                self._expires_s = began_s + min(max(_PERIOD_S, affordable_s), _LONGEST_PERIOD_S)
            return self._json, self._expires_s - time.monotonic()
