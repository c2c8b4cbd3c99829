import numpy as np
import pytest
from scipy import ndimage

import farend
from farend.lab.encode import to_frame
from farend.lab.impairments import framed, shifted
from farend.lab.scene import Planes
from tests.calibration.conftest import events
from tests.media.clips import H264, LOSSLESS, convert


def size_of(bench):
    return bench.frames[0].y.shape[::-1]


@pytest.mark.parametrize(
    ("shift", "bandwidth"),
    [((2, 0), "64k"), ((-20, 20), "10k"), ((7, -13), "64k"), ((0, 1), "10k")],
)
@pytest.mark.generated
def test_a_shift_is_reported_and_corrected(bench, shift, bandwidth):
    report = bench.compare([shifted(one, *shift) for one in bench.frames[9:]], bandwidth=bandwidth)
    found = report.calibration
    assert (found.shift_x, found.shift_y, found.delay_frames) == (*shift, -9)
    assert report.period.measured_seconds == 7
    bench.assert_baseline(report)


def test_how_far_the_output_is_measured_ahead_changes_no_score(bench):
    output = bench.write([shifted(one, 6, 4) for one in bench.frames])
    near, far = (farend.compare(bench.source, output, max_delay=s) for s in ("1s", "30s"))
    assert far.calibration.shift_x == 6
    assert (near.score, near.parameters) == (far.score, far.parameters)


def test_a_shift_that_begins_midway_is_never_scored_as_damage(bench):
    report = bench.compare(
        bench.frames[:90] + [shifted(one, 6, 4) for one in bench.frames[90:]], crf=0
    )
    scores = [entry.score for entry in report.timeline]
    assert scores[0] == scores[-1] == 100
    assert all(score is None or score > 95 for score in scores), scores


@pytest.mark.generated
def test_smaller_outputs_lock_and_score_lower(bench):
    width, height = size_of(bench)
    reports = [
        bench.compare(bench.frames[4:], crf=0, size=(width // part, height // part))
        for part in (1, 2, 4)
    ]
    for report in reports:
        found = report.calibration
        assert (report.state, found.delay_frames, found.shift_x, found.shift_y) == (
            "locked",
            -4,
            0,
            0,
        )
        assert found.gain == pytest.approx(1, abs=0.02)
    assert 100 == reports[0].score > reports[1].score > reports[2].score


def test_another_pixel_aspect_is_scaled_back(bench):
    width, height = size_of(bench)
    report = bench.compare(bench.frames, crf=0, size=(width * 3 // 2, height))
    assert report.score > 95


@pytest.mark.parametrize("bars", [(0, 36, 0, 36), (54, 0, 54, 0), (0, 0, 0, 8)])
def test_bars_at_the_output_alone_are_left_out(bench, bars):
    report = bench.compare([framed(one, *bars) for one in bench.frames[3:]])
    width, height = size_of(bench)
    assert report.calibration.delay_frames == -3
    if any(bars[:2]):
        assert report.calibration.output_area == [*bars[:2], bars[0] + width, bars[1] + height]
    bench.assert_baseline(report)


def test_bars_at_the_source_alone_are_left_out(bench):
    source = bench.write([framed(one, 0, 40, 0, 40) for one in bench.frames], crf=0)
    report = bench.compare(bench.frames[3:], source=source, crf=0)
    width, height = size_of(bench)
    assert report.calibration.source_area == [0, 40, width, 40 + height]
    assert report.score == 100


def test_a_picture_shrunk_between_bars_is_found(bench):
    width, height = size_of(bench)

    def boxed(picture):
        small = to_frame(picture).reformat(width, height - 48, interpolation="BICUBIC").to_ndarray()
        y, chroma = small[: height - 48], small[height - 48 :].reshape(2, -1, width // 2)
        return framed(Planes(y, *chroma), 0, 24, 0, 24)

    report = bench.compare(map(boxed, bench.frames), crf=0)
    assert report.calibration.output_area == [0, 24, width, height - 24]
    assert report.score > 85


def test_blanking_is_reported_as_the_valid_region_and_not_scored(bench):
    masked = [framed(framed(one, 0, -30, 0, -30), 0, 30, 0, 30) for one in bench.frames]
    report = bench.compare(masked, crf=0)
    width, height = size_of(bench)
    assert report.calibration.valid == [0, 30, width, height - 30]
    assert report.score > 97


@pytest.mark.generated
def test_overscan_is_found(bench):
    cropped = [framed(one, -8, -6, -8, -6) for one in bench.frames]
    report = bench.compare(cropped, crf=0, size=size_of(bench))
    width, height = size_of(bench)
    assert report.calibration.source_area == [8, 6, width - 8, height - 6]
    assert report.score > 85
    assert any(f"{width - 16}×{height - 12} of the source's" in note for note in report.notes)


@pytest.mark.generated
def test_a_change_of_size_is_one_event_and_the_lock_returns(bench, tmp_path):
    width, height = size_of(bench)
    parts = [
        bench.write(bench.frames[:105], suffix=".h264"),
        bench.write(bench.frames[105:], suffix=".h264", size=(width * 3 // 4, height * 3 // 4)),
    ]
    (joined := tmp_path / "joined.h264").write_bytes(b"".join(part.read_bytes() for part in parts))
    report = farend.compare(bench.source, joined)
    assert events(report) == [("format_change", 3.5, 3.5)]
    assert {(entry.state, entry.delay_frames) for entry in report.timeline} == {("locked", 0)}


@pytest.mark.generated
@pytest.mark.parametrize("axis", [1, 0], ids=["sides", "top and bottom"])
def test_a_centre_cut_is_scored_on_what_it_shows(bench, axis):
    side = bench.frames[0].y.shape[axis]
    margin = side // 8

    def cut(plane):
        step = side // plane.shape[axis]
        return plane.take(range(margin // step, (side - margin) // step), axis)

    report = bench.compare([Planes(*map(cut, one)) for one in bench.frames], bandwidth="10k")
    assert (report.state, report.calibration.delay_frames, report.events) == ("locked", 0, [])
    assert report.calibration.source_area[1 - axis :: 2] == [margin, side - margin]
    assert any("centre cut" in note for note in report.notes)
    bench.assert_baseline(report, within=5)


@pytest.mark.parametrize("shift", [(0.5, 0), (-0.25, 0.5)])
@pytest.mark.generated
def test_a_shift_by_part_of_a_pixel_costs_nothing(bench, shift):
    def moved(picture):
        luma = ndimage.shift(picture.y.astype(np.float32), shift[::-1], order=5, mode="nearest")
        return picture._replace(y=luma.round().clip(0, 255).astype(np.uint8))

    frames = list(map(moved, bench.frames[:120]))
    report, uncorrected = (
        farend.compare(bench.source, output, calibrate=calibrate)
        for output in [bench.write(frames, crf=0)]
        for calibrate in (True, False)
    )
    assert (report.state, report.events) == ("locked", [])
    assert 100 - report.score < (100 - uncorrected.score) / 3


@pytest.mark.parametrize("zoomed", [False, True], ids=["cropped", "zoomed"])
@pytest.mark.generated
def test_a_part_off_centre_is_scored_on_what_it_shows(bench, zoomed):
    width, height = size_of(bench)
    left, right, top = width // 16 * 2, width // 64 * 2, height // 14 * 2
    parts = [framed(one, -left, -top, -right, -2) for one in bench.frames[5:]]
    report = bench.compare(parts, bandwidth="10k", **({"size": (width, height)} if zoomed else {}))
    assert (report.state, report.calibration.delay_frames, report.events) == ("locked", -5, [])
    area = [left, top, width - right, height - 2]
    assert report.calibration.source_area == pytest.approx(area, abs=zoomed)
    assert any("cropped to" in note for note in report.notes)
    bench.assert_baseline(report, within=8 if zoomed else 5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ice_4cif60.mp4", "football_486p.mp4", "tempete_cif.mp4"])
def test_a_crop_that_few_landmarks_cannot_place_is_not_guessed(corpus, tmp_path, name):
    even = "-an -vf trim=end_frame=200,scale=352:288,setsar=1,settb=1/25,setpts=N,fps=25"
    source = convert(corpus / "footage" / name, tmp_path / "source.mkv", f"{even} {LOSSLESS}")
    cut = "-vf crop=266:272:84:14,scale=352:288,setsar=1"
    output = convert(source, tmp_path / "output.mkv", f"{cut} {H264}")

    report = farend.compare(source, output, bandwidth="2.4k")

    area = report.calibration and report.calibration.source_area
    assert area is None or area == pytest.approx([84, 14, 350, 286], abs=3)
    assert (report.score, report.events) == (None, [])


@pytest.mark.parametrize("corner", [0, 1])
def test_a_part_too_small_to_be_found_gets_no_score(bench, corner):
    width, height = size_of(bench)
    margins = np.roll([-width // 2, -height // 2, 0, 0], 2 * corner).tolist()
    parts = [framed(one, *margins) for one in bench.frames]
    assert bench.compare(parts, size=(width, height), bandwidth="10k").score is None
