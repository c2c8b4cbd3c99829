"""Live HLS from a real web server, whose playlist the test moves on."""

import time
from itertools import count, islice

import pytest

from farend_probe.media import SourceOptions, open_source
from farend_probe.picture import Picture
from tests.media.clips import H264, assert_same_pictures, convert, read, steps_s
from tests.media.senders import from_second, web_server
from tests.support import wait_for

pytestmark = pytest.mark.slow

SPLICE = "#EXT-X-DISCONTINUITY"


def publish(folder, sequence, entries):
    """Segments of one second. They claim to be shorter, so that the playlist is soon read again."""
    lines = ["#EXTM3U", "#EXT-X-TARGETDURATION:1", f"#EXT-X-MEDIA-SEQUENCE:{sequence}"]
    for entry in entries:
        lines += [entry] if entry.startswith("#") else ["#EXTINF:0.2,", entry]
    (folder / "next").write_text("\n".join(lines) + "\n")
    (folder / "next").rename(folder / "live.m3u8")


def cut(clip, folder, pattern, seconds, first=0):
    names = [pattern.format(n) for n, _ in zip(count(first), seconds)]
    tables = clip.read_bytes()[: 3 * 188]
    for name, second in zip(names, seconds, strict=True):
        (folder / name).write_bytes(tables + from_second(clip, second, second + 1))
    return names


def take(items, number):
    pictures = list(islice(items, number))
    assert all(isinstance(item, Picture) for item in pictures), "no signal"
    return pictures


@pytest.mark.parametrize(
    ("encoding", "mark"),
    [
        (f"{H264} -streamid 0:0x300", [SPLICE]),
        (f"{H264} -streamid 0:0x300", []),
        ("-c:v mpeg2video -g 25 -mpegts_service_id 7 -mpegts_pmt_start_pid 0x77", [SPLICE]),
    ],
    ids=["another PID", "unmarked", "another codec and programme"],
)
def test_an_advert_costs_no_picture_and_no_time(master, transport_stream, tmp_path, encoding, mark):
    advert = convert(master, tmp_path / "advert.ts", f"-t 1 -vf hflip {encoding}")
    names = cut(transport_stream, tmp_path, "{}.ts", range(8))
    publish(tmp_path, 0, names[:3])
    with web_server(tmp_path) as url, open_source(f"{url}/live.m3u8") as source:
        items = iter(source)
        pictures = take(items, 25)
        advert_break = [*mark, advert.name, SPLICE, advert.name, *mark]
        publish(tmp_path, 2, [names[2], *advert_break, *names[3:]])
        pictures += take(items, 200)
    programme = read(transport_stream)[0]
    assert_same_pictures(pictures, programme[:75] + read(advert)[0] * 2 + programme[75:175])
    assert steps_s(pictures) == pytest.approx(0.04)
    assert not any(picture.shed_before for picture in pictures)


@pytest.mark.parametrize("change", ["new names", "old names", "renumbered", "stale copy"])
def test_a_reset_of_the_media_sequence_loses_and_repeats_nothing(
    transport_stream, tmp_path, change
):
    first = 0 if change == "old names" else 100
    names = cut(transport_stream, tmp_path, "a{}", range(4))  # HLS asks for no file extension.
    publish(tmp_path, first, names[:3])
    with web_server(tmp_path) as url, open_source(f"{url}/live.m3u8") as source:
        items = iter(source)
        pictures = take(items, 25)
        publish(tmp_path, first + 1, names[1:])
        pictures += take(items, 60)
        later = cut(transport_stream, tmp_path, "a{}" if first == 0 else "b{}", range(4, 7))
        if change == "stale copy":
            publish(tmp_path, first, names[:3])
            time.sleep(1)
            publish(tmp_path, first + 3, names[3:] + later)
        else:
            publish(tmp_path, 0, names[2:] + later if change == "renumbered" else later)
        pictures += take(items, 80)
    assert_same_pictures(pictures, read(transport_stream)[0][:165])
    assert steps_s(pictures) == pytest.approx(0.04)


@pytest.mark.parametrize(
    ("arguments", "flags"),
    [("-hls_segment_type fmp4", ""), ("", "+single_file"), ("-hls_key_info_file {}/keys", "")],
    ids=["fragmented MP4", "byte ranges", "AES-128"],
)
def test_each_kind_of_segment_is_read(transport_stream, tmp_path, arguments, flags):
    (tmp_path / "secret.key").write_bytes(bytes(range(16)))
    (tmp_path / "keys").write_text(f"secret.key\n{tmp_path}/secret.key\n")
    arguments = f"-c copy -hls_time 1 -hls_flags omit_endlist{flags} {arguments.format(tmp_path)}"
    convert(transport_stream, tmp_path / "live.m3u8", arguments)
    with web_server(tmp_path) as url, open_source(f"{url}/live.m3u8") as source:
        assert_same_pictures(take(source, 65), read(transport_stream)[0][125:190])


@pytest.mark.parametrize(
    ("options", "width"),
    [
        ({}, 320),
        ({"programme": 1}, 160),
        ({"stream": 1}, 160),
        ({"programme": 1, "input_options": {"live_start_index": "0"}}, 160),
    ],
)
def test_a_variant_is_chosen_from_a_master_playlist(master, tmp_path, options, width):
    lines = ["#EXTM3U"]
    for size in ("320x240", "160x120"):
        arguments = f"-t 4 -s {size} {H264} -hls_time 1 -hls_flags omit_endlist"
        convert(master, tmp_path / f"{size}.m3u8", arguments)
        lines += ["#EXT-X-STREAM-INF:BANDWIDTH=1000", f"{size}.m3u8"]
    (tmp_path / "master.m3u8").write_text("\n".join(lines))
    with (
        web_server(tmp_path) as url,
        open_source(f"{url}/master.m3u8", SourceOptions(**options)) as source,
    ):
        assert {picture.format.width for picture in take(source, 60)} == {width}


def test_a_missing_segment_is_a_hole_and_a_broken_playlist_is_waited_out(
    transport_stream, tmp_path, caplog
):
    names = cut(transport_stream, tmp_path, "{}.ts", range(6))
    publish(tmp_path, 0, names[:3])
    with web_server(tmp_path) as url, open_source(f"{url}/live.m3u8?token=hunter2") as source:
        items = iter(source)
        pictures = take(items, 25)
        (tmp_path / "live.m3u8").write_text("#EXTM3U\n#EXT-X-MEDIA-SEQUENCE:many\n")
        wait_for(lambda: "malformed" in caplog.text)
        publish(tmp_path, 2, [names[2], "gone.ts", *names[4:]])
        pictures += take(items, 90)
    assert sorted(steps_s(pictures))[-2:] == pytest.approx([0.04, 1.04])
    assert "hunter2" not in "".join(r.message for r in caplog.records if r.name != "httpx")


def test_a_recording_may_have_segments_without_an_extension(transport_stream, tmp_path):
    publish(tmp_path, 0, [*cut(transport_stream, tmp_path, "s{}", range(2)), "#EXT-X-ENDLIST"])
    with web_server(tmp_path) as url:
        assert len(read(f"{url}/live.m3u8")[0]) == 50
