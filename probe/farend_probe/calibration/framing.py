"""Refining a geometry with landmarks, once frames are paired."""

from collections.abc import Iterable
from typing import NamedTuple

from farend_probe.calibration.geometry import Axis, Geometry, Size
from farend_probe.calibration.landmarks import Displacement, Landmark, locate, polish
from farend_probe.calibration.sighting import Place, Sighting
from farend_probe.calibration.survey import Survey
from farend_shared.video import VideoFormat

_LARGEST_SHIFT = 120


class Framing(NamedTuple):
    geometry: Geometry
    found: tuple[Displacement, Displacement]

    @property
    def landmarks(self) -> int:
        return sum(one.landmarks for one in self.found)

    @property
    def evidence(self) -> float:
        return sum(one.evidence * one.landmarks for one in self.found) / max(self.landmarks, 1)


def reframe(
    pairs: Iterable[tuple[Sighting, Place]],
    geometry: Geometry,
    size: Size,
    video: VideoFormat,
    *,
    most: int,
    zoom: bool = False,
) -> Framing:
    """The geometry that the last `most` landmarks of each axis point to."""
    shown: dict[int, Survey] = {}
    seconds = {}
    for sighting, place in pairs:
        shown.setdefault(place.number, sighting.survey)
        seconds[place.second.index] = place.second
    seen: tuple[list[tuple[Landmark, Survey]], ...] = ([], [])
    for second in seconds.values():
        for number, mark in second.marks:
            if number in shown:
                seen[mark.axis].append((mark, shown[number]))
    sides = video.width, video.height
    (across, x), (down, y) = (
        _refit(seen[n][-most:], geometry.axes[n], size[n], sides[n], zoom) for n in (0, 1)
    )
    within = max(abs(across.shift), abs(down.shift)) <= _LARGEST_SHIFT
    return Framing(Geometry(across, down) if within else geometry, (x, y))


def _refit(
    seen: list[tuple[Landmark, Survey]], axis: Axis, output: int, source: int, zoom: bool
) -> tuple[Axis, Displacement]:
    found = locate(seen, axis, source, zoom=zoom)
    moved = axis.moved(found.at_start, found.at_end, source)
    if found.at_start != found.at_end:
        moved = polish(seen, moved)
    return moved.simplest(output, source), found
