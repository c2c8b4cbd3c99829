"""A site's processes. Workers are forked from one that has loaded every library and kernel.

So a worker starts in milliseconds, shares that memory with the others, and nothing is compiled
twice. The supervisor cannot fork them itself, because it has threads. Run as a module, this file
is that launcher.
"""

import faulthandler
import gc
import os
import re
import resource
import signal
import socket
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from queue import SimpleQueue
from tempfile import TemporaryFile
from typing import NamedTuple, NoReturn

from farend.site import messages

_EXIT_S = 1.0
_LONGEST_DUMP_BYTES = 2**20


class Death(NamedTuple):
    cause: str
    thread: int | None
    """The one that crashed, if one did."""


class Launcher:
    """The supervisor's end. The process is started when it is needed, and again if it has died."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._socket: socket.socket | None = None

    def launch(self, descriptors: list[int]) -> None:
        """If no worker comes of it, the descriptors' other ends find them closed."""
        if self._process is None or self._process.poll() is not None:
            self.close()
            self._socket, theirs = socket.socketpair()
            with theirs:
                # In a group of its own, Ctrl-C and a hang-up reach only the supervisor.
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__, str(theirs.fileno())],
                    stdin=subprocess.DEVNULL,
                    pass_fds=[theirs.fileno()],
                    process_group=0,
                )
        assert self._socket is not None
        with suppress(OSError):
            socket.send_fds(self._socket, [b"+"], descriptors)

    def close(self) -> None:
        if self._socket is not None and self._process is not None:
            self._socket.close()
            try:
                self._process.wait(_EXIT_S)
            except subprocess.TimeoutExpired:
                self._process.kill()
                self._process.wait()


class WorkerProcess:
    """The supervisor's end of a worker. `hear` is called from a thread, last with its `Death`."""

    def __init__(
        self,
        launcher: Launcher,
        hear: Callable[["WorkerProcess", messages.FromWorker | Death], None],
    ) -> None:
        self.pid: int | None = None
        self._hear = hear
        self._is_dead = False
        self._outbox: SimpleQueue[messages.ToWorker | None] = SimpleQueue()
        """It holds no more than a start, a stop and an answer for each task."""
        self._socket, theirs = socket.socketpair()
        self._dump = TemporaryFile()  # noqa: SIM115  # `_listen` closes it.
        with theirs:
            launcher.launch([theirs.fileno(), self._dump.fileno()])
        for work in (self._speak, self._listen):
            connection = Connection(os.dup(self._socket.fileno()))
            threading.Thread(target=work, args=(connection,), daemon=True).start()

    def tell(self, message: messages.ToWorker) -> None:
        """Never waits, though the worker may be frozen. Safe from any thread."""
        self._outbox.put(message)

    def kill(self) -> None:
        """With the programs that it started, which may hold a port."""
        if self.pid is not None and not self._is_dead:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.pid, signal.SIGKILL)
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_WR)

    def _speak(self, connection: Connection) -> None:
        with connection, suppress(OSError):
            while message := self._outbox.get():
                connection.send(message)

    def _listen(self, connection: Connection) -> None:
        with connection, suppress(EOFError, OSError):
            while True:
                message = connection.recv()
                if isinstance(message, messages.Alive):
                    self.pid = message.pid
                self._hear(self, message)
        self.kill()
        self._is_dead = True
        self._outbox.put(None)
        with self._socket, self._dump:
            dump = os.pread(self._dump.fileno(), _LONGEST_DUMP_BYTES, 0).decode(errors="replace")
        cause = re.match(r"Fatal Python error: (.*)", dump)
        thread = re.search(r"^Current thread (0x[0-9a-f]+)", dump, re.MULTILINE)
        words = f"crashed ({cause[1].lower()})" if cause else "was killed"
        self._hear(self, Death(words, int(thread[1], 16) if thread else None))


def _launch_workers(supervisor: socket.socket) -> None:
    from farend.cli.app import prepare_process
    from farend.probing import warm_up_once
    from farend.site import worker  # noqa: F401
    from farend_probe.media.ladder import client  # noqa: F401
    from farend_shared import logs

    prepare_process()
    with suppress(ValueError, OSError):  # Each probe holds a spool and sockets open.
        _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 2**16), most_files))
    logs.stamp_lines()
    signal.signal(signal.SIGHUP, lambda *_: None)
    warm_up_once(())
    gc.collect()
    gc.freeze()  # A collection writes to every object, which would unshare its page.
    signal.signal(signal.SIGCHLD, lambda *_: _reap(os.WNOHANG))
    while descriptors := socket.recv_fds(supervisor, 1, 2)[1]:
        with suppress(OSError):  # The supervisor finds the descriptors closed, and asks again.
            if os.fork() == 0:
                supervisor.close()
                _work(*descriptors)
        for descriptor in descriptors:
            os.close(descriptor)
    _reap(0)


def _reap(flags: int) -> None:
    with suppress(ChildProcessError):
        while os.waitpid(-1, flags)[0]:
            pass


def _work(connection: int, dump: int) -> NoReturn:
    from farend.site.worker import Worker

    try:
        os.setpgid(0, 0)
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        faulthandler.enable(dump, all_threads=True)
        worker = Worker(Connection(connection))
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: worker.leave())
        worker.serve()
    except BaseException:
        traceback.print_exc()
    finally:
        # At once, as after any death: what a spool holds is safe, and the next site needs it.
        os.kill(-os.getpid(), signal.SIGKILL)
        os._exit(1)


if __name__ == "__main__":
    _launch_workers(socket.socket(fileno=int(sys.argv[1])))
