"""What both sides know of a family: one kind of measurement, from the probes to the report."""

from collections.abc import Sequence
from enum import IntEnum

from farend_shared.video import Region, VideoFormat

Row = tuple[int, ...]
"""The layout of one layer. What its numbers mean is the family's own affair."""
Rows = tuple[Row, ...]


class Priority(IntEnum):
    """The order in which families are given more than their least."""

    PAIRING = 0
    ESSENTIAL = 1
    """A few bytes, without which a whole kind of fault goes unseen."""
    PICTURE = 2
    SPARE = 3


class Family:
    """The defaults suit a family that only output probes send, in one layer of a fixed form."""

    name: str
    tag: int
    """Marks its sections. It is never used again for another family."""
    version: int
    """Raised whenever the same layout would give other bytes, or the bytes another meaning."""
    priority = Priority.ESSENTIAL
    optional = False
    """Whether only some sources have it, so that the others keep its bytes for the picture."""

    def offers(self, video: VideoFormat) -> Sequence[Sequence[Row]]:
        """For each profile from the coarsest, the layers that an input could add, best first.

        The last of each is the least that it can do with, and is granted whatever the budget.
        """
        return ()

    def layer_bytes(self, row: Row, frames: int) -> int:
        """The size of a layer for a second of so many frames."""
        return 0

    def is_valid(self, rows: Rows, video: VideoFormat, region: Region | None) -> bool:
        """Whether a layout that a run states is one that can be measured and read."""
        offers = self.offers(video)
        return len(rows) <= len(offers) and all(map(_is_offered, rows, offers))

    def fits(self, size: int, row: Row, frames: int) -> bool:
        return size == self.layer_bytes(row, frames)


def _is_offered(row: Row, offers: Sequence[Row]) -> bool:
    return row in offers
