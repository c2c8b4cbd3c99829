"""The report on a period at one point."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from sqlalchemy import Connection, select

from farend_collector.history.archive import minute_of, times_from
from farend_collector.history.digest import GUESSED, MEDIAN_FIELDS, Digest, merge
from farend_collector.history.events import MAX_EVENTS
from farend_collector.history.rollups import rolled_digests, second_digests
from farend_collector.reports import timeline
from farend_collector.reports.figures import (
    all_rounded,
    as_format,
    notes_if_unscored,
    notes_on,
    quality_fields,
    rounded,
)
from farend_collector.reports.periods import Bound, Coverage, Span
from farend_collector.reports.present import probe_state
from farend_collector.reports.timeline import Charted
from farend_collector.results import (
    Alignment,
    Bandwidth,
    Entry,
    Moment,
    Period,
    Report,
    StateName,
)
from farend_collector.scoring.picture.overlays import grid_notes
from farend_collector.scoring.registry import report_notes, report_parts
from farend_collector.store.priority import giving_way
from farend_collector.store.records import state_name, utc
from farend_collector.store.runs import run_by_id
from farend_collector.store.schema import channels, minutes
from farend_shared.protocol import State

_MOSTLY_MEASURED = 0.8
_SHARE_DIGITS = 7
"""Enough to show one second in 90 days."""
_PRECEDENCE = (State.LOCKED, State.STILL, State.MISMATCH, State.SEARCHING, State.NO_SIGNAL)
"""A period's state is the first of these that any of its seconds reported."""


def make_report(
    connection: Connection, coverage: Coverage, *, model: str, max_entries: int, now_ms: int
) -> Charted[Report]:
    spans = coverage.spans
    digests = [merge(giving_way(_digests(connection, span))) for span in spans]
    digest = merge(digests)
    source = spans[-1].source.description if spans else None
    output = spans[-1].output.description if spans else coverage.output.description
    if spans and spans[-1].end <= (spans[-1].pairing.last_t_s or 0) and digests[-1].video:
        output = output.model_copy(update={"format": digests[-1].video})  # The period is past.
    silent_s = unwatched_s(connection, coverage.whole, *coverage.period, now_ms)
    period = _period(digest, _states(spans, digests, silent_s), spans)
    events = timeline.events_of(connection, spans, date_files=False)
    step = timeline.choose_step(spans, max_entries)
    channel_bytes = digest.mean("channel_bytes")
    summary = Report(
        **quality_fields(digest.measurement, model),
        state=_state(digest, probe_state(coverage.output, now_ms)),
        **report_parts(digest.means),
        calibration=_calibration(digest),
        bandwidth=Bandwidth(
            budget_bps=min(output.budget_bps, (source or output).budget_bps),
            used_bps=None if channel_bytes is None else round(8 * channel_bytes),
        ),
        notes=notes_on(source, output)
        + (notes_if_unscored(source, output) if period.seconds and not digest.measurement else [])
        + report_notes(digest.means)
        + grid_notes(
            digest.lasting_damage, source.format if source else None, period.measured_seconds
        )
        + _caveats(period, digest.models, len(events)),
        events=events,
        source_format=as_format(source.format) if source else None,
        output_format=as_format(output.format),
        period=period,
    )
    return Charted(summary, Entry, timeline.entries(connection, spans, step, date_files=False))


def _digests(connection: Connection, span: Span) -> Iterator[Digest]:
    start, first_minute, last_minute, end = span.pieces(coarse=True)
    yield from second_digests(connection, span.pairing.id, start, first_minute)
    if first_minute < last_minute:
        yield from rolled_digests(connection, span.pairing.id, first_minute, last_minute)
        yield from second_digests(connection, span.pairing.id, last_minute, end)


def _state(digest: Digest, now: State) -> StateName:
    # A lock that the probe has now says nothing of a period without seconds.
    otherwise = State.SEARCHING if now in (State.LOCKED, State.STILL) else now
    return state_name(next((s for s in _PRECEDENCE if digest.count(state_name(s))), otherwise))


def _states(spans: list[Span], digests: list[Digest], silent_s: int) -> dict[str, int]:
    """The seconds in each state, those for which the point sent nothing included."""
    states: Counter[str] = Counter(silent=silent_s)
    for span, digest in zip(spans, digests, strict=True):
        first, last = span.pairing.first_t_s, span.pairing.last_t_s
        length = span.end - span.start
        before = 0 if first is None else min(length, max(0, first - span.start))
        after = length if last is None else min(length, max(0, span.end - last - 1))
        states.update({state_name(state): digest.count(state_name(state)) for state in State})
        states["searching"] += before
        states[state_name(span.tail_state)] += after
        states["silent"] += length - before - after - digest.count("seconds")
    return {name: states[name] for name in map(state_name, State) if states[name] > 0}


def _period(digest: Digest, states: dict[str, int], spans: list[Span]) -> Period:
    total, measured = sum(states.values()), digest.count("score_seconds")
    observed = measured + states.get("mismatch", 0) + states.get("no_signal", 0)
    observed -= digest.count("scored_unpaired")
    is_live = any(span.live for span in spans)
    return Period(
        seconds=total,
        measured_seconds=measured,
        measured_share=rounded(measured / total, _SHARE_DIGITS) if total else None,
        availability=rounded(digest.count("available") / observed, _SHARE_DIGITS)
        if observed
        else None,
        errored_seconds=digest.count("errored"),
        mean_score=rounded(digest.mean("score")),
        min_score=rounded(digest.worst[0].score) if digest.worst else None,
        percentile_1=digest.percentile("score", 1),
        percentile_5=digest.percentile("score", 5),
        percentile_50=digest.percentile("score", 50),
        states=states,
        skipped=digest.count("skipped"),
        worst_moments=[
            Moment(
                t_s=second.t_s,
                utc=utc(second.utc_ms) if is_live else None,
                score=rounded(second.score),
                cause=second.cause,
                worst_region=all_rounded(second.region),
            )
            for second in digest.worst
        ],
    )


def _calibration(digest: Digest) -> Alignment:
    if digest.alignment is None:
        return Alignment()
    prefix = "" if "delay_frames" in digest.tallies else GUESSED
    medians: dict[str, Any] = {name: digest.percentile(prefix + name, 50) for name in MEDIAN_FIELDS}
    return Alignment(**(vars(digest.alignment) | medians))


def _caveats(period: Period, models: list[str], events: int) -> list[str]:
    notes = []
    if 0 < period.measured_seconds < _MOSTLY_MEASURED * period.seconds:
        notes.append(
            f"The score covers {period.measured_seconds} of {period.seconds} seconds;"
            " the rest were not measured."
        )
    if len(models) > 1:
        notes.append(f"The period mixes the scores of different models: {', '.join(models)}.")
    if period.skipped:
        notes.append(
            f"The probes sent {period.skipped} sections and events that this collector does not"
            " know. They were skipped; upgrade the collector."
        )
    if events == MAX_EVENTS:
        notes.append(f"Only the last {MAX_EVENTS} events are listed.")
    return notes


def unwatched_s(
    connection: Connection, spans: list[Span], start: Bound | None, end: Bound | None, now_ms: int
) -> int:
    """The seconds of a period that lie between a point's whole spans, or after the last."""
    live = [span for span in spans if span.live]
    if not live or any(bound and not bound.is_utc for bound in (start, end)):
        return 0
    times_ms = [
        [_utc_ms(connection, span, edge) for edge in (span.start, span.end)] for span in live
    ]
    gaps_ms, reached_ms, last = [], min(times_ms)[0], live[0]
    for (began_ms, ended_ms), span in sorted(zip(times_ms, live, strict=True), key=lambda x: x[0]):
        gaps_ms.append((reached_ms, began_ms))
        if ended_ms >= reached_ms:
            reached_ms, last = ended_ms, span
    gaps_ms += _tail_ms(connection, last, reached_ms, now_ms)
    first_ms, last_ms = start.ms if start else 0, end.ms if end else now_ms
    return sum(max(0, min(back, last_ms) - max(down, first_ms)) for down, back in gaps_ms) // 1000


def _tail_ms(
    connection: Connection, last: Span, ended_ms: int, now_ms: int
) -> list[tuple[int, int]]:
    """From the last span until now, or until the input was stopped, if that is overdue."""
    current = select(channels.c.run_id).where(channels.c.id == last.source.channel_id)
    source = run_by_id(connection, connection.execute(current).scalar_one())
    until_ms = source.heard_ms if source.ended else now_ms
    if not last.output.ended:  # It is still to show what the chain's delay holds.
        ended_ms += 1000 * max(0, last.source.length_s - last.end)
    overdue = source.description.live and until_ms - ended_ms > source.patience_ms
    return [(ended_ms, until_ms)] if overdue else []


def _utc_ms(connection: Connection, span: Span, index: int) -> int:
    """When a second began, going by the nearest that was stored."""
    pairing = span.pairing
    nearest = min(max(index, pairing.first_t_s or 0), pairing.last_t_s or 0)
    times = dict(times_from(connection, pairing.id, nearest))
    if nearest in times:
        return times[nearest] + 1000 * (index - nearest)
    minute = minute_of(nearest)
    rolled = select(minutes.c.utc_ms).filter_by(pairing_id=pairing.id, t_s=minute)
    if (utc_ms := connection.scalar(rolled)) is not None:
        return int(utc_ms + 1000 * (index - minute))
    return span.source.begun_ms + 1000 * index
