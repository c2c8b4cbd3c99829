"""The chosen detectors, run over a stream of pictures and pooled."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from farend_probe.families.detectors.coding import BLOCK, Coding, MotionField, read_coding
from farend_probe.families.detectors.flats import count_flats, find_flats
from farend_probe.families.detectors.mcea import MceaMeter
from farend_probe.picture import Picture
from farend_shared.errors import UsageError
from farend_shared.protocol import Detection

DETECTORS = ("flats", "mcea")


@dataclass(frozen=True, slots=True)
class Findings:
    """What the detectors found in one picture. Null is not asked for, or unavailable."""

    flats: int | None = None
    mcea: float | None = None


def parse_detectors(text: str | None) -> tuple[str, ...]:
    """The names in a list such as `flats,mcea`. Empty text, or `none`, names no detector."""
    names = set((text or "").lower().replace(",", " ").split()) - {"none"}
    if unknown := sorted(names.difference(DETECTORS)):
        raise UsageError(f"{unknown[0][:40]!r} is not a detector: use {' or '.join(DETECTORS)}")
    return tuple(name for name in DETECTORS if name in names)


class Detectors:
    """Measures one source's pictures. Give it every one, in order, neither scaled nor cropped."""

    def __init__(self, names: Collection[str]) -> None:
        self._counts_flats = "flats" in names
        self._mcea = MceaMeter() if "mcea" in names else None
        self._compile()

    @property
    def needs_motion_vectors(self) -> bool:
        return self._mcea is not None

    def measure(self, picture: Picture) -> Findings:
        return Findings(
            flats=count_flats(find_flats(picture.y)).total if self._counts_flats else None,
            mcea=self._mcea.measure(read_coding(picture)) if self._mcea else None,
        )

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


def pool(results: Iterable[Findings]) -> Detection:
    """Each measure's mean over the pictures that have it."""
    findings = list(results)
    flats = [found.flats for found in findings if found.flats is not None]
    mcea = [found.mcea for found in findings if found.mcea is not None]
    return Detection(flats=fmean(flats) if flats else None, mcea=fmean(mcea) if mcea else None)
