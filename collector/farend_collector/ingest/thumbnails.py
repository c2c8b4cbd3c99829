"""Putting thumbnails together from their pieces, and asking for those that alarms need.

A picture that fails a check is dropped and the rest of its batch stands: no feature is lost to it.
"""

import logging

from sqlalchemy import Connection, bindparam, delete, exists, func, insert, or_, select, update

from farend_collector.store.database import Prepared
from farend_collector.store.runs import StoredRun, find_run
from farend_collector.store.schema import evidence, thumbnails
from farend_shared.errors import ProtocolError
from farend_shared.protocol import Thumbnail
from farend_shared.thumbnails import MAX_BYTES, check_image

log = logging.getLogger(__name__)

MAX_A_MINUTE = 60
"""From one probe, which sends 12 and its alarms' evidence. This bounds what upkeep has to trim."""
_ASKED_FOR_MS = 60_000
"""By then a probe has begun to send the picture, or no longer has it."""

_BY_ID = thumbnails.c.id == bindparam("key")
_BEGUN = Prepared(
    select(*thumbnails.c["id", "size", "image"]).where(
        thumbnails.c.run_id == bindparam("run_id"),
        thumbnails.c.clock_ms == bindparam("clock_ms"),
        thumbnails.c.t_s == bindparam("t_s"),
    )
)
_RECENT = Prepared(
    select(func.count().label("pictures")).where(
        thumbnails.c.stored_ms > bindparam("since_ms"),
        thumbnails.c.channel_id == bindparam("channel_id"),
        thumbnails.c.point == bindparam("point"),
    )
)
_EXTEND = Prepared(update(thumbnails).where(_BY_ID))
_DROP = Prepared(delete(thumbnails).where(_BY_ID))
_ADD = Prepared(insert(thumbnails))
_WANTED = Prepared(
    select(evidence.c.t_s)
    .where(
        evidence.c.input_run_id == bindparam("input_run_id"),
        evidence.c.chosen_ms > bindparam("since_ms"),
        or_(evidence.c.point == bindparam("point"), bindparam("point") == bindparam("input")),
        ~exists().where(
            thumbnails.c.input_run_id == evidence.c.input_run_id,
            thumbnails.c.t_s == evidence.c.t_s,
            thumbnails.c.point == bindparam("point"),
            thumbnails.c.complete,
        ),
    )
    .order_by(evidence.c.t_s)
)


def take_piece(connection: Connection, run: StoredRun, piece: Thumbnail) -> None:
    """A piece that was seen before, or whose predecessor was not, changes nothing."""
    keys = {"run_id": run.id, "clock_ms": piece.clock_ms, "t_s": piece.index}
    begun = _BEGUN.first(connection, **keys)
    image = bytes(begun.image) if begun else b""
    if piece.offset != len(image) or not piece.data or (begun and begun.size != piece.size):
        return
    if begun and len(image) == begun.size:
        return
    image += piece.data
    try:
        _check(image, piece.size)
    except ProtocolError as error:
        log.warning("A thumbnail is dropped: %s", error)
        if begun:
            _DROP.run(connection, key=begun.id)
        return
    found = {"image": image, "complete": len(image) == piece.size}
    if begun:
        _EXTEND.run(connection, key=begun.id, **found)
    elif not _is_flooding(connection, run):
        _ADD.run(connection, **keys, **found, **_labels(connection, run, piece))


def wanted_second(connection: Connection, run: StoredRun, input_run_id: int | None) -> int | None:
    """One of the seconds whose picture an alarm still lacks from this probe, each in its turn."""
    if input_run_id is None:
        return None
    since_ms = run.heard_ms - _ASKED_FOR_MS
    rows = _WANTED.run(
        connection, input_run_id=input_run_id, since_ms=since_ms, point=run.point, input=""
    )
    # A prime, so that a probe's steady pace does not bring up the same one every time.
    return rows[run.status.clock_ms % 997 % len(rows)].t_s if rows else None


def _check(image: bytes, size: int) -> None:
    if size > MAX_BYTES:
        raise ProtocolError(f"it has {size} bytes, and the most is {MAX_BYTES}")
    if len(image) > size:
        raise ProtocolError("it is longer than it says")
    if len(image) == size:
        check_image(image)


def _is_flooding(connection: Connection, run: StoredRun) -> bool:
    place = {"channel_id": run.channel_id, "point": run.point}
    recent = _RECENT.first(connection, since_ms=run.heard_ms - 60_000, **place)
    return bool(recent.pictures >= MAX_A_MINUTE)


def _labels(connection: Connection, run: StoredRun, piece: Thumbnail) -> dict[str, object]:
    source: StoredRun | None = None if run.point else run
    if run.point and piece.input_run is not None:
        source = find_run(connection, run.channel_id, "", piece.input_run)
    utc_ms = min(max(0, run.begun_ms + piece.clock_ms), run.heard_ms)
    if not run.description.live:
        utc_ms = (source or run).origin_ms + 1000 * piece.index
    return {
        "channel_id": run.channel_id,
        "point": run.point,
        "input_run_id": source and source.id,
        "frame": piece.frame,
        "utc_ms": utc_ms,
        "stored_ms": run.heard_ms,
        "size": piece.size,
    }
