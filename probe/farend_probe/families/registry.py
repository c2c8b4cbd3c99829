"""The list of extractors, and all that apply run as one."""

from typing import Any, NamedTuple

import numpy as np

from farend_probe.families.colour import ColourExtractor
from farend_probe.families.detectors.extractor import DetectorExtractor
from farend_probe.families.edges import EdgeExtractor
from farend_probe.families.extractor import Extractor, Footprint, Kept, PairedSecond, Setup, Shown
from farend_probe.families.grain import GrainExtractor
from farend_probe.families.motion import MotionExtractor
from farend_probe.families.picture.extractor import PictureExtractor
from farend_probe.families.second_field import SecondFieldExtractor
from farend_probe.families.signalling import SignallingExtractor
from farend_probe.families.transport import TransportExtractor
from farend_probe.picture import Picture, Planes, Runs
from farend_shared.families.family import Family
from farend_shared.protocol import Section

EXTRACTORS: tuple[type[Extractor[Any]], ...] = (
    PictureExtractor,
    DetectorExtractor,
    MotionExtractor,
    ColourExtractor,
    EdgeExtractor,
    GrainExtractor,
    SecondFieldExtractor,
    SignallingExtractor,
    TransportExtractor,
)


class Features(NamedTuple):
    """What every family kept of one picture."""

    parts: tuple[Kept, ...]
    has_history: bool
    """Enough pictures came just before it for a temporal difference."""

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self.parts)


class Extractors:
    def __init__(self, setup: Setup) -> None:
        self._each = [kind(setup) for kind in EXTRACTORS if kind.applies(setup)]
        self._motion_lag, self._seen = setup.motion_lag, 0

    def footprint(self) -> Footprint:
        parts = [part for one in self._each if (part := one.footprint())]
        return Footprint(*map(_by_row, zip(*parts, strict=True)))

    def restart(self) -> None:
        self._seen = 0
        for one in self._each:
            one.restart()

    def measure(self, planes: Planes, picture: Picture) -> Features:
        self._seen += 1
        parts = tuple([one.measure(planes, picture) for one in self._each])
        return Features(parts, self._seen > self._motion_lag)

    def pack(self, second: PairedSecond[Features]) -> tuple[Section, ...]:
        sections: tuple[Section, ...] = ()
        by_family: dict[Family, PairedSecond[Any]] = {}
        for n, one in enumerate(self._each):
            if one.borrows is None:
                by_family[one.family] = second._replace(
                    shown=[Shown(at, each.parts[n], valid) for at, each, valid in second.shown],  # type: ignore[arg-type]
                    unpaired=[features.parts[n] for features in second.unpaired],  # type: ignore[misc]
                )
            sections += Section.of(one.family, one.pack(by_family[one.borrows or one.family]))
        return sections


def _by_row(parts: tuple[Runs, ...]) -> Runs:
    runs = np.vstack(parts)
    return runs[runs[:, 0].argsort(kind="stable")]
