"""Channels and points as they are now, in the same few queries however many there are."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from sqlalchemy import (
    ColumnElement,
    Connection,
    Integer,
    Text,
    and_,
    case,
    cast,
    func,
    select,
    true,
)

from farend_collector.history.archive import SCORE_DIGITS
from farend_collector.history.events import JOINING_GAP_MS, as_event
from farend_collector.reports.figures import (
    as_format,
    notes_if_unscored,
    notes_on,
    quality_fields,
    score_fields,
)
from farend_collector.reports.hops import with_hops
from farend_collector.results import (
    Alignment,
    Bandwidth,
    ChannelStatus,
    Event,
    PointStatus,
    ProbeStatus,
)
from farend_collector.scoring import sound, transport
from farend_collector.scoring.registry import report_notes, report_parts
from farend_collector.scoring.second import Second
from farend_collector.store.priority import giving_way
from farend_collector.store.records import state_name, unpack_figures, utc
from farend_collector.store.runs import StoredRun, duplicated_runs
from farend_collector.store.schema import AnyRow, channels, events, pairings, points, runs, seconds
from farend_shared.events import BY_CODE
from farend_shared.families.picture import profile_name
from farend_shared.names import spelling
from farend_shared.protocol import State

MAX_RECENT_S = 600
_POINTS = points.join(channels)
_PAIRED = _POINTS.join(pairings, pairings.c.id == points.c.pairing_id)
_COMPARING = (State.LOCKED, State.STILL, State.MISMATCH)
_TWO_PROBES = "Two live probes use the name of this {}. Stop or rename one: they hide faults."


def probe_state(run: StoredRun, now_ms: int) -> State:
    """The state that the probe last gave, unless it is overdue. A finished file stays as it was."""
    is_finished = run.ended and not run.description.live
    return State.SILENT if run.is_unheard(now_ms) and not is_finished else run.status.state


def channels_now(
    connection: Connection,
    name: str | None,
    *,
    model: str,
    recent_s: int,
    now_ms: int,
    brief: bool = False,
) -> list[ChannelStatus]:
    """Every channel, or the one of that name, in order of name.

    `brief` leaves out what the wall does not show: notes on the second, estimates and the like.
    """
    chosen = true() if name is None else channels.c.name == spelling(name)
    owners = connection.execute(select(channels).where(chosen)).all()
    current = _current_runs(connection, chosen)
    ongoing = _ongoing_events(connection, chosen)
    recent = _recent_scores(connection, chosen, recent_s) if recent_s else {}
    inputs = {channel.id: current.get(channel.run_id) for channel in owners}
    twice = duplicated_runs(connection, now_ms)
    by_channel: dict[int, list[PointStatus]] = defaultdict(list)
    after: dict[str, dict[str, str | None]] = defaultdict(dict)
    titles = _titles(current.values())
    for row in giving_way(_newest_seconds(connection, chosen)):
        after[row.channel][row.name] = current[row.run_id].after_point
        fields = _point_fields(
            row, inputs[row.channel_id], current[row.run_id], twice, model, now_ms, brief=brief
        )
        fields["title"] = titles.get(row.channel_id)
        shown_events = ongoing.get(row.id, []) if "t_s" in fields else []
        status = PointStatus(**fields, events=shown_events, recent=recent.get(row.id, []))
        by_channel[row.channel_id].append(status)
    found = [
        ChannelStatus(
            name=channel.name,
            title=titles.get(channel.id),
            input=_probe(run, run, probe_state(run, now_ms), twice, now_ms)
            if (run := inputs[channel.id])
            else None,
            points=sorted(by_channel[channel.id], key=lambda point: point.name),
        )
        for channel in giving_way(sorted(owners, key=lambda channel: channel.name))
    ]
    return with_hops(connection, chosen, found, after)


def title_of(connection: Connection, channel: str) -> str | None:
    current = _current_runs(connection, channels.c.name == spelling(channel))
    return next(iter(_titles(current.values()).values()), None)


def _titles(current: Iterable[StoredRun]) -> dict[int, str]:
    """By the channel's id: its input's or, failing that, of the first point by name with one."""
    last_first = sorted(current, key=lambda run: run.point, reverse=True)
    return {run.channel_id: run.description.title for run in last_first if run.description.title}


def _current_runs(connection: Connection, chosen: ColumnElement[bool]) -> dict[int, StoredRun]:
    inputs = select(channels.c.run_id).where(chosen)
    outputs = select(points.c.run_id).select_from(_POINTS).where(chosen)
    rows = connection.execute(select(runs).where(runs.c.id.in_(inputs.union_all(outputs))))
    return {row.id: StoredRun.of(row) for row in giving_way(rows)}


def _newest_seconds(connection: Connection, chosen: ColumnElement[bool]) -> list[AnyRow]:
    """Each point with its run's newest second; once the run has ended, its last scored one."""
    last_scored = func.coalesce(pairings.c.last_scored_t_s, pairings.c.last_t_s)
    shown = case((runs.c.ended, last_scored), else_=pairings.c.last_t_s)
    its_own = and_(pairings.c.id == points.c.pairing_id, pairings.c.output_run_id == runs.c.id)
    joined = (
        _POINTS.join(runs, runs.c.id == points.c.run_id)
        .outerjoin(pairings, its_own)
        .outerjoin(seconds, and_(seconds.c.pairing_id == pairings.c.id, seconds.c.t_s == shown))
    )
    second = seconds.c["t_s", "utc_ms", "stored_ms", "detail"]
    query = select(points, channels.c.name.label("channel"), pairings.c.counts, *second)
    query = query.select_from(joined)
    return list(connection.execute(query.where(chosen)))


def _ongoing_events(connection: Connection, chosen: ColumnElement[bool]) -> dict[int, list[Event]]:
    reaches_newest = events.c.end_ms > pairings.c.last_t_s * 1000 - JOINING_GAP_MS
    joined = _PAIRED.join(events, and_(events.c.pairing_id == pairings.c.id, reaches_newest))
    query = select(pairings.c.point_id, events).select_from(joined).where(chosen)
    found = defaultdict(list)
    for row in connection.execute(query):
        found[row.point_id].append(as_event(row))
    return found


def _recent_scores(
    connection: Connection, chosen: ColumnElement[bool], recent_s: int
) -> dict[int, list[float | None]]:
    is_recent = seconds.c.t_s > pairings.c.last_t_s - recent_s
    joined = _PAIRED.join(seconds, and_(seconds.c.pairing_id == pairings.c.id, is_recent))
    # One row for each point: fetching one for each second would take a third of a wall's time.
    steps = cast(func.round(seconds.c.score * 10**SCORE_DIGITS), Integer)
    coded = steps * MAX_RECENT_S + (pairings.c.last_t_s - seconds.c.t_s)
    query = select(points.c.id, func.aggregate_strings(cast(coded, Text), " ")).select_from(joined)
    found = {}
    for point_id, listed in giving_way(
        connection.execute(query.where(chosen).group_by(points.c.id))
    ):
        scores: list[float | None] = [None] * recent_s
        for code in map(int, (listed or "").split()):
            scores[-1 - code % MAX_RECENT_S] = code // MAX_RECENT_S / 10**SCORE_DIGITS
        found[point_id] = scores
    return found


def _point_fields(
    row: AnyRow,
    source: StoredRun | None,
    run: StoredRun,
    twice: set[int],
    model: str,
    now_ms: int,
    *,
    brief: bool,
) -> dict[str, Any]:
    state = probe_state(run, now_ms)
    is_fresh = row.detail is not None and now_ms - row.stored_ms <= run.patience_ms
    if state in _COMPARING and run.description.live and _is_lost(source, now_ms) and not is_fresh:
        state = State.SEARCHING  # Whatever the probe last found, it now has nothing to compare.
    ends = (("channel's input", source), ("point", run))
    notes = [_TWO_PROBES.format(name) for name, end in ends if end and end.id in twice]
    fields: dict[str, Any] = {
        "channel": row.channel,
        "name": row.name,
        "model": model,
        "probe": _probe(run, source, state, twice, now_ms),
        "bandwidth": Bandwidth(budget_bps=run.description.budget_bps, used_bps=run.status.used_bps),
        "notes": notes + notes_on(source.description if source else None, run.description),
    }
    if row.detail is not None:
        second, age_ms = Second.unpack(row.detail), max(0, now_ms - row.stored_ms)
        fields |= {"t_s": row.t_s, "utc": utc(row.utc_ms), "age_s": age_ms / 1000}
        if source and state in _COMPARING and second.measurement is None:
            fields["notes"] += notes_if_unscored(source.description, run.description)
        fields["skipped"] = second.skipped
        if not brief:
            fields["transport_total"] = transport.summarise(unpack_figures(row.counts))
        patience_ms = max(run.patience_ms, source.patience_ms if source else 0)
        if run.ended and not run.description.live:
            state = second.state
        elif state in (State.LOCKED, State.STILL) and run.description.live and age_ms > patience_ms:
            state = State.SEARCHING  # The probe may be locked, but nothing is being compared.
        if state in (State.LOCKED, State.STILL):
            if brief:
                fields |= score_fields(second.measurement, model)
                fields["sound"] = sound.COMPARISON.summarise(second.figures)
            else:
                fields |= quality_fields(second.measurement, model) | report_parts(second.figures)
                fields["notes"] += report_notes(second.figures)
            fields["calibration"] = second.alignment or Alignment()
    return fields | {"state": state_name(state)}


def _is_lost(source: StoredRun | None, now_ms: int) -> bool:
    """Whether a live input has stopped giving pictures to compare with."""
    if source is None or not source.description.live:
        return False
    return source.ended or probe_state(source, now_ms) in (State.SILENT, State.NO_SIGNAL)


def _probe(
    run: StoredRun, source: StoredRun | None, state: State, twice: set[int], now_ms: int
) -> ProbeStatus:
    status, region = run.status, source.description.region if source else None
    fault = None if status.fault is None or state not in _COMPARING else BY_CODE.get(status.fault)
    return ProbeStatus(
        state=state_name(state),
        live=run.description.live,
        ended=run.ended,
        started=utc(run.begun_ms),
        heard=utc(run.heard_ms),
        heard_ago_s=max(0, now_ms - run.heard_ms) / 1000,
        profile=profile_name(region, status.layers) if status.layers else None,
        budget_bps=run.description.budget_bps,
        used_bps=status.used_bps,
        format=as_format(run.description.format),
        backlog=status.backlog,
        discarded=status.discarded,
        shed_frames=status.shed_frames,
        fault=None if fault is None else fault.key,
        duplicated=run.id in twice,
    )
