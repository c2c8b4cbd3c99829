"""Measures pictures one by one, and packs a second of them into the layers of a profile."""

from farend_probe.families.extractor import Extractor, Footprint, PairedSecond, Setup
from farend_probe.families.ignored import largest_clear
from farend_probe.families.picture import sampling
from farend_probe.families.picture.activity import ActivityFilter
from farend_probe.families.picture.omissions import omissions
from farend_probe.families.picture.packer import Packer
from farend_probe.families.picture.patches import copy_patches
from farend_probe.families.picture.renewal import RenewalMeter
from farend_probe.families.picture.sampling import footprint
from farend_probe.families.picture.schedule import FrameFeatures, Schedule
from farend_probe.families.picture.tiling import edge_energy, edge_lines
from farend_probe.picture import Picture, Planes
from farend_shared.families import regions
from farend_shared.families.picture import PICTURE, PictureLayer
from farend_shared.video import Scan

_FINE_LINE_STEP = 3
_TILING_PIXELS = 16_000


class PictureExtractor(Extractor[FrameFeatures]):
    family = PICTURE

    def __init__(self, setup: Setup) -> None:
        self._video = video = setup.video
        self._layers = [PictureLayer(*row) for row in setup.rows_of(PICTURE)]
        self._motion_lag, region = setup.motion_lag, setup.region
        self._seen, self._renewal = 0, RenewalMeter(video.frame_rate)
        ignored = sampling.ignored_rects(video, setup.ignored)
        self._area = largest_clear(sampling.in_measured_lines(video, video.measured_area), ignored)
        self._corners = sampling.patch_corners(video, regions.PATCHES_PER_ZONE, ignored)
        base = sampling.grid_cells(video, regions.fitted(regions.BASE_SHAPE, video))
        base = sampling.without(base, ignored)
        self._base = ActivityFilter(base, self._motion_lag)
        finest = max((layer.shape for layer in self._layers), key=lambda shape: shape.cells)
        extra = None
        if region is not None and any(layer.by_hand for layer in self._layers):
            extra = sampling.without(sampling.region_cells(video, region), ignored)
        elif finest.cells > base.zones.size:
            fine = sampling.grid_cells(video, finest, widest_step=_FINE_LINE_STEP)
            extra = sampling.without(fine, ignored)
        self._extra = ActivityFilter(extra, self._motion_lag) if extra else None
        self._packer = Packer(
            self._base.unit,
            base,
            sampling.central(video, *self._corners),
            self._extra.unit if self._extra else None,
            omissions(setup, base, extra, self._corners, self._area),
        )

    def footprint(self) -> Footprint:
        grids = [each.cells for each in (self._base, self._extra) if each]
        return footprint(self._video, grids, edge_lines(self._area, _TILING_PIXELS), self._corners)

    def restart(self) -> None:
        self._seen = 0

    def measure(self, planes: Planes, picture: Picture | None = None) -> FrameFeatures:
        y, cb, cr = planes
        if y.shape != (self._video.height, self._video.width):
            raise ValueError(f"the picture is {y.shape[1]}x{y.shape[0]}, not of the source's size")
        if self._video.scan is not Scan.PROGRESSIVE:
            first = int(self._video.scan is Scan.BOTTOM_FIRST)
            y, cb, cr = y[first::2], cb[first::2], cr[first::2]
        self._seen += 1
        return FrameFeatures(
            base=self._base.measure(y, cb, cr),
            extra=self._extra.measure(y, cb, cr) if self._extra else None,
            patches=copy_patches(y, *self._corners),
            edges=edge_energy(y, self._area, pixels=_TILING_PIXELS),
            has_motion=self._seen > self._motion_lag,
            # An enlarged picture is painted only in part, so this reads the one that was decoded.
            renewal=self._renewal.measure(picture.y if picture else planes[0], self._seen),
        )

    def pack(self, second: PairedSecond[FrameFeatures]) -> tuple[bytes, ...]:
        if not second.shown:
            return ()
        layers = [layer.lasting(second.frames) for layer in self._layers]
        piece = Schedule(second.t_s, second.frames, second.shown, second.levels)
        packed = zip(layers, self._packer.pack(layers, piece, self._video.frame_rate), strict=True)
        return tuple(layer.shortened(whole, second.t_s) for layer, whole in packed)
