"""Real streams on loopback, through `farend probe` and a collector, to a lock and a score."""

import subprocess

import pytest

import farend
from farend.lab.encode import write_clip
from farend.lab.scene import Scene
from tests.media.clips import H264, convert
from tests.media.senders import rtsp_server, streaming, udp_port, web_server
from tests.media.site import PASSWORD
from tests.support import free_port, started

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def programme(tmp_path_factory):
    """A master, and its encode for transmission."""
    master = tmp_path_factory.mktemp("programme") / "master.mkv"
    write_clip(master, Scene(320, 180, rate=25).frames(20), rate=25)
    return master, convert(master, master.with_name("encoded.ts"), H264)


def routes(site):
    """For each protocol, what the probe reads and how the ffmpeg program sends it."""
    udp, rtp, srt, rist = (f"127.0.0.1:{udp_port()}" for _ in range(4))
    rtmp = f"rtmp://127.0.0.1:{free_port()}/live/{PASSWORD}"
    http = f"http://127.0.0.1:{free_port()}/news.ts"
    hls = f"{site.keep(web_server(site.folder))}/news.m3u8?token={PASSWORD}"
    secret = f"passphrase={PASSWORD}"
    return {
        "udp": (f"udp://{udp}", ["-f", "mpegts", f"udp://{udp}?pkt_size=1316"]),
        "rtp": (f"rtp://{rtp}", ["-f", "rtp_mpegts", f"rtp://{rtp}"]),
        "srt": (f"srt://{srt}?mode=listener&{secret}", ["-f", "mpegts", f"srt://{srt}?{secret}"]),
        "rist": (f"rist://@{rist}", ["-f", "mpegts", f"rist://{rist}"]),
        "rtmp": (rtmp, ["-f", "flv", "-listen", 1, rtmp]),
        "http": (http, ["-f", "mpegts", "-listen", 1, http]),
        "hls": (hls, ["-hls_time", 2, site.folder / "news.m3u8"]),
    }


@pytest.mark.realtime
def test_each_protocol_is_waited_for_and_then_scored(site, programme):
    master, encoded = programme
    streams = routes(site)
    for name, (source, _) in streams.items():
        site.probe("output", source, "--point", name)
    site.start_input(master, streams)
    for _, output in streams.values():
        site.keep(streaming(encoded, *output))
    site.assert_scored(streams)
    site.assert_keeps_the_password()


def test_standard_input_is_scored_to_its_end(site, master, transport_stream):
    y4m = convert(transport_stream, site.folder / "decoded.y4m")
    probes = [site.probe("input", master)]
    for clip in (transport_stream, y4m):
        cat = site.keep(started(clip, program=["cat"], stdout=subprocess.PIPE))
        probes.append(site.probe("output", "-", "--point", clip.suffix[1:], stdin=cat.stdout))
    assert [probe.wait(120) for probe in probes] == [0, 0, 0]
    as_files = [entry.score for entry in farend.compare(master, transport_stream).timeline]
    assert len(as_files) == 8
    assert site.scores("ts") == site.scores("y4m") == pytest.approx(as_files)


@pytest.mark.realtime
def test_rtsp_is_scored_from_a_real_server(site, programme):
    master, encoded = programme
    url, output = site.keep(rtsp_server())
    site.probe("output", url.replace("//", f"//viewer:{PASSWORD}@"), "--point", "rtsp")
    site.start_input(master, ["rtsp"])
    site.keep(streaming(encoded, *output))
    site.assert_scored(["rtsp"])
    site.assert_keeps_the_password()
