"""What each layer of a fingerprint holds, and so what it costs."""

from typing import NamedTuple

LANDMARK_SAMPLES = 20
LANDMARK_BYTES = 2 + LANDMARK_SAMPLES // 2
HEADER_BYTES = 6
"""In the first layer: the second's contrast, and the black bars around the source."""


class FingerprintLayer(NamedTuple):
    components: int
    """Signature components added: an odd number, since a frame's scale fills the last nibble."""
    landmarks: int
    most_frames: int = 255
    """In a second of more frames, this many are sent, evenly spread, and the rest interpolated."""

    def signature_bytes(self, frames: int) -> int:
        if not frames or not self.components:
            return 0
        steps = min(frames, self.most_frames) - 1
        return 2 * self.components + steps * (self.components + 1) // 2


FINGERPRINT_LAYERS = (
    FingerprintLayer(3, 1, 31),
    FingerprintLayer(0, 1),
    FingerprintLayer(7, 2),
    FingerprintLayer(0, 4),
    FingerprintLayer(15, 8),
)
"""Profiles past these add features only."""


def fingerprint_bytes(layer: int, frames: int) -> int:
    """The size of one layer of the fingerprint for a second of so many frames."""
    if layer >= len(FINGERPRINT_LAYERS) or not frames:
        return 0
    signatures = FINGERPRINT_LAYERS[layer].signature_bytes(frames)
    landmarks = FINGERPRINT_LAYERS[layer].landmarks * LANDMARK_BYTES
    return signatures + landmarks + (HEADER_BYTES if layer == 0 else 0)
