"""Live sources, over real sockets and pipes."""

import os
import signal
import socket
import subprocess
import sys
import threading
import time
from itertools import islice, takewhile
from pathlib import Path

import av
import pytest

from farend_probe.media import SourceOptions, live, open_source, receiver, reconnector
from farend_probe.media.container import PipeReader
from farend_probe.media.decode import Decoder
from farend_probe.media.reader import Stop
from farend_probe.picture import NoSignal, Picture
from farend_shared.errors import MediaError, UsageError
from tests.media.clips import H264, assert_same_pictures, convert, read, steps_s
from tests.media.senders import from_second, in_background, send_udp, streaming, web_server
from tests.support import free_port, need, started, wait_for

QUICK = SourceOptions(timeout_s=1)


def pictures_of(source):
    return (item for item in source if isinstance(item, Picture))


def until_silence(source):
    """The pictures from when a signal comes until it goes."""
    seen = False
    for item in source:
        if isinstance(item, Picture):
            seen = True
            yield item
        elif seen:
            return


def assert_undamaged(pictures, clip):
    """Each picture is, to the bit, one of the clip's."""
    originals = {picture.y.tobytes() for picture in read(clip)[0]}
    assert all(picture.y.tobytes() in originals for picture in pictures)


@pytest.fixture
def udp():
    """A source on an idle port that is known to be listening, and that port."""
    port = free_port(socket.SOCK_DGRAM)
    with open_source(f"udp://127.0.0.1:{port}", QUICK) as source:
        assert isinstance(next(iter(source)), NoSignal)
        yield source, port


@pytest.fixture
def mute_server():
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield server.getsockname()[1]


@pytest.mark.parametrize("scheme", ["tcp", "http", "rtsp", "rtmp"])
def test_a_server_that_says_nothing_is_no_signal_and_can_be_left(mute_server, scheme):
    threads = threading.active_count()
    with open_source(f"{scheme}://127.0.0.1:{mute_server}", SourceOptions(timeout_s=0.2)) as source:
        assert source.live and not source.rewindable
        assert isinstance(next(iter(source)), NoSignal)
    assert threading.active_count() == threads  # FFmpeg's own timeout is still 10 s away.


def test_sigterm_ends_a_blocked_read_cleanly(mute_server):
    script = (
        "import signal, sys; from farend_probe.media import open_source, SourceOptions\n"
        "with open_source(sys.argv[1], SourceOptions(timeout_s=600)) as source:\n"
        "    signal.signal(signal.SIGTERM, lambda *_: source.stop())\n"
        "    print('reading', flush=True); list(source)"
    )
    url = f"tcp://127.0.0.1:{mute_server}"
    with started("-c", script, url, program=[sys.executable], stdout=subprocess.PIPE) as reader:
        reader.stdout.readline()
        reader.send_signal(signal.SIGTERM)
        assert reader.wait(30) == 0


def test_a_password_reaches_no_log(caplog):
    with open_source(f"rtsp://admin:hunter2@127.0.0.1:{free_port()}/main") as source:
        wait_for(lambda: "Waiting for rtsp://***@127.0.0.1" in caplog.text)
    assert "hunter2" not in caplog.text + "".join(source.notes)


def test_multicast_settings_reach_ffmpeg(monkeypatch):
    """Nothing is joined or sent: the call to FFmpeg is caught on its way."""
    calls = []

    def refuse(target, *_, options, **__):
        calls.append((target, options))
        raise av.ExitError(1, "not opened")

    monkeypatch.setattr(av, "open", refuse)
    url = "udp://@239.1.2.3:5000?localaddr=10.0.0.2"
    with open_source(url, SourceOptions(input_options={"sources": "10.0.0.9", "fifo_size": "7"})):
        target, options = wait_for(lambda: calls)[0]
    assert target == url
    assert options.items() >= {"sources": "10.0.0.9", "fifo_size": "7"}.items()
    assert options["overrun_nonfatal"] == "0"


def test_a_device_is_opened_by_its_format_and_options():
    options = SourceOptions(
        input_format="lavfi", input_options={"graph": "testsrc=96x64:50,realtime"}
    )
    with open_source("generator", options) as source:
        video = next(pictures_of(source)).format
    assert source.live
    assert (video.width, video.frame_rate) == (96, 50)


@pytest.mark.parametrize("suffix", ["ts", "y4m"])
def test_a_pipe_ends_without_loss_however_slow_its_reader(
    transport_stream, tmp_path, monkeypatch, suffix
):
    monkeypatch.setattr(receiver, "MAX_PACKETS", 5)
    clip = convert(transport_stream, tmp_path / f"clip.{suffix}", "-t 2")
    os.mkfifo(tmp_path / "pipe")
    with in_background((tmp_path / "pipe").write_bytes, clip.read_bytes()):
        pictures, notes = read(tmp_path / "pipe", timeout_s=60)
    assert_same_pictures(pictures, read(clip)[0])
    assert notes == ""


@pytest.mark.parametrize(("data", "cause"), [(b"", "nothing arrived"), (b"words\n", "not video")])
def test_a_pipe_without_video_is_refused(tmp_path, data, cause):
    os.mkfifo(tmp_path / "pipe")
    with (
        in_background((tmp_path / "pipe").write_bytes, data),
        pytest.raises(MediaError, match=cause),
    ):
        read(tmp_path / "pipe")


@pytest.mark.parametrize(
    ("name", "arguments"), [("clip.ts", ""), ("clip.m3u8", "-hls_time 2 -hls_list_size 0")]
)
def test_a_recording_on_a_web_server_is_read_like_a_file(
    transport_stream, tmp_path, name, arguments
):
    convert(transport_stream, tmp_path / name, f"-c copy {arguments}")
    with web_server(tmp_path) as url, open_source(f"{url}/{name}") as source:
        assert source.rewindable and not source.live
        assert_same_pictures(list(source), read(transport_stream)[0])
        assert source.notes == ()


def test_a_reader_that_needs_an_end_waits_for_nothing(transport_stream, tmp_path):
    growing = convert(transport_stream, tmp_path / "live.m3u8", "-c copy -hls_flags omit_endlist")
    with web_server(tmp_path) as url:
        for endless in (growing, f"{url}/live.m3u8", f"udp://127.0.0.1:{free_port()}"):
            with pytest.raises(UsageError, match="has no end"):
                read(endless, must_end=True)
        with pytest.raises(MediaError, match=r"missing\.ts: .*404"):
            read(f"{url}/missing.ts", must_end=True)
        assert len(read(f"{url}/live0.ts", must_end=True)[0]) == 50


def test_realtime_never_runs_ahead_of_the_clock(short_clip):
    with open_source(short_clip, SourceOptions(realtime=True)) as source:
        start_s = time.monotonic()
        assert source.live
        assert all(time.monotonic() - start_s >= picture.time_s for picture in source)


@pytest.mark.realtime
def test_a_sender_that_pauses_is_no_signal_and_then_heard_again(udp, transport_stream):
    source, port = udp
    with in_background(send_udp, port, from_second(transport_stream, 0, 3), 3):
        before = list(until_silence(source))
    assert all(isinstance(item, NoSignal) for item in islice(source, 9))
    with in_background(send_udp, port, from_second(transport_stream, 3, 8), 5):
        after = list(until_silence(source))
    assert len(before) > 60 and len(after) > 60
    assert after[0].time_s - before[-1].time_s > 9
    assert steps_s(before + after).min() > 0
    assert after[0].format == before[0].format


@pytest.mark.realtime
@pytest.mark.parametrize(
    "codec", [H264, "-c:v mpeg2video -bf 2", "-c:v mpeg4", "-c:v libx265 -g 25"]
)
def test_joining_between_keyframes_gives_no_broken_pictures(udp, master, tmp_path, codec):
    source, port = udp
    clip = convert(master, tmp_path / "clip.ts", f"-t 4 {codec}")
    with in_background(send_udp, port, from_second(clip, 0.28, 4), 1):
        pictures = list(until_silence(source))
    assert len(pictures) > 50
    assert source.notes == ()
    assert_undamaged(pictures, clip)


@pytest.mark.realtime
@pytest.mark.parametrize("room", [receiver.MAX_PACKETS, 60])
def test_a_stalled_reader_sheds_and_is_told_so(udp, transport_stream, monkeypatch, room):
    monkeypatch.setattr(receiver, "MAX_PACKETS", room)
    source, port = udp
    pictures = []
    with in_background(send_udp, port, transport_stream.read_bytes(), 8):
        for picture in until_silence(source):
            pictures.append(picture)
            if len(pictures) == 1:
                time.sleep(4.5)
    shed = [picture.shed_before for picture in pictures[1:]]
    assert sum(shed) > 25
    assert steps_s(pictures) == pytest.approx([0.04 * (1 + count) for count in shed])
    assert_undamaged(pictures, transport_stream)


@pytest.mark.realtime
def test_a_decoder_that_can_never_keep_up_still_gives_pictures(udp, transport_stream, monkeypatch):
    def slowly(*arguments):
        time.sleep(0.08)  # Two frames' time.
        return decode(*arguments)

    decode, (source, port) = Decoder.decode, udp
    monkeypatch.setattr(Decoder, "decode", slowly)
    monkeypatch.setattr(live, "_HOPELESS_LAG_S", live.MAX_LAG_S + 0.2)
    with in_background(send_udp, port, transport_stream.read_bytes(), 8):
        pictures = list(until_silence(source))
    shed = [picture.shed_before for picture in pictures[1:]]
    assert sum(shed) > 25
    assert steps_s(pictures) == pytest.approx([0.04 * (1 + count) for count in shed])
    assert_undamaged(pictures, transport_stream)


@pytest.mark.realtime
@pytest.mark.parametrize(("encoding", "ending"), [("utf-8", "\n"), ("utf-16", " \r\n")])
def test_bare_rtp_is_read_by_its_sdp_file(transport_stream, tmp_path, encoding, ending):
    port = free_port(socket.SOCK_DGRAM)
    lines = ["v=0", "c=IN IP4 127.0.0.1", f"m=video {port} RTP/AVP 96", "a=rtpmap:96 H264/90000"]
    (tmp_path / "stream.sdp").write_bytes(ending.join(lines).encode(encoding))
    with (
        open_source(tmp_path / "stream.sdp") as source,
        streaming(transport_stream, "-f", "rtp", f"rtp://127.0.0.1:{port}"),
    ):
        pictures = list(islice(pictures_of(source), 25))
    assert source.live
    assert_undamaged(pictures, transport_stream)


@pytest.mark.realtime
@pytest.mark.parametrize("change", [f"{H264} -streamid 0:0x300", "-c:v mpeg2video"])
def test_an_encoder_that_changes_pid_or_codec_is_found_again(
    udp, master, transport_stream, tmp_path, monkeypatch, change
):
    monkeypatch.setattr("farend_probe.media.live._SILENCES_TO_RECONNECT", 2)
    source, port = udp
    changed = convert(master, tmp_path / "changed.ts", f"{change} -s 160x120").read_bytes()

    def send():
        send_udp(port, from_second(transport_stream, 0, 2), 2)
        send_udp(port, changed, 8)

    deadline_s = time.monotonic() + 30
    with in_background(send):
        items = takewhile(lambda item: item.clock_s < deadline_s, source)
        found = next(item for item in items if isinstance(item, Picture) and len(item.y) == 120)
    assert found.time_s < 10


@pytest.mark.realtime
def test_hls_segments_are_neither_shed_nor_taken_for_silence(transport_stream, tmp_path):
    playlist = tmp_path / "live.m3u8"
    with (
        streaming(transport_stream, "-hls_time", 4, "-hls_flags", "omit_endlist", playlist),
        web_server(tmp_path) as url,
        open_source(f"{url}/live.m3u8", SourceOptions(timeout_s=3)) as source,
    ):
        pictures = []
        for picture in until_silence(source):
            pictures.append(picture)
            time.sleep(0.025)  # The end of each segment waits longer than a steady source may.
    assert len(pictures) > 190
    assert not any(picture.shed_before for picture in pictures)


@pytest.mark.realtime
def test_a_stalled_playlist_is_not_played_again(transport_stream, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("farend_probe.media.container._LONGEST_SEGMENT_S", 0)
    arguments = "-c copy -hls_time 1 -hls_flags omit_endlist"
    with open_source(convert(transport_stream, tmp_path / "live.m3u8", arguments), QUICK) as source:
        assert len(list(until_silence(source))) > 60
        assert "nothing arrived" in caplog.text
        assert all(isinstance(item, NoSignal) for item in islice(source, 3))


def footprint():
    """Threads, descriptors and resident megabytes."""
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    counts = [len(list(Path("/proc/self", name).iterdir())) for name in ("task", "fd")]
    return *counts, pages * os.sysconf("SC_PAGE_SIZE") / 2**20


@pytest.mark.slow
def test_five_hundred_reconnections_leave_nothing_behind(transport_stream, monkeypatch):
    need(Path("/proc/self").exists(), "needs Linux's /proc")
    monkeypatch.setattr(reconnector, "FIRST_RETRY_S", 0)
    data = from_second(transport_stream, 0, 0.2)
    footprints = []
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        open_source(f"tcp://127.0.0.1:{server.getsockname()[1]}") as source,
    ):
        pictures = pictures_of(source)
        for _ in range(500):
            with server.accept()[0] as connection:
                connection.sendall(data)
            assert len(list(islice(pictures, 5))) == 5
            footprints.append(footprint())
    early, late = (map(max, *part) for part in (footprints[50:100], footprints[-50:]))
    threads, descriptors, megabytes = (b - a for a, b in zip(early, late, strict=True))
    assert threads <= 1 and descriptors <= 2 and megabytes < 20


def test_a_pipe_is_read_and_given_up_where_it_cannot_be_polled(monkeypatch):
    """As on Windows."""
    monkeypatch.delattr("select.poll")
    descriptor, writer = os.pipe()
    reader = PipeReader(descriptor, Stop(), patience_s=0.2)
    threading.Timer(0.15, os.write, (writer, b"\r\n\x1aend")).start()
    assert [reader.read(4) for _ in range(3)] == [b"\r\n\x1ae", b"nd", b""]
    os.close(descriptor)
    os.close(writer)
