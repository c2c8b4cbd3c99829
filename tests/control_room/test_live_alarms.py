"""Alarms on what comes and goes, on the source and on the monitor itself, with real processes."""

import re
import sqlite3
import subprocess
import threading
import time
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import count

import httpx
import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.traffic import Probe, request
from farend.demo.chain import DemoFeed
from farend.demo.programme import Programme
from farend.demo.story import Treatment
from farend.lab.encode import write_clip
from farend.lab.scene import Planes, Scene
from farend_probe.pipeline.run import warm_up
from tests.collector.support import collector_process
from tests.media.clips import y4m_frame, y4m_header
from tests.support import assert_refused, run_farend, started, wait_for

SCENE = Scene(rate=25)
PROGRAMME = Programme(SCENE.width, SCENE.height, 25, None)
BLACK = Planes(*map(np.full_like, SCENE.at(0), (16, 128, 128)))
CLEAN = Treatment(crf=20)
STAMP = r"\d{4}-\d\d-\d\dT[\d:]{8}\.\d{3}Z (INFO|WARNING|ERROR) "


def with_a_wrong_band(planes):
    """As a decoder leaves it after losing a slice."""
    luma = planes.y.copy()
    luma[64:112] = luma[:48, ::-1]
    return planes._replace(y=luma)


class Site:
    """One live channel. A test changes `source` and `treatments`, which are functions of time.

    Where either gives None, nothing is sent. A treatment may also be a function of the picture.
    """

    def __init__(self, stack, folder, url):
        self.source, self.treatments, self.time_s = SCENE.at, {}, 0.0
        self.client = stack.enter_context(httpx.Client(base_url=url, timeout=60))
        self._stack, self._folder, self._url = stack, folder, url
        self._probes = []

    def start(self, point=None, *options, latency_s=0.4):
        role = ("output", "--point", point, *options) if point else ("input",)
        arguments = ("probe", *role, "-", "--collector", self._url, "--channel", "live")
        log = self._stack.enter_context((self._folder / f"{point}.log").open("ab"))
        probe = self._stack.enter_context(
            started(*arguments, stdin=subprocess.PIPE, stderr=log, bufsize=0)
        )
        if not point:
            probe.stdin.write(y4m_header(PROGRAMME))
        feed = point and self._stack.enter_context(DemoFeed(PROGRAMME, zoom=1, latency_s=latency_s))
        self._probes.append((point, probe, feed))
        return probe

    def send(self, stop):
        began_s = time.monotonic()
        for number in count():
            self.time_s = number / PROGRAMME.rate
            if stop.wait(began_s + self.time_s - time.monotonic()):
                return
            if (planes := self.source(self.time_s)) is None:
                continue
            for point, probe, feed in self._probes:
                treatment = self.treatments.get(point, lambda _: CLEAN)(self.time_s)
                if callable(treatment):
                    data = feed.carry(treatment(planes), CLEAN)
                else:
                    data = feed.carry(planes, treatment or CLEAN) if feed else y4m_frame(planes)
                with suppress(BrokenPipeError):
                    probe.stdin.write(data if treatment else b"")

    def points(self):
        return self.client.get("/v1/channels/live").json().get("points", [])

    def alarms(self, state="all"):
        return self.client.get("/v1/alarms", params={"state": state}).json()["alarms"]

    def told(self):
        """(point, kind, whether it is open) for each alarm since `settle`."""
        news = [alarm for alarm in self.alarms() if alarm["id"] not in self._earlier]
        return sorted((one["point"] or "", one["kind"], not one["cleared_at"]) for one in news)

    def settle(self):
        """Until every point scores well and no alarm is open. A slow start may have raised one."""
        wait_for(lambda: all((point["score"] or 0) > 70 for point in self.points()))
        wait_for(lambda: not self.alarms("open"))
        self._earlier = {alarm["id"] for alarm in self.alarms()}


@contextmanager
def on_air(folder, points, rules="", *, as_route=False):
    """In a route each point is after the one before it, and a second later."""
    warm_up()  # Fills the cache of kernels, so that the probes need not each compile them.
    (folder / "alarms.toml").write_text(rules)
    with ExitStack() as stack:
        log = stack.enter_context((folder / "collector.log").open("wb"))
        options = (folder / "farend.db", "--alarms", folder / "alarms.toml")
        collector, url = stack.enter_context(collector_process(*options, stderr=log))
        site = Site(stack, folder, url)
        site.collector, site.input = collector, site.start()
        for n, point in enumerate(points):
            if as_route and n:
                site.start(point, "--after", points[n - 1], latency_s=0.4 + n)
            else:
                site.start(point)
        wait_for(lambda: len(site.points()) == len(points), 150)
        wait_for(lambda: site.client.get("/v1/channels/live").json()["input"], 150)
        stop = threading.Event()
        sender = threading.Thread(target=site.send, args=(stop,), daemon=True)
        sender.start()
        try:
            site.settle()
            yield site
        finally:
            stop.set()
            sender.join(10)


@pytest.mark.realtime
def test_by_default_each_fault_that_comes_and_goes_is_one_alarm_that_holds(tmp_path):
    faults = {
        "frozen": (1.8, 3, CLEAN._replace(frozen=True)),
        "absent": (4, 10, None),
        "damaged": (0.6, 4, with_a_wrong_band),
        "dropping": (0.12, 3, CLEAN._replace(one_frame_in=10**6)),
    }
    with on_air(tmp_path, faults) as site:
        began_s = site.time_s

        def now_and_then(length_s, period_s, fault):
            return lambda time_s: fault if (time_s - began_s) % period_s < length_s else CLEAN

        site.treatments = {point: now_and_then(*fault) for point, fault in faults.items()}
        time.sleep(30)
        assert site.told() == [
            ("absent", "freeze", True),  # It is `no_signal` only past the probe's timeout of 5 s.
            ("damaged", "picture_damage", True),
            ("dropping", "frames_dropped", True),
            ("frozen", "freeze", True),
        ]


@pytest.mark.realtime
def test_an_output_that_never_showed_the_programme_is_its_fault_and_not_wrong_content(tmp_path):
    green, held = Planes(*map(np.full_like, BLACK, (145, 54, 34))), SCENE.at(0)
    pictures = {"black": BLACK, "blank": green, "freeze": held}
    with on_air(tmp_path, ["healthy"]) as site:
        for kind, planes in pictures.items():
            site.treatments[kind] = lambda _, planes=planes: lambda _: planes
            site.start(kind)

        def raised():
            return {
                (one["point"], one["kind"]) for one in site.alarms() if one["point"] in pictures
            }

        wait_for(lambda: {(kind, kind) for kind in pictures} <= raised(), 120, 1)

        assert "wrong_content" not in {kind for _, kind in raised()}
        faults = {point["name"]: point["probe"]["fault"] for point in site.points()}
        assert faults == {"healthy": None} | {kind: kind for kind in pictures}


@pytest.mark.realtime
def test_the_sources_trouble_is_one_alarm_on_the_input(tmp_path):
    rules = """
        [alarms]
        black.source_raise_after = 3
        freeze.source_raise_after = 3
        black.clear_after = 1
        freeze.clear_after = 1
        no_signal.clear_after = 1
        not_measured.raise_after = 8
        probe_silent.raise_after = 5
    """
    with on_air(tmp_path, ["near", "far"], rules) as site:
        still = SCENE.at(site.time_s)
        for kind, planes in (("freeze", still), ("black", BLACK), ("no_signal", None)):
            site.source = lambda _, planes=planes: planes
            wait_for(lambda kind=kind: ("", kind, True) in site.told())
        time.sleep(3)
        assert [(point, kind) for point, kind, _ in site.told()] == [
            ("", kind) for kind in ("black", "freeze", "no_signal")
        ]
        site.source = SCENE.at
        site.settle()

        site.input.kill()
        wait_for(lambda: {point["probe"]["state"] for point in site.points()} == {"searching"}, 30)
        assert {point["state"] for point in site.points()} == {"searching"}
        assert site.told() == [("", "probe_silent", True)]


@pytest.mark.realtime
def test_two_probes_under_one_name_are_reported_and_logged(tmp_path):
    with on_air(tmp_path, ["edge"], "[alarms.duplicate_probe]\nraise_after = 1") as site:
        twin = site.start("edge")
        wait_for(lambda: ("edge", "duplicate_probe", True) in site.told())
        (point,) = site.points()
        assert point["probe"]["duplicated"] and "Two live probes" in point["notes"][0]
        twin.terminate()
        wait_for(lambda: ("edge", "duplicate_probe", False) in site.told())
        site.collector.kill()
        wait_for(lambda: all((tmp_path / f"{name}.log").read_text() for name in ("edge", None)))
    for name, point in (("collector", '"edge"'), ("edge", '"edge"'), (None, "-")):
        log = (tmp_path / f"{name}.log").read_text()
        assert re.search(f'^{STAMP}channel="live" point={point} ', log, re.MULTILINE), log


@pytest.mark.slow
def test_a_stalled_alarm_loop_fails_the_health_check_and_shows_in_the_metrics(tmp_path):
    database = tmp_path / "farend.db"
    with (
        collector_process(database, stderr=subprocess.DEVNULL) as (_, url),
        httpx.Client(base_url=url, timeout=60) as client,
        closing(sqlite3.connect(database, timeout=60)) as connection,
    ):

        def metric(name):
            families = text_string_to_metric_families(client.get("/metrics").text)
            return {each.name: each.value for f in families for each in f.samples}[f"farend_{name}"]

        connection.execute("ALTER TABLE alarm_watches RENAME TO mislaid")
        assert client.get("/healthz").is_success
        answer = wait_for(lambda: client.get("/healthz").json().get("detail"), interval_s=0.5)
        assert "alarms have not been judged" in answer
        assert metric("alarm_loop_lag_seconds") > 15
        assert client.post("/v1/ingest", content=request(Probe(None).batch())).is_success
        assert (metric("ingest_duration_seconds_count"), metric("ingest_queue_batches")) == (1, 0)
        connection.execute("ALTER TABLE mislaid RENAME TO alarm_watches")
        wait_for(lambda: client.get("/healthz").is_success)


@pytest.mark.slow
def test_a_decoder_sites_token_cannot_replace_the_reference(tmp_path):
    database = tmp_path / "farend.db"
    create = ("token", "create", "london", "--role", "ingest", "--database", database)
    token = run_farend(*create, "--channel", "*", "--only-point", "london").stdout.strip()
    assert "(only output london)" in run_farend("token", "list", "--database", database).stdout
    clip = write_clip(tmp_path / "clip.mp4", SCENE.frames(1), rate=25)
    with collector_process(database) as (_, url):
        options = ("--collector", url, "--channel", "news", "--token", token)
        assert_refused(run_farend("probe", "input", clip, *options), "for output probes only")
