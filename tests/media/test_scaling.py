"""The scaler agrees with FFmpeg's `scale` filter, run as a separate program."""

from dataclasses import replace

import numpy as np
import pytest

from farend_probe.media import Scaler
from farend_probe.media.scaling import displace
from farend_shared.video import Matrix, Rect, Scan
from tests.media.clips import convert, error, read


def with_format(picture, **changes):
    return replace(picture, format=picture.format.model_copy(update=changes))


def by_ffmpeg(clip, folder, filters):
    picture = read(convert(clip, folder / "scaled.y4m", f"-vf {filters} -frames:v 1"))[0][0]
    return picture.y, picture.cb, picture.cr


@pytest.mark.parametrize("size", [(240, 180), (640, 360), (80, 60), (161, 99), (320, 120)])
def test_scaling_is_ffmpegs_bicubic(short_clip, short_pictures, tmp_path, size):
    picture = short_pictures[0]
    expected = by_ffmpeg(short_clip, tmp_path, "scale={}:{}:flags=bicubic".format(*size))
    found = Scaler().scale(picture, picture.format.whole, *size)
    assert max(map(error, found, expected)) < 0.05


def test_only_the_crop_is_scaled(short_clip, short_pictures, tmp_path):
    expected = by_ffmpeg(short_clip, tmp_path, "crop=120:90:20:14,scale=160:120")
    found = Scaler().scale(short_pictures[0], Rect(20, 14, 140, 104), 160, 120)
    assert max(map(error, found, expected)) < 0.05


def test_nothing_is_copied_when_nothing_changes(short_pictures):
    picture = short_pictures[0]
    y, cb, _ = Scaler().scale(picture, Rect(3, 5, 160, 120), 157, 115, matrix=Matrix.BT709)
    assert np.shares_memory(y, picture.y) and np.shares_memory(cb, picture.cb)
    assert (y.shape, cb.shape) == ((115, 157), (58, 79))


def test_earlier_results_outlive_later_ones(short_pictures):
    scaler, (first, second) = Scaler(), short_pictures[:2]
    kept = scaler.scale(first, first.format.whole, 240, 180)
    scaler.scale(second, second.format.whole, 240, 180)
    assert np.array_equal(kept[0], Scaler().scale(first, first.format.whole, 240, 180)[0])


def test_fields_are_not_blended(short_pictures):
    combed = np.tile(np.array([[40], [200]], np.uint8), (60, 160))
    picture = with_format(replace(short_pictures[0], y=combed), scan=Scan.TOP_FIRST)
    y, _, _ = Scaler().scale(picture, picture.format.whole, 240, 180)
    assert np.all(y[0::2] == 40) and np.all(y[1::2] == 200)
    blended, _, _ = Scaler().scale(picture, picture.format.whole, 240, 180, interlaced=False)
    assert not np.all(blended[0::2] == 40)


# The red and the green of 75% colour bars in each standard.
BARS = {
    Matrix.BT601: [(65, 100, 212), (112, 72, 58)],
    Matrix.BT709: [(51, 109, 212), (133, 63, 52)],
    Matrix.BT2020: [(59, 105, 212), (127, 67, 51)],
}


@pytest.mark.parametrize("old", BARS)
@pytest.mark.parametrize("new", BARS)
def test_colour_bars_convert_between_matrices(short_pictures, old, new):
    picture = with_format(short_pictures[0], matrix=old)
    for (y, cb, cr), expected in zip(BARS[old], BARS[new], strict=True):
        bar = replace(
            picture,
            y=np.full_like(picture.y, y),
            cb=np.full_like(picture.cb, cb),
            cr=np.full_like(picture.cr, cr),
        )
        planes = Scaler().scale(bar, Rect(0, 0, 159, 119), 159, 119, matrix=new)
        for plane, value in zip(planes, expected, strict=True):
            assert np.abs(plane.astype(int) - value).max() <= 1


@pytest.mark.parametrize(("across", "down"), [((0.5, 0.5), (0, 0)), ((-0.9, 0.4), (0.25, -0.75))])
def test_displacing_is_lanczos_interpolation(across, down):
    plane = np.random.default_rng(0).integers(90, 166, (40, 64), np.uint8)[:, :57]
    expected = plane.astype(float)
    for ends in (down, across):
        side = len(expected)
        taps = np.arange(-5, side + 5)
        distances = np.subtract.outer(np.arange(side) + np.linspace(*ends, side), taps)
        weights = np.sinc(distances) * np.sinc(distances / 4) * (np.abs(distances) < 4)
        weights /= weights.sum(axis=1, keepdims=True)
        expected = (weights @ expected[taps.clip(0, side - 1)]).round().T
    errors = np.abs(displace(plane, across, down) - expected)
    assert errors.max() <= 1 and errors.mean() < 0.02  # Its weights have 14 bits.
