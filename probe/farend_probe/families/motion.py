"""The motion family. It measures no picture: alignment has already judged what was shown."""

from farend_probe.families.extractor import NOTHING, Extractor, Kept, PairedSecond, Setup
from farend_probe.picture import Picture, Planes
from farend_shared.families.motion import MOTION


class MotionExtractor(Extractor[Kept]):
    family = MOTION

    def __init__(self, setup: Setup) -> None:
        """It needs nothing of the input's, so it works with the first release's too."""

    @classmethod
    def applies(cls, setup: Setup) -> bool:
        return True

    def measure(self, planes: Planes, picture: Picture | None = None) -> Kept:
        return NOTHING

    def pack(self, second: PairedSecond[Kept]) -> tuple[bytes, ...]:
        return (second.motion.pack(),) if second.motion else ()
