"""Finding thumbnails: a probe's newest or nearest, and both ends' of one source second."""

from collections.abc import Collection
from typing import Any

from sqlalchemy import Connection, Select, literal, select, union_all

from farend_collector.errors import NotFoundError
from farend_collector.history.archive import stored_seconds
from farend_collector.reports.figures import rounded
from farend_collector.reports.periods import Bound, find_point
from farend_collector.results import Alignment, PicturePair, PictureRef
from farend_collector.scoring.measurement import main_cause
from farend_collector.store.records import utc
from farend_collector.store.runs import find_pairing, run_by_id
from farend_collector.store.schema import AnyRow, channels, points, thumbnails
from farend_shared.thumbnails import allowance
from farend_shared.video import Rect, VideoFormat

_LABELS = thumbnails.c["id", "run_id", "point", "input_run_id", "t_s", "frame", "utc_ms"]
_PAIRED_WITHIN = 2.5
"""Intervals of the end with less budget. Past them, a point's own picture is shown alone."""


def as_reference(row: AnyRow) -> PictureRef:
    return PictureRef(url=f"v1/pictures/{row.id}", utc=utc(row.utc_ms), frame=row.frame)


def image_of(connection: Connection, picture_id: int) -> AnyRow:
    query = select(*thumbnails.c["image", "utc_ms"]).filter_by(id=picture_id, complete=True)
    if row := connection.execute(query).first():
        return row
    raise NotFoundError(f"there is no picture {picture_id}; it may have had its time")


def images_of(connection: Connection, picture_ids: Collection[int]) -> dict[int, bytes]:
    """Those of them that are still kept."""
    query = select(*thumbnails.c["id", "image"]).filter_by(complete=True)
    rows = connection.execute(query.where(thumbnails.c.id.in_(picture_ids)))
    return {row.id: bytes(row.image) for row in rows}


def find_picture(connection: Connection, channel: str, point: str, at: Bound | None) -> AnyRow:
    """The probe's newest picture, or the nearest to a time. The input's point is empty."""
    owner = connection.execute(select(channels).filter_by(name=channel)).first()
    if owner is None:
        raise NotFoundError(f"there is no channel {channel!r}")
    if point:
        find_point(connection, channel, point)
    if row := _nearest(connection, _of_probe(owner.id, point), at, owner.run_id):
        return row
    raise NotFoundError(f"there is no picture from {point or 'the input'!r} of {channel!r}")


def find_pair(connection: Connection, channel: str, point: str, at: Bound | None) -> PicturePair:
    """The newest or nearest second that both ends have a picture of; failing that, either's."""
    row = find_point(connection, channel, point)
    current = connection.scalar(select(channels.c.run_id).filter_by(id=row.channel_id))
    theirs, mine = thumbnails.alias(), _of_probe(row.channel_id, point)
    twin = select(theirs.c.id).filter_by(
        input_run_id=thumbnails.c.input_run_id, t_s=thumbnails.c.t_s, point="", complete=True
    )
    own = _nearest(connection, mine, at, current)
    paired = _nearest(connection, mine.where(twin.exists()), at, current)
    if own and paired and paired.id != own.id:
        ends = (run_by_id(connection, run_id) for run_id in (paired.run_id, paired.input_run_id))
        interval_s = allowance(min(run.description.budget_bps for run in ends)).interval_s
        if abs(own.utc_ms - paired.utc_ms) <= 1000 * _PAIRED_WITHIN * interval_s:
            own = paired
    found = own or _nearest(connection, _of_probe(row.channel_id, ""), at, current)
    if found is None:
        return PicturePair()
    if found.input_run_id is None:
        return PicturePair(output=as_reference(found))
    return pair_at(connection, found.input_run_id, found.t_s, point)


def pair_at(connection: Connection, input_run_id: int, t_s: int, point: str) -> PicturePair:
    """Whichever pictures there are of one source second, with what was measured of it."""
    query = select(*_LABELS).filter_by(input_run_id=input_run_id, t_s=t_s, complete=True)
    query = query.where(thumbnails.c.point.in_({"", point})).order_by(thumbnails.c.id)
    found = {
        "output" if row.point else "source": as_reference(row) for row in connection.execute(query)
    }
    measured = _measured(connection, input_run_id, t_s, point)
    return PicturePair.model_validate(found | measured | {"t_s": t_s})


def pair_of_second(connection: Connection, channel: str, point: str, t_s: int) -> PicturePair:
    """As `pair_at`, in the input's present run."""
    current = connection.execute(select(channels.c.run_id).filter_by(name=channel)).scalar_one()
    return pair_at(connection, current, t_s, point)


def newest_pictures(connection: Connection) -> dict[tuple[str, str], PictureRef]:
    """By channel and point, for every probe that has one."""
    places = union_all(
        select(channels.c.id, channels.c.name.label("channel"), literal("").label("point")),
        select(channels.c.id, channels.c.name, points.c.name).join_from(points, channels),
    ).subquery()
    other = thumbnails.alias()
    newest = select(other.c.id).filter_by(
        channel_id=places.c.id, point=places.c.point, complete=True
    )
    newest = newest.order_by(other.c.utc_ms.desc()).limit(1).correlate(places)
    query = select(places.c.channel, *_LABELS).join_from(
        places, thumbnails, thumbnails.c.id == newest.scalar_subquery()
    )
    return {(row.channel, row.point): as_reference(row) for row in connection.execute(query)}


def _of_probe(channel_id: int, point: str) -> Select[Any]:
    return select(*_LABELS).filter_by(channel_id=channel_id, point=point, complete=True)


def _nearest(
    connection: Connection, query: Select[Any], at: Bound | None, input_run_id: int | None
) -> AnyRow | None:
    """Source time is that of the input's present run."""
    if at is None:
        return connection.execute(query.order_by(thumbnails.c.utc_ms.desc()).limit(1)).first()
    column, target = (
        (thumbnails.c.utc_ms, at.ms) if at.is_utc else (thumbnails.c.t_s, at.ms // 1000)
    )
    if not at.is_utc:
        query = query.where(thumbnails.c.input_run_id == input_run_id)
    sides = (column <= target, column.desc()), (column > target, column.asc())
    found = [
        row
        for side, order in sides
        for row in connection.execute(query.where(side).order_by(order).limit(1))
    ]
    return min(found, key=lambda row: abs(getattr(row, column.name) - target), default=None)


def _measured(connection: Connection, input_run_id: int, t_s: int, point: str) -> dict[str, Any]:
    source = run_by_id(connection, input_run_id)
    point_id = connection.scalar(
        select(points.c.id).filter_by(channel_id=source.channel_id, name=point)
    )
    if not (pairing := point_id and find_pairing(connection, point_id, input_run_id)):
        return {}
    if (stored := next(stored_seconds(connection, pairing.id, t_s, t_s + 1), None)) is None:
        return {}
    second = stored.second
    found: dict[str, Any] = {"faults": sorted({part.kind for part in second.faults})}
    if (measurement := second.measurement) is None:
        return found
    found |= {"score": rounded(measurement.score), "cause": main_cause(measurement)}
    video = source.description.format
    shown = run_by_id(connection, pairing.output_run_id).description.format
    if measurement.damage_map and video and shown:
        area = damage_area(video, (shown.width, shown.height), second.alignment or Alignment())
        found |= {"damage_map": measurement.damage_map, "damage_area": area}
    return found


def damage_area(source: VideoFormat, output: tuple[int, int], found: Alignment) -> list[float]:
    """Where the measured area lies in the output: its edges, as shares of that picture."""
    covered = Rect(*found.source_area) if found.source_area else source.whole
    holder = Rect(*found.output_area or (0, 0, *output))
    shifts = found.shift_x or 0, found.shift_y or 0
    edges = []
    for n, edge in enumerate(source.measured_area):
        axis = n % 2
        along = (edge + shifts[axis] - covered[axis]) / max(1, covered[axis + 2] - covered[axis])
        pixel = holder[axis] + along * (holder[axis + 2] - holder[axis])
        edges.append(round(pixel / output[axis], 4))
    return edges
