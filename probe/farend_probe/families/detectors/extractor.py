"""The chosen detectors, run over a stream of pictures and pooled."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from statistics import fmean
from typing import ClassVar

import numpy as np

from farend_probe.families.detectors.coding import BLOCK, Coding, MotionField, read_coding
from farend_probe.families.detectors.flats import Block, count_flats, find_flats
from farend_probe.families.detectors.mcea import MceaMeter
from farend_probe.families.extractor import Extractor, PairedSecond, Setup
from farend_probe.families.ignored import Mask, touched_blocks
from farend_probe.picture import Picture, Plane, Planes
from farend_shared.areas import Area
from farend_shared.errors import UsageError
from farend_shared.families.detectors import DETECTORS, Detection

NAMES = ("flats", "mcea")


@dataclass(frozen=True, slots=True)
class Detected:
    """What the detectors found in one picture. Null is not asked for, or unavailable."""

    flats: int | None = None
    mcea: float | None = None
    nbytes: ClassVar[int] = 0


def parse_detectors(text: str | None) -> tuple[str, ...]:
    """The names in a list such as `flats,mcea`. Empty text, or `none`, names no detector."""
    names = set((text or "").lower().replace(",", " ").split()) - {"none"}
    if unknown := sorted(names.difference(NAMES)):
        raise UsageError(f"{unknown[0][:40]!r} is not a detector: use {' or '.join(NAMES)}")
    return tuple(name for name in NAMES if name in names)


def needs_motion_vectors(names: Collection[str]) -> bool:
    return "mcea" in names


class Detectors:
    """Measures one source's pictures. Give it every one, in order, neither scaled nor cropped."""

    def __init__(self, names: Collection[str], ignored: tuple[Area, ...] = ()) -> None:
        self._ignored = ignored
        self._counts_flats = "flats" in names
        self._mcea = MceaMeter() if "mcea" in names else None
        self._compile()

    def measure(self, picture: Picture) -> Detected:
        flats = mcea = None
        if self._counts_flats:
            kinds = find_flats(picture.y)
            if (ignored := self._ignored_blocks(picture.y)) is not None:
                kinds[ignored] = Block.ORDINARY
            flats = count_flats(kinds).total
        if self._mcea:
            coding = read_coding(picture)
            mcea = self._mcea.measure(coding, self._ignored_blocks(coding.luma))
        return Detected(flats, mcea)

    def _ignored_blocks(self, luma: Plane) -> Mask | None:
        height, width = luma.shape
        return touched_blocks(self._ignored, width, height, BLOCK) if self._ignored else None

    def _compile(self) -> None:
        """Run the kernels once, so that compiling them does not stall a live source."""
        block = np.zeros((BLOCK, BLOCK), np.uint8)
        if self._counts_flats:
            find_flats(block)
        if self._mcea:
            still = MotionField(np.ones((1, 1), np.bool_), np.zeros((1, 1, 2), np.int32), 2)
            meter = MceaMeter()
            meter.measure(Coding(block, "I"))
            meter.measure(Coding(block, "P", still))


class DetectorExtractor(Extractor[Detected]):
    family = DETECTORS

    def __init__(self, setup: Setup) -> None:
        self._detectors = Detectors(setup.detectors, setup.ignored + setup.ignored_here)

    @classmethod
    def applies(cls, setup: Setup) -> bool:
        return bool(setup.detectors)

    def measure(self, planes: Planes, picture: Picture | None = None) -> Detected:
        assert picture is not None
        return self._detectors.measure(picture)

    def pack(self, second: PairedSecond[Detected]) -> tuple[bytes, ...]:
        found = [*(one.features for one in second.shown), *second.unpaired]
        return (pool(found).pack(),) if found else ()


def pool(results: Iterable[Detected]) -> Detection:
    """Each measure's mean over the pictures that have it."""
    findings = list(results)
    flats = [found.flats for found in findings if found.flats is not None]
    mcea = [found.mcea for found in findings if found.mcea is not None]
    return Detection(flats=fmean(flats) if flats else None, mcea=fmean(mcea) if mcea else None)
