"""A worker process: it runs the jobs that it is sent, each in a thread, until it is hung up on."""

import gc
import logging
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from functools import partial
from itertools import count
from multiprocessing.connection import Connection
from os import getpid
from types import FrameType

from farend.probing import Probe
from farend.site import messages
from farend.site.jobs import Job, LadderJob, MultiplexJob, ProbeJob, logging_about
from farend_probe.media import (
    Multiplex,
    SourceOptions,
    TransportAnalyser,
    list_variants,
    open_multiplex,
    open_source,
    redact,
)
from farend_probe.media.live import Paced
from farend_probe.media.reader import RefusedError, Stop, running_clock
from farend_probe.picture import Source
from farend_probe.pipeline.memory import MemoryPool
from farend_probe.uplink.sharing import Receipt, SharedTransport, Submission
from farend_shared.errors import FarendError, MediaError

log = logging.getLogger(__name__)

_PARTING_S = 4.0
"""Longer than a single probe's, since each request waits for a tick."""
STOPPING_S = _PARTING_S + 3.0
"""A job that has not ended so long after it was told to is abandoned."""
HEARTBEAT_S = 2.0
_POLL_S = 0.1
_STUCK_S = 30.0
"""Beyond its source's timeout."""
_SERVICES_EVERY_S = 1.0
_RUNGS_EVERY_S = 30.0
_LADDER_RETRY_S = 2.0
_BACKLOG_BYTES = 32 * 2**20
"""Compressed video that waits for a slow probe: 10 s at 25 Mbit/s, after which it is shed."""
_POOL_BYTES, _POOL_BYTES_AN_OUTPUT = 120 * 2**20, 25 * 2**20
"""For the features of pictures that wait to be paired. A locked 1080p point holds about 10 MB."""


class _Task:
    def __init__(self, number: int, job: Job) -> None:
        self.number, self.job = number, job
        self.thread: threading.Thread | None = None
        self.stopping = threading.Event()
        self.stop_by_s = float("inf")
        self.probe: Probe | None = None
        self.source: Source | None = None
        self.is_announced = False
        self.multiplex: Multiplex | None = None
        self.ended = messages.Ended(number)
        self.place: tuple[FrameType, int] | None = None
        self.moved_s = 0.0

    @property
    def is_stream(self) -> bool:
        return self.source is not None and self.source.live and not isinstance(self.source, Paced)

    @property
    def is_output(self) -> bool:
        return isinstance(self.job, ProbeJob) and self.job.settings.point is not None

    def stop(self) -> None:
        """A file is left unfinished, so that a part of it does not pass for the whole."""
        self.stopping.set()
        self.stop_by_s = min(self.stop_by_s, time.monotonic() + STOPPING_S)
        if self.probe is not None and self.source is not None:
            (self.probe.stop if self.source.live else self.probe.abort)()


class Worker:
    def __init__(self, supervisor: Connection) -> None:
        self._supervisor = supervisor
        self._sending = threading.Lock()
        self._tasks: dict[int, _Task] = {}
        self._tickets = count()
        self._awaited: dict[int, Future[Receipt]] = {}
        self._is_leaving = False
        self._memory = MemoryPool(_POOL_BYTES)

    def leave(self) -> None:
        """End every job and then return from `serve`. Safe from a signal handler."""
        self._is_leaving = True

    def serve(self) -> None:
        beat_s = 0.0
        with suppress(EOFError, ConnectionError):
            while self._tasks or not self._is_leaving:
                if (now_s := running_clock.monotonic()) >= beat_s:
                    beat_s = now_s + HEARTBEAT_S
                    self._tell(messages.Alive(getpid(), self._stuck(now_s)))
                look_s = time.monotonic() + _POLL_S
                while (left_s := look_s - time.monotonic()) > 0 and self._supervisor.poll(left_s):
                    self._obey(self._supervisor.recv())
                for task in list(self._tasks.values()):
                    self._look_after(task)
                outputs = sum(task.is_output for task in self._tasks.values())
                self._memory.total_bytes = _POOL_BYTES + outputs * _POOL_BYTES_AN_OUTPUT

    def _tell(self, message: messages.FromWorker) -> None:
        with self._sending, suppress(ConnectionError):  # `serve` is about to find that out.
            self._supervisor.send(message)

    def _obey(self, message: messages.ToWorker) -> None:
        match message:
            case messages.Answer(ticket, receipt):
                self._awaited.pop(ticket).set_result(receipt)
            case messages.Stop(number) if number in self._tasks:
                self._tasks[number].stop()
            case messages.Start(number, job):
                task = self._tasks[number] = _Task(number, job)
                task.thread = threading.Thread(target=self._run, args=(task,), daemon=True)
                task.thread.start()

    def _look_after(self, task: _Task) -> None:
        assert task.thread is not None
        if self._is_leaving and not task.stopping.is_set():
            task.stop()
        is_abandoned = time.monotonic() > task.stop_by_s or (
            task.stopping.is_set() and isinstance(task.job, LadderJob)
        )
        link = task.probe and task.probe.link
        if link and link.acquainted and not task.is_announced:
            task.is_announced = True
            self._tell(messages.Measuring(task.number, task.is_stream))
        if is_abandoned or not task.thread.is_alive():
            if task.probe is not None:
                task.probe.abort()
            del self._tasks[task.number]
            if not self._is_leaving:  # Else the supervisor would think that the job was done.
                self._tell(task.ended)

    def _stuck(self, now_s: float) -> tuple[int, ...]:
        """The probes that have stood at one instruction for too long, and not in order to wait."""
        gc.disable()  # A collection within this call can deadlock Python before 3.11.8.
        frames = sys._current_frames()
        gc.enable()
        stuck = []
        for task in self._tasks.values():
            frame = frames.get(task.thread.ident or 0) if task.thread else None
            if frame is None or not isinstance(task.job, ProbeJob):
                continue
            code, place = frame.f_code, (frame, frame.f_lasti)
            waits = code.co_filename == threading.__file__ or code is Stop.sleep_until.__code__
            if waits or place != task.place:
                task.place, task.moved_s = place, now_s
            elif now_s - task.moved_s > _STUCK_S + task.job.settings.reading.timeout_s:
                stuck.append(task.number)
        return tuple(stuck)

    def _run(self, task: _Task) -> None:
        job = task.job
        self._tell(messages.Began(task.number, threading.get_ident()))
        with logging_about(job):
            try:
                if isinstance(job, ProbeJob):
                    self._measure(task, job)
                elif isinstance(job, MultiplexJob):
                    self._hold_open(task, job)
                else:
                    self._list_rungs(task, job)
            except (FarendError, OSError) as error:
                task.ended = messages.Ended(task.number, " ".join(str(error).splitlines()))
            except Exception as error:
                log.exception("A source failed unexpectedly.")
                task.ended = messages.Ended(task.number, f"it failed with {type(error).__name__}")

    def _measure(self, task: _Task, job: ProbeJob) -> None:
        settings, opener = job.settings, self._opener(job)
        with opener(_bounded(settings.counted_reading())) as source:
            task.source = source
            task.probe = Probe(
                settings,
                source,
                connect=partial(SharedTransport, partial(self._submit, task), live=source.live),
                reopen=partial(opener, settings.reading),
                persistent=task.is_stream,
                memory=self._memory,
                parting_s=_PARTING_S,
            )
            if not task.stopping.is_set():
                task.ended = messages.Ended(task.number, has_matched=task.probe.run())

    def _opener(self, job: ProbeJob) -> Callable[[SourceOptions], AbstractContextManager[Source]]:
        if job.multiplex is None:
            return partial(open_source, job.location)
        hosts = (one.multiplex for one in list(self._tasks.values()) if one.job == job.multiplex)
        if (multiplex := next(filter(None, hosts), None)) is None:
            raise MediaError("its multiplex has closed")
        assert job.settings.reading.programme is not None
        return partial(multiplex.open, job.settings.reading.programme)

    def _submit(self, task: _Task, submission: Submission) -> Receipt:
        ticket = next(self._tickets)
        receipt = self._awaited[ticket] = Future()
        self._tell(messages.Submit(task.number, ticket, submission))
        return receipt.result()

    def _hold_open(self, task: _Task, job: MultiplexJob) -> None:
        analyser = TransportAnalyser() if job.is_counted else None
        reading = _bounded(replace(job.reading, transport=analyser))
        with open_multiplex(job.location, reading) as task.multiplex:
            told = None
            try:
                while not task.stopping.is_set():
                    services = task.multiplex.services()
                    if job.is_file and not services:
                        raise MediaError(f"{redact(job.location)}: no programme of it has video")
                    if services != told:
                        self._tell(messages.Found(task.number, told := services))
                    task.stopping.wait(_SERVICES_EVERY_S if services else _POLL_S)
            finally:
                task.multiplex = None
            for other in list(self._tasks.values()):
                is_service = isinstance(other.job, ProbeJob) and other.job.multiplex == job
                if is_service and other.thread is not None:
                    other.thread.join(STOPPING_S)

    def _list_rungs(self, task: _Task, job: LadderJob) -> None:
        complaint, has_listed = "", False
        while not task.stopping.is_set():
            try:
                self._tell(messages.Found(task.number, list_variants(job.location, job.reading)))
                complaint, has_listed = "", True
            except MediaError as error:
                if not has_listed and (job.is_file or isinstance(error, RefusedError)):
                    raise
                if not has_listed and str(error) != complaint:
                    log.warning("Waiting for %s", complaint := str(error))
            task.stopping.wait(_RUNGS_EVERY_S if has_listed else _LADDER_RETRY_S)


def _bounded(reading: SourceOptions) -> SourceOptions:
    return replace(reading, backlog_bytes=_BACKLOG_BYTES)
