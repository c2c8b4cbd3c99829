"""What a site's supervisor and its workers tell each other. `task` numbers one try at a job."""

from typing import NamedTuple

from farend.site.jobs import Job, Listed
from farend_probe.uplink.sharing import Receipt, Submission


class Start(NamedTuple):
    task: int
    job: Job


class Stop(NamedTuple):
    task: int


class Answer(NamedTuple):
    ticket: int
    receipt: Receipt


ToWorker = Start | Stop | Answer


class Alive(NamedTuple):
    """A worker's first word, and then its heartbeat."""

    pid: int
    stuck: tuple[int, ...] = ()
    """Tasks whose threads have long made no step."""


class Began(NamedTuple):
    task: int
    thread: int


class Found(NamedTuple):
    task: int
    listed: Listed


class Measuring(NamedTuple):
    """The source is open, and the collector knows the run."""

    task: int
    is_stream: bool


class Submit(NamedTuple):
    task: int
    ticket: int
    submission: Submission


class Ended(NamedTuple):
    task: int
    failure: str | None = None
    has_matched: bool = True


FromWorker = Alive | Began | Found | Measuring | Submit | Ended
