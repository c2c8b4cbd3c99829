"""What particular live protocols do, each from a real sender."""

import time
from contextlib import ExitStack
from itertools import islice, takewhile

import pytest

from farend_probe.media import SourceOptions, open_source
from farend_probe.picture import Picture
from farend_shared.errors import MediaError
from tests.media.clips import H264, assert_same_pictures, convert, read, steps_s
from tests.media.senders import rtsp_over_tcp, rtsp_server, streaming, udp_port
from tests.support import free_port, wait_for

pytestmark = pytest.mark.slow


def pictures_of(source, number):
    """So many pictures, or fewer if half a minute passes without any."""
    silences = iter(range(30))
    items = takewhile(lambda item: isinstance(item, Picture) or next(silences) < 29, source)
    return list(islice((item for item in items if isinstance(item, Picture)), number))


@pytest.mark.parametrize("protocol", ["rtp", "rtmp", "rtsp"])
def test_a_jump_of_the_timestamps_is_one_step(transport_stream, protocol):
    rtp, rtmp = f"rtp://127.0.0.1:{udp_port()}", f"rtmp://127.0.0.1:{free_port()}/live/key"
    jump = r"setts=pts=PTS+gte(N\,125)*120/TB:dts=DTS+gte(N\,125)*120/TB"
    with ExitStack() as stack:
        url, output = (
            stack.enter_context(rtsp_server())
            if protocol == "rtsp"
            else (rtp, ["-f", "rtp_mpegts", rtp])
            if protocol == "rtp"
            else (rtmp, ["-f", "flv", "-listen", 1, rtmp])
        )
        source = stack.enter_context(open_source(url))
        stack.enter_context(streaming(transport_stream, "-bsf:v", jump, *output))
        pictures = pictures_of(source, 135)
    assert (pictures[-1].decoded.time - pictures[1].decoded.time) > 120
    assert steps_s(pictures[1:]) == pytest.approx(0.04, abs=0.01)


def test_rtsp_over_tcp_gives_the_very_pictures_that_were_sent(master, tmp_path, caplog):
    clip = convert(master, tmp_path / "news.mp4", f"{H264} -t 2")
    with rtsp_over_tcp(clip) as url:
        with open_source(url) as source:
            assert_same_pictures(pictures_of(source, 40), read(clip)[0][:40])
        with open_source(url, SourceOptions(input_options={"rtsp_transport": "udp"})):
            wait_for(lambda: f"Waiting for {url}: protocol not supported" in caplog.text, 10)


def test_a_stream_is_chosen_by_its_pid_over_rtp(master, tmp_path):
    arguments = f"-map 0 -map 0 {H264} -s:v:1 160x120 -streamid 0:0x100 -streamid 1:0x101"
    clip = convert(master, tmp_path / "two.ts", arguments)
    url = f"rtp://127.0.0.1:{udp_port()}"
    with (
        open_source(url, SourceOptions(stream=0x101)) as source,
        streaming(clip, "-map", 0, "-f", "rtp_mpegts", url),
    ):
        assert [picture.format.width for picture in pictures_of(source, 20)] == [160] * 20


@pytest.mark.parametrize(
    ("ours", "theirs", "cause"),
    [
        ("passphrase=hunter2hunter2", "mode=listener", "the passphrase is wrong"),
        ("latency=200000", "mode=listener", "only one end has a passphrase"),
        ("passphrase=hunter2hunter2&mode=listener", "mode=caller", "the passphrase is wrong"),
    ],
)
def test_srt_says_that_the_passphrase_is_wrong(transport_stream, caplog, ours, theirs, cause):
    url = f"srt://127.0.0.1:{udp_port()}"

    def is_said():
        with streaming(transport_stream, "-f", "mpegts", f"{url}?{theirs}&passphrase=0123456789"):
            time.sleep(2)
        return cause in caplog.text

    with open_source(f"{url}?{ours}"):
        wait_for(is_said)
    assert "hunter2" not in caplog.text


@pytest.mark.parametrize(
    ("query", "options", "cause"),
    [
        ("", {"latancy": "1"}, "no option 'latancy'"),
        ("", {"latency": "long"}, "option 'latency' is not valid"),
        ("?passphrase=short", {}, "10 to 79 characters"),
    ],
)
def test_srt_names_an_option_that_is_wrong(query, options, cause):
    url = f"srt://127.0.0.1:{udp_port()}{query}"
    with (
        pytest.raises(MediaError, match=cause),
        open_source(url, SourceOptions(input_options=options)) as source,
    ):
        pictures_of(source, 1)
