"""An alarm, as the API and webhooks give it."""

import uuid
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any, Literal

from sqlalchemy import Connection, Row, delete, func, insert, select, update

from farend_collector.alarms import evidence
from farend_collector.alarms.conditions import ProbeName
from farend_collector.alarms.evidence import Evidence
from farend_collector.alarms.rules import Kind
from farend_collector.reports.present import title_of
from farend_collector.results import Answer
from farend_collector.store.schema import alarms
from farend_shared.events import Severity

Selection = Literal["open", "cleared", "all"]
_NO_MARKUP = str.maketrans("<>[]", "()()")
"""Chat services make links and mentions of what stands in these brackets."""


class Alarm(Answer):
    """One occurrence of a fault, from being raised to being cleared."""

    id: str
    channel: str
    title: str | None = None
    """The channel's, when the alarm was raised."""
    point: str | None
    """Null for the channel's input probe."""
    kind: Kind
    severity: Severity
    message: str
    started_at: datetime
    """When the fault began."""
    raised_at: datetime
    cleared_at: datetime | None
    acknowledged_at: datetime | None
    acknowledged_by: str | None
    evidence: Evidence | None = None

    @property
    def subject(self) -> str:
        subject = f"{self.kind} on {self.channel} / {self.point or '(input)'}"
        if self.title is None or self.title == self.channel:
            return subject
        return f'{subject} "{self.title.translate(_NO_MARKUP)}"'


class AlarmPage(Answer):
    alarms: list[Alarm]
    """Newest first."""
    next: int | None
    """Give it as `before` for the next page; null on the last."""


def open_alarm(
    connection: Connection,
    place: ProbeName,
    kind: str,
    *,
    severity: Severity,
    message: str,
    started_ms: int,
    now_ms: int,
) -> Alarm | None:
    uid = uuid.uuid4().hex
    statement = insert(alarms).values(
        uid=uid,
        channel=place.channel,
        title=title_of(connection, place.channel),
        point=place.point,
        kind=kind,
        severity=severity.value,
        message=message,
        started_ms=min(started_ms, now_ms),
        raised_ms=now_ms,
    )
    connection.execute(statement)
    evidence.choose(connection, now_ms, uid)
    return read_alarm(connection, uid)


def clear_alarm(connection: Connection, place: ProbeName, kind: str, now_ms: int) -> Alarm | None:
    still_open = select(alarms.c.uid).filter_by(**place._asdict(), kind=kind, cleared_ms=None)
    if (uid := connection.scalar(still_open)) is None:
        return None
    connection.execute(update(alarms).filter_by(uid=uid).values(cleared_ms=now_ms))
    return read_alarm(connection, uid)


def acknowledge(connection: Connection, alarm_id: str, by: str, now_ms: int) -> Alarm | None:
    """Mark an alarm as seen. The first acknowledgement stands."""
    unseen = update(alarms).filter_by(uid=alarm_id, acknowledged_ms=None)
    connection.execute(unseen.values(acknowledged_ms=now_ms, acknowledged_by=by))
    return read_alarm(connection, alarm_id)


def read_alarm(connection: Connection, uid: str) -> Alarm | None:
    row = connection.execute(select(alarms).filter_by(uid=uid)).one_or_none()
    return None if row is None else _alarms(connection, [row])[0]


def open_alarms(connection: Connection) -> list[Alarm]:
    """The most severe first, and the newest first among equals."""
    query = select(alarms).filter_by(cleared_ms=None).order_by(alarms.c.id.desc())
    found = _alarms(connection, connection.execute(query).all())
    return sorted(found, key=lambda alarm: -alarm.severity.rank)


def alarm_page(
    connection: Connection,
    selection: Selection = "all",
    *,
    channel: str | None = None,
    point: str | None = None,
    before: int | None = None,
    limit: int = 100,
) -> AlarmPage:
    query = select(alarms).order_by(alarms.c.id.desc()).limit(limit + 1)
    if selection != "all":
        is_open = alarms.c.cleared_ms.is_(None)
        query = query.where(is_open if selection == "open" else ~is_open)
    if channel is not None:
        query = query.filter_by(channel=channel)
    if point is not None:
        query = query.filter_by(point=point)
    if before is not None:
        query = query.where(alarms.c.id < before)
    rows = connection.execute(query).all()
    following = rows[limit - 1].id if len(rows) > limit else None
    return AlarmPage(alarms=_alarms(connection, rows[:limit]), next=following)


def forget_oldest(connection: Connection, keep: int) -> None:
    """Delete the cleared alarms that are not among the newest `keep`."""
    newest = select(func.max(alarms.c.id)).scalar_subquery()
    cleared = alarms.c.cleared_ms.is_not(None)
    connection.execute(delete(alarms).where(alarms.c.id <= newest - keep, cleared))


def _alarms(connection: Connection, rows: Sequence[Row[Any]]) -> list[Alarm]:
    chosen = evidence.chosen_for(connection, [row.id for row in rows])
    return [_alarm(row, chosen.get(row.id)) for row in rows]


def _alarm(row: Row[Any], chosen: evidence.Chosen | None) -> Alarm:
    shown = chosen and Evidence(url=f"v1/alarms/{row.uid}/evidence", **chosen.pictures)
    times = {
        f"{step}_at": None if ms is None else datetime.fromtimestamp(ms / 1000, UTC)
        for step in ("started", "raised", "cleared", "acknowledged")
        for ms in [getattr(row, f"{step}_ms")]
    }
    return Alarm.model_validate(
        {**row._asdict(), **times, "id": row.uid, "point": row.point or None, "evidence": shown}
    )
