"""What cannot be measured is refused with its cause; what can be, is, with a warning."""

import random
import sys

import pytest

from farend.cli.source_options import source_options
from farend_probe.media import SourceOptions, redact
from farend_shared.errors import FarendError, MediaError, UsageError
from tests.media.clips import H264, convert, read, steps_s
from tests.media.senders import chunks


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("empty.mp4", b"", "is empty"),
        ("notes.txt", b"Not a video at all.\n" * 500, "text, not video"),
        ("notes.mp4", b"Not a video at all.\n", "not video"),
        ("notes.png", b"Not a picture at all.\n", "none of its pictures"),
        ("sound.sdp", b"v=0\nm=audio 5004 RTP/AVP 0\n", "no video"),
        ("raw.yuv", bytes(100_000), "--raw-size"),
        ("huge.y4m", b"YUV4MPEG2 W16000 H9000 F25:1\nFRAME\n", "16000x9000, larger than"),
        ("tiny.y4m", b"YUV4MPEG2 W16 H16 F25:1\nFRAME\n" + bytes(384), "16x16, smaller than"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_is_not_video_is_refused_by_name(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(FarendError, match=f"{name}.*{cause}"):
        read(tmp_path / name)


@pytest.mark.parametrize(
    ("location", "options", "cause"),
    [
        ("missing.mp4", {}, "no such file"),
        (".", {}, "folder"),
        ("", {}, "not the name of a source"),
        ("/dev/null", {}, "--input-format"),
        ("gopher://127.0.0.1/a", {}, "not gopher"),
        ("udp://127.0.0.1", {}, "give a port"),
        ("srt://127.0.0.1:99999", {}, "give a port"),
        ("-", {"input_format": "nonsense"}, "no input format"),
    ],
)
def test_what_could_never_open_is_refused_at_once(location, options, cause):
    with pytest.raises(FarendError, match=cause):
        read(location, **options)


def test_sound_alone_is_refused(tmp_path):
    with pytest.raises(MediaError, match="only audio"):
        read(convert("sine=duration=1", tmp_path / "tone.mp4", before="-f lavfi"))


@pytest.mark.parametrize("name", ["huge.jpg", "huge.mp4"])
def test_pictures_past_the_limit_are_refused(tmp_path, name):
    arguments = "-frames:v 1 -preset ultrafast"
    huge = convert("color=size=8192x4800", tmp_path / name, arguments, before="-f lavfi")
    with pytest.raises(MediaError, match="larger than the limit of 8192x4352"):
        read(huge)


def test_the_largest_pictures_are_read(tmp_path):
    clip = convert("color=size=8192x4352", tmp_path / "8k.jpg", "-frames:v 1", before="-f lavfi")
    assert read(clip)[0][0].y.shape == (4352, 8192)


def test_a_few_pictures_of_a_wrong_size_do_not_end_the_reading(short_clip, tmp_path):
    good = convert(short_clip, tmp_path / "good.ts", H264).read_bytes()
    tiny = convert(short_clip, tmp_path / "tiny.ts", f"{H264} -s 16x16").read_bytes()
    (tmp_path / "spliced.ts").write_bytes(good * 3 + tiny + good)
    pictures, notes = read(tmp_path / "spliced.ts")
    assert len(pictures) == 80
    assert "16x16" in notes


@pytest.mark.parametrize("suffix", ["mp4", "mkv", "avi", "flv", "ts", "y4m"])
def test_a_truncated_file_is_read_as_far_as_it_goes(transport_stream, tmp_path, suffix):
    arguments = {"y4m": "", "mp4": "-c copy -movflags faststart"}.get(suffix, "-c copy")
    clip = convert(transport_stream, tmp_path / f"clip.{suffix}", arguments)
    assert read(clip)[1] == ""
    clip.write_bytes(clip.read_bytes()[: clip.stat().st_size // 2 | 1])
    pictures, notes = read(clip)
    assert 70 < len(pictures) < 130
    assert "truncated" in notes


def test_an_mp4_that_lost_its_index_is_refused_as_such(transport_stream, tmp_path):
    clip = convert(transport_stream, tmp_path / "clip.mp4", "-c copy")
    clip.write_bytes(clip.read_bytes()[: clip.stat().st_size // 2])
    with pytest.raises(MediaError, match="index: truncated"):
        read(clip)


@pytest.mark.parametrize("codec", [H264, "-c:v mpeg2video -q:v 3 -bf 2"])
def test_decoding_goes_on_through_lost_packets(master, tmp_path, codec):
    clip = convert(master, tmp_path / "lossy.ts", codec)
    rng = random.Random(5)
    clip.write_bytes(b"".join(c for c in chunks(clip.read_bytes()) if rng.random() > 0.05))
    pictures, _ = read(clip)
    assert len(pictures) > 150
    assert steps_s(pictures).min() > 0
    assert pictures[-1].time_s == pytest.approx(8, abs=0.3)


def test_srt_without_an_ffmpeg_program_names_the_remedy(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setitem(sys.modules, "imageio_ffmpeg", None)
    with pytest.raises(UsageError, match=r"PATH.*farend\[srt\]"):
        read("srt://127.0.0.1:9000")


@pytest.mark.parametrize(
    ("location", "shown"),
    [
        ("rtsp://admin:SECRET@camera/main", "rtsp://***@camera/main"),
        ("rtsp://admin:S@E/C:R?ET@camera:554/main", "rtsp://***@camera:554/main"),
        ("rtmp://host/live/SECRET", "rtmp://host/live/***"),
        ("rtmp://host/live/SEC@RET", "rtmp://***"),
        ("srt://host:9?mode=caller&passphrase=SECRET", "srt://host:9?mode=caller&passphrase=***"),
        ("srt://host:9?passphrase=SEC@RET", "srt://***"),
        ("srt://host:9?passphrase=SEC&RET", "srt://host:9?passphrase=***&***"),
        ("https://host/a.m3u8?hdnts=exp=1~hmac=SECRET", "https://host/a.m3u8?hdnts=***"),
        ("udp://@239.0.0.1:5000?localaddr=10.0.0.2", "udp://@239.0.0.1:5000?localaddr=10.0.0.2"),
        ("rtsp:/admin:SECRET@camera/main", "rtsp:/***"),
        ("https//host/a.m3u8?token=SECRET", "https//***"),
        ("admin:SECRET@camera/main", "***"),
        ("clips/me@home?.mp4", "clips/me@home?.mp4"),
    ],
)
def test_secrets_are_left_out_of_a_location(location, shown):
    assert redact(location) == shown


def test_options_are_read_as_people_type_them():
    typed = source_options(
        programme="3401",
        stream="0X100",
        input_option=["-rtsp_transport=udp", "headers=A: b=c"],
        raw_size=" 1920 × 1080",
        raw_format="UYVY422",
        raw_rate="30000/1001",
        source_timeout="1500ms",
    )
    assert typed == SourceOptions(
        programme=3401,
        stream=256,
        input_options={"rtsp_transport": "udp", "headers": "A: b=c"},
        raw_size=(1920, 1080),
        raw_pixel_format="uyvy422",
        raw_rate=30000 / 1001,
        timeout_s=1.5,
    )
    assert source_options() == SourceOptions()


@pytest.mark.parametrize(
    "typed",
    [
        {"programme": "BBC One"},
        {"input_option": ["tcp"]},
        {"raw_size": "hd"},
        {"raw_rate": "25/0"},
        {"raw_rate": "0"},
        {"source_timeout": "0"},
        {"threads": -1},
    ],
)
def test_a_wrong_option_is_refused(typed):
    with pytest.raises(UsageError):
        source_options(**typed)
