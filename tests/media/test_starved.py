"""A probe that gets no CPU for a while: what it loses is its own, and is never the chain's."""

import pickle
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from itertools import pairwise

import pytest

from farend.lab.encode import write_clip
from farend.lab.scene import Scene
from tests.media.clips import convert, read
from tests.media.senders import chunks, from_second, in_background
from tests.support import free_port, need, started, wait_for

pytestmark = pytest.mark.slow

LENGTH_S = 44
_READER = """
import pickle, sys
from farend_probe.media import SourceOptions, open_source
from farend_probe.picture import NoSignal
with open_source(sys.argv[1], SourceOptions(timeout_s=2)) as source:
    seen = []
    for item in source:
        if not isinstance(item, NoSignal):
            seen.append((item.time_s, item.shed_before, item.y.tobytes()))
        elif seen:
            break
pickle.dump(seen, sys.stdout.buffer)
"""


@contextmanager
def stopped(process):
    process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        process.send_signal(signal.SIGCONT)


def starve(process, start_s, times):
    time.sleep(start_s)
    for _ in range(times):
        with stopped(process):
            time.sleep(2.5)
        time.sleep(1.4)


def test_a_starved_probe_blames_itself_and_real_loss_still_shows(site):
    need(sys.platform == "linux", "needs Linux's count of dropped datagrams")
    master = write_clip(site.folder / "m.mkv", Scene(256, 144, rate=25).frames(LENGTH_S), rate=25)
    clip = convert(master, site.folder / "m.ts", "-c:v libx264 -preset veryfast -b:v 800k -g 25")
    points = ["calm", "starved", "lossy"]
    ports = {name: free_port(socket.SOCK_DGRAM) for name in ["input", *points]}
    probes = {}
    for name, port in ports.items():
        end = ["input"] if name == "input" else ["output", "--point", name]
        # About what Linux allows by default, which holds a second of this stream.
        buffer = ["--input-option", "buffer_size=100000"] if name in ("input", "starved") else []
        probes[name] = site.probe(*end, f"udp://127.0.0.1:{port}", *buffer)
    wait_for(lambda: site.states() == dict.fromkeys(points, "no_signal"), 200, 0.5)
    wait_for(lambda: (site.get()["input"] or {}).get("state") == "no_signal", 200, 0.5)
    earlier = {alarm["id"] for alarm in site.alarms()}

    datagrams = chunks(clip.read_bytes())
    with (
        in_background(starve, probes["input"], 8, 3),
        in_background(starve, probes["starved"], 25, 3),
        socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender,
    ):
        start_s = time.monotonic()
        for number, datagram in enumerate(datagrams):
            due_s = LENGTH_S * number / len(datagrams)
            time.sleep(max(0, start_s + due_s - time.monotonic()))
            for name, port in ports.items():
                if not (name == "lossy" and 28 < due_s < 33 and number % 15 == 0):
                    sender.sendto(datagram, ("127.0.0.1", port))
    alarms = [alarm for alarm in site.alarms() if alarm["id"] not in earlier]

    def report(point):
        return site.get(f"/points/{point}/report")

    for point in points:
        wait_for(lambda point=point: report(point)["timeline"][-1]["t_s"] >= LENGTH_S - 4)
    for point, spans_s in (("calm", [(8, 20)]), ("starved", [(8, 20), (25, 37)])):
        events = report(point)["events"]
        assert {event["kind"] for event in events} == {"probe_overload"}, point
        for first_s, last_s in spans_s:
            lost = [
                e["end_s"] - e["start_s"] for e in events if first_s - 2 < e["start_s"] < last_s
            ]
            assert sum(lost) > 4, point
        assert min(site.scores(point)) > 99.5 and len(site.scores(point)) > 12, point
        assert report(point)["period"]["availability"] == 1
    assert [alarm for alarm in alarms if alarm["point"] != "lossy"] == []
    lossy = [e["score"] for e in report("lossy")["timeline"] if 28 <= e["t_s"] < 33]
    assert sum(score is not None and score < 80 for score in lossy) >= 2
    assert all(
        event["start_s"] < 24
        for event in report("lossy")["events"]
        if event["kind"] == "probe_overload"
    )


def test_what_a_server_drops_for_a_stopped_reader_is_shed_and_no_silence(transport_stream):
    def play(connection, start_s, end_s):
        for fifth in range(start_s * 5, end_s * 5):
            connection.sendall(from_second(transport_stream, fifth / 5, (fifth + 1) / 5))
            time.sleep(0.2)

    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"tcp://127.0.0.1:{server.getsockname()[1]}"
        with (
            started("-c", _READER, url, program=[sys.executable], stdout=subprocess.PIPE) as reader,
            server.accept()[0] as connection,
        ):
            play(connection, 0, 3)
            with stopped(reader):
                connection.sendall(from_second(transport_stream, 3, 3.4)[: -2 * 188])
                time.sleep(3)  # Longer than its timeout.
            connection.sendall(from_second(transport_stream, 5.6, 6))
            play(connection, 6, 8)
            seen = pickle.load(reader.stdout)
    originals = [picture.y.tobytes() for picture in read(transport_stream)[0]]
    numbers = [originals.index(luma) for _, _, luma in seen]
    assert numbers[-1] > 190 and len(numbers) < 140
    assert [time_s for time_s, _, _ in seen] == pytest.approx([n / 25 for n in numbers])
    assert [shed for _, shed, _ in seen[1:]] == [b - a - 1 for a, b in pairwise(numbers)]
