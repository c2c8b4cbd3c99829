"""What a probe has spooled survives an upgrade, in whichever order the parts are upgraded."""

import subprocess
from contextlib import ExitStack

import pytest

import farend
from tests.release.processes import POINT, collector, get, probe_arguments, run_probe
from tests.release.reports import scores
from tests.support import FAREND, assert_refused, free_port, run_farend, started, wait_for

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("end", ["input", "output"])]

BANDWIDTH = "63k"
"""The 24k profile, with room to send a backlog in a few seconds."""


class Outage:
    """A channel whose collector stops halfway, so that the probe at `end` spools the rest."""

    def __init__(self, stack, folder, clips, end):
        self._stack, self._clips, self._end = stack, clips, end
        self._database, self._port = folder / "farend.db", free_port()
        self.options = ["--bandwidth", BANDWIDTH, "--spool", folder / "spool"]

    def fill_spool(self, program):
        video = self._clips[self._end].read_bytes()
        half = len(video) // 2
        with collector(program, self._database, self._port) as client:
            self._start_other_end(program, client)
            probe = self._start_on_a_pipe(program, client)
            probe.stdin.write(video[:half])
            probe.stdin.flush()
            self._wait_until_the_output_follows_the_input(client)
        probe.communicate(video[half:], timeout=120)
        assert probe.returncode == 2

    def assert_delivered_whole(self):
        """A present probe that has no picture of its own brings every missing second."""
        whole = scores(farend.compare(*self._clips.values(), bandwidth=BANDWIDTH).to_dict())
        with collector(FAREND, self._database, self._port) as client:
            assert len(self._scored(client)) <= len(whole) // 2
            self._start_on_a_pipe(FAREND, client)
            wait_for(lambda: len(self._scored(client)) >= len(whole), 120)
            assert scores(get(client, f"{POINT}/timeline")) == pytest.approx(whole, abs=0.3)

    def _start_other_end(self, program, client):
        options = ["--bandwidth", BANDWIDTH]
        if self._end == "output":
            run_probe(program, "input", self._clips["input"], client, *options)
        else:  # It reads a file, so it waits for the input's every second.
            arguments = probe_arguments("output", self._clips["output"], client)
            self._stack.enter_context(started(*arguments, *options, program=program))

    def _start_on_a_pipe(self, program, client):
        arguments = [*probe_arguments(self._end, "-", client), *self.options, "--patience", "1s"]
        arguments += ["--source-timeout", "5min"]  # The test's own pause is no loss of signal.
        probe = started(*arguments, program=program, stdin=subprocess.PIPE)
        return self._stack.enter_context(probe)

    def _wait_until_the_output_follows_the_input(self, client):
        """The two are paired, and the output has since had time to fetch fingerprints."""
        wait_for(lambda: client.get(f"{POINT}/report").json().get("source_format"), 120)
        if self._end == "input":
            wait_for(lambda: get(client, f"{POINT}/timeline")["timeline"])
        for _ in range(2):
            before = get(client, POINT)["probe"]["heard"]
            wait_for(lambda before=before: get(client, POINT)["probe"]["heard"] != before)

    def _scored(self, client):
        answer = client.get(f"{POINT}/timeline")
        return [x for x in scores(answer.json()) if x is not None] if answer.is_success else []


@pytest.fixture
def outage(tmp_path, clips, end):
    with ExitStack() as stack:
        yield Outage(stack, tmp_path, clips, end)


def test_a_released_probe_s_spool_is_delivered_whole_by_a_present_one(release, outage):
    outage.fill_spool(release.command)

    outage.assert_delivered_whole()


def test_a_probe_that_meets_a_released_collector_asks_for_an_upgrade_and_keeps_its_spool(
    release, outage, clips, end, tmp_path
):
    outage.fill_spool(FAREND)

    with collector(release.command, tmp_path / "released.db") as client:
        arguments = probe_arguments(end, clips[end], client)
        assert_refused(run_farend(*arguments, "--realtime", *outage.options), "upgrade")

    outage.assert_delivered_whole()
