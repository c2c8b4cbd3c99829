"""Minutes and hours of source time, which stand for their seconds in long periods.

Every minute before a pairing's newest is always rolled up: a late second rolls its minute again.
Hours are made later, by the upkeep, and readers fall back on minutes until then.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from sqlalchemy import Connection, Select, Table, delete, insert, select, update

from farend_collector.history.digest import Digest, digest_of, merge
from farend_collector.scoring.second import Second
from farend_collector.store.database import Store
from farend_collector.store.runs import StoredRun
from farend_collector.store.schema import AnyRow, hours, minutes, seconds

MINUTE = 60
HOUR = 3600
CHART_COLUMNS = ("state", "score", "vmaf", "psnr_db", "cause", "delay_frames", "delay_s", "figures")


def minute_of(index: int) -> int:
    return index - index % MINUTE


def within(
    table: Table, pairing_id: int, start: int, end: int, *columns: str
) -> Select[*tuple[Any, ...]]:
    """The named columns of a pairing's rows from second `start` up to `end`, in order."""
    return (
        select(*(table.c[name] for name in columns))
        .where(table.c.pairing_id == pairing_id, table.c.t_s >= start, table.c.t_s < end)
        .order_by(table.c.t_s)
    )


def worst_of(rows: Sequence[AnyRow]) -> AnyRow:
    """The row with the lowest score, or the first if none has one."""
    scored = [row for row in rows if row.score is not None]
    return min(scored, key=lambda row: row.score) if scored else rows[0]


def second_digests(
    connection: Connection, pairing_id: int, start: int, end: int
) -> Iterator[Digest]:
    query = within(seconds, pairing_id, start, end, "t_s", "utc_ms", "detail")
    for index, utc_ms, detail in connection.execute(query):
        yield digest_of(index, utc_ms, Second.unpack(detail))


def rolled_digests(
    connection: Connection, pairing_id: int, start: int, end: int
) -> Iterator[Digest]:
    """Digests for the whole minutes from `start` up to `end`: hours where there are any."""
    whole_hours = within(hours, pairing_id, start, end - HOUR + 1, "t_s", "digest")
    for hour, digest in connection.execute(whole_hours.where(hours.c.digest.is_not(None))).all():
        yield from _minute_digests(connection, pairing_id, start, hour)
        yield Digest.unpack(digest)
        start = hour + HOUR
    yield from _minute_digests(connection, pairing_id, start, end)


def _minute_digests(
    connection: Connection, pairing_id: int, start: int, end: int
) -> Iterator[Digest]:
    if start < end:
        query = within(minutes, pairing_id, start, end, "digest")
        yield from map(Digest.unpack, connection.scalars(query))


def roll_hour(connection: Connection, pairing_id: int, hour: int) -> None:
    digest = merge(_minute_digests(connection, pairing_id, hour, hour + HOUR))
    this = update(hours).where(hours.c.pairing_id == pairing_id, hours.c.t_s == hour)
    connection.execute(this.values(digest=digest.pack()))


class Rollups:
    def __init__(self, store: Store) -> None:
        self._mark_hour_due = store.insert(hours).on_conflict_do_update(
            index_elements=["pairing_id", "t_s"], set_={"digest": None}
        )

    def roll_minute(self, connection: Connection, pairing_id: int, minute: int) -> None:
        """Make the minute's row from its seconds, if it still has any."""
        columns = ("t_s", "utc_ms", "detail", *CHART_COLUMNS)
        rows = connection.execute(
            within(seconds, pairing_id, minute, minute + MINUTE, *columns)
        ).all()
        if not rows:
            return
        digest = merge(digest_of(row.t_s, row.utc_ms, Second.unpack(row.detail)) for row in rows)
        worst = worst_of(rows)
        values = {name: getattr(worst, name) for name in CHART_COLUMNS} | {
            "pairing_id": pairing_id,
            "t_s": minute,
            "utc_ms": rows[0].utc_ms - 1000 * (rows[0].t_s - minute),
            "scored": digest.count("score_seconds"),
            "score_sum": digest.sums.get("score", 0.0),
            "digest": digest.pack(),
        }
        connection.execute(
            delete(minutes).where(minutes.c.pairing_id == pairing_id, minutes.c.t_s == minute)
        )
        connection.execute(insert(minutes), values)
        hour = {"pairing_id": pairing_id, "t_s": minute - minute % HOUR}
        connection.execute(self._mark_hour_due, hour)


def first_second_from(connection: Connection, pairing_id: int, run: StoredRun, utc_ms: int) -> int:
    """The first second that starts at or after a UTC time. Live source time drifts and stalls."""
    marks: list[Any] = []
    if run.description.live:
        minute = select(minutes.c.t_s, minutes.c.utc_ms).where(
            minutes.c.pairing_id == pairing_id, minutes.c.utc_ms < utc_ms
        )
        marks += connection.execute(minute.order_by(minutes.c.utc_ms.desc()).limit(1))
        near = select(seconds.c.t_s, seconds.c.utc_ms).where(
            seconds.c.pairing_id == pairing_id, seconds.c.t_s >= (marks[0][0] if marks else 0)
        )
        marks += connection.execute(near.order_by(seconds.c.t_s).limit(2 * MINUTE + 1))
    before = next((mark for mark in reversed(marks) if mark[1] < utc_ms), None)
    after = next((mark for mark in marks if mark[1] >= utc_ms), None)
    index, mark_ms = before or after or (0, run.origin_ms)
    guess: int = index + seconds_up(utc_ms - mark_ms)
    return min(guess, int(after[0])) if after else guess


def seconds_up(ms: int) -> int:
    return -(-ms // 1000)
