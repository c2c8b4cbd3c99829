"""Putting thumbnails together from their pieces, and asking for those that alarms need.

A picture that fails a check is dropped and the rest of its batch stands: no feature is lost to it.
"""

import logging
from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, delete, exists, func, literal_column, or_, select

from farend_collector.store.bulk import Lookup, insert_rows, update_rows
from farend_collector.store.database import Prepared
from farend_collector.store.runs import StoredRun
from farend_collector.store.schema import evidence, thumbnails
from farend_shared import logs
from farend_shared.errors import ProtocolError
from farend_shared.protocol import Thumbnail
from farend_shared.thumbnails import MAX_BYTES, check_image

log = logging.getLogger(__name__)

MAX_A_MINUTE = 60
"""From one probe, which sends 12 and its alarms' evidence. This bounds what upkeep has to trim."""
_ASKED_FOR_MS = 60_000
"""By then a probe has begun to send the picture, or no longer has it."""

_BEGUN = Lookup(
    select(*thumbnails.c["id", "size", "image"]).where(
        thumbnails.c.run_id == bindparam("run_id"),
        thumbnails.c.clock_ms == bindparam("clock_ms"),
        thumbnails.c.t_s == bindparam("t_s"),
    ),
    *("run_id", "clock_ms", "t_s"),
)
_RECENT = Lookup(
    select(func.count().label("pictures")).where(
        thumbnails.c.channel_id == bindparam("channel_id"),
        thumbnails.c.point == bindparam("point"),
        thumbnails.c.stored_ms > bindparam("since_ms"),
    ),
    *("channel_id", "point", "since_ms"),
)
_DROP = Prepared(delete(thumbnails).where(thumbnails.c.id == bindparam("key")))
_WANTED = Lookup(
    select(evidence.c.t_s)
    .where(
        evidence.c.input_run_id == bindparam("input_run_id"),
        evidence.c.chosen_ms > bindparam("since_ms"),
        or_(
            evidence.c.point == bindparam("point"),
            bindparam("point", type_=evidence.c.point.type) == literal_column("''"),
        ),
        ~exists().where(
            thumbnails.c.input_run_id == evidence.c.input_run_id,
            thumbnails.c.t_s == evidence.c.t_s,
            thumbnails.c.point == bindparam("point"),
            thumbnails.c.complete,
        ),
    )
    .order_by(evidence.c.t_s),
    *("input_run_id", "since_ms", "point"),
)


class Piece(NamedTuple):
    channel: str
    run: StoredRun
    source: StoredRun | None
    """The input's run, where it is known."""
    sent: Thumbnail


def take_pieces(connection: Connection, pieces: Sequence[Piece]) -> None:
    """One at most from each probe. One seen before, or whose predecessor was not, is ignored."""
    keys = [(one.run.id, one.sent.clock_ms, one.sent.index) for one in pieces]
    extended, new = [], []
    for piece, begun in zip(pieces, _BEGUN.firsts(connection, keys), strict=True):
        sent = piece.sent
        image = begun.image if begun else b""
        if sent.offset != len(image) or not sent.data:
            continue
        if begun and (begun.size != sent.size or len(image) == begun.size):
            continue
        image += sent.data
        try:
            _check(image, sent.size)
        except ProtocolError as error:
            with logs.about(piece.channel, piece.run.point):
                log.warning("A thumbnail is dropped: %s", error)
            if begun:
                _DROP.run(connection, key=begun.id)
            continue
        if begun:
            extended.append({"id": begun.id, "image": image, "complete": len(image) == sent.size})
        else:
            new.append(piece)
    update_rows(connection, thumbnails, extended)
    places = [(one.run.channel_id, one.run.point, one.run.heard_ms - 60_000) for one in new]
    recent = zip(new, _RECENT.firsts(connection, places), strict=True)
    rows = [_first_row(piece) for piece, (count,) in recent if count < MAX_A_MINUTE]
    insert_rows(connection, thumbnails, rows)


def wanted_seconds(
    connection: Connection, askers: Sequence[tuple[StoredRun, int | None]]
) -> list[int | None]:
    """For each run and its input run's id: a second whose picture an alarm lacks, each in turn."""
    keys = [(key or 0, run.heard_ms - _ASKED_FOR_MS, run.point) for run, key in askers]
    return [
        # A prime, so that a probe's steady pace does not bring up the same one every time.
        rows[run.status.clock_ms % 997 % len(rows)].t_s if rows else None
        for (run, _), rows in zip(askers, _WANTED.each(connection, keys), strict=True)
    ]


def _check(image: bytes, size: int) -> None:
    if size > MAX_BYTES:
        raise ProtocolError(f"it has {size} bytes, and the most is {MAX_BYTES}")
    if len(image) > size:
        raise ProtocolError("it is longer than it says")
    if len(image) == size:
        check_image(image)


def _first_row(piece: Piece) -> dict[str, object]:
    _, run, source, sent = piece
    utc_ms = min(max(0, run.begun_ms + sent.clock_ms), run.heard_ms)
    if not run.description.live:
        utc_ms = (source or run).origin_ms + 1000 * sent.index
    return {
        "run_id": run.id,
        "channel_id": run.channel_id,
        "point": run.point,
        "input_run_id": source and source.id,
        "t_s": sent.index,
        "frame": sent.frame,
        "clock_ms": sent.clock_ms,
        "utc_ms": utc_ms,
        "stored_ms": run.heard_ms,
        "size": sent.size,
        "complete": len(sent.data) == sent.size,
        "image": sent.data,
    }
