"""A multiplex that is read once, with a source for each service."""

import os
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import islice

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from farend_probe.media import (
    Service,
    SourceOptions,
    TransportAnalyser,
    list_services,
    open_multiplex,
)
from farend_probe.media.location import locate
from farend_probe.media.overrun import SocketWatch
from farend_probe.media.transport.names import decode_text, service_names
from farend_probe.picture import NoSignal, Picture
from farend_shared.errors import MediaError
from tests.media.clips import assert_same_pictures, convert, read
from tests.media.senders import in_background, udp_port, web_server

SERVICES = [Service(11, "A&E"), Service(22, "आजतक"), Service(33, "Télé(HD)")]
VIDEO_PIDS = {11: 0x200, 22: 0x300, 33: 0x400}


@pytest.fixture(scope="module")
def multiplex(master, tmp_path_factory):
    """Three services of different sizes, the first two with sound, and a radio."""
    arguments = (
        "-map 1 -map 1 -map 1 -map 0 -map 0 -map 0 -t 6 -c:v mpeg2video -g 5 -c:a mp2 -b:a 32k"
        " -s:v:0 96x64 -s:v:1 80x64 -s:v:2 64x48"
        " -streamid 0:0x200 -streamid 1:0x300 -streamid 2:0x400"
        " -program title=आजतक:program_num=22:st=1:st=4 -program title=A&E:program_num=11:st=0:st=3"
        " -program title=Télé(HD):program_num=33:st=2 -program title=Radio:program_num=44:st=5"
    )
    target = tmp_path_factory.mktemp("multiplex") / "all.ts"
    return convert(master, target, arguments, before="-f lavfi -i sine")


def packets_of(path):
    """As rows, and the PID of each."""
    rows = np.frombuffer(path.read_bytes(), np.uint8).reshape(-1, 188)
    return rows, (rows[:, 1].astype(int) & 0x1F) << 8 | rows[:, 2]


def total(pictures, name):
    return sum(getattr(one.transport.counts, name) for one in pictures if one.transport)


@pytest.mark.parametrize(
    ("data", "text"),
    [
        (b"Sky Sports (HD)", "Sky Sports (HD)"),
        (b"T\xc2el\xc2e \xcfCT \xe8\xc2od\xc2z \xa4 \xfb", "Télé ČT Łódź € ß"),
        (b"\x86BBC\x87 One\x8aLondon\0", "BBC One London"),
        (b"\x01" + "Первый".encode("iso8859-5"), "Первый"),
        (b"\x07" + "ช่อง 3".encode("iso8859-11"), "ช่อง 3"),
        (b"\x10\0\x02" + "Příma".encode("iso8859-2"), "Příma"),
        (b"\x11" + "\ue086சன்\ue087".encode("utf-16-be"), "சன்"),
        (b"\x12" + "한국".encode("euc-kr"), "한국"),
        (b"\x13" + "中央".encode("gb2312"), "中央"),
        (b"\x15" + "आजतक".encode(), "आजतक"),
        ("Télé".encode(), "Télé"),
        (b"\x1f\x01compressed", ""),
        (b"\x10\0\x0cnone", ""),
    ],
)
def test_a_name_is_read_in_each_character_table(data, text):
    assert decode_text(data) == text


@settings(derandomize=True, deadline=None)
@given(st.binary(max_size=40))
def test_any_bytes_give_one_line_of_text(data):
    text = decode_text(data)
    assert len(text.splitlines()) <= 1 and "\x1b" not in text and text.encode() is not None
    sdt = bytes(11) + b"\0\7\0\0\xff\x48\xff" + data
    assert all(name for _, name in service_names(sdt))


def test_the_services_with_video_are_listed_by_name(multiplex, master, tmp_path):
    assert list_services(multiplex) == SERVICES
    rows, pids = packets_of(multiplex)
    bluray = np.pad(rows[pids != 0x11], ((0, 0), (4, 0)))
    (tmp_path / "nameless.m2ts").write_bytes(bluray.tobytes())
    with web_server(tmp_path) as url:
        assert list_services(f"{url}/nameless.m2ts") == [Service(n) for n in VIDEO_PIDS]
    with pytest.raises(MediaError, match="not an MPEG transport stream"):
        list_services(master)
    with pytest.raises(MediaError, match="nothing arrived"):
        list_services(f"udp://127.0.0.1:{udp_port()}", SourceOptions(timeout_s=0.1))


@pytest.mark.slow
def test_a_broadcast_capture_lists_its_services(corpus):
    found = list_services(corpus / "formats" / "ts_multiprogram_dvb.ts")
    assert found == [Service(8802, "CANAL+ DECALE"), Service(8810, "CNEWS")]


def test_a_file_and_a_pipe_give_each_service_what_a_single_probe_gets(multiplex, tmp_path):
    rows, pids = packets_of(multiplex)
    damaged = tmp_path / "damaged.ts"
    inner = np.flatnonzero((pids == VIDEO_PIDS[22]) & (rows[:, 1] & 0x40 == 0))
    damaged.write_bytes(np.delete(rows, inner[len(inner) // 2], axis=0).tobytes())
    os.mkfifo(pipe := tmp_path / "pipe")
    with in_background(pipe.write_bytes, damaged.read_bytes()):
        for name in (pipe, damaged):
            with open_multiplex(name, SourceOptions(transport=TransportAnalyser())) as opened:
                assert opened.services(60) == SERVICES
                for number in VIDEO_PIDS:  # One after another: none needs the others to be read.
                    with opened.open(number) as source:
                        pictures = list(source)
                    assert_same_pictures(pictures, read(damaged, programme=number)[0])
                    assert any(one.sound.blocks for one in pictures) == (number != 33)
                    assert total(pictures, "continuity_errors") == 1
                    assert total(pictures, "lost_video_packets") == (number == 22)
    with open_multiplex(damaged) as opened, pytest.raises(MediaError, match="from 11, 22, 33"):
        opened.open(44).__enter__()


@pytest.mark.slow
def test_a_service_that_stops_or_is_not_read_disturbs_no_other(multiplex):
    rows, pids = packets_of(multiplex)
    is_off_air = (pids == VIDEO_PIDS[22]) & (np.arange(len(rows)) > len(rows) / 2)
    options = SourceOptions(transport=TransportAnalyser(), timeout_s=100)
    with ExitStack() as stack:
        server = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        server.settimeout(60)
        url = f"tcp://127.0.0.1:{server.getsockname()[1]}"
        pool = stack.enter_context(ThreadPoolExecutor())
        opened = stack.enter_context(open_multiplex(url, options))
        healthy = stack.enter_context(opened.open(11))
        stopping = stack.enter_context(opened.open(22, SourceOptions(timeout_s=1)))
        stack.enter_context(opened.open(33))  # Nobody reads this one.
        connection = stack.enter_context(server.accept()[0])
        assert opened.services() == []
        wanted = pool.submit(lambda: list(islice(healthy, 125)))
        has_come, has_gone, is_back = (threading.Event() for _ in range(3))

        def watch():
            for item in stopping:
                if isinstance(item, Picture):
                    (is_back if has_gone.is_set() else has_come).set()
                elif has_come.is_set():
                    has_gone.set()

        pool.submit(watch)
        connection.sendall(rows[~is_off_air].tobytes())
        assert has_gone.wait(60)
        pictures = wanted.result(60)
        connection.sendall(rows.tobytes())
        assert is_back.wait(60)
        assert opened.services() == SERVICES
        server.setblocking(False)
        with pytest.raises(BlockingIOError):  # There was one connection.
            server.accept()
    assert not any(isinstance(item, NoSignal) for item in pictures)
    assert_same_pictures(pictures, read(multiplex, programme=11)[0][:125])
    assert total(pictures, "packets") > len(rows) / 2 and total(pictures, "lost_packets") == 0


def test_sources_that_open_together_each_know_their_own_sockets():
    ports = udp_port(), udp_port()
    watches = [SocketWatch(locate(f"udp://127.0.0.1:{port}", SourceOptions())) for port in ports]
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in ports]
        for one, port in zip(sockets, ports, strict=True):
            one.bind(("127.0.0.1", port))
        for one, watch in zip(sockets, watches, strict=True):
            assert [descriptor for descriptor, _ in watch.opened()] == [one.fileno()]
