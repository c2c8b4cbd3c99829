"""Whatever the format, a file gives the same upright 8-bit pictures."""

import shutil

import numpy as np
import pytest

from farend_probe.media import open_source
from farend_shared.errors import MediaError
from farend_shared.video import Matrix, Scan, Transfer
from tests.media.clips import H264, LOSSLESS, assert_same_pictures, convert, error, read, steps_s


def test_a_file_reads_the_same_every_time(transport_stream):
    with open_source(transport_stream) as source:
        assert source.rewindable and not source.live
        abandoned = next(iter(source))
        first, second = list(source), list(source)
    assert len(first) == 200
    assert_same_pictures([abandoned], first[:1])
    assert_same_pictures(second, first)
    assert [each.time_s for each in first] == [each.time_s for each in second]
    assert source.notes == ()


def test_ordinary_pictures_are_the_decoders_own_memory(short_pictures):
    picture = short_pictures[0]
    assert picture.y.ctypes.data == picture.decoded.planes[0].buffer_ptr


def test_stop_ends_the_iteration(short_clip):
    with open_source(short_clip) as source:
        assert len([source.stop() for _ in source]) == 1


@pytest.mark.parametrize(
    "pixel_format",
    ["yuv420p10le", "yuv420p12le", "nv12", "yuv422p10le", "uyvy422", "yuva444p12le", "yuv411p"],
)
def test_depth_and_layout_do_not_change_the_picture(
    short_clip, short_pictures, tmp_path, pixel_format
):
    clip = convert(short_clip, tmp_path / "clip.nut", f"-c:v rawvideo -pix_fmt {pixel_format}")
    pictures = read(clip)[0]
    assert_same_pictures(pictures, read(convert(clip, tmp_path / "8.y4m", "-pix_fmt yuv420p"))[0])
    # Resampling chroma there and back softens it a little.
    assert_same_pictures(pictures, short_pictures, chroma=2)


@pytest.mark.parametrize("pixel_format", ["rgb24", "bgra", "gbrp10le", "pal8"])
def test_rgb_becomes_what_an_encoder_would_make_of_it(short_clip, tmp_path, pixel_format):
    clip = convert(short_clip, tmp_path / "clip.nut", f"-c:v rawvideo -pix_fmt {pixel_format}")
    pictures = read(clip)[0]
    assert_same_pictures(pictures, read(convert(clip, tmp_path / "8.y4m", "-pix_fmt yuv420p"))[0])
    assert pictures[0].format.matrix == Matrix.BT601


def test_grey_has_neutral_chroma(short_clip, short_pictures, tmp_path):
    grey = read(convert(short_clip, tmp_path / "grey.mkv", "-c:v ffv1 -pix_fmt gray"))[0][0]
    assert error(grey.y, short_pictures[0].y) < 0.1
    assert np.all(grey.cb == 128) and np.all(grey.cr == 128)


@pytest.mark.parametrize("codec", [LOSSLESS, "-c:v ffv1", "-c:v ffv1 -pix_fmt yuv420p10le"])
def test_full_range_is_brought_to_limited(short_clip, short_pictures, tmp_path, codec):
    clip = convert(short_clip, tmp_path / "full.mkv", f"-vf scale=out_range=full {codec}")
    assert_same_pictures(read(clip)[0], short_pictures, luma=0.4, chroma=0.4)


@pytest.mark.parametrize(
    ("tags", "matrix", "transfer"),
    [
        ("colorspace=bt709", Matrix.BT709, Transfer.SDR),
        ("colorspace=bt470bg", Matrix.BT601, Transfer.SDR),
        ("colorspace=ycgco", Matrix.UNTAGGED, Transfer.SDR),
        ("colorspace=bt2020c", Matrix.BT2020, Transfer.SDR),
        ("colorspace=bt2020nc:color_trc=smpte2084", Matrix.BT2020, Transfer.PQ),
        ("colorspace=bt2020nc:color_trc=arib-std-b67", Matrix.BT2020, Transfer.HLG),
    ],
)
def test_colour_tags_are_reported_not_applied(
    short_clip, short_pictures, tmp_path, tags, matrix, transfer
):
    arguments = f"-vf format=yuv420p10le,setparams={tags} -c:v ffv1"
    pictures, notes = read(convert(short_clip, tmp_path / "tagged.mkv", arguments))
    assert (pictures[0].format.matrix, pictures[0].format.transfer) == (matrix, transfer)
    assert ("fitted on SDR" in notes) == (transfer != Transfer.SDR)
    assert_same_pictures(pictures, short_pictures)


@pytest.mark.parametrize(
    "display",
    [
        "-display_rotation 90",
        "-display_rotation 180",
        "-display_rotation -90",
        "-display_hflip",
        "-display_vflip",
        "-display_rotation 90 -display_hflip",
        "-display_rotation 90 -display_vflip",
    ],
)
def test_pictures_stand_as_a_player_shows_them(short_clip, tmp_path, display):
    turned = convert(short_clip, tmp_path / "turned.mp4", "-c copy", before=display)
    shown = read(convert(turned, tmp_path / "shown.mkv", LOSSLESS))[0]
    pictures = read(turned)[0]
    assert_same_pictures(pictures, shown)
    assert (pictures[0].format.height, pictures[0].format.width) == shown[0].y.shape


def test_odd_sizes_round_chroma_up(short_clip, tmp_path):
    clip = convert(short_clip, tmp_path / "odd.mkv", "-vf scale=151:99,setsar=4/3 -c:v ffv1")
    picture = read(clip)[0][0]
    assert (picture.y.shape, picture.cb.shape) == ((99, 151), (50, 76))
    assert picture.format.pixel_aspect == pytest.approx(4 / 3, rel=0.01)


@pytest.mark.parametrize(("field", "scan"), [("tff", Scan.TOP_FIRST), ("bff", Scan.BOTTOM_FIRST)])
@pytest.mark.parametrize(
    ("name", "codec"),
    [
        ("clip.ts", "-c:v mpeg2video -flags +ilme+ildct"),
        ("clip.mp4", "-c:v libx264 -flags +ilme+ildct"),
        ("clip.mov", "-c:v v210"),
        ("clip.y4m", ""),
    ],
)
def test_field_order_is_found(short_clip, tmp_path, name, codec, field, scan):
    clip = convert(short_clip, tmp_path / name, f"-vf setfield={field} {codec}")
    video = read(clip)[0][0].format
    assert (video.scan, video.frame_rate) == (scan, 25)


def test_headerless_video_is_read_as_described(short_clip, short_pictures, tmp_path):
    raw = convert(short_clip, tmp_path / "clip.yuv", "-pix_fmt yuv420p10le")
    options = {"raw_size": (160, 120), "raw_pixel_format": "yuv420p10le", "raw_rate": 30000 / 1001}
    pictures, notes = read(raw, **options)
    assert_same_pictures(pictures, short_pictures)
    assert (pictures[0].format.frame_rate, notes) == (29.97, "")
    # The other file of a comparison is given the same options, and has its own header.
    assert read(short_clip, **options)[0][0].format.frame_rate == 25


@pytest.mark.parametrize("name", ["still.png", "still.jpg", "still.bmp", "still.tiff"])
def test_a_still_is_a_five_second_clip(short_clip, tmp_path, name):
    pictures, notes = read(convert(short_clip, tmp_path / name, "-frames:v 1"))
    assert len(pictures) / pictures[0].format.frame_rate == 5
    assert steps_s(pictures) == pytest.approx(0.04)
    assert "still" in notes


def test_numbered_pictures_are_a_clip(short_clip, tmp_path):
    pictures, _ = read(convert(short_clip, tmp_path / "frame%03d.png"), raw_rate=50)
    assert (len(pictures), pictures[0].format.frame_rate) == (20, 50)


@pytest.mark.parametrize("name", ["take 2: final.mkv", "udp:1.mkv", "日本語 é.mkv", "50%d?.mkv"])
def test_any_name_will_do(short_clip, tmp_path, monkeypatch, name):
    shutil.copy(short_clip, tmp_path / name)
    monkeypatch.chdir(tmp_path)
    assert len(read(name)[0]) == len(read((tmp_path / name).as_uri())[0]) == 20


def test_motion_vectors_come_only_when_asked_for(short_clip, tmp_path):
    clip = convert(short_clip, tmp_path / "clip.mp4", H264)
    for asked in (False, True):
        frame = read(clip, motion_vectors=asked)[0][1].decoded
        assert (frame.side_data.get("MOTION_VECTORS") is not None) == asked


@pytest.fixture(scope="module")
def multiplex(short_clip, tmp_path_factory):
    arguments = (
        "-map 0 -map 0 -filter:v:1 scale=96:64 -streamid 0:0x200 -streamid 1:0x300 "
        "-program program_num=11:st=0 -program program_num=22:st=1"
    )
    return convert(short_clip, tmp_path_factory.mktemp("multiplex") / "both.ts", arguments)


def test_the_first_programme_is_taken_and_named(multiplex):
    pictures, notes = read(multiplex)
    assert pictures[0].format.width == 160
    assert "programme 11" in notes and "0x200" in notes


@pytest.mark.parametrize("choice", [{"programme": 22}, {"stream": 1}, {"stream": 0x300}])
def test_another_programme_can_be_chosen(multiplex, choice):
    pictures, notes = read(multiplex, **choice)
    assert (pictures[0].format.width, notes) == (96, "")


def test_a_choice_does_not_hinder_the_other_file_of_a_comparison(short_clip):
    assert len(read(short_clip, programme=22, stream=0x300)[0]) == 20


@pytest.mark.parametrize(
    ("choice", "advice"), [({"programme": 5}, "11, 22"), ({"stream": 7}, r"stream 1 \(PID 0x300")]
)
def test_a_wrong_choice_lists_the_right_ones(multiplex, choice, advice):
    with pytest.raises(MediaError, match=advice):
        read(multiplex, **choice)
