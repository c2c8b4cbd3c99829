"""An output's features, measured before anyone knows which source frame a picture shows."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack
from typing import NamedTuple

from farend_probe.calibration.geometry import Geometry, Planes
from farend_probe.features import Extractor, FrameFeatures
from farend_probe.media import Scaler
from farend_probe.output_probe.enlargement import Enlargement, enlargement
from farend_probe.picture import Picture, Source
from farend_shared.video import Region, Scan, VideoFormat

Reopen = Callable[[], AbstractContextManager[Source]]


class Setup(NamedTuple):
    """All that a picture's features depend on besides the picture."""

    video: VideoFormat
    region: Region | None
    layers: int
    motion_lag: int
    geometry: Geometry


def aligned(picture: Picture, geometry: Geometry, video: VideoFormat, scaler: Scaler) -> Planes:
    """The picture in the source's frame and colour matrix."""
    area = geometry.area
    planes = scaler.scale(
        picture,
        geometry.crop,
        area.width,
        area.height,
        matrix=video.matrix,
        interlaced=video.scan is not Scan.PROGRESSIVE,
    )
    return geometry.place(planes, video)


class Meter:
    """Measures the pictures of one pass over a source, in order."""

    def __init__(self) -> None:
        self._scaler = Scaler()
        self._setup: Setup | None = None
        self._extractor: Extractor | None = None
        self._enlargement: Enlargement | None = None
        self._next = 0

    def measure(self, number: int, picture: Picture, setup: Setup) -> FrameFeatures:
        if self._extractor is None or (setup is not self._setup and setup != self._setup):
            self._extractor = Extractor(*setup[:3], motion_lag=setup.motion_lag)
            wanted = self._extractor.footprint()
            self._enlargement = enlargement(setup.geometry, setup.video, wanted)
        if number != self._next:
            self._extractor.restart()
        self._setup, self._next = setup, number + 1
        planes = self._enlargement and self._enlargement.planes(picture)
        planes = planes or aligned(picture, setup.geometry, setup.video, self._scaler)
        return self._extractor.measure(*planes)


class SecondPass:
    """Reads a file again, for pictures that were first measured under the wrong geometry."""

    def __init__(self, reopen: Reopen, resources: ExitStack) -> None:
        self._reopen, self._resources = reopen, resources
        self._pictures: Iterator[tuple[int, Picture]] | None = None
        self._meter = Meter()
        self._next: int | None = None

    def is_at(self, number: int) -> bool:
        """Whether the last picture that it measured is the one before this."""
        return number == self._next

    def measure(self, number: int, setup: Setup) -> FrameFeatures | None:
        """Numbers must rise from call to call."""
        if self._pictures is None:
            source = self._resources.enter_context(self._reopen())
            self._pictures = enumerate(item for item in source if isinstance(item, Picture))
        crop = setup.geometry.crop
        for position, picture in self._pictures:
            fits = picture.format.width >= crop.right and picture.format.height >= crop.bottom
            if position >= number - setup.motion_lag and fits:
                features = self._meter.measure(position, picture, setup)
                if position == number:
                    self._next = number + 1
                    return features
        return None
