"""The fingerprint family: what each layer holds of the signatures and landmarks that pair frames.

Its bytes are frozen, since the first release's probes write and read them too.
"""

from collections.abc import Sequence
from typing import NamedTuple

from farend_shared.families.family import Family, Priority, Row
from farend_shared.video import VideoFormat

LANDMARK_SAMPLES = 20
LANDMARK_BYTES = 2 + LANDMARK_SAMPLES // 2


class FingerprintLayer(NamedTuple):
    components: int
    """Signature components added: an odd number, since a frame's scale fills the last nibble."""
    landmarks: int
    most_frames: int = 255
    """In a second of more frames, this many are sent, evenly spread, and the rest interpolated."""
    header_bytes: int = 0
    """For the second's contrast, and the black bars around the source."""

    def signature_bytes(self, frames: int) -> int:
        if not frames or not self.components:
            return 0
        steps = min(frames, self.most_frames) - 1
        return 2 * self.components + steps * (self.components + 1) // 2

    def size(self, frames: int) -> int:
        fixed = self.header_bytes + self.landmarks * LANDMARK_BYTES
        return fixed + self.signature_bytes(frames) if frames else 0


FINGERPRINT_LAYERS = (
    FingerprintLayer(3, 1, most_frames=31, header_bytes=6),
    FingerprintLayer(0, 1),
    FingerprintLayer(7, 2),
    FingerprintLayer(0, 4),
    FingerprintLayer(15, 8),
)
"""Profiles past these add features only."""


class _FingerprintFamily(Family):
    name, tag, version = "fingerprint", 0, 1
    priority = Priority.PAIRING

    def offers(self, video: VideoFormat) -> Sequence[Sequence[Row]]:
        return [[layer] for layer in FINGERPRINT_LAYERS]

    def layer_bytes(self, row: Row, frames: int) -> int:
        return FingerprintLayer(*row).size(frames)


FINGERPRINT = _FingerprintFamily()
