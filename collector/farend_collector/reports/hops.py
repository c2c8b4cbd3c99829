"""What each hop of a route adds, and which of a point's events came in before it."""

import json
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Mapping, Sequence

from sqlalchemy import ColumnElement, Connection, and_, case, func, select

from farend_collector.history.events import MAX_EVENTS, events_between
from farend_collector.reports.figures import rounded
from farend_collector.results import ChannelStatus, Hop, PointStatus
from farend_collector.store.hops import Hops
from farend_collector.store.runs import StoredRun
from farend_collector.store.schema import (
    AnyRow,
    alarm_watches,
    channels,
    pairings,
    points,
    runs,
    seconds,
)
from farend_shared.events import explains

_COMPARED_S = 10
_SLACK_MS = 1000
"""Some faults are dated only to the second."""
_RECOVERY_MS = 5000
"""After a fault, a later decoder may have to wait for a key frame."""

_Place = tuple[str, str]


def with_hops(
    connection: Connection,
    chosen: ColumnElement[bool],
    found: list[ChannelStatus],
    after: Mapping[str, Mapping[str, str | None]],
) -> list[ChannelStatus]:
    """The channels with their routes. `after` is by channel, and then by point."""
    if not any(any(names.values()) for names in after.values()):
        return found
    losses = _score_losses(connection, chosen)
    query = select(*alarm_watches.c["channel", "point", "inherited"])
    rows = connection.execute(query.where(alarm_watches.c.inherited.is_not(None)))
    inherited = {(channel, point): json.loads(text) for channel, point, text in rows}
    return [_routed(one, Hops(after.get(one.name, {})), losses, inherited) for one in found]


def _routed(
    channel: ChannelStatus,
    hops: Hops,
    losses: Mapping[_Place, float],
    inherited: Mapping[_Place, dict[str, str]],
) -> ChannelStatus:
    by_name = {point.name: point for point in channel.points}

    def with_hop(point: PointStatus) -> PointStatus:
        place, names = (channel.name, point.name), hops.before(point.name)
        earlier, problem = by_name[names[-1]] if names else None, hops.problem(point.name)
        is_measured = point.score is not None and not problem
        is_measured &= earlier is None or earlier.score is not None
        hop = Hop(
            after=earlier.name if earlier else None,
            score_loss=rounded(losses.get(place)) if is_measured else None,
            added_delay_s=_added_delay_s(point, earlier) if is_measured else None,
            inherited=inherited.get(place, {}),
            problem=problem,
        )
        notes = [problem, *point.notes] if problem else point.notes
        return point.model_copy(update={"hop": hop, "notes": notes})

    routed = [with_hop(point) if point.name in hops else point for point in channel.points]
    return channel.model_copy(update={"points": routed, "routes": hops.routes()})


def _added_delay_s(point: PointStatus, earlier: PointStatus | None) -> float | None:
    own_s, earlier_s = point.calibration.delay_s, earlier.calibration.delay_s if earlier else 0
    if own_s is None or earlier_s is None or (earlier and earlier.probe.live != point.probe.live):
        return None
    return round(own_s - earlier_s, 3)


def _score_losses(connection: Connection, chosen: ColumnElement[bool]) -> dict[_Place, float]:
    """Both ends of a hop are taken on the same seconds of the source, whatever the delay."""
    point, pairing, second = points.alias(), pairings.alias(), seconds.alias()
    its_pairing = and_(
        pairing.c.point_id == point.c.id, pairing.c.input_run_id == pairings.c.input_run_id
    )
    is_its = and_(point.c.channel_id == points.c.channel_id, point.c.name == runs.c.after_point)
    # Either may be the one that lags.
    newest = case(
        (pairing.c.last_t_s < pairings.c.last_t_s, pairing.c.last_t_s), else_=pairings.c.last_t_s
    )
    is_recent = seconds.c.t_s.between(newest - _COMPARED_S + 1, newest)
    joined = (
        points.join(channels)
        .join(runs, runs.c.id == points.c.run_id)
        .join(pairings, pairings.c.id == points.c.pairing_id)
        .outerjoin(point, is_its)
        .outerjoin(pairing, its_pairing)
        .join(seconds, and_(seconds.c.pairing_id == pairings.c.id, is_recent))
        .outerjoin(second, and_(second.c.pairing_id == pairing.c.id, second.c.t_s == seconds.c.t_s))
    )
    before = case((runs.c.after_point.is_(None), 100), else_=second.c.score)
    place = channels.c.name, points.c.name
    query = select(*place, func.avg(before - seconds.c.score)).select_from(joined).where(chosen)
    rows = connection.execute(query.group_by(*place))
    return {(channel, name): loss for channel, name, loss in rows if loss is not None}


def origins(
    connection: Connection, source: StoredRun, output: StoredRun, own: Sequence[AnyRow]
) -> dict[int, str]:
    """By the id of each of these events: the first point of the route that had it already."""
    if not own or output.after_point is None:
        return {}
    found: dict[int, str] = {}
    first_s = (min(one.start_ms for one in own) - _RECOVERY_MS) // 1000
    last_s = max(one.end_ms for one in own) // 1000 + 1
    for name in Hops.read(connection, output.channel_id).before(output.point):
        query = select(pairings.c.id).join(points, points.c.id == pairings.c.point_id)
        query = query.where(points.c.name == name, pairings.c.input_run_id == source.id)
        if (pairing_id := connection.scalar(query)) is None:
            continue
        by_kind = defaultdict(list)
        for row in events_between(connection, pairing_id, first_s, last_s, MAX_EVENTS):
            by_kind[row.kind].append(row)
        for event in own:
            if any(_spans(rows, event) for k, rows in by_kind.items() if explains(k, event.kind)):
                found.setdefault(event.id, name)
    return found


def _spans(earlier: Sequence[AnyRow], event: AnyRow) -> bool:
    """Whether one of these, which are in order, had begun by then and lasted about as long."""
    at = bisect_left(earlier, event.start_ms + _SLACK_MS, key=lambda row: row.start_ms) - 1
    if at < 0 or earlier[at].end_ms + _SLACK_MS < event.start_ms:
        return False
    reached_ms = earlier[at].end_ms
    while at + 1 < len(earlier) and reached_ms + _RECOVERY_MS < event.end_ms:
        at += 1
        if earlier[at].start_ms > reached_ms + _RECOVERY_MS:
            break
        reached_ms = earlier[at].end_ms
    return bool(reached_ms + _RECOVERY_MS >= event.end_ms)
