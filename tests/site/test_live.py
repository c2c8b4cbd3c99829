"""A headend by the clock: a multiplex at both ends and a ladder, through two real sites."""

import os
import signal
import subprocess
from contextlib import ExitStack, closing
from datetime import datetime

import pytest

from farend_probe.pipeline.run import warm_up
from farend_probe.uplink.spool import Spool
from tests.media.clips import FFMPEG
from tests.media.senders import udp_port, web_server
from tests.site.rig import (
    TITLES,
    descendants,
    is_running,
    multiplexing,
    programme,
    running_site,
    spools_of,
    workers,
    write_site,
)
from tests.support import started, wait_for
from tests.uplink.rig import CollectorProcess, counting_proxy

LOOP_S = 32
LOOPING = ("-re", "-stream_loop", -1)
RUNGS = {"96p": (160, 96), "72p": (120, 72), "48p": (80, 48)}
NEWS, OTHER = TITLES
SECRET = "correct-horse-battery"
PATIENCE_S = 180


class Headend:
    def __init__(self, stack, folder):
        self.keep, self.folder = stack.enter_context, folder
        clips = [programme(folder / f"{n}.mp4", LOOP_S, seed=n) for n in (1, 2)]
        rungs = {
            name: programme(folder / f"{name}.mp4", LOOP_S, seed=1, size=size)
            for name, size in RUNGS.items()
        }
        self.collector = self.keep(CollectorProcess(folder / "farend.db"))
        self.near, self.far = (f"udp://127.0.0.1:{udp_port()}" for _ in range(2))
        self.master = f"{self.keep(web_server(folder))}/master.m3u8?token={SECRET}"
        for url, numbers in ((self.near, (1, 2)), (self.far, (202, 201))):
            self.send(*multiplexing(clips, numbers, LOOPING), f"{url}?pkt_size=1316")
        self.packagers = {
            name: self.send(*LOOPING, "-i", clip, "-c", "copy", "-hls_time", 1, f"{name}.m3u8")
            for name, clip in rungs.items()
        }

    def send(self, *arguments):
        options = {"program": FFMPEG, "cwd": self.folder, "stderr": subprocess.DEVNULL}
        return self.keep(started(*arguments, **options))

    def publish_the_ladder(self):
        wait_for(lambda: all((self.folder / f"{name}.m3u8").exists() for name in RUNGS))
        lines = [
            f"#EXT-X-STREAM-INF:BANDWIDTH={w * h * 25},RESOLUTION={w}x{h}\n{name}.m3u8\n"
            for name, (w, h) in RUNGS.items()
        ]
        (draft := self.folder / "draft").write_text("".join(["#EXTM3U\n", *lines]))
        draft.rename(self.folder / "master.m3u8")

    def points(self):
        channels = self.collector.get("channels")
        return {(one["name"], point["name"]): point for one in channels for point in one["points"]}

    def runs(self):
        points = self.points().items()
        return {place: datetime.fromisoformat(one["probe"]["started"]) for place, one in points}

    def inputs(self):
        return {one["name"]: one["input"]["started"] for one in self.collector.get("channels")}

    def restarted(self, runs):
        """A run's start is an estimate, which moves a little as it is refined."""
        now = self.runs()
        return {place for place in runs if (now[place] - runs[place]).total_seconds() > 3}

    def wait_for_scores(self, places):
        """Of seconds that are yet to come."""
        before = {place: point["utc"] or "" for place, point in self.points().items()}

        def has_come(place, point):
            return point.get("score") and point["utc"] > before.get(place, "")

        def have_come():
            points = self.points()
            places.difference_update([one for one in places if has_come(one, points.get(one, {}))])
            return not places

        places = set(places)
        wait_for(have_come, PATIENCE_S, 0.3)

    def alarms(self, state):
        alarms = self.collector.get("alarms", state=state)["alarms"]
        return {one["id"]: (one["channel"], one["point"], one["kind"]) for one in alarms}


@pytest.mark.realtime
def test_a_headend_through_a_dead_rung_a_reload_crashes_and_its_end(tmp_path):
    warm_up()  # So that neither site has to compile.
    with ExitStack() as stack:
        headend = Headend(stack, tmp_path)
        keep, collector = headend.keep, headend.collector
        proxy = keep(counting_proxy(collector.port))
        multiplex = {"end": "output", "url": headend.far, "programmes": "all", "point": "mux"}
        ladder = {"end": "output", "url": headend.master, "channel": NEWS, "variants": "all"}
        top = {"collector": proxy.url, "max_delay": "12s", "bandwidth": "24k", "workers": 2}
        source = {"end": "input", "url": headend.near, "programmes": "all"}
        studio_file = write_site(tmp_path / "in.toml", source, collector=collector.url, spool="s")
        edge_file = write_site(tmp_path / "out.toml", multiplex, ladder, spool="s", **top)
        studio, edge = keep(running_site(studio_file)), keep(running_site(edge_file))

        # The ladder is down at first, which does not hold up the multiplex.
        services, rungs = {(name, "mux") for name in TITLES}, {(NEWS, name) for name in RUNGS}
        headend.wait_for_scores(services)
        assert set(headend.points()) == services
        headend.publish_the_ladder()
        headend.wait_for_scores(services | rungs)
        assert collector.get(f"channels/{NEWS}")["title"] == "A&E"
        assert len(workers(edge)) == 2

        # One rung dies: one alarm, on that rung alone.
        wait_for(lambda: not headend.alarms("open"), PATIENCE_S)
        earlier, dead = headend.alarms("all"), (NEWS, "72p")
        living = (services | rungs) - {dead}
        headend.packagers[dead[1]].kill()
        wait_for(lambda: (*dead, "no_signal") in headend.alarms("open").values(), PATIENCE_S)
        headend.wait_for_scores(living)
        raised = [one for key, one in headend.alarms("all").items() if key not in earlier]
        assert raised == [(*dead, "no_signal")]
        assert proxy.connections == 1
        assert all(0 < one["probe"]["used_bps"] <= 24_000 for one in headend.points().values())
        for start_s, _ in proxy.up:
            sent_bytes = sum(size for at_s, size in proxy.up if start_s <= at_s < start_s + 9)
            assert 8 * sent_bytes <= 5 * 24_000 * 10

        # A bad file changes nothing, and a good one only what differs.
        runs = headend.runs()
        write_site(edge_file, multiplex, colour="red", **top)
        edge.send_signal(signal.SIGHUP)
        wait_for(lambda: "goes on as it was" in edge.log())
        write_site(edge_file, ladder, multiplex | {"point": "renamed"}, spool="s", **top)
        edge.send_signal(signal.SIGHUP)
        renamed = {(name, "renamed") for name in TITLES}
        living = living - services | renamed
        headend.wait_for_scores(living)
        assert not headend.restarted(runs)
        assert {
            place for place, one in headend.points().items() if one["probe"]["ended"]
        } == services

        # A worker dies. Its sources start again, and the other worker's never notice.
        runs, victim = headend.runs(), next(filter(spools_of, workers(edge)))
        lost = len(spools_of(victim))
        os.kill(victim, signal.SIGKILL)
        wait_for(lambda: len(headend.restarted(runs)) == lost, PATIENCE_S)
        headend.wait_for_scores(living)
        assert len(headend.restarted(runs)) == lost < 5

        # A whole site dies while it cannot report, and the next delivers what it had measured.
        collector.kill()
        wait_for(lambda: "trying again" in studio.log())
        spool = next((tmp_path / "s").glob("A-E-input-*.spool-wal"))
        for _ in range(4):
            written_ns = spool.stat().st_mtime_ns
            wait_for(lambda written_ns=written_ns: spool.stat().st_mtime_ns > written_ns + 5e8)
        orphans = descendants(studio.pid)
        studio.kill()
        wait_for(lambda: not any(map(is_running, orphans)))
        assert waiting_in(spool.with_suffix(".spool")) >= 4
        collector.restart()
        killed = headend.inputs()
        studio = keep(running_site(studio_file))
        wait_for(lambda: all(headend.inputs()[name] != killed[name] for name in TITLES), PATIENCE_S)
        headend.wait_for_scores(renamed)
        wait_for(lambda: collector.get(f"channels/{NEWS}")["input"]["backlog"] <= 2, PATIENCE_S)

        children = descendants(edge.pid) + descendants(studio.pid)
        for site in (edge, studio):
            site.terminate()
        assert (edge.wait(60), studio.wait(60)) == (0, 0)
        wait_for(lambda: not any(map(is_running, children)))
        assert waiting_in(spool.with_suffix(".spool")) < 4
        assert "discarded" not in studio.log()
        assert headend.points()[NEWS, "renamed"]["probe"]["ended"]
        assert "Traceback" not in edge.log() + studio.log()
        assert SECRET not in edge.log()


def waiting_in(path):
    with closing(Spool(path)) as spool:
        return spool.items
