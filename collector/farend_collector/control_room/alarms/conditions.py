"""What one scored second says about each rule that concerns the picture.

No spans for a rule means no evidence either way.
"""

from farend_collector.control_room.alarms.probes import ScoredSecond
from farend_collector.control_room.alarms.rules import Kind, LatencyRule, LevelRule, Rules
from farend_collector.control_room.alarms.timer import BRIDGED_MS, Span
from farend_collector.quality.measurement import Measurement
from farend_collector.results import Alignment
from farend_collector.store.records import main_cause

_SECOND_MS = 1000
_OUTAGES = {
    Kind.FREEZE: "The picture is frozen while the source moves",
    Kind.BLACK: "The picture is black while the source is not",
}
PICTURE_KINDS = (*_OUTAGES, Kind.LOW_QUALITY, Kind.LEVEL, Kind.LATENCY)


def picture_spans(second: ScoredSecond, rules: Rules) -> dict[Kind, list[Span]]:
    spans = {kind: _outage_spans(second, kind) for kind in _OUTAGES}
    outage_ms = sum(
        span.length_ms
        for kind, found in spans.items()
        for span in found
        if span.complaint and rules.of(kind).enabled
    )
    # A second that is all freeze or black has its own alarm, and shows nothing else.
    if outage_ms >= _SECOND_MS - BRIDGED_MS:
        return spans
    measurement, alignment = second.detail.measurement, second.detail.alignment
    complaints = {}
    if measurement is not None:
        complaints[Kind.LOW_QUALITY] = _low_quality(measurement, rules.low_quality.below)
    if alignment is not None:
        complaints[Kind.LEVEL] = _level(alignment, rules.level)
        complaints[Kind.LATENCY] = _latency(alignment, rules.latency)
    for kind, complaint in complaints.items():
        spans[kind] = [Span(second.shown_ms, _SECOND_MS, complaint)]
    return spans


def _outage_spans(second: ScoredSecond, kind: Kind) -> list[Span]:
    faults = (fault for fault in second.detail.faults if fault.kind == kind)
    spans, reached_ms = [], 0
    for start_ms, end_ms in sorted((fault.start_ms, fault.end_ms) for fault in faults):
        start_ms = max(start_ms, reached_ms)
        spans.append(Span(second.shown_ms + reached_ms, start_ms - reached_ms))
        reached_ms = max(start_ms, end_ms)
        spans.append(Span(second.shown_ms + start_ms, reached_ms - start_ms, _OUTAGES[kind]))
    spans.append(Span(second.shown_ms + reached_ms, _SECOND_MS - reached_ms))
    return [span for span in spans if span.length_ms]


def _low_quality(measurement: Measurement, below: float) -> str | None:
    if measurement.score >= below:
        return None
    cause = (main_cause(measurement) or "unexplained").replace("_", " ")
    # Rounded down, so that the message never reads "50, under 50".
    return f"Score {int(measurement.score)}, under {below:g}; mainly {cause}"


def _level(alignment: Alignment, rule: LevelRule) -> str | None:
    if alignment.gain is None or alignment.offset is None:
        return None
    gain_error = round(abs(alignment.gain - 1), 3)
    if gain_error <= rule.max_gain_error and abs(alignment.offset) <= rule.max_offset:
        return None
    return f"Luma gain {alignment.gain:.3f} and offset {alignment.offset:+.1f}"


def _latency(alignment: Alignment, rule: LatencyRule) -> str | None:
    delay_s = alignment.delay_s
    if delay_s is not None and delay_s > rule.max_delay:
        return f"Delay {delay_s:.2f} s, over {rule.max_delay:g} s"
    if delay_s is not None and rule.min_delay is not None and delay_s < rule.min_delay:
        return f"Delay {delay_s:.2f} s, under {rule.min_delay:g} s"
    return None
