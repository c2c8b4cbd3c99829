"""An alarm's worst second, whose pictures the probes are asked for and the collector keeps."""

from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

from sqlalchemy import Connection, case, func, insert, or_, select

from farend_collector.history.thumbnails import SHOWS_EVIDENCE
from farend_collector.reports.pictures import as_reference
from farend_collector.results import Answer, PictureRef
from farend_collector.scoring.second import Second
from farend_collector.store.schema import (
    AnyRow,
    alarms,
    channels,
    evidence,
    pairings,
    points,
    runs,
    seconds,
    thumbnails,
)
from farend_shared.events import EventKind
from farend_shared.protocol import State

REVIEW_MS = 5000
_LOOK_BACK_S = 30
"""Probes keep their pictures for longer than this and the chain's delay together."""
_WORSE_BY = 10
"""A later second is chosen too if it is so many points worse. An alarm thus has at most 11."""
_OF_THE_MONITOR = ("probe_silent", "duplicate_probe")
"""Alarms that no picture bears on."""

_SCORE = case(
    (seconds.c.score.is_not(None), seconds.c.score),
    (seconds.c.state.in_((int(State.MISMATCH), int(State.NO_SIGNAL))), 0.0),
)


class Evidence(Answer):
    """Pictures of an alarm's worst second. They come some seconds after it is raised, if at all."""

    url: str
    """Of the whole of it, relative to the collector's address."""
    source: PictureRef | None = None
    output: PictureRef | None = None


class Chosen(NamedTuple):
    input_run_id: int
    t_s: int
    point: str
    pictures: dict[str, PictureRef]
    """By `source` and `output`."""


class _Candidate(NamedTuple):
    t_s: int
    score: float
    detail: bytes


def choose(connection: Connection, now_ms: int, uid: str | None = None) -> None:
    """Note the worst second of a new alarm or, without `uid`, a worse one of each that is open."""
    lowest = select(func.min(evidence.c.score)).where(evidence.c.alarm_id == alarms.c.id)
    query = select(alarms, lowest.scalar_subquery().label("lowest"), runs.c.length_s)
    query = (
        query.add_columns(channels.c.run_id, channels.c.id.label("channel_id"))
        .join_from(alarms, channels, channels.c.name == alarms.c.channel)
        .join(runs, runs.c.id == channels.c.run_id)
        .where(alarms.c.cleared_ms.is_(None), alarms.c.kind.not_in(_OF_THE_MONITOR))
    )
    for alarm in connection.execute(query.where(alarms.c.uid == uid) if uid else query).all():
        if uid is None and (alarm.lowest is None or alarm.lowest < _WORSE_BY):
            continue
        found = _recent_seconds(connection, alarm)
        worst: _Candidate | None
        if uid is not None:
            # With nothing paired, as at an input, the present is all that there is to show.
            present = _Candidate(max(0, alarm.length_s - 1), 0, b"")
            worst = _first_with_fault(found, alarm.kind) or next(iter(found), present)
        else:
            worse = [one for one in found if one.score <= alarm.lowest - _WORSE_BY]
            worst = _first_with_fault(worse, alarm.kind)
        if worst is None:
            continue
        t_s, score, _ = worst
        row = {"alarm_id": alarm.id, "input_run_id": alarm.run_id, "point": alarm.point}
        connection.execute(insert(evidence).values(**row, t_s=t_s, score=score, chosen_ms=now_ms))


def _first_with_fault(found: list[_Candidate], rule: str) -> _Candidate | None:
    """An alarm outlasts its fault, and must not take the next one's picture for its own."""
    if not (kinds := {kind.key for kind in EventKind if kind.rule_name == rule}):
        return next(iter(found), None)
    faulty = (one for one in found if kinds & {f.kind for f in Second.unpack(one.detail).faults})
    return next(faulty, None)


def _recent_seconds(connection: Connection, alarm: AnyRow) -> list[_Candidate]:
    """Worst first. Among equals the newest, when a frozen picture is furthest from its source."""
    since_ms = alarm.started_ms - 500  # Its picture is from its middle.
    query = (
        select(seconds.c.t_s, _SCORE, seconds.c.detail)
        .join_from(points, pairings, pairings.c.id == points.c.pairing_id)
        .join(seconds, seconds.c.pairing_id == pairings.c.id)
        .where(points.c.channel_id == alarm.channel_id, points.c.name == alarm.point)
        .where(pairings.c.input_run_id == alarm.run_id, _SCORE.is_not(None))
        .where(seconds.c.t_s > pairings.c.last_t_s - _LOOK_BACK_S)
        .where(or_(seconds.c.shown_ms >= since_ms, seconds.c.utc_ms >= since_ms))
    )
    found = map(_Candidate._make, connection.execute(query))
    return sorted(found, key=lambda one: (one.score, -one.t_s))


def chosen_for(connection: Connection, alarm_ids: Collection[int]) -> dict[int, Chosen]:
    """For each alarm, the worst of its seconds among those whose pictures are most complete."""
    query = (
        select(evidence, *thumbnails.c["frame", "utc_ms"], thumbnails.c.id.label("id"))
        .add_columns(thumbnails.c.point.label("end"))
        .outerjoin_from(evidence, thumbnails, SHOWS_EVIDENCE)
        .where(evidence.c.alarm_id.in_(alarm_ids))
        .order_by(evidence.c.score, thumbnails.c.id)
    )
    found: dict[int, dict[float, Chosen]] = defaultdict(dict)
    for row in connection.execute(query) if alarm_ids else ():
        fresh = Chosen(row.input_run_id, row.t_s, row.point, {})
        chosen = found[row.alarm_id].setdefault(row.score, fresh)
        if row.id is not None:
            chosen.pictures["output" if row.end else "source"] = as_reference(row)
    return {
        alarm_id: max(each.values(), key=lambda one: ("output" in one.pictures, len(one.pictures)))
        for alarm_id, each in found.items()
    }
