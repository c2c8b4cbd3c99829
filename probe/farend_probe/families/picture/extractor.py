"""Measures pictures one by one, and packs a second of them into the layers of a profile."""

from collections.abc import Sequence

from farend_probe.families.picture import sampling
from farend_probe.families.picture.activity import ActivityFilter, FlatPlanes
from farend_probe.families.picture.frame import FrameFeatures, Levels, Shown
from farend_probe.families.picture.packer import Packer
from farend_probe.families.picture.patches import copy_patches
from farend_probe.families.picture.sampling import Footprint, footprint
from farend_probe.families.picture.schedule import Schedule
from farend_probe.families.picture.tiling import edge_energy, edge_lines
from farend_probe.picture import Plane, flat
from farend_shared.families import regions
from farend_shared.families.picture import REGION_LAYER, layouts
from farend_shared.video import Region, Scan, VideoFormat

_FINE_LINE_STEP = 3
_TILING_PIXELS = 16_000


class PictureExtractor:
    """One probe's features, for the first `layers` layers of the source `video`.

    `motion_lag` is the number of pictures that a temporal difference spans: by default the
    source's own, and fewer for an output that shows fewer frames.
    """

    def __init__(
        self,
        video: VideoFormat,
        region: Region | None,
        layers: int,
        *,
        motion_lag: int | None = None,
    ) -> None:
        self._video, self._region, self._layers = video, region, layers
        self._motion_lag = motion_lag or video.motion_lag
        self._seen = 0
        self._area = sampling.in_measured_lines(video, video.measured_area)
        self._corners = sampling.patch_corners(video, regions.PATCHES_PER_ZONE)
        base = sampling.grid_cells(video, regions.fitted(regions.BASE_SHAPE, video))
        self._base = ActivityFilter(base, self._motion_lag)
        finest = layouts(video, region, 1)[:layers][-1].shape
        self._extra: ActivityFilter | None = None
        if region is not None and layers > REGION_LAYER:
            self._extra = ActivityFilter(sampling.region_cells(video, region), self._motion_lag)
        elif finest.cells > base.zones.size:
            fine = sampling.grid_cells(video, finest, widest_step=_FINE_LINE_STEP)
            self._extra = ActivityFilter(fine, self._motion_lag)
        extra_unit = self._extra.unit if self._extra else None
        self._packer = Packer(
            self._base.unit,
            base,
            sampling.central(video, *self._corners),
            extra_unit,
            region.frames if region else 1,
        )

    def footprint(self) -> Footprint:
        """The pixels that `measure` reads."""
        grids = [each.cells for each in (self._base, self._extra) if each]
        return footprint(self._video, grids, edge_lines(self._area, _TILING_PIXELS), self._corners)

    def restart(self) -> None:
        """Forget the previous pictures, so that no temporal difference is taken from them."""
        self._seen = 0

    def measure(self, y: Plane, cb: Plane, cr: Plane) -> FrameFeatures:
        """The features of one picture of the source's size."""
        if y.shape != (self._video.height, self._video.width):
            raise ValueError(f"the picture is {y.shape[1]}x{y.shape[0]}, not of the source's size")
        if self._video.scan is not Scan.PROGRESSIVE:
            first = int(self._video.scan is Scan.BOTTOM_FIRST)
            y, cb, cr = y[first::2], cb[first::2], cr[first::2]
        planes = FlatPlanes(*flat(y), *flat(cb), *flat(cr))
        self._seen += 1
        return FrameFeatures(
            base=self._base.measure(planes),
            extra=self._extra.measure(planes) if self._extra else None,
            patches=copy_patches(planes.y, planes.y_stride, *self._corners),
            edges=edge_energy(y, self._area, pixels=_TILING_PIXELS),
            has_motion=self._seen > self._motion_lag,
        )

    def pack(
        self,
        index: int,
        frames: int,
        shown: Sequence[Shown],
        *,
        gain: float = 1.0,
        offset: float = 0.0,
    ) -> tuple[bytes, ...]:
        """The layers of second `index`, of `frames` source frames, less any gain and offset."""
        planned = layouts(self._video, self._region, frames)[: self._layers]
        if not frames:
            return (b"",) * len(planned)
        piece = Schedule(index, frames, shown, Levels(gain, offset))
        return self._packer.pack(planned, piece, self._video.frame_rate)
