"""A collector and its probes, as real processes."""

import json
import subprocess

import httpx

from tests.support import started, wait_for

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

    def alarms(self):
        return httpx.get(f"{self._url}/v1/alarms", timeout=30).json()["alarms"]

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
