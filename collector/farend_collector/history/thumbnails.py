"""Keeping thumbnails for a short time, and within a cap. An alarm's evidence is the last to go."""

from collections.abc import Iterator
from dataclasses import dataclass

from sqlalchemy import and_, delete, or_, select

from farend_collector.store.database import Store
from farend_collector.store.schema import evidence, thumbnails
from farend_shared.errors import UsageError

_AT_ONCE = 500
"""Deleted in one transaction, so that ingest never waits long."""
_LEAST_CAP_BYTES = 1_000_000

SHOWS_EVIDENCE = and_(
    thumbnails.c.input_run_id == evidence.c.input_run_id,
    thumbnails.c.t_s == evidence.c.t_s,
    or_(thumbnails.c.point == evidence.c.point, thumbnails.c.point == ""),
    thumbnails.c.complete,
)
"""Joins a chosen second to its pictures, from the point and from the input."""


@dataclass(frozen=True)
class PictureRetention:
    pictures_s: float = 3600
    evidence_s: float = 7 * 86_400
    cap_bytes: int = 256_000_000

    def __post_init__(self) -> None:
        if not 60 <= self.pictures_s <= 36_500 * 86_400 >= self.evidence_s:
            raise UsageError("pictures can be kept for any time from 1min to 36500d")
        if self.evidence_s < self.pictures_s:
            raise UsageError("--keep-evidence must be at least as long as --keep-pictures")
        if self.cap_bytes < _LEAST_CAP_BYTES:
            raise UsageError("--picture-storage must be at least 1MB")


def trim_thumbnails(store: Store, retention: PictureRetention, now_ms: int) -> Iterator[int]:
    """One pass. It yields how many it has deleted after each transaction."""
    with store.reading() as connection:
        shown = select(thumbnails.c.id).join_from(evidence, thumbnails, SHOWS_EVIDENCE)
        pinned = set(connection.scalars(shown))
        rows = connection.execute(select(*thumbnails.c["stored_ms", "size", "id"])).all()
    doomed, total_bytes = [], 0
    for stored_ms, size, key in sorted(rows, key=lambda row: (row.id in pinned, row), reverse=True):
        age_s = (now_ms - stored_ms) / 1000
        expired = age_s > (retention.evidence_s if key in pinned else retention.pictures_s)
        total_bytes += 0 if expired else size
        if expired or total_bytes > retention.cap_bytes:
            doomed.append(key)
    for first in range(0, len(doomed), _AT_ONCE):
        some = doomed[first : first + _AT_ONCE]
        with store.writing() as connection:
            connection.execute(delete(thumbnails).where(thumbnails.c.id.in_(some)))
        yield len(some)
    with store.writing() as connection:
        old = evidence.c.chosen_ms < now_ms - round(1000 * retention.evidence_s)
        connection.execute(delete(evidence).where(old))
