"""Time rises steadily and the frame rate is the true one, whatever the timestamps do."""

from itertools import accumulate

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from farend.lab.encode import write_clip
from farend.lab.scene import Scene
from farend_probe.media.decode import MediaClock, Timing
from tests.media.clips import H264, convert, read, steps_s

BROADCAST = Timing(1 / 90_000, 25, 25, None, may_jump=True)


def placed(stamps):
    timeline = MediaClock()
    return [timeline.place(stamp, BROADCAST, 0.04, 0.0) for stamp in stamps]


@settings(derandomize=True, deadline=None)
@given(st.lists(st.none() | st.integers(-(2**34), 2**34) | st.integers(0, 20_000), min_size=1))
def test_time_starts_at_zero_and_always_rises(stamps):
    times_s = placed(stamps)
    assert times_s[0] == 0
    assert np.all(np.diff(times_s) > 0)


@pytest.mark.parametrize("stray", [0, 2**32, None])
def test_one_stray_stamp_does_not_shift_those_after_it(stray):
    stamps = [900_000 + 3600 * number for number in range(9)]
    stamps[4] = stray
    assert placed(stamps) == pytest.approx(np.arange(9) * 0.04)


def test_the_jump_back_a_day_after_opening_is_one_step():
    stamps = [(2**33 - 7200 + 3600 * number) % 2**33 for number in range(5)]
    assert np.diff(placed(stamps)) == pytest.approx(0.04)


def test_a_wrap_in_a_real_stream_is_not_seen(short_clip, tmp_path):
    offset_s = 2**33 / 90_000 - 1.8
    clip = convert(short_clip, tmp_path / "wrap.ts", f"{H264} -output_ts_offset {offset_s}")
    pictures, notes = read(clip)
    assert min(each.decoded.pts for each in pictures) < 0 < pictures[-1].decoded.pts
    assert steps_s(pictures) == pytest.approx(0.04)
    assert notes == ""


def test_a_restart_is_one_step(transport_stream, tmp_path):
    (tmp_path / "twice.ts").write_bytes(transport_stream.read_bytes() * 2)
    pictures, _ = read(tmp_path / "twice.ts")
    assert len(pictures) == 400
    assert steps_s(pictures) == pytest.approx(0.04)


def test_a_gap_is_kept(short_clip, tmp_path):
    arguments = rf"-vf select=not(between(n\,4\,8)) -fps_mode vfr {H264}"
    pictures, _ = read(convert(short_clip, tmp_path / "gap.mp4", arguments))
    assert steps_s(pictures)[3] == pytest.approx(0.24)
    assert pictures[0].format.frame_rate == 25


@pytest.mark.parametrize("name", ["clip.h264", "clip.avi", "clip.mkv", "clip.flv", "clip.ts"])
@pytest.mark.parametrize("rate", ["24000/1001", "60000/1001"])
def test_every_container_gives_the_exact_rate(short_clip, tmp_path, name, rate):
    pictures, _ = read(convert(short_clip, tmp_path / name, H264, before=f"-r {rate}"))
    expected = int(rate.partition("/")[0]) / 1001
    assert pictures[0].format.frame_rate == pytest.approx(expected, abs=0.001)
    assert steps_s(pictures) == pytest.approx(1 / expected, abs=0.001)


def test_a_varying_rate_keeps_its_times(tmp_path):
    times_s = list(accumulate(np.random.default_rng(1).uniform(0.03, 0.05, 49), initial=0))
    frames = Scene(96, 64, rate=25).frames(2)
    pictures, _ = read(write_clip(tmp_path / "varying.mp4", frames, rate=25, times_s=times_s))
    assert [each.time_s for each in pictures] == pytest.approx(times_s, abs=1e-4)
    assert pictures[0].format.frame_rate == pytest.approx(25, rel=0.05)


@pytest.mark.parametrize(("given", "rate"), [(None, 25), (50, 50)])
def test_stamps_that_only_count_frames_are_not_believed(short_clip, tmp_path, given, rate):
    clip = convert(short_clip, tmp_path / "counted.mp4", H264, before="-r 1000")
    pictures, notes = read(clip, raw_rate=given)
    assert steps_s(pictures) == pytest.approx(1 / rate)
    assert ("25 was assumed" in notes) == (given is None)


def test_a_change_of_size_is_one_change_of_format(short_clip, tmp_path):
    large = convert(short_clip, tmp_path / "large.ts", H264)
    small = convert(short_clip, tmp_path / "small.ts", f"{H264} -s 96x64")
    (tmp_path / "both.ts").write_bytes(large.read_bytes() + small.read_bytes())
    pictures, _ = read(tmp_path / "both.ts")
    assert [each.format.width for each in pictures] == [160] * 20 + [96] * 20
    assert steps_s(pictures) == pytest.approx(0.04)
