"""Layers nest, fit their budgets, and hold what their sizes say."""

import re

import numpy as np
import pytest

from farend.lab.scene import Scene
from farend_probe.families.extractor import Setup
from farend_probe.families.picture.extractor import PictureExtractor
from farend_shared.budget import STEADY_SHARE, choose_layers, plan, share, steady_bytes
from farend_shared.errors import UsageError
from farend_shared.families import known_family, quantisers
from farend_shared.families.family import Family, Priority
from farend_shared.families.fingerprint import FINGERPRINT
from farend_shared.families.picture import (
    ACTIVITY,
    PICTURE,
    PictureLayer,
    parse_region,
    profile_name,
)
from farend_shared.profiles import PROFILES, interval_s
from farend_shared.units import parse_rate
from farend_shared.video import Scan, VideoFormat
from tests.accuracy import bench
from tests.accuracy.bench import VIDEO, blurred, packed, scene, seconds

SD = VideoFormat(width=720, height=576, frames_per_1000_s=25_000)
TABLE_1 = ["672x544x1", "32x32x25", "32x32x5", "8x8x25", "32x32x1", "8x8x5", "2x2x25", "8x8x1"]


@pytest.mark.parametrize("rate", [0.5, 23.976, 30, 50, 60, 120, 240])
@pytest.mark.parametrize("size", [(48, 48), (720, 576), (3840, 2160)])
def test_every_profile_fits_its_budget(size, rate):
    video = VideoFormat(width=size[0], height=size[1], frames_per_1000_s=round(rate * 1000))
    assert_within_budgets(video, share(video))


def assert_within_budgets(video, granted):
    for layers, profile in enumerate(PROFILES, 1):
        if any(PICTURE.layer_bytes(row, 1) for row in granted[PICTURE][:layers]):
            sent = steady_bytes(video, granted, layers, profile.interval_s)
            assert 8 * sent <= STEADY_SHARE * profile.budget_bps


def layer_sizes(video, region, frames):
    (layout,) = (one for one in plan(video, region, len(PROFILES)) if one.family == PICTURE.tag)
    return tuple(PICTURE.layer_bytes(row, frames) for row in layout.rows)


class Extra(Family):
    """Wants so many bytes in its first layer, and can do with none."""

    name, tag, version = "extra", 99, 1

    def __init__(self, priority, *sizes):
        self.priority, self._sizes = priority, sizes

    def offers(self, video):
        return [[(size,) for size in (*self._sizes, 0)]]

    def layer_bytes(self, row, frames):
        return row[0]


def test_an_essential_family_takes_from_the_picture_and_a_spare_one_takes_what_is_left():
    essential, spare = Extra(Priority.ESSENTIAL, 500, 24), Extra(Priority.SPARE, 24, 1)
    alone = share(SD, (FINGERPRINT, PICTURE))

    with_essential = share(SD, (FINGERPRINT, PICTURE, essential))
    with_spare = share(SD, (spare, FINGERPRINT, PICTURE))

    assert with_essential[essential] == ((24,),)
    assert with_essential[FINGERPRINT] == alone[FINGERPRINT]
    assert PictureLayer(*with_essential[PICTURE][0]).omitted > 0
    assert with_spare == alone | {spare: ((1,),)}
    assert_within_budgets(SD, with_essential)
    assert_within_budgets(SD, with_spare)


def test_a_layer_with_omitted_sketches_pairs_with_a_whole_one(monkeypatch):
    whole, soft = packed(scene(), 3), packed(blurred(1.5), 3)
    expected = [second.score for second in seconds(whole, soft)]
    layouts = tuple(
        one.model_copy(update={"rows": tuple(row._replace(omitted=2) for row in rows)})
        for one in plan(VIDEO, None, 3)
        if one.family == PICTURE.tag
        for rows in [[PictureLayer(*row) for row in one.rows]]
    )
    monkeypatch.setattr(bench, "plan", lambda *_: layouts)
    monkeypatch.setattr("farend_probe.families.extractor.plan", lambda *_: layouts)

    short = packed(scene(), 3)

    assert sum(map(len, short[0][1])) == sum(PICTURE.layer_bytes(r, 30) for r in layouts[0].rows)
    assert [second.score for second in seconds(short, whole)] == [100, 100]
    assert [second.score for second in seconds(short, soft)] == pytest.approx(expected, abs=3)


def test_each_budget_gets_the_finest_profile_that_fits():
    for layers, profile in enumerate(PROFILES, 1):
        assert choose_layers(SD, None, profile.budget_bps, strict=True) == layers
        assert choose_layers(SD, None, profile.budget_bps - 1, strict=False) == max(layers - 1, 1)
        assert profile_name(None, layers) == profile.name


def test_a_coarser_probe_sends_the_first_layers_of_a_finer_one():
    frames = scene()[:30]
    ((_, finest),) = packed(frames, len(PROFILES))
    assert tuple(map(len, finest)) == layer_sizes(VIDEO, None, 30)
    for layers in range(1, len(PROFILES)):
        assert packed(frames, layers)[0][1] == finest[:layers]


@pytest.mark.parametrize("text", TABLE_1)
def test_a_region_is_refused_with_the_rate_that_is_just_enough(text):
    region = parse_region(text)
    with pytest.raises(UsageError, match=text) as refusal:
        choose_layers(SD, region, 2400, strict=True)
    needed = parse_rate(re.search(r"needs (.*?/s)", str(refusal.value))[1])
    layers = choose_layers(SD, region, needed, strict=True)
    assert profile_name(region, layers) == text
    granted = {known_family(one.family, one.version): one.rows for one in plan(SD, region, layers)}
    sent = steady_bytes(SD, granted, layers, interval_s(needed))
    assert sent * 8 <= needed * STEADY_SHARE
    assert choose_layers(SD, region, needed - 1, strict=False) == 1


@pytest.mark.parametrize("text", ["", "8", "8x", "1x8x1", "8x8x0", "8x8x1x1", "-8x8x1", "9999x8x1"])
def test_a_bad_region_is_refused(text):
    with pytest.raises(UsageError, match="region"):
        parse_region(text)


@pytest.mark.parametrize("text", ["2x2x6", "8 X 8", "5×3×7", "672x448x1", "32x32x200"])
def test_the_parameters_come_from_a_region_chosen_by_hand(text):
    region = parse_region(text)
    source, same, soft = (
        packed(frames[:30], 4, region=region) for frames in (scene(), scene(), blurred(1.5))
    )
    assert tuple(map(len, source[0][1])) == layer_sizes(VIDEO, region, 30)
    assert seconds(source, same, region=region)[0].score == 100
    (found,) = seconds(source, soft, region=region)
    (by_profile,) = seconds(packed(scene()[:30], 3), packed(blurred(1.5)[:30], 3))
    assert found.profile == str(region)
    assert 0.2 < found.parameters.spatial_loss != by_profile.parameters.spatial_loss
    assert found.score == by_profile.score


@pytest.mark.parametrize("scan", Scan)
@pytest.mark.parametrize(
    ("width", "height", "frames"), [(48, 48, 1), (1000, 50, 2), (175, 143, 31)]
)
def test_odd_pictures_and_short_seconds_are_scored_at_every_profile(width, height, frames, scan):
    video = VideoFormat(width=width, height=height, frames_per_1000_s=30_000, scan=scan)
    even = Scene(max(width + width % 2, 64), max(height + height % 2, 64))
    half = np.s_[: (height + 1) // 2, : (width + 1) // 2]
    clip = [
        f._replace(y=f.y[:height, :width], cb=f.cb[half], cr=f.cr[half])
        for f in even.frames(frames / 30)
    ]
    source, soft = (packed(one, 9, video=video) for one in (clip, blurred(2, clip)))
    for layers in range(1, 10):
        cut = [(count, all_layers[:layers]) for count, all_layers in source]
        assert {second.score for second in seconds(cut, source, video=video)} == {100}
        assert max(second.score for second in seconds(cut, soft, video=video)) < 90


def test_only_the_first_field_of_an_interlaced_source_is_measured():
    video = VIDEO.model_copy(update={"scan": Scan.BOTTOM_FIRST})
    spoiled = [frame._replace(y=frame.y.copy()) for frame in scene()[:5]]
    for frame in spoiled:
        frame.y[0::2] = 0
    assert packed(spoiled, video=video) == packed(scene()[:5], video=video)


def test_a_held_hd_frame_is_small():
    video = VideoFormat(width=1920, height=1080, frames_per_1000_s=30_000)
    y, chroma = np.zeros((1080, 1920), np.uint8), np.zeros((540, 960), np.uint8)
    assert (
        PictureExtractor(Setup.planned(video, None, 5)).measure((y, chroma, chroma)).nbytes < 70_000
    )


@pytest.mark.parametrize("spread", [0.05, 0.3, 1, 30])
def test_wrapped_codes_give_back_the_power_of_a_difference(spread):
    random = np.random.default_rng(0)
    source = random.normal(0, 5000, 200_000)
    codes = map(quantisers.encode_wrapped, (source, random.normal(source, spread)))
    power = np.mean(quantisers.wrapped_difference(*codes) ** 2)
    assert quantisers.unrounded_power(power) == pytest.approx(spread**2, rel=0.05)


def test_no_value_is_coded_as_missing():
    values = np.array([-1e9, 0, 254.6, 255, 1e9])
    for encode in (ACTIVITY.encode, quantisers.encode_level, quantisers.encode_wrapped):
        assert encode(values).max() < quantisers.MISSING
