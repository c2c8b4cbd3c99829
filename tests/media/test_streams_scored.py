"""Real streams on loopback, through `farend probe` and a collector, to a lock and a score."""

import json
import shutil
import socket
import subprocess
from contextlib import ExitStack

import httpx
import pytest

import farend
from farend.lab.encode import write_clip
from farend.lab.scene import Scene
from tests.media.clips import H264, convert
from tests.media.senders import streaming, web_server
from tests.support import free_port, need, started, wait_for

pytestmark = pytest.mark.slow

PASSWORD = "correct-horse-battery"


class Site:
    """A collector, an input probe on a file played live, and output probes on streams."""

    def __init__(self, stack, folder):
        self._stack = stack
        self.folder = folder
        database = f"sqlite:///{folder}/farend.db"
        collector = self.start("collector", "--port", 0, "--database", database)
        self._url = collector.stdout.readline().split()[-1]

    def keep(self, manager):
        return self._stack.enter_context(manager)

    def start(self, *arguments, **options):
        with (self.folder / "log").open("a") as log:
            return self.keep(
                started(*arguments, stdout=subprocess.PIPE, stderr=log, text=True, **options)
            )

    def probe(self, *arguments, **options):
        return self.start(
            "probe", *arguments, "--collector", self._url, "--channel", "news", **options
        )

    def get(self, path=""):
        return httpx.get(f"{self._url}/v1/channels/news{path}", timeout=30).json()

    def states(self):
        return {point["name"]: point["state"] for point in self.get().get("points", [])}

    def scores(self, point):
        timeline = self.get(f"/points/{point}/timeline").get("timeline", [])
        return [
            entry["score"] for entry in timeline if entry["state"] == "locked" and entry["score"]
        ]

    def start_input(self, master, points):
        """Once the output probes are waiting, so that slow starts do not decide the delay."""
        wait_for(lambda: self.states() == dict.fromkeys(points, "no_signal"), 200, 0.5)
        self.probe("input", master, "--realtime")
        wait_for(lambda: (self.get()["input"] or {}).get("format"), 120, 0.2)

    def assert_scored(self, points):
        for point in points:
            wait_for(lambda point=point: len(self.scores(point)) >= 4, interval_s=0.5)
            assert max(self.scores(point)) > 85, point

    def assert_keeps_the_password(self):
        assert PASSWORD not in (self.folder / "log").read_text() + json.dumps(self.get())
        assert not any(PASSWORD.encode() in file.read_bytes() for file in self.folder.glob("*.db*"))


@pytest.fixture
def site(tmp_path):
    with ExitStack() as stack:
        yield Site(stack, tmp_path)


@pytest.fixture(scope="module")
def programme(tmp_path_factory):
    """A master, and its encode for transmission."""
    master = tmp_path_factory.mktemp("programme") / "master.mkv"
    write_clip(master, Scene(320, 180, rate=25).frames(20), rate=25)
    return master, convert(master, master.with_name("encoded.ts"), H264)


def udp_port():
    return free_port(socket.SOCK_DGRAM)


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
    need(shutil.which("rtsp-server-perl"), "needs Debian's rtsp-server-perl")
    master, encoded = programme
    play, publish = free_port(), free_port()
    server = [
        *("--client_listen_address", "127.0.0.1", "--source_listen_address", "127.0.0.1"),
        *("--clientport", play, "--serverport", publish, "--rtp_start_port", udp_port()),
    ]
    site.keep(started(*server, program=["rtsp-server-perl"], stderr=subprocess.DEVNULL))
    site.probe("output", f"rtsp://viewer:{PASSWORD}@127.0.0.1:{play}/news", "--point", "rtsp")
    site.start_input(master, ["rtsp"])
    site.keep(streaming(encoded, "-f", "rtsp", f"rtsp://127.0.0.1:{publish}/news"))
    site.assert_scored(["rtsp"])
    site.assert_keeps_the_password()
