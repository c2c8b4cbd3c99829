"""Two probes and a collector as three processes."""

import json
import sqlite3
import subprocess
import time
from collections import deque
from contextlib import closing
from itertools import chain, islice, pairwise

import av
import pytest

from farend.lab.encode import write_clip
from farend.lab.scene import Scene
from tests.support import run_farend, wait_for
from tests.uplink.rig import CollectorProcess, probe

DELAY_FRAMES = 12


def late_encode(source, target, crf, frames):
    with av.open(source) as container:
        stream = container.streams.video[0]
        pictures = islice(container.decode(stream), frames)
        first = next(pictures)
        delayed = chain([first] * (DELAY_FRAMES + 1), pictures)
        return write_clip(target, delayed, rate=stream.average_rate, crf=crf)


def measure(collector, source, outputs, *options):
    """The report of each output, as a point of one channel."""
    for role, clip, *point in [("input", source)] + [
        ("output", clip, "--point", name) for name, clip in outputs.items()
    ]:
        with probe(role, clip, collector.url, "news", *point, *options) as process:
            assert process.wait(200) == 0
    return {name: collector.get(f"channels/news/points/{name}/report") for name in outputs}


def test_the_collector_s_report_is_that_of_compare_and_needs_no_picture(clips, tmp_path):
    with CollectorProcess(tmp_path / "farend.db") as collector:
        report = measure(collector, clips[0], {"output": clips[1]}, "--no-pictures")["output"]
    with closing(sqlite3.connect(tmp_path / "farend.db")) as database:
        assert database.execute("SELECT count(*) FROM thumbnails").fetchone() == (0,)
    assert report == json.loads(run_farend("compare", *clips, "--json").stdout)
    assert report["calibration"]["delay_frames"] == -DELAY_FRAMES


@pytest.mark.slow
@pytest.mark.parametrize(("name", "frames"), [("foreman_cif", 300), ("bunny_1080p30", 60)])
def test_real_footage_gives_its_delay_and_a_score_that_falls(corpus, tmp_path, name, frames):
    source = corpus / "footage" / f"{name}.mp4"
    encodes = {
        f"crf-{crf}": late_encode(source, tmp_path / f"{crf}.mp4", crf, frames)
        for crf in (22, 30, 36, 43)
    }
    with CollectorProcess(tmp_path / "farend.db") as collector:
        itself, *reports = measure(collector, source, {"itself": source} | encodes).values()
    assert (itself["score"], itself["calibration"]["delay_frames"]) == (100, 0)
    assert {report["calibration"]["delay_frames"] for report in reports} == {DELAY_FRAMES}
    scores = [100] + [report["score"] for report in reports]
    assert all(worse < better - 3 for better, worse in pairwise(scores))
    compared = run_farend("compare", source, encodes["crf-36"], "--json")
    by_compare = json.loads(compared.stdout)
    if name == "bunny_1080p30":  # Its encodes are short, and only `compare` has an option for that.
        assert "give --to 2.0" in by_compare["notes"].pop()
    assert reports[2] == by_compare


@pytest.mark.realtime
def test_live_probes_report_the_latency_between_them(tmp_path):
    rate, latency_s = 25, 2
    scene = Scene(176, 144, rate=rate)
    header = f"YUV4MPEG2 W176 H144 F{rate}:1 Ip C420mpeg2\n".encode()
    piped = {"stdin": subprocess.PIPE, "bufsize": 0}
    with (
        CollectorProcess(tmp_path / "farend.db") as collector,
        probe("input", "-", collector.url, "news", **piped) as near,
        probe("output", "-", collector.url, "news", **piped) as far,
    ):
        wait_for(lambda: (now := collector.get("channels/news")) and now["input"] and now["points"])
        near.stdin.write(header)
        far.stdin.write(header)
        in_transit, began_s = deque(), time.monotonic()
        for number, planes in enumerate(scene.frames(12)):
            time.sleep(max(0, began_s + number / rate - time.monotonic()))
            in_transit.append(b"FRAME\n" + b"".join(map(bytes, planes)))
            near.stdin.write(in_transit[-1])
            if len(in_transit) > latency_s * rate:
                far.stdin.write(in_transit.popleft())
        wait_for(lambda: collector.report("news")["period"]["measured_seconds"] >= 6)
        found = collector.report("news")["calibration"]
    assert found["delay_frames"] == 0
    assert found["delay_s"] == pytest.approx(latency_s, abs=found["delay_uncertainty_s"] + 0.2)
