"""One wall a second, shared by everyone who is watching."""

import threading
import time

from farend_collector.collector import Collector
from farend_collector.control_room.alarms.history import open_alarms
from farend_collector.control_room.wall import SPARKLINE_S, Wall, build_wall

PERIOD_S = 1.0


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
            began_s = time.monotonic()
            if began_s >= self._expires_s:
                self._json = current_wall(self._collector).model_dump_json()
                # However large the wall, building it takes at most a quarter of the time.
                self._expires_s = began_s + max(PERIOD_S, 4 * (time.monotonic() - began_s))
            return self._json, self._expires_s - time.monotonic()
