"""What each probe and each of its scored seconds say about the rules.

No spans for a rule means no evidence either way.
"""

from functools import lru_cache
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, null, select

from farend_collector.alarms.rules import (
    BRIDGED_MS,
    Kind,
    LatencyRule,
    LevelRule,
    Observation,
    Rules,
)
from farend_collector.results import Alignment
from farend_collector.scoring.measurement import Measurement, main_cause
from farend_collector.scoring.second import Second
from farend_collector.store.records import read_run, read_status
from farend_collector.store.schema import channels, pairings, points, runs, seconds
from farend_shared.profiles import PROFILES, interval_s
from farend_shared.protocol import State

MAX_SECONDS_AT_ONCE = 300
_OPENING_MS = 10_000
"""A probe that has just begun may wait this long for its first picture without blame."""

_SECOND_MS = 1000
_OUTAGES = {
    Kind.FREEZE: "The picture is frozen while the source moves",
    Kind.BLACK: "The picture is black while the source is not",
}
PICTURE_KINDS = (*_OUTAGES, Kind.LOW_QUALITY, Kind.LEVEL, Kind.LATENCY)


class ProbeName(NamedTuple):
    channel: str
    point: str
    """Empty for the input probe."""


class ProbeView(NamedTuple):
    """The newest run at one place."""

    place: ProbeName
    state: State
    live: bool
    ended: bool
    heard_ms: int
    interval_ms: int
    """The time between its requests."""
    pairing_id: int | None
    last_scored_t_s: int | None


class ScoredSecond(NamedTuple):
    t_s: int
    shown_ms: int
    stored_ms: int
    complete_ms: int
    """When both ends had seen it, whichever was later."""
    detail: Second


_RUN = (channels.c.name, runs.c.point, runs.c.ended, runs.c.heard_ms)
_MESSAGES = (runs.c.description, runs.c.status)
_INPUTS = select(*_RUN, *_MESSAGES, null(), null()).join_from(
    channels, runs, runs.c.id == channels.c.run_id
)
_OUTPUTS = (
    select(*_RUN, *_MESSAGES, pairings.c.id, pairings.c.last_scored_t_s)
    .join_from(points, channels, channels.c.id == points.c.channel_id)
    .join(runs, runs.c.id == points.c.run_id)
    .outerjoin(pairings, pairings.c.id == points.c.pairing_id)
)
_SCORED_AFTER = (
    select(*seconds.c["t_s", "shown_ms", "stored_ms", "utc_ms", "detail"])
    .where(seconds.c.pairing_id == bindparam("pairing"), seconds.c.t_s > bindparam("after"))
    .where(seconds.c.score.is_not(None))
    .order_by(seconds.c.t_s)
    .limit(MAX_SECONDS_AT_ONCE)
)


def read_probes(connection: Connection) -> list[ProbeView]:
    rows = [*connection.execute(_INPUTS), *connection.execute(_OUTPUTS)]
    probes = []
    for channel, point, ended, heard_ms, description, status, pairing_id, last_scored in rows:
        state, live, interval_ms = _read_messages(description, status)
        place = ProbeName(channel, point)
        probes.append(
            ProbeView(place, state, live, ended, heard_ms, interval_ms, pairing_id, last_scored)
        )
    return probes


def scored_after(connection: Connection, pairing_id: int, after_t_s: int) -> list[ScoredSecond]:
    rows = connection.execute(_SCORED_AFTER, {"pairing": pairing_id, "after": after_t_s})
    return [
        ScoredSecond(index, shown_ms, stored_ms, max(shown_ms, utc_ms), Second.unpack(detail))
        for index, shown_ms, stored_ms, utc_ms, detail in rows
    ]


@lru_cache(maxsize=2**14)
def _read_messages(description: bytes, status: bytes) -> tuple[State, bool, int]:
    run, now = read_run(description), read_status(status)
    in_use_bps = PROFILES[: now.layers][-1].budget_bps if now.layers else run.budget_bps
    is_opening = run.format is None and now.clock_ms < _OPENING_MS
    return (
        State.SEARCHING if is_opening else now.state,
        run.live,
        round(1000 * interval_s(in_use_bps)),
    )


def picture_spans(second: ScoredSecond, rules: Rules) -> dict[Kind, list[Observation]]:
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
        spans[kind] = [Observation(second.shown_ms, _SECOND_MS, complaint)]
    return spans


def _outage_spans(second: ScoredSecond, kind: Kind) -> list[Observation]:
    faults = (fault for fault in second.detail.faults if fault.kind == kind)
    spans, reached_ms = [], 0
    for start_ms, end_ms in sorted((fault.start_ms, fault.end_ms) for fault in faults):
        start_ms = max(start_ms, reached_ms)
        spans.append(Observation(second.shown_ms + reached_ms, start_ms - reached_ms))
        reached_ms = max(start_ms, end_ms)
        spans.append(Observation(second.shown_ms + start_ms, reached_ms - start_ms, _OUTAGES[kind]))
    spans.append(Observation(second.shown_ms + reached_ms, _SECOND_MS - reached_ms))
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
