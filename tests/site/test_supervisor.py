"""What the supervisor does about crashes and refusals, with workers that follow a script."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import pytest

from farend.site import messages, supervisor
from farend.site.file import read_site
from farend.site.jobs import MultiplexJob
from farend.site.processes import Death
from farend_probe.media import Service
from farend_shared.errors import FarendError
from tests.site.rig import write_site
from tests.support import wait_for


class ScriptedWorker:
    """A channel's name says what becomes of it. Any other is measured until it is stopped."""

    def __init__(self, everyone, _, hear):
        self.pid, self.hear = 1, partial(hear, self)
        self.channels, self.is_dead, self.is_frozen = [], False, False
        everyone.append(self)

    def tell(self, message):
        if self.is_dead or self.is_frozen:
            return
        if isinstance(message, messages.Stop):
            self.hear(messages.Ended(message.task))
        elif isinstance(message.job, MultiplexJob):
            self.hear(messages.Found(message.task, [Service(1, "crash"), Service(2, "well")]))
        else:
            self.measure(*message)

    def measure(self, task, job):
        self.hear(messages.Began(task, 1000 + task))
        self.channels.append(channel := job.settings.channel)
        if channel.startswith("refused"):
            self.hear(messages.Ended(task, "no, thank you"))
        else:
            self.hear(messages.Measuring(task, not job.is_file))
        if channel in ("crash", "vanish"):
            self.kill(1000 + task if channel == "crash" else None)
        self.is_frozen = channel == "freeze"
        if channel == "stuck":
            self.hear(messages.Alive(1, (task,)))

    def kill(self, thread=None):
        if not self.is_dead:
            self.is_dead = True
            self.hear(Death("crashed", thread))


@pytest.fixture
def supervising(tmp_path, monkeypatch):
    workers = []
    monkeypatch.setattr(supervisor, "WorkerProcess", partial(ScriptedWorker, workers))
    monkeypatch.setattr(supervisor, "_LOOK_S", 0.005)
    monkeypatch.setattr(supervisor, "_FIRST_PAUSE_S", 0.005)
    monkeypatch.setattr(supervisor, "FROZEN_S", float("inf"))

    @contextmanager
    def supervising(*sources):
        path = write_site(tmp_path / "site.toml", *sources, collector="c", end="input", workers=1)
        site = supervisor.Supervisor(partial(read_site, path, {}))
        with ThreadPoolExecutor(1) as pool:
            site.result = pool.submit(site.run).result
            try:
                yield site, workers
            finally:
                site.stop()
                site.stop()

    return supervising


def streams(*channels):
    return [
        {"channel": channel, "url": f"udp://127.0.0.1:{port}"}
        for port, channel in enumerate(channels, 5000)
    ]


def starts(workers):
    return Counter(channel for worker in workers for channel in worker.channels)


@pytest.mark.parametrize(("culprit", "shared"), [("crash", 1), ("stuck", 1), ("vanish", 2)])
def test_a_source_that_keeps_ending_its_worker_soon_does_so_alone(supervising, culprit, shared):
    with supervising(*streams("a", "b", culprit)) as (_, workers):
        wait_for(lambda: starts(workers)[culprit] >= 5, interval_s=0.01)
        assert starts(workers)["a"] == starts(workers)["b"] == shared + 1
        homes = {one for one in workers if {"a", "b"} & set(one.channels) and not one.is_dead}
        assert len(homes) == (2 if culprit == "vanish" else 1)


def test_a_frozen_worker_is_replaced(supervising, monkeypatch):
    monkeypatch.setattr(supervisor, "FROZEN_S", 0.05)
    with supervising(*streams("freeze")) as (_, workers):
        wait_for(lambda: starts(workers)["freeze"] >= 2, interval_s=0.01)
        assert workers[0].is_dead


def test_a_multiplex_goes_on_without_a_service_that_crashes_it(supervising, monkeypatch):
    monkeypatch.setattr(supervisor, "_FIRST_PAUSE_S", 300)
    with supervising({"url": "udp://127.0.0.1:5000", "programmes": "all"}) as (_, workers):
        wait_for(lambda: workers and workers[-1].channels == ["well"], interval_s=0.01)
        assert starts(workers)["crash"] == 2


def test_a_file_that_always_crashes_is_given_up(supervising):
    with supervising({"channel": "crash", "url": "a.ts"}) as (site, workers):
        with pytest.raises(FarendError, match=r"a\.ts: its worker crashed each time"):
            site.result(60)
        assert starts(workers)["crash"] == 3


def test_a_refused_stream_is_tried_again_unless_all_are_refused_from_the_start(supervising):
    with supervising(*streams("refused", "well")) as (site, workers):
        wait_for(lambda: starts(workers)["refused"] >= 3, interval_s=0.01)
        assert starts(workers)["well"] == 1
        site.stop()
        assert site.result(60) == 0
    refusal = pytest.raises(FarendError, match="no, thank you")
    with supervising(*streams("refused", "refused too")) as (site, _), refusal:
        site.result(60)


def test_files_take_turns_while_streams_start_at_once(supervising):
    files = [{"channel": f"file {n}", "url": f"{n}.ts"} for n in range(6)]
    with supervising(*files, *streams("a")) as (_, workers):
        wait_for(lambda: starts(workers)["a"], interval_s=0.01)
        assert len(starts(workers)) == 4 + 1
        workers[0].hear(messages.Ended(0))
        wait_for(lambda: starts(workers)["file 4"], interval_s=0.01)
        assert not starts(workers)["file 5"]


def test_stopping_within_a_file_is_no_success(supervising):
    with supervising({"channel": "well", "url": "a.ts"}) as (site, workers):
        wait_for(lambda: starts(workers), interval_s=0.01)
        site.stop()
        assert site.result(60) == supervisor.INTERRUPTED
