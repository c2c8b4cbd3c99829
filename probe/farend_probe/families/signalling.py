"""The signalling family: what each picture's stream says of its shape and colours."""

from typing import NamedTuple

from farend_probe.families.extractor import Extractor, PairedSecond, Setup
from farend_probe.picture import Picture, Planes
from farend_shared.families.signalling import SIGNALLING, Gamut, Signalling
from farend_shared.video import Matrix, VideoFormat

_NUMBERS = {Gamut.BT709: (1,), Gamut.BT601: (5, 6, 7), Gamut.P3: (11, 12), Gamut.BT2020: (9,)}
"""ITU-T H.273's, for colour primaries."""
_GAMUTS = {number: gamut for gamut, numbers in _NUMBERS.items() for number in numbers}


class _Stated(NamedTuple):
    video: VideoFormat
    pixel_aspect: float | None
    gamut: Gamut | None = None
    nbytes: int = 0


class SignallingExtractor(Extractor[_Stated]):
    family = SIGNALLING

    def __init__(self, setup: Setup) -> None:
        self._video = setup.video

    @classmethod
    def applies(cls, setup: Setup) -> bool:
        return True

    def measure(self, planes: Planes, picture: Picture | None = None) -> _Stated:
        if picture is None:
            return _Stated(self._video, self._video.pixel_aspect)
        return _Stated(picture.format, picture.stated_aspect, _GAMUTS.get(picture.primaries))

    def pack(self, second: PairedSecond[_Stated]) -> tuple[bytes, ...]:
        if not second.shown:
            return ()
        first, last = second.shown[0].features, second.shown[-1].features
        aspect = round(1000 * (last.pixel_aspect or 0)) if first == last else 0
        if (gamut := last.gamut) is None:
            # Chains between SD and HD change the matrix alone. One that leaves BT.2020 does not.
            leaves = self._video.matrix is Matrix.BT2020 and last.video.matrix
            gamut = Gamut(Signalling.of(last.video if leaves else self._video).gamut)
        stated = Signalling.of(last.video)._replace(pixel_aspect_per_1000=aspect, gamut=gamut)
        # A run's format gives square pixels where its stream states none.
        read = stated if first != last else stated._replace(pixel_aspect_per_1000=aspect or 1000)
        return () if read == Signalling.of(self._video) else (stated.pack(),)
