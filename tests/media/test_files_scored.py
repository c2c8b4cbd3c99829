"""Changes of format and colour, through the whole comparison, beside the plain encode."""

import json
import random

import pytest

import farend
from tests.media.clips import H264, LOSSLESS, convert
from tests.media.senders import chunks
from tests.support import assert_refused, run_farend

BT709 = "setparams=colorspace=bt709:range=tv"


@pytest.fixture(scope="module")
def reference(master):
    return convert(master, master.with_name("bt709.mkv"), f"-t 4 -vf {BT709} {LOSSLESS}")


@pytest.fixture
def twisted(reference, tmp_path):
    """Compare the reference with a lossless copy that went through some filters."""
    return lambda filters: farend.compare(
        reference, convert(reference, tmp_path / "twisted.mkv", f"-vf {filters} {LOSSLESS}")
    )


def test_full_range_that_says_so_is_the_same_picture(twisted):
    report = twisted("scale=out_range=full")
    assert report.score > 97
    assert report.calibration.gain == pytest.approx(1, abs=0.01)


def test_full_range_tagged_as_limited_is_a_gain(twisted):
    report = twisted("scale=out_range=full,setparams=range=tv")
    assert report.calibration.gain == pytest.approx(255 / 219, abs=0.015)


@pytest.mark.slow
def test_a_converted_matrix_is_clean_and_a_retagged_one_is_not(twisted):
    converted = twisted("colormatrix=bt709:bt601,setparams=colorspace=smpte170m")
    retagged = twisted("setparams=colorspace=smpte170m")
    assert converted.score > 97
    assert retagged.score < converted.score
    clean, wrong = (each.parameters for each in (converted, retagged))
    assert wrong.chroma_gain + wrong.chroma_loss > 2 * (clean.chroma_gain + clean.chroma_loss)


@pytest.mark.parametrize("pixel_format", ["yuv420p10le", "yuv422p10le"])
@pytest.mark.slow
def test_ten_bits_score_as_eight(reference, tmp_path, pixel_format):
    encoded = convert(reference, tmp_path / "8.mp4", "-preset veryfast -crf 30")
    deep = convert(encoded, tmp_path / "10.mkv", f"-c:v ffv1 -pix_fmt {pixel_format}")
    baseline = farend.compare(reference, encoded).score
    assert baseline < 97
    assert farend.compare(reference, deep).score == pytest.approx(baseline, abs=0.5)


def test_hdr_against_sdr_is_named(twisted):
    report = twisted("setparams=color_trc=smpte2084")
    assert any("HDR" in note and "fitted on SDR" in note for note in report.notes)
    assert any("HDR" in note and "SDR" in note and "fitted" not in note for note in report.notes)


@pytest.mark.slow
def test_a_pair_of_stills_is_a_five_second_clip(master, tmp_path):
    original = convert(master, tmp_path / "original.png", "-frames:v 1")
    good, bad = (convert(original, tmp_path / f"{q}.jpg", f"-q:v {q}") for q in (2, 25))
    report = farend.compare(original, original)
    assert (report.score, len(report.timeline), report.events) == (100, 5, [])
    assert farend.compare(original, good).score > farend.compare(original, bad).score + 10


def test_a_clip_too_short_to_calibrate_says_what_was_assumed(master, tmp_path):
    clip = convert(master, tmp_path / "short.mkv", f"-frames:v 2 {LOSSLESS}")
    report = farend.compare(clip, clip)
    assert report.score == 100
    assert report.calibration.assumed
    assert any("assumed" in note for note in report.notes)


def test_a_truncated_file_is_scored_with_a_warning(master, transport_stream, tmp_path):
    clip = convert(transport_stream, tmp_path / "cut.mkv", "-c copy")
    clip.write_bytes(clip.read_bytes()[: clip.stat().st_size // 2])
    report = farend.compare(master, clip)
    assert report.score > 85
    assert any("truncated" in note for note in report.notes)


def test_lost_packets_show_in_the_score(master, transport_stream, tmp_path):
    rng = random.Random(5)
    kept = [chunk for chunk in chunks(transport_stream.read_bytes()) if rng.random() > 0.05]
    (tmp_path / "lossy.ts").write_bytes(b"".join(kept))
    report = farend.compare(master, tmp_path / "lossy.ts")
    assert report.state == "locked"
    assert report.score < farend.compare(master, transport_stream).score - 10


@pytest.mark.parametrize("offset_s", [2**33 / 90_000 - 3, -4])
@pytest.mark.slow
def test_a_wrap_or_a_restart_is_no_fault(master, tmp_path, offset_s):
    first = convert(
        master, tmp_path / "first.ts", f"-t 4 {H264} -output_ts_offset {max(offset_s, 0)}"
    )
    second = convert(
        master, tmp_path / "second.ts", f"{H264} -output_ts_offset {offset_s + 4}", "-ss 4"
    )
    (tmp_path / "joined.ts").write_bytes(first.read_bytes() + second.read_bytes())
    report = farend.compare(master, tmp_path / "joined.ts")
    assert report.events == []
    assert [entry.state for entry in report.timeline] == ["locked"] * 8


@pytest.mark.slow
def test_the_command_reads_headerless_video(reference, tmp_path):
    raw = convert(reference, tmp_path / "größe 1:1.yuv", "-pix_fmt yuv420p10le")
    options = ["--raw-size", "320x240", "--raw-rate", "25", "--raw-format", "yuv420p10le"]
    result = run_farend("compare", raw, reference, *options, "--json")
    assert json.loads(result.stdout)["score"] == 100


@pytest.mark.slow
@pytest.mark.parametrize(
    ("content", "cause"), [("", "empty"), ("Minutes\n" * 999, "not video")], ids=["empty", "text"]
)
def test_the_command_refuses_what_is_not_video(reference, tmp_path, content, cause):
    (tmp_path / "file.txt").write_text(content)
    assert_refused(run_farend("compare", reference, tmp_path / "file.txt"), "file.txt", cause)
