"""The present, as Prometheus metrics. What is unmeasured or stale has no sample, never a zero."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import get_args

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector as MetricSource

from farend_collector.alarms.history import Alarm
from farend_collector.results import ChannelStatus, PointStatus, ProbeStatus, StateName
from farend_collector.scoring.transport import CHECKS
from farend_collector.store.priority import giving_way
from farend_collector.web.wall import current_hop, faults_of, is_adapted, is_stale, state_of

_PLACE = ["channel", "point"]

_QUALITY: dict[str, tuple[str, Callable[[PointStatus], float | None]]] = {
    "score": ("Picture quality, from 0 to 100.", lambda point: point.score),
    "estimated_vmaf": ("What VMAF v0.6.1 would say.", lambda point: point.estimates.vmaf),
    "estimated_vmaf_v1": ("What VMAF v1 would say.", lambda point: point.estimates.vmaf_v1),
    "estimated_vmaf_v1_phone": (
        "What VMAF v1 would say for a phone.",
        lambda point: point.estimates.vmaf_v1_phone,
    ),
    "estimated_psnr_decibels": ("What luma PSNR would be.", lambda point: point.estimates.psnr_db),
    "source_frames_per_second": (
        "The source's frame rate.",
        lambda point: point.frame_rate.source_fps if point.frame_rate else None,
    ),
    "shown_frames_per_second": (
        "The source's frames that reach the screen.",
        lambda point: point.frame_rate.shown_fps if point.frame_rate else None,
    ),
    "lip_sync_seconds": (
        "How early the sound is for the picture.",
        lambda point: point.sound.sync_ms and point.sound.sync_ms / 1000 if point.sound else None,
    ),
    "source_loudness_lufs": (
        "The source's short-term loudness.",
        lambda point: point.sound.loudness.source_short_term_lufs if point.sound else None,
    ),
    "output_loudness_lufs": (
        "The output's short-term loudness.",
        lambda point: point.sound.loudness.output_short_term_lufs if point.sound else None,
    ),
    "delay_seconds": ("The output's delay.", lambda point: point.calibration.delay_s),
    "luma_gain_ratio": ("The output's luma gain.", lambda point: point.calibration.gain),
    "luma_offset": ("The output's luma offset.", lambda point: point.calibration.offset),
}
_PROBES: dict[str, tuple[str, Callable[[ProbeStatus], float]]] = {
    "up": (
        "1 while the probe is heard.",
        lambda probe: probe.state != "silent" and not probe.ended,
    ),
    "ended": ("1 once its source is over or it was stopped.", lambda probe: probe.ended),
    "heard_age_seconds": ("The time since it was heard.", lambda probe: probe.heard_ago_s),
    "budget_bytes_per_second": ("Its side channel's budget.", lambda probe: probe.budget_bps / 8),
    "used_bytes_per_second": ("What it uses of that.", lambda probe: probe.used_bps / 8),
    "backlog_items": ("Items waiting to be sent.", lambda probe: probe.backlog),
    "discarded_items_total": ("Items lost to a full queue.", lambda probe: probe.discarded),
    "shed_frames_total": ("Frames it had no time to measure.", lambda probe: probe.shed_frames),
}


@dataclass(frozen=True, eq=False)
class Metrics(MetricSource):
    channels: Sequence[ChannelStatus]
    alarms: Sequence[Alarm]
    notices_waiting: int

    def collect(self) -> Iterator[Metric]:
        return giving_way(self._families())

    def _families(self) -> Iterator[Metric]:
        yield from self._titles()
        yield from self._quality()
        yield from self._transport()
        yield from self._hops()
        yield from self._states()
        yield from self._events()
        yield from self._probes()
        yield from self._alarms()

    def _titles(self) -> Iterator[Metric]:
        """Apart from the other series, so that a new title breaks none of them."""
        meaning = "1 for each channel, with its title or else its name."
        family = GaugeMetricFamily("farend_channel_info", meaning, labels=["channel", "title"])
        for channel in giving_way(self.channels):
            family.add_metric([channel.name, channel.title or channel.name], 1)
        yield family

    def _quality(self) -> Iterator[Metric]:
        points = [
            each for channel in self.channels for each in channel.points if not is_stale(each)
        ]
        for name, (meaning, read) in _QUALITY.items():
            family = GaugeMetricFamily(f"farend_{name}", meaning, labels=_PLACE)
            for point in giving_way(points):
                if point.score is not None and (value := read(point)) is not None:
                    family.add_metric([point.channel, point.name], value)
            yield family
        causes = _gauge("cause_points", "The points of score that a cause costs.", "cause")
        parameters = _gauge("parameter", "A gain or loss parameter; 0 is untouched.", "parameter")
        for point in giving_way(points):
            for family, values in ((causes, point.causes), (parameters, point.parameters)):
                for name, value in values or ():
                    family.add_metric([point.channel, point.name, name], value)
        yield from (causes, parameters)

    def _transport(self) -> Iterator[Metric]:
        rate = _gauge("transport_bytes_per_second", "The transport stream's rate, by its PCRs.")
        packets, lost, errors = (
            CounterMetricFamily(f"farend_transport_{name}", meaning, labels=[*_PLACE, *labels])
            for name, meaning, *labels in (
                ("packets", "Transport packets received."),
                ("lost_packets", "The fewest lost that explain the continuity counters."),
                ("errors", "Errors by the checks of ETSI TR 101 290, and of RTP.", "check"),
            )
        )
        for point in (each for channel in self.channels for each in channel.points):
            place = [point.channel, point.name]
            if point.transport and point.transport.bitrate_bps and not is_stale(point):
                rate.add_metric(place, point.transport.bitrate_bps / 8)
            if total := point.transport_total:
                packets.add_metric(place, total.packets)
                lost.add_metric(place, total.lost_packets)
                for check in CHECKS:
                    errors.add_metric([*place, check], getattr(total, check))
        yield from (rate, packets, lost, errors)

    def _hops(self) -> Iterator[Metric]:
        loss = _gauge("hop_score_loss", "The score lost since the point before.")
        delay = _gauge("hop_delay_seconds", "The delay added since the point before.")
        inherited = _gauge("alarm_inherited", "1 for a fault raised earlier.", "kind", "origin")
        for channel in giving_way(self.channels):
            for point in channel.points:
                if (hop := current_hop(point, channel)) is None:
                    continue
                place = [point.channel, point.name]
                for family, value in ((loss, hop.score_loss), (delay, hop.added_delay_s)):
                    if value is not None:
                        family.add_metric(place, value)
                for kind, origin in hop.inherited.items():
                    inherited.add_metric([*place, kind, origin], 1)
        yield from (loss, delay, inherited)

    def _states(self) -> Iterator[Metric]:
        states = _gauge("point_state", "1 for the state that the point is in.", "state")
        adapted = _gauge("profile_adapted", "1 while a thin link forces a coarser profile.")
        for channel in giving_way(self.channels):
            for point in channel.points:
                place = [channel.name, point.name]
                now = state_of(point)
                adapted.add_metric(place, not is_stale(point) and is_adapted(point, channel.input))
                for state in (*get_args(StateName), "ended"):
                    states.add_metric([*place, state], state == now)
        yield from (states, adapted)

    def _events(self) -> Iterator[Metric]:
        events = _gauge("event_ongoing", "1 for each kind of event in the newest second.", "kind")
        skipped = _gauge("skipped_parts", "Its sections and events that are unknown here.")
        for channel in giving_way(self.channels):
            for point in channel.points:
                if point.t_s is not None and not is_stale(point):
                    skipped.add_metric([channel.name, point.name], point.skipped)
                for kind in faults_of(point):
                    events.add_metric([channel.name, point.name, kind], 1)
            if channel.input and channel.input.fault and not channel.input.ended:
                events.add_metric([channel.name, "", channel.input.fault], 1)
        yield from (events, skipped)

    def _probes(self) -> Iterator[Metric]:
        probes = [([each.name, "", "input"], each.input) for each in self.channels if each.input]
        for channel in giving_way(self.channels):
            probes += [([channel.name, each.name, "output"], each.probe) for each in channel.points]
        for name, (meaning, read) in _PROBES.items():
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            family = kind(f"farend_probe_{name}", meaning, labels=[*_PLACE, "role"])
            for labels, probe in probes:
                family.add_metric(labels, read(probe))
            yield family

    def _alarms(self) -> Iterator[Metric]:
        family = _gauge("alarm_open", "1 for each open alarm.", "kind", "severity", "acknowledged")
        for alarm in self.alarms:
            seen = "false" if alarm.acknowledged_at is None else "true"
            place = [alarm.channel, alarm.point or ""]
            family.add_metric([*place, alarm.kind.value, alarm.severity.value, seen], 1)
        yield family
        meaning = "Notices that wait for a receiver."
        yield GaugeMetricFamily("farend_alarm_notices_waiting", meaning, self.notices_waiting)


def _gauge(name: str, meaning: str, *labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"farend_{name}", meaning, labels=[*_PLACE, *labels])
