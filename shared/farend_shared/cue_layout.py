"""What each layer of a cue holds, and so what it costs."""

from typing import NamedTuple

LANDMARK_SAMPLES = 20
LANDMARK_BYTES = 2 + LANDMARK_SAMPLES // 2
HEADER_BYTES = 6
"""In the first layer: the slice's contrast, and the black bars around the source."""


class CueLayer(NamedTuple):
    components: int
    """Signature components added: an odd number, since a frame's scale fills the last nibble."""
    landmarks: int
    most_frames: int = 255
    """In a slice of more frames, this many are sent, evenly spread, and the rest interpolated."""

    def signature_bytes(self, frames: int) -> int:
        if not frames or not self.components:
            return 0
        steps = min(frames, self.most_frames) - 1
        return 2 * self.components + steps * (self.components + 1) // 2


CUE_LAYERS = (CueLayer(3, 1, 31), CueLayer(0, 1), CueLayer(7, 2), CueLayer(0, 4), CueLayer(15, 8))
"""Profiles past these add features only."""


def cue_bytes(layer: int, frames: int) -> int:
    """The size of one layer of the cue for a slice of so many frames."""
    if layer >= len(CUE_LAYERS) or not frames:
        return 0
    signatures = CUE_LAYERS[layer].signature_bytes(frames)
    landmarks = CUE_LAYERS[layer].landmarks * LANDMARK_BYTES
    return signatures + landmarks + (HEADER_BYTES if layer == 0 else 0)
