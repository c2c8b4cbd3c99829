"""Scaling only the measured pixels gives what scaling whole pictures gives."""

import numpy as np
import pytest

from farend.lab.scene import Scene
from farend_probe.families.extractor import Setup
from farend_probe.families.picture.extractor import PictureExtractor
from farend_probe.fingerprint.geometry import Axis, Geometry
from farend_probe.media import Scaler
from farend_probe.picture import Picture
from farend_probe.pipeline.meter import aligned, enlargement
from farend_shared.families.picture import parse_region
from farend_shared.video import Scan, VideoFormat


def video_of(width, height, scan=Scan.PROGRESSIVE):
    return VideoFormat(width=width, height=height, frames_per_1000_s=30_000, scan=scan)


def masks(video, footprint):
    half = (video.height + 1) // 2, (video.width + 1) // 2
    luma, chroma = np.zeros((video.height, video.width), bool), np.zeros(half, bool)
    for mask, runs in zip((luma, chroma), footprint, strict=True):
        for row, left, right in runs:
            mask[row, left:right] = True
    return luma, chroma, chroma


@pytest.mark.parametrize("scan", list(Scan))
@pytest.mark.parametrize(
    ("size", "region", "layers"),
    [((1920, 1080), None, 5), ((1279, 719), None, 9), ((720, 486), parse_region("32x32x6"), 2)],
)
def test_no_pixel_outside_the_footprint_changes_a_feature(size, region, layers, scan):
    video, random = video_of(*size, scan), np.random.default_rng(0)
    whole, spoiled = (PictureExtractor(Setup.planned(video, region, layers)) for _ in range(2))
    read = masks(video, whole.footprint())
    for _ in range(2):
        planes = [random.integers(1, 256, mask.shape, np.uint8) for mask in read]
        expected = whole.measure(planes)
        found = spoiled.measure(tuple(map(np.multiply, planes, read)))
        for name in ("base", "extra", "patches", "edges"):
            np.testing.assert_equal(getattr(found, name), getattr(expected, name))


@pytest.mark.parametrize(
    ("size", "x", "y"),
    [
        ((1280, 720), Axis(0, 1280, 0, 1920), Axis(0, 720, 0, 1080)),
        ((1440, 1080), Axis(0, 1440, 0, 1920, 7), Axis(0, 1080, 0, 1080, -5)),
        ((853, 481), Axis(0, 853, 0, 1920, -24), Axis(61, 420, 0, 1080, 3)),
        ((640, 480), Axis(0, 640, 241, 1680), Axis(0, 480, 0, 1080)),
    ],
    ids=["smaller", "narrower and shifted", "letterboxed", "centre cut"],
)
def test_measured_pixels_are_ffmpegs_but_for_rounding(size, x, y):
    video, geometry = video_of(1920, 1080), Geometry(x, y)
    footprint = PictureExtractor(Setup.planned(video, None, 5)).footprint()
    half = (size[1] + 1) // 2, (size[0] + 1) // 2
    chroma = np.random.default_rng(0).integers(100, 156, (2, *half), np.uint8)
    luma = np.tile(Scene(240, 180).at(0).y, (6, 6))[: size[1], : size[0]]
    picture = Picture(luma, *chroma, video_of(*size), 0)
    found = enlargement(geometry, video, footprint).planes(picture)
    expected = aligned(picture, geometry, video, Scaler())
    for ours, theirs, mask in zip(found, expected, masks(video, footprint), strict=True):
        difference = ours[mask].astype(int) - theirs[mask]
        assert np.abs(difference).max() <= 2  # FFmpeg is at times that far from the exact value.
        assert np.count_nonzero(difference) < 0.15 * difference.size
        assert abs(difference.mean()) < 0.1
