"""The routes that give thumbnails, alone and as the two ends of one source second."""

from base64 import b64encode
from email.utils import format_datetime
from typing import Annotated, Any

from fastapi import APIRouter, Path, Query, Response
from pydantic import Field
from sqlalchemy import Connection, select

from farend_collector.alarms.evidence import chosen_for
from farend_collector.collector import Collector
from farend_collector.errors import NotFoundError
from farend_collector.reports import pictures
from farend_collector.reports.periods import parse_bound
from farend_collector.results import PicturePair
from farend_collector.store.records import utc
from farend_collector.store.schema import alarms
from farend_collector.web.access import Reader
from farend_collector.web.channels import Served
from farend_collector.web.problems import PROBLEMS
from farend_shared.protocol import Name
from farend_shared.thumbnails import MEDIA_TYPE

_WHEN = "The nearest to this: ISO 8601, Unix seconds, a time ago such as `-5min`, or source time."
_POINT = "/channels/{channel}/points/{point}"
_MOST_AT_ONCE = 64
_NOT_KEPT = {"cache-control": "no-store", "x-content-type-options": "nosniff"}
"""No proxy or browser may keep a picture past its retention."""
_IMAGE: dict[str, Any] = {
    "response_class": Response,
    "responses": {
        200: {"content": {MEDIA_TYPE: {"schema": {"type": "string", "format": "binary"}}}}
    },
}

AlarmId = Annotated[str, Path(pattern=r"^[\w-]{1,32}$")]
PictureId = Annotated[int, Field(ge=1, le=2**53)]
At = Annotated[str | None, Query(max_length=64, description=_WHEN)]

router = APIRouter(prefix="/v1", tags=["pictures"], responses=PROBLEMS)


@router.get("/channels/{channel}/picture", **_IMAGE)
def get_source_picture(_: Reader, collector: Served, channel: Name, at: At = None) -> Response:
    """The input's newest thumbnail."""
    return _nearest(collector, channel, "", at)


@router.get(_POINT + "/picture", **_IMAGE)
def get_point_picture(
    _: Reader, collector: Served, channel: Name, point: Name, at: At = None
) -> Response:
    """A point's newest thumbnail."""
    return _nearest(collector, channel, point, at)


@router.get(_POINT + "/pictures")
def get_picture_pair(
    _: Reader, collector: Served, channel: Name, point: Name, at: At = None
) -> PicturePair:
    """The newest source second of which both ends have sent a thumbnail."""
    bound = parse_bound(at, collector.now_ms())
    with collector.store.reading() as connection:
        return pictures.find_pair(connection, channel, point, bound)


@router.get("/pictures")
def get_pictures(
    _: Reader,
    collector: Served,
    response: Response,
    ids: Annotated[tuple[PictureId, ...], Query(alias="id", max_length=_MOST_AT_ONCE)] = (),
) -> dict[int, str]:
    """Many thumbnails at once, in base64, by the number that ends each one's `url`."""
    response.headers.update(_NOT_KEPT)
    with collector.store.reading() as connection:
        images = pictures.images_of(connection, ids)
    return {key: b64encode(image).decode() for key, image in images.items()}


@router.get("/pictures/{picture_id}", **_IMAGE)
def get_picture(_: Reader, collector: Served, picture_id: PictureId) -> Response:
    """A thumbnail that another answer has named."""
    with collector.store.reading() as connection:
        return _image(connection, picture_id)


@router.get("/alarms/{alarm_id}/evidence")
def get_evidence(_: Reader, collector: Served, alarm_id: AlarmId) -> PicturePair:
    """Both ends' thumbnails of an alarm's worst second, as far as they have come."""
    with collector.store.reading() as connection:
        ids = connection.scalars(select(alarms.c.id).filter_by(uid=alarm_id)).all()
        for chosen in chosen_for(connection, ids).values():
            return pictures.pair_at(connection, chosen.input_run_id, chosen.t_s, chosen.point)
    raise NotFoundError(f"there is no evidence of an alarm {alarm_id!r}")


def _nearest(collector: Collector, channel: str, point: str, at: str | None) -> Response:
    bound = parse_bound(at, collector.now_ms())
    with collector.store.reading() as connection:
        return _image(connection, pictures.find_picture(connection, channel, point, bound).id)


def _image(connection: Connection, picture_id: int) -> Response:
    row = pictures.image_of(connection, picture_id)
    headers = _NOT_KEPT | {"last-modified": format_datetime(utc(row.utc_ms), usegmt=True)}
    return Response(bytes(row.image), headers=headers, media_type=MEDIA_TYPE)
