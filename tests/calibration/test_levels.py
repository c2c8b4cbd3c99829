import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from farend.lab.impairments import levelled
from tests.calibration.conftest import events, scores


@pytest.mark.parametrize(("gain", "offset"), [(0.85, 20), (1, -8), (255 / 219, -16 * 255 / 219)])
@pytest.mark.generated
def test_gain_and_offset_are_reported_and_corrected(bench, gain, offset):
    report = bench.compare([levelled(one, gain, offset) for one in bench.frames[2:]], crf=0)
    assert report.calibration.gain == pytest.approx(gain, abs=0.02)
    assert report.calibration.offset == pytest.approx(offset, abs=2)
    assert report.score > 96


def test_blur_is_not_calibrated_away(bench):
    report = bench.compare(
        [one._replace(y=gaussian_filter(one.y, 3)) for one in bench.frames], crf=0
    )
    found = report.calibration
    assert (report.state, found.delay_frames, found.shift_x, found.shift_y) == ("locked", 0, 0, 0)
    assert found.gain == pytest.approx(1, abs=0.02)
    assert report.score < 50


@pytest.mark.generated
def test_a_fade_is_damage_and_not_a_gain(bench):
    gains = np.interp(np.arange(len(bench.frames)), [75, 210], [1, 0.15])
    faded = [levelled(one, g, 16 * (1 - g)) for one, g in zip(bench.frames, gains, strict=True)]
    report = bench.compare(faded)
    assert (report.calibration.gain, report.calibration.offset) == (1, 0)
    assert [kind for kind, *_ in events(report)] == ["level_fault"]
    assert scores(report)[5] < scores(bench.baseline)[5] - 25


def test_a_picture_at_half_brightness_is_damage(bench):
    report = bench.compare([levelled(one, 0.5, 8) for one in bench.frames])
    assert (report.state, report.calibration.gain) == ("locked", 1)
    assert report.score < bench.baseline.score - 20
