"""Minutes and hours of source time, which stand for their seconds in long periods.

Every minute before a pairing's `first_open_minute` is rolled up: a late second rolls its minute
again. Hours are made later, by the upkeep, and readers fall back on minutes until then.
"""

from collections.abc import Iterable, Iterator
from typing import Any

from sqlalchemy import Connection, Select, Table, bindparam, delete, insert, select, update

from farend_collector.history.archive import (
    MINUTE,
    Stored,
    archive_minute,
    chart_row,
    stored_seconds,
    times_from,
)
from farend_collector.history.archive import minute_of as minute_of
from farend_collector.history.digest import Digest, digest_of, merge
from farend_collector.store.database import Prepared, Store
from farend_collector.store.records import pack_figures
from farend_collector.store.runs import StoredRun
from farend_collector.store.schema import AnyRow, hours, minutes

HOUR = 3600
_SPREAD_S = 37
"""The golden section of a minute, so that any run of pairings is spread evenly over it."""
_FORGET_MINUTE = Prepared(
    delete(minutes).where(
        minutes.c.pairing_id == bindparam("key"), minutes.c.t_s == bindparam("at")
    )
)
_ADD_MINUTE = Prepared(insert(minutes))


def first_open_minute(pairing_id: int, last_t_s: int) -> int:
    """The newest minute or, for a part of that which is the pairing's own, the one before.

    A site's runs begin together. If all their minutes were rolled up as they ended, its scores
    would wait for that once a minute.
    """
    return minute_of(max(0, last_t_s - (pairing_id - 1) * _SPREAD_S % MINUTE))


def open_minutes(pairing: AnyRow) -> range:
    return range(first_open_minute(pairing.id, pairing.last_t_s), pairing.last_t_s + 1, MINUTE)


def within(
    table: Table, pairing_id: int, start: int, end: int, *columns: str
) -> Select[*tuple[Any, ...]]:
    """The named columns of a pairing's rows from second `start` up to `end`, in order."""
    return (
        select(*(table.c[name] for name in columns))
        .where(table.c.pairing_id == pairing_id, table.c.t_s >= start, table.c.t_s < end)
        .order_by(table.c.t_s)
    )


def second_digests(
    connection: Connection, pairing_id: int, start: int, end: int
) -> Iterator[Digest]:
    return _digests(stored_seconds(connection, pairing_id, start, end))


def _digests(stored: Iterable[Stored]) -> Iterator[Digest]:
    return (digest_of(one.t_s, one.utc_ms, one.second) for one in stored)


def rolled_digests(
    connection: Connection, pairing_id: int, start: int, end: int
) -> Iterator[Digest]:
    """Digests for the whole minutes from `start` up to `end`, and for whole hours as one each.

    They are the same whether or not the upkeep has made an hour yet.
    """
    whole = within(hours, pairing_id, start, end - HOUR + 1, "t_s", "digest")
    for hour, digest in connection.execute(whole).all():
        yield from _minute_digests(connection, pairing_id, start, hour)
        yield Digest.unpack(digest) if digest else _hour_digest(connection, pairing_id, hour)
        start = hour + HOUR
    yield from _minute_digests(connection, pairing_id, start, end)


def _hour_digest(connection: Connection, pairing_id: int, hour: int) -> Digest:
    return merge(_minute_digests(connection, pairing_id, hour, hour + HOUR))


def _minute_digests(
    connection: Connection, pairing_id: int, start: int, end: int
) -> Iterator[Digest]:
    if start < end:
        query = within(minutes, pairing_id, start, end, "digest")
        yield from map(Digest.unpack, connection.scalars(query))


def roll_hour(connection: Connection, pairing_id: int, hour: int) -> None:
    digest = _hour_digest(connection, pairing_id, hour)
    this = update(hours).where(hours.c.pairing_id == pairing_id, hours.c.t_s == hour)
    connection.execute(this.values(digest=digest.pack()))


class Rollups:
    def __init__(self, store: Store) -> None:
        self._mark_hour_due = store.insert(hours).on_conflict_do_update(
            index_elements=["pairing_id", "t_s"], set_={"digest": None}
        )

    def roll_minute(self, connection: Connection, pairing_id: int, minute: int) -> None:
        """Make the minute's archive and its row from its seconds, if it still has any."""
        if not (stored := archive_minute(connection, pairing_id, minute)):
            return
        digest = merge(_digests(stored))
        scored = [(m.score, one.t_s, one) for one in stored if (m := one.second.measurement)]
        worst = (min(scored)[-1] if scored else stored[0]).second
        _FORGET_MINUTE.run(connection, key=pairing_id, at=minute)
        _ADD_MINUTE.run(
            connection,
            **chart_row(worst),
            figures=pack_figures(worst.figures),
            pairing_id=pairing_id,
            t_s=minute,
            utc_ms=stored[0].utc_ms - 1000 * (stored[0].t_s - minute),
            scored=digest.count("score_seconds"),
            score_sum=digest.sums.get("score", 0.0),
            digest=digest.pack(),
        )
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
        marks += times_from(connection, pairing_id, marks[0][0] if marks else 0)
    before = next((mark for mark in reversed(marks) if mark[1] < utc_ms), None)
    after = next((mark for mark in marks if mark[1] >= utc_ms), None)
    index, mark_ms = before or after or (0, run.origin_ms)
    guess: int = index + seconds_up(utc_ms - mark_ms)
    return min(guess, int(after[0])) if after else guess


def seconds_up(ms: int) -> int:
    return -(-ms // 1000)
