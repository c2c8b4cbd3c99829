"""A site's first process: it keeps every job running in some worker, and talks to the collector.

It decodes nothing, so no source can crash or stall it. All its state belongs to one thread, which
takes events from a queue.
"""

import logging
import os
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from itertools import count
from queue import Empty, SimpleQueue

from farend.probing import NO_MATCH, Destination
from farend.site import messages
from farend.site.file import Site
from farend.site.jobs import (
    Job,
    LadderJob,
    Listed,
    MultiplexJob,
    ProbeJob,
    logging_about,
    plan,
    remembered,
)
from farend.site.processes import Death, Launcher, WorkerProcess
from farend.site.worker import STOPPING_S
from farend_probe.media import redact
from farend_probe.uplink.sharing import Receipt, SharedConnection
from farend_probe.uplink.transport import Traffic
from farend_shared.errors import CollectorError, FarendError

log = logging.getLogger(__name__)

FROZEN_S = 20.0
"""A worker that says nothing for so long is killed."""
_LOOK_S = 0.25
_FIRST_PAUSE_S = 1.0
_LONGEST_PAUSE_S = 60.0
_LONGEST_SERVICE_PAUSE_S = 600.0
"""For a service that crashes its worker, since the rest of its multiplex goes down with it."""
_SETTLED_S = 30.0
"""A job that has lasted so long has worked."""
_CRASHES_OF_A_FILE = 3
_FILES_A_WORKER = 4
"""Of each end: enough to keep a core busy while some wait for the collector."""
INTERRUPTED = 130


@dataclass(eq=False)
class _Worker:
    process: WorkerProcess
    is_shared: bool
    silent_s: float = 0.0
    killed: tuple[str, tuple[int, ...]] | None = None
    """Why the supervisor has killed it, and the tasks that were at fault."""


@dataclass(eq=False)
class _Task:
    """A job that waits for its time, runs in a worker, or is over."""

    job: Job
    number: int = -1
    worker: _Worker | None = None
    thread: int | None = None
    due_s: float = 0.0
    started_s: float = 0.0
    pause_s: float = 0.0
    crashes: int = 0
    failure: str | None = None
    """Of the last try, until another has lasted."""
    is_isolated: bool = False
    is_stopping: bool = False
    is_measuring: bool = False
    is_stream: bool | None = None
    is_over: bool = False
    has_matched: bool = True

    @property
    def is_file(self) -> bool:
        """A local playlist may turn out to be a stream, and a URL to be a recording."""
        return self.job.is_file if self.is_stream is None else not self.is_stream

    @property
    def is_unpaced_file(self) -> bool:
        job = self.job
        return self.is_file and isinstance(job, ProbeJob) and not job.settings.reading.realtime


class Supervisor:
    """`read` gives the site as its file now stands."""

    def __init__(self, read: Callable[[], Site]) -> None:
        self._read, self._site = read, read()
        self._events: SimpleQueue[Callable[[], None]] = SimpleQueue()
        """Bounded by the tasks: each waits for its answer, or speaks a few times in its life."""
        self._launcher = Launcher()
        self._workers: dict[WorkerProcess, _Worker] = {}
        self._tasks: dict[Job, _Task] = {}
        self._running: dict[int, _Task] = {}
        """By number, with those that are no longer wanted but have not yet ended."""
        self._numbers = count()
        self._listed: dict[Job, Listed] = {}
        self._inputs: dict[tuple[str, str], _Task] = {}
        """By collector and channel."""
        self._input_files: list[_Task] = []
        """Multiplexes."""
        self._omissions: list[str] = []
        self._connections: dict[Destination, SharedConnection] = {}
        self._has_worked = False
        self._leave_by_s: float | None = None

    def reload(self) -> None:
        """Safe from any thread or a signal handler, as is `stop`."""
        self._events.put(self._reload)

    def stop(self) -> None:
        self._events.put(self._stop)

    def run(self) -> int:
        """Until it is stopped or every source is over. Returns the exit status, or raises."""
        try:
            self._replan()
            looked_s = time.monotonic()
            while not self._is_finished():
                self._start_what_is_due()
                self._handle_events()
                # Time in which the supervisor did not run is not held against a worker.
                before_s, looked_s = looked_s, time.monotonic()
                self._look_after_workers(min(looked_s - before_s, 2 * _LOOK_S))
        finally:
            for process in self._workers:
                process.kill()
            for connection in self._connections.values():
                connection.close()
            self._launcher.close()
        return self._exit_status()

    def _handle_events(self) -> None:
        until_s = time.monotonic() + _LOOK_S
        with suppress(Empty):
            while (left_s := until_s - time.monotonic()) > 0:
                self._events.get(timeout=left_s)()

    # What should run.

    def _reload(self) -> None:
        if self._leave_by_s is not None:
            return
        try:
            self._site = self._read()
        except FarendError as error:
            log.error("The site goes on as it was: %s", error)
            return
        self._has_worked = True  # A mistake made now must not end the site.
        before = set(self._tasks)
        self._replan()
        for task in self._tasks.values():
            if task.failure and task.worker is None:  # Its cause may have been put right.
                task.due_s, task.crashes, task.is_over = 0, 0, False
        now = set(self._tasks)
        changes = (now - before, before - now, now & before)
        log.info(
            "Reloaded: %d probes start, %d stop and %d are unchanged.",
            *(sum(isinstance(job, ProbeJob) for job in jobs) for jobs in changes),
        )

    def _stop(self) -> None:
        """The second time, without waiting."""
        self._leave_by_s = time.monotonic() + STOPPING_S + 1 if self._leave_by_s is None else 0
        for task in self._running.values():
            self._ask_to_stop(task)

    def _replan(self) -> None:
        jobs, omissions = plan(self._site.sources, self._listed)
        for omission in sorted(set(omissions) - set(self._omissions)):
            log.error("Not watched: %s", omission)
        for job in jobs:
            if isinstance(job, ProbeJob) and job not in self._tasks:
                with logging_about(job):
                    log.info("Watching %s", job.shown)
        before, self._omissions = self._tasks, omissions
        self._tasks = {job: before.pop(job, _Task(job)) for job in jobs}
        for job, task in before.items():
            self._listed.pop(job, None)
            self._ask_to_stop(task)
        self._inputs = {job.identity[:2]: one for job, one in self._probes() if not job.identity[2]}
        inputs = {one.settings.location for one in self._site.sources if not one.settings.point}
        self._input_files = [
            task
            for job, task in self._tasks.items()
            if isinstance(job, MultiplexJob) and job.is_file and job.location in inputs
        ]

    def _ask_to_stop(self, task: _Task) -> None:
        if task.worker is not None and not task.is_stopping:
            task.is_stopping = True
            task.worker.process.tell(messages.Stop(task.number))

    def _probes(self) -> Iterator[tuple[ProbeJob, _Task]]:
        return ((job, task) for job, task in self._tasks.items() if isinstance(job, ProbeJob))

    # Starting.

    def _start_what_is_due(self) -> None:
        now_s = time.monotonic()
        leaving = [task.job for task in self._running.values() if task.is_stopping]
        reading = Counter(map(self._file_queue, self._running.values()))
        for task in self._tasks.values() if self._leave_by_s is None else ():
            if task.worker is not None:
                if now_s - task.started_s > _SETTLED_S:
                    task.failure = None
                    self._has_worked |= task.is_measuring
            elif not task.is_over and task.due_s <= now_s and self._is_ready(task, leaving):
                queue = self._file_queue(task)
                if queue and reading[queue] >= _FILES_A_WORKER * self._most_workers():
                    continue
                reading[queue] += 1
                task.number, task.started_s = next(self._numbers), now_s
                task.worker = self._worker_for(task)
                self._running[task.number] = task
                task.worker.process.tell(messages.Start(task.number, task.job))

    def _is_ready(self, task: _Task, leaving: list[Job]) -> bool:
        job = task.job
        if any(_needs_what_it_holds(job, other) for other in leaving):
            return False
        if not isinstance(job, ProbeJob):
            return True
        if job.multiplex is not None:
            host = self._tasks[job.multiplex]
            if host.is_over:
                task.is_over, task.failure = True, host.failure
            if not host.is_measuring or host.is_stopping:
                return False
        # An output's file is read once, so it must not meet an earlier run of its input.
        return not any(not one.is_measuring and not one.is_over for one in self._inputs_of(task))

    def _inputs_of(self, task: _Task) -> list[_Task]:
        """Of an output's file: its input in this site, or the files that might have held that."""
        job = task.job
        if not (task.is_unpaced_file and isinstance(job, ProbeJob) and job.settings.point):
            return []
        own = self._inputs.get(job.identity[:2])
        return self._input_files if own is None else [own]

    def _file_queue(self, task: _Task) -> str | None:
        """Files take turns, for memory's sake. But not one that may wait for another site's."""
        job = task.job
        if not (task.is_unpaced_file and isinstance(job, ProbeJob)):
            return None
        if job.settings.point is None:
            return "inputs"
        return "outputs" if job.identity[:2] in self._inputs else None

    def _most_workers(self) -> int:
        if self._site.workers is None and hasattr(os, "sched_getaffinity"):
            return len(os.sched_getaffinity(0))
        return self._site.workers or os.cpu_count() or 1

    def _worker_for(self, task: _Task) -> _Worker:
        job = task.job
        if isinstance(job, ProbeJob) and job.multiplex is not None:
            host = self._tasks[job.multiplex].worker
            assert host is not None
            return host
        loads = {one: 0 for one in self._workers.values() if one.is_shared and not one.killed}
        for other in self._running.values():
            if other.worker in loads and other.worker and not isinstance(other.job, LadderJob):
                loads[other.worker] += 1
        is_full = len(loads) >= self._most_workers()
        if not task.is_isolated and (is_full or 0 in loads.values()):
            return min(loads, key=loads.__getitem__)
        process = WorkerProcess(self._launcher, self._hear_later)
        self._workers[process] = _Worker(process, is_shared=not task.is_isolated)
        return self._workers[process]

    # What workers say.

    def _hear_later(self, process: WorkerProcess, message: messages.FromWorker | Death) -> None:
        self._events.put(partial(self._hear, process, message))

    def _hear(self, process: WorkerProcess, message: messages.FromWorker | Death) -> None:
        worker = self._workers[process]
        worker.silent_s = 0.0
        match message:
            case Death():
                del self._workers[process]
                self._restart_tasks_of(worker, message)
            case messages.Alive(stuck=stuck) if stuck:
                self._kill(worker, "had a source that was stuck in its decoder", stuck)
            case messages.Submit():
                self._submit(process, message)
            case messages.Began(number, thread) if number in self._running:
                self._running[number].thread = thread
            case messages.Measuring(number, is_stream):
                task = self._running[number]
                task.is_measuring, task.is_stream = True, is_stream
            case messages.Found(number, listed) if number in self._running:
                self._note_listing(self._running[number], listed)
            case messages.Ended(number):
                self._note_end(self._running[number], message)

    def _submit(self, process: WorkerProcess, message: messages.Submit) -> None:
        def deliver(receipt: Receipt) -> None:
            process.tell(messages.Answer(message.ticket, receipt))

        try:
            task = self._running.get(message.task)
            if task is None or not isinstance(task.job, ProbeJob):
                raise CollectorError("the link to the collector is closed")
            settings = task.job.settings
            if (destination := settings.uplink.destination) not in self._connections:
                transport = destination.connect(settings.budget_bps)
                self._connections[destination] = SharedConnection(transport)
        except FarendError as error:
            deliver(Receipt(CollectorError(str(error)), Traffic(), time.monotonic(), Traffic()))
        else:
            self._connections[destination].submit(message.submission, deliver)

    def _note_listing(self, task: _Task, listed: Listed) -> None:
        if task.is_stopping:
            return
        if listed:
            task.failure = None
            before = self._listed.get(task.job, ())
            self._listed[task.job] = now = remembered(before, listed)
            if now != before:
                self._replan()
        # A stream's services are watched while it is down, and its file's only once it is read.
        task.is_measuring = bool(listed) or not task.is_file

    # Ends and failures.

    def _release(self, task: _Task) -> None:
        del self._running[task.number]
        task.worker = task.thread = None
        task.is_stopping = task.is_measuring = False

    def _note_end(self, task: _Task, ended: messages.Ended) -> None:
        was_stopped = task.is_stopping
        self._release(task)
        if was_stopped:
            return
        if ended.failure is None:
            task.is_over, task.failure, task.has_matched = True, None, ended.has_matched
            self._has_worked = True
            if not ended.has_matched:
                with logging_about(task.job):
                    log.error("%s: %s", redact(task.job.location), NO_MATCH)
        elif task.is_file:
            self._give_up(task, ended.failure)
        else:
            if ended.failure != task.failure:
                with logging_about(task.job):
                    log.error("%s; it will be tried again", ended.failure)
            task.failure = ended.failure
            self._pause(task, _LONGEST_PAUSE_S)
        for job, service in self._probes():
            if job.multiplex is not None and job.multiplex == task.job:
                self._ask_to_stop(service)

    def _pause(self, task: _Task, longest_s: float) -> None:
        now_s = time.monotonic()
        has_lasted = now_s - task.started_s > max(_SETTLED_S, task.pause_s)
        task.pause_s = min(max(0 if has_lasted else 2 * task.pause_s, _FIRST_PAUSE_S), longest_s)
        task.due_s = now_s + task.pause_s

    def _give_up(self, task: _Task, failure: str) -> None:
        task.is_over, task.failure = True, failure
        with logging_about(task.job):
            log.error("%s", failure)
        self._ask_to_stop(task)
        for job, output in self._probes():
            if not output.is_over and task in self._inputs_of(output):
                self._give_up(output, f"{redact(job.location)} lacks its input: {failure}")

    def _kill(self, worker: _Worker, cause: str, at_fault: tuple[int, ...] = ()) -> None:
        worker.killed = worker.killed or (cause, at_fault)
        worker.process.kill()

    def _look_after_workers(self, elapsed_s: float) -> None:
        busy = {task.worker for task in self._running.values()}
        for worker in self._workers.values():
            worker.silent_s += elapsed_s if worker.process.pid else 0
            if worker not in busy:
                self._kill(worker, "had nothing to do")
            elif worker.silent_s > FROZEN_S:
                self._kill(worker, f"said nothing for {FROZEN_S:.0f} s")
        jobs = (task.job for task in (*self._running.values(), *self._tasks.values()))
        used = {job.settings.uplink.destination for job in jobs if isinstance(job, ProbeJob)}
        for destination in self._connections.keys() - used:
            self._connections.pop(destination).close()

    def _restart_tasks_of(self, worker: _Worker, death: Death) -> None:
        """Whoever is known to be at fault, or is twice suspected, gets a worker of its own."""
        cause, at_fault = worker.killed or (death.cause, ())
        tasks = [task for task in self._running.values() if task.worker is worker]
        guilty = [
            task
            for task in tasks
            if task.number in at_fault or (task.thread and task.thread == death.thread)
        ]
        if tasks and self._leave_by_s is None:
            with logging_about(guilty[0].job) if guilty else nullcontext():
                log.error("Worker %s %s. Its sources start again.", worker.process.pid, cause)
        for task in tasks:
            self._release(task)
        for task in guilty or tasks:
            job = task.job
            if self._tasks.get(job) is not task or task.is_over or self._leave_by_s is not None:
                continue
            task.crashes += 1
            host = (
                self._tasks[job.multiplex] if isinstance(job, ProbeJob) and job.multiplex else task
            )
            host.is_isolated |= bool(guilty) or task.crashes > 1
            if task.is_file and task.crashes >= _CRASHES_OF_A_FILE:
                self._give_up(task, f"{redact(job.location)}: its worker {cause} each time")
            elif task.crashes > 1:
                is_spoiler = bool(guilty) and host is not task
                self._pause(task, _LONGEST_SERVICE_PAUSE_S if is_spoiler else _LONGEST_PAUSE_S)
        for _, output in self._probes():
            if any(one in tasks and one.is_unpaced_file for one in self._inputs_of(output)):
                self._ask_to_stop(output)  # Its input begins again, and so must it.

    # The end of the site.

    def _is_finished(self) -> bool:
        if self._leave_by_s is not None:
            return not self._running or time.monotonic() > self._leave_by_s
        rest = [
            task
            for job, task in self._tasks.items()
            if not task.is_over and (isinstance(job, ProbeJob) or job not in self._listed)
        ]
        if any(task.is_stopping for task in self._running.values()):
            return False
        return not rest or (not self._has_worked and all(task.failure for task in rest))

    def _exit_status(self) -> int:
        tasks = self._tasks.values()
        if self._leave_by_s is not None:
            is_cut_short = any(task.is_unpaced_file and not task.is_over for task in tasks)
            return INTERRUPTED if is_cut_short else 0
        if failures := [*(task.failure for task in tasks if task.failure), *self._omissions]:
            more = f" (and {len(failures) - 1} more, above)" if len(failures) > 1 else ""
            raise FarendError(failures[0] + more)
        return 0 if all(task.has_matched for task in tasks) else 1


def _needs_what_it_holds(job: Job, leaving: Job) -> bool:
    """A spool or a port can be had only once."""
    if isinstance(job, ProbeJob) and isinstance(leaving, ProbeJob):
        if job.identity == leaving.identity:
            return True
        if job.multiplex is not None and job.multiplex == leaving.multiplex:
            return False
    return job.location == leaving.location
