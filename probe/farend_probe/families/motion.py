"""The motion family. It measures no picture: alignment has already judged what was shown."""

from typing import ClassVar

from farend_probe.families.extractor import Extractor, PairedSecond, Setup
from farend_probe.picture import Picture, Planes
from farend_shared.families.motion import MOTION


class _Nothing:
    nbytes: ClassVar[int] = 0


_NOTHING = _Nothing()


class MotionExtractor(Extractor[_Nothing]):
    family = MOTION

    def __init__(self, setup: Setup) -> None:
        """It needs nothing of the input's, so it works with the first release's too."""

    @classmethod
    def applies(cls, setup: Setup) -> bool:
        return True

    def measure(self, planes: Planes, picture: Picture | None = None) -> _Nothing:
        return _NOTHING

    def pack(self, second: PairedSecond[_Nothing]) -> tuple[bytes, ...]:
        return (second.motion.pack(),) if second.motion else ()
