"""Real probes in real time, while their links and their processes fail."""

import os
import shutil
import signal
import sqlite3
import subprocess
import time
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory

import pytest

import farend
from farend.lab.scene import Scene
from farend.link_simulator import Address, Conditions, Outage, Relay
from farend_probe.uplink.spool import ItemKind, Spool, spool_path
from tests.media.clips import y4m_frame, y4m_header
from tests.support import wait_for
from tests.uplink.rig import LOOPBACK, CollectorProcess, make_clips, probe, probes

pytestmark = pytest.mark.realtime

SCENE = Scene(176, 144, rate=25)


@pytest.fixture
def collector(tmp_path):
    with CollectorProcess(tmp_path / "farend.db") as process:
        yield process


@contextmanager
def two_links(collector):
    target = Address(LOOPBACK, collector.port)
    with ExitStack() as stack:
        yield [stack.enter_context(Relay(Address(LOOPBACK, 0), target, Conditions())) for _ in "io"]


def urls(links):
    return [f"http://{link.address}" for link in links]


def cut(link, length_s):
    link.conditions = Conditions(outages=(Outage(link.elapsed_s, length_s),))


def scored(timeline):
    return {int(entry["t_s"]): entry for entry in timeline if entry["score"] is not None}


def wait_for_a_score(collector, channel, second=2):
    wait_for(lambda: max(scored(collector.timeline(channel)), default=0) >= second, 120, 0.5)


def test_a_minute_s_outage_leaves_the_timeline_of_an_undisturbed_run(collector, tmp_path):
    seconds = 72
    clips = make_clips(tmp_path, seconds)
    # The 24k profile, with room to catch up in half a minute.
    options = ["--realtime", "--bandwidth", "63k"]
    with (
        two_links(collector) as links,
        probes(clips, [collector.url] * 2, "calm", *options),
        probes(clips, urls(links), "cut", *options),
    ):
        wait_for_a_score(collector, "cut")
        for link in links:
            cut(link, 60)
        time.sleep(30)
        assert collector.get("channels/cut/points/output")["state"] == "silent"

    calm, disturbed = (
        [(e["t_s"], e["state"], e["score"], e["delay_frames"]) for e in collector.timeline(channel)]
        for channel in ("calm", "cut")
    )
    assert sum(score is not None for _, _, score, _ in calm) >= seconds - 1
    assert disturbed == calm
    assert max(link.forward.peak_bps for link in links) <= 63_000


def test_a_link_squeezed_to_10k_and_released_keeps_a_score_for_every_second(collector, tmp_path):
    seconds = 70  # The release comes at 35 s to 42 s, and each of up to four steps waits 4 s.
    clips = make_clips(tmp_path, seconds, size=(320, 180))
    with (
        two_links(collector) as links,
        probes(clips, urls(links), "news", "--realtime", "--bandwidth", "256k"),
    ):
        wait_for_a_score(collector, "news", 4)
        for link in links:
            link.conditions = replace(link.conditions, bandwidth_bps=10_000)
        wait_for_a_score(collector, "news", 24)  # Scores come while the link is still squeezed.
        assert collector.get("channels/news")["input"]["profile"] in ("4.8k", "10k")
        for link in links:
            link.conditions = Conditions()

    entries = scored(collector.timeline("news"))
    assert set(entries) >= set(range(1, seconds))
    profiles = {second: entry["measurement"]["profile"] for second, entry in entries.items()}
    assert (profiles[2], profiles[seconds - 2]) == ("256k", "256k")
    unsqueezed = scored(farend.compare(*clips, bandwidth="256k").to_dict()["timeline"])
    changes = [
        entry["score"] - unsqueezed[second]["score"]
        for second, entry in entries.items()
        if profiles[second] != "256k"
    ]
    print(*profiles.values(), "\nchanges of score:", *(f"{change:+.1f}" for change in changes))
    assert abs(fmean(changes)) < 5


class FedProbe:
    """A live probe that sees the scene as the test pipes it in, however slow the machine."""

    def __init__(self, stack, role, url, spool, *options):
        options = ["--bandwidth", "250k", "--spool", spool, *options]
        arguments = (role, "-", url, "news", *options)
        self.process = stack.enter_context(probe(*arguments, stdin=subprocess.PIPE, bufsize=0))
        self.process.stdin.write(y4m_header(SCENE))

    def see(self, start_s, end_s):
        for planes in SCENE.frames(end_s - start_s, start=round(start_s * SCENE.rate)):
            self.process.stdin.write(y4m_frame(planes))


def measured_in(path, kind):
    """A spool's seconds, without those that only mark the test's own pauses as no signal."""
    with closing(Spool(path)) as spool:
        (run,) = spool.runs()
        items = [entry.item() for entry in spool.entries(run.run_id, kind, range(99))]
    return {item.index for item in items if item.sections}


def spooled_seconds(process, path, kind):
    """What a kill at this moment would leave. The probe locks its spool, so a copy is read."""
    with TemporaryDirectory() as folder:
        process.send_signal(signal.SIGSTOP)
        os.waitpid(process.pid, os.WUNTRACED)
        try:
            for part in path.parent.glob(f"{path.name}*"):
                shutil.copy(part, folder)
        finally:
            process.send_signal(signal.SIGCONT)
        return measured_in(Path(folder, path.name), kind)


def fingerprints_in(database):
    with closing(sqlite3.connect(database)) as connection:
        return connection.execute("select count(*) from fingerprints").fetchone()[0]


def wait_for_fingerprints_to_pass(collector):
    """Until the input has sent all that it has, and the output has asked twice more."""

    def output_heard():
        return collector.get("channels/news/points/output")["probe"]["heard"]

    wait_for(lambda: collector.get("channels/news")["input"]["backlog"] == 0)
    for _ in range(2):
        before = output_heard()
        wait_for(lambda before=before: output_heard() != before)


@pytest.mark.parametrize("role", ["input", "output"])
def test_what_a_killed_probe_had_spooled_arrives_and_it_locks_again(collector, tmp_path, role):
    def locked():
        return [entry for entry in collector.timeline("news") if entry["state"] == "locked"]

    def delays():
        return {entry["delay_frames"] for entry in locked()}

    point, kind = (
        (None, ItemKind.SOURCE_SECOND) if role == "input" else (role, ItemKind.OUTPUT_SECOND)
    )
    with two_links(collector) as (link, _), ExitStack() as stack:
        routes = {"input": collector.url, "output": collector.url, role: urls([link])[0]}
        # An output that is cut off goes on with the fingerprints that it already has, so its
        # input is ahead. It would then rightly score the test's own pause as lost signal.
        patient = ["--source-timeout", "5min"] if role == "output" else []
        half_s = 10 if role == "output" else 6
        end_s = 2 * half_s
        ends = {
            name: FedProbe(stack, name, url, tmp_path, *patient) for name, url in routes.items()
        }
        ends["input"].see(0, end_s if role == "output" else half_s)
        if role == "output":  # It takes in fingerprints only when a frame comes.
            ends["output"].see(0, 2)
            wait_for(lambda: (collector.get("channels/news") or {}).get("points"))
            # An input that has yet to measure what it was fed has no backlog either.
            wait_for(lambda: fingerprints_in(tmp_path / "farend.db") >= end_s - 1)
            wait_for_fingerprints_to_pass(collector)
        ends["output"].see(2 if role == "output" else 0, half_s)
        wait_for_a_score(collector, "news", 4)
        wait_for_fingerprints_to_pass(collector)

        cut(link, 600)
        if role == "input":
            ends["input"].see(half_s, end_s)
        ends["output"].see(half_s, end_s)
        path = spool_path(tmp_path, "news", point)
        due = {half_s + 1, half_s + 2}
        wait_for(lambda: spooled_seconds(ends[role].process, path, kind) >= due, 60, 0.5)
        ends[role].process.kill()
        ends[role].process.wait()
        spooled = measured_in(path, kind)
        assert len(spooled - set(scored(locked()))) >= 2

        ends[role] = FedProbe(stack, role, collector.url, tmp_path)
        for end in ends.values():
            end.see(end_s, end_s + 0.8)
        wait_for(lambda: spooled <= set(scored(locked())), 120, 0.5)
        for end in ends.values():
            end.see(end_s + 0.8, end_s + 8)
        wait_for(lambda: len(delays()) > 1, 120, 0.5)

        assert delays() == {0, (end_s if role == "input" else -end_s) * SCENE.rate}


def test_a_collector_that_is_away_for_longer_than_memory_lasts_loses_no_second(collector, tmp_path):
    # At this rate the 200 MB of waiting pictures last about 40 s.
    seconds, rate = 68, 60
    clips = make_clips(tmp_path, seconds, rate=rate, delay_frames=0)
    options = ["--realtime", "--bandwidth", "250k", "--spool", tmp_path]
    with probes(clips, [collector.url] * 2, "news", *options):
        wait_for_a_score(collector, "news")
        collector.kill()
        time.sleep(52)
        collector.restart()

    assert set(scored(collector.timeline("news"))) >= set(range(1, seconds))
