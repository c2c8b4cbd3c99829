import subprocess
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from benchmarks.detectors.material import pictures
from farend.lab.wheel import (
    Paddle,
    Wheel,
    WheelClip,
    parse_background,
    parse_frame_rate,
    parse_paddles,
    parse_size,
    parse_wheels,
    write_wheel,
)
from farend_shared.errors import UsageError
from farend_shared.video import Scan
from tests.support import assert_refused, run_farend, started

SMALL = WheelClip(frames=5, width=128, height=96, wheels=(Wheel(radius=36),))
GREEN, BLUE, RED = (145, 54, 34), (41, 240, 110), (81, 90, 240)


def colour_at(planes, centre_x, degrees, radius=150):
    x = round(centre_x + radius * np.cos(np.radians(degrees)))
    y = round(243 - radius * np.sin(np.radians(degrees)))
    return planes.y[y, x], planes.cb[y // 2, x // 2], planes.cr[y // 2, x // 2]


@pytest.mark.slow
def test_the_command_writes_the_papers_clip_by_default(tmp_path):
    assert run_farend("pattern", "wheel", tmp_path / "wheel.y4m").returncode == 0
    clip = list(pictures(tmp_path / "wheel.y4m"))
    assert (len(clip), clip[0].y.shape, clip[0].format.frame_rate) == (20, (486, 720), 30)
    assert [each.y[0, 0] for each in clip] == list(np.linspace(19, 235, 20).round())
    for number in (0, 7, 19):
        picture, centre_x, turn = clip[number], 265 + 10 * number, 10 * number
        background = (picture.y[0, 0], 128, 128)
        colours = [colour_at(picture, centre_x, turn + angle) for angle in range(30, 360, 60)]
        assert colours == [GREEN, background, BLUE, background, RED, background]
        assert colour_at(picture, centre_x, turn + 30, radius=208) == background
        assert (picture.y == WheelClip().frame(number).y).all()


def test_blur_is_the_mean_of_sharp_pictures_over_the_frame():
    wheel = Wheel(radius=36, pixels_per_frame=(3, 1))
    clip = replace(SMALL, background=(200, 200), wheels=(wheel,))
    sharp = replace(clip, blur=False)
    exposure = np.mean([sharp.frame(time).y for time in np.arange(1.525, 2.5, 0.05)], axis=0)
    assert abs(clip.frame(2).y - exposure).mean() < 0.2 * abs(sharp.frame(2).y - exposure).mean()


def test_the_odd_lines_of_an_interlaced_frame_are_half_a_frame_later():
    sharp = replace(SMALL, blur=False)
    woven = replace(sharp, interlaced=True).frame(1).y
    assert (woven[::2] == sharp.frame(1).y[::2]).all()
    assert (woven[1::2] == sharp.frame(1.5).y[1::2]).all()


def test_a_wheel_stays_in_view_however_long_the_clip():
    clip = replace(SMALL, frames=10_000)
    assert all((clip.frame(number).cb != 128).any() for number in range(0, 10_000, 487))


@pytest.mark.parametrize("interlaced", [False, True])
@pytest.mark.parametrize("ending", [".y4m", ".mkv", ".ts"])
def test_files_hold_the_pattern_without_loss(tmp_path, ending, interlaced):
    clip, path = replace(SMALL, interlaced=interlaced), tmp_path / f"wheel{ending}"
    write_wheel(clip, path)
    for planes, picture in zip(clip, pictures(path), strict=True):
        assert all(map(np.array_equal, planes, (picture.y, picture.cb, picture.cr)))
        assert picture.format.scan == (Scan.TOP_FIRST if interlaced else Scan.PROGRESSIVE)


def test_a_reader_may_close_stdout_early():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with started("pattern", "wheel", "-", "--frames", 100_000, **pipes) as process:
        assert process.stdout.readline().startswith(b"YUV4MPEG2 W720 H486 F30:1 Ip")
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)


def test_lists_go_to_paddles_and_wheels_in_turn():
    paddles = parse_paddles(2, "Red, #102030", "20,40", "0,-90")
    assert paddles == (Paddle((255, 0, 0), 0, 20), Paddle((16, 32, 48), -90, 40))
    wheels = parse_wheels(2, paddles, "50", "5,-5", "1,2,3,4")
    assert wheels == (Wheel(paddles, 50, 5, (1, 2)), Wheel(paddles, 50, -5, (3, 4)))
    assert parse_frame_rate("29.97") == Fraction(30_000, 1001)


@pytest.mark.parametrize(
    "parse",
    [
        lambda: parse_size("721x486"),
        lambda: parse_size("8192x8192"),
        lambda: parse_frame_rate("1/0"),
        lambda: parse_background("nan"),
        lambda: parse_paddles(3, "mauve", None, None),
        lambda: parse_paddles(3, "red", None, "0,90"),
        lambda: parse_wheels(1, (), "200", "10", "10"),
        lambda: parse_wheels(0, (), "200", "10", "10,0"),
    ],
)
def test_impossible_attributes_are_refused(parse):
    with pytest.raises(UsageError):
        parse()


def test_an_unknown_kind_of_file_is_refused(tmp_path):
    assert_refused(run_farend("pattern", "wheel", tmp_path / "wheel.gif"), ".y4m")
