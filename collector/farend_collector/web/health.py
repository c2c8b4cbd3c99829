"""How well this collector process keeps up: what `/healthz` and its own metrics go by."""

import time
from collections.abc import Iterator

from prometheus_client import Histogram
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector as MetricSource

STALLED_S = 15
"""Rounds of the alarm monitor are at most 2 s apart; this leaves room for a busy database."""


class Vitals(MetricSource):
    def __init__(self) -> None:
        self.ingest_time = Histogram(
            "farend_ingest_duration_seconds",
            "From a request's last byte until its batches are durable.",
            registry=None,
        )
        self.queued_batches = 0
        self.event_loop_lag_s = 0.0
        self._round_s = time.monotonic()

    def note_alarm_round(self) -> None:
        self._round_s = time.monotonic()

    @property
    def alarm_lag_s(self) -> float:
        return time.monotonic() - self._round_s

    def collect(self) -> Iterator[Metric]:
        yield from self.ingest_time.collect()
        for name, meaning, value in (
            ("ingest_queue_batches", "Batches received and not yet stored.", self.queued_batches),
            ("alarm_loop_lag_seconds", "The time since alarms were last judged.", self.alarm_lag_s),
            ("event_loop_lag_seconds", "How late the last timer ran.", self.event_loop_lag_s),
        ):
            yield GaugeMetricFamily(f"farend_{name}", meaning, value)
