"""Each kind of source hands out its pictures with the counts of the stream that brought them."""

import json
import os
import socket
import subprocess
import time
from contextlib import suppress
from functools import reduce
from itertools import islice

import pytest

from benchmarks.transport.streams import VIDEO_PID, in_rtp, programme
from farend_probe.media import SourceOptions, TransportAnalyser, open_source
from farend_probe.picture import NoSignal
from farend_shared.families.transport import joined
from tests.media.clips import FFMPEG, assert_same_pictures, convert, read
from tests.media.senders import chunks, from_second, in_background, udp_port, web_server
from tests.media.test_hls import cut, publish
from tests.media.test_protocols import pictures_of
from tests.support import assert_refused, run_farend, started


def with_loss(path, *times_s, packets=3):
    """The bytes without some packets of the picture at each time, after that picture's first."""
    data = path.read_bytes()
    for time_s in sorted(times_s, reverse=True):
        at = len(from_second(path, 0, time_s)) + 188
        rest = [data[n : n + 188] for n in range(at, len(data), 188)]
        video = [n for n, one in enumerate(rest) if one[1:3] == VIDEO_PID.to_bytes(2)]
        assert video[packets - 1] == video[0] + packets - 1, "the picture is too small"
        data = data[:at] + b"".join(rest[: video[0]] + rest[video[0] + packets :])
    return data


def total(pictures):
    return reduce(joined, (picture.transport for picture in pictures)).counts


def counting(**options):
    return SourceOptions(transport=TransportAnalyser(), **options)


def times_of_loss(pictures):
    counted = (one for one in pictures if one.transport)
    return [one.time_s for one in counted if one.transport.counts.lost_video_packets]


@pytest.mark.parametrize("kind", ["file", "pipe"])
def test_loss_comes_with_its_own_picture_and_is_remembered_until_a_key_frame(
    broadcast, tmp_path, kind
):
    data, path = with_loss(broadcast, 2), tmp_path / "lossy.ts"
    if kind == "pipe":
        os.mkfifo(path)
        with in_background(path.write_bytes, data):
            pictures, _ = read(path, transport=TransportAnalyser())
    else:
        path.write_bytes(data)
        pictures, _ = read(path, transport=TransportAnalyser())
        assert total(pictures).packets == len(data) // 188
    assert (total(pictures).continuity_errors, total(pictures).lost_video_packets) == (1, 3)
    assert times_of_loss(pictures) == [pytest.approx(1.9, abs=0.11)]
    remembered = [one.time_s for one in pictures if one.transport and one.transport.lost_before]
    assert remembered[0] < 2.1 and 4 <= remembered[-1] < 5


def test_counting_changes_no_picture_and_other_containers_have_no_counts(broadcast, tmp_path):
    assert_same_pictures(read(broadcast, transport=TransportAnalyser())[0], read(broadcast)[0])
    analyser = TransportAnalyser()
    pictures, _ = read(convert(broadcast, tmp_path / "a.mkv", "-t 1 -c copy"), transport=analyser)
    assert {picture.transport for picture in pictures} == {None}
    assert not analyser.totals.packets


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "is_rtp"), [("udp", False), ("rtp", True), ("udp", True)])
def test_datagrams_that_are_lost_or_swapped_are_counted(broadcast, scheme, is_rtp):
    port, datagrams = udp_port(), chunks(broadcast.read_bytes())
    middle = len(from_second(broadcast, 0, 4)) // 1316 + 1
    if is_rtp:
        datagrams = [in_rtp(one, 65_500 + n) for n, one in enumerate(datagrams)]
        datagrams[20:22] = datagrams[21], datagrams[20]
    del datagrams[middle]

    def send():
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
            for datagram in datagrams:
                sender.sendto(datagram, ("127.0.0.1", port))
                time.sleep(1.5 / len(datagrams))

    with open_source(f"{scheme}://127.0.0.1:{port}", counting(timeout_s=1)) as source:
        items = iter(source)
        assert isinstance(next(items), NoSignal)
        with in_background(send):
            pictures = pictures_of(items, 150)
    counts = total(pictures)
    assert len(pictures) == 150
    assert (counts.lost_packets, counts.rtp_lost, counts.rtp_reordered) == (7, is_rtp, is_rtp)
    assert not counts.sync_byte_errors
    assert times_of_loss(pictures) == [pytest.approx(3.9, abs=0.11)]


@pytest.mark.slow
def test_srt_is_counted_as_a_decoder_would_get_it(broadcast):
    url, data = f"srt://127.0.0.1:{udp_port()}", with_loss(broadcast, 2)
    piped = ["-f", "data", "-raw_packet_size", 1316, "-probesize", 32, "-i", "pipe:0"]
    arguments = [*piped, "-map", 0, "-c", "copy", "-f", "data", f"{url}?mode=listener"]

    def send():
        """The pipe stays open: a sender that leaves takes with it what was not yet played out."""
        with suppress(BrokenPipeError):
            for datagram in (datagrams := chunks(data)):
                sender.stdin.write(datagram)
                time.sleep(2 / len(datagrams))

    with (
        started(*arguments, program=FFMPEG, stdin=subprocess.PIPE, bufsize=0) as sender,
        in_background(send),
        open_source(url, counting()) as source,
    ):
        try:
            pictures = pictures_of(source, 100)
        finally:
            sender.kill()
    assert len(pictures) == 100
    assert (total(pictures).continuity_errors, total(pictures).lost_video_packets) == (1, 3)


@pytest.mark.slow
def test_hls_may_restart_its_counters_with_each_segment_but_not_lose_packets(broadcast, tmp_path):
    lossy = tmp_path / "lossy.ts"
    lossy.write_bytes(with_loss(broadcast, 4))
    names = cut(lossy, tmp_path, "{}.ts", range(8))  # Each begins with the same tables.
    publish(tmp_path, 0, names[:3])
    with web_server(tmp_path) as url, open_source(f"{url}/live.m3u8", counting()) as source:
        items = iter(source)
        pictures = list(islice(items, 25))
        publish(tmp_path, 0, names)
        pictures += islice(items, 150)
    assert total(pictures).lost_video_packets == 3
    assert not total(pictures).pat_errors


def test_a_closed_playlist_is_counted_on_disk_and_on_a_web_server(broadcast, tmp_path):
    lossy = tmp_path / "lossy.ts"
    lossy.write_bytes(with_loss(broadcast, 4))
    names = cut(lossy, tmp_path, "{}.ts", range(8))
    listed = "".join(f"#EXTINF:1,\n{name}\n" for name in names)
    playlist = tmp_path / "closed.m3u8"
    playlist.write_text(f"#EXTM3U\n#EXT-X-TARGETDURATION:1\n{listed}#EXT-X-ENDLIST\n")
    size = sum((tmp_path / name).stat().st_size for name in names)
    with web_server(tmp_path) as url:
        for location in (playlist, f"{url}/closed.m3u8"):
            pictures, _ = read(location, transport=TransportAnalyser())
            assert (total(pictures).packets, total(pictures).lost_video_packets) == (size // 188, 3)
            assert times_of_loss(pictures) == [pytest.approx(3.9, abs=0.11)]
    (tmp_path / names[5]).unlink()
    _, notes = read(playlist, transport=TransportAnalyser())
    assert "segments could not be read" in notes


@pytest.mark.slow
def test_inspect_lists_each_pid_even_where_no_picture_decodes(broadcast, tmp_path):
    lossy, blind = tmp_path / "lossy.ts", tmp_path / "blind.ts"
    lossy.write_bytes(with_loss(broadcast, 2, 4))
    packets = programme(1)
    blind.write_bytes(b"".join(packets[:6] + packets[7:]))
    for path, errors, has_frames in ((lossy, 2, True), (blind, 1, False)):
        report = json.loads(run_farend("inspect", path, "--json", check=True).stdout)
        counts = report["transport"]
        assert bool(report["frames"]) == has_frames
        assert counts["packets"] == path.stat().st_size // 188
        assert counts["packets"] == sum(one["packets"] for one in counts["pids"])
        faulty = {one["pid"]: n for one in counts["pids"] if (n := one["continuity_errors"])}
        assert faulty == {VIDEO_PID: errors} == {VIDEO_PID: counts["continuity_errors"]}
    assert "PID 0x100" in run_farend("inspect", blind).stdout
    blind.write_bytes(b"G" * 5000)
    assert_refused(run_farend("inspect", blind), "blind.ts")
