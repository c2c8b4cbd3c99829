"""The second-field family: of an interlaced frame, the field that the picture family leaves out.

It is only enough to tell whether that field has fared worse than the first, and by how much.
"""

from collections.abc import Sequence
from enum import IntEnum

from farend_shared.families.family import Family, Row
from farend_shared.families.quantisers import Logarithmic
from farend_shared.video import Scan, VideoFormat


class FieldByte(IntEnum):
    """A record, which describes patches of one frame."""

    LUMA = 0
    FINE_CONTRAST = 1
    COMBING = 2
    """The mean difference from the first field's lines above and below."""
    SKETCHES = 3
    """From here on: of the picture family's three masked octaves together."""


RECORD_BYTES = 8
AMPLITUDE = Logarithmic(knee=1.0, top=128.0)
SKETCH_STEP = 0.016
"""Twice the picture family's, since a sketch holds the errors of three octaves."""

_RECORDS = (0, 0, 2, 0, 2)
"""That each profile adds."""
MOMENTS_S = (0.22, 0.74, 0.46, 0.98)
"""Where in its second each record is taken, through the layers in turn."""


class _SecondFieldFamily(Family):
    """A layer's row is its number of records."""

    name, tag, version = "second_field", 6, 1

    def offers(self, video: VideoFormat) -> Sequence[Sequence[Row]]:
        return [] if video.scan is Scan.PROGRESSIVE else [[(count,)] for count in _RECORDS]

    def layer_bytes(self, row: Row, frames: int) -> int:
        return row[0] * RECORD_BYTES if frames else 0


SECOND_FIELD = _SecondFieldFamily()
