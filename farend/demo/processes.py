"""The demo's child processes, none of which outlives it."""

import ctypes
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Self

from farend_shared.errors import FarendError

_PR_SET_PDEATHSIG = 1
_GRACE_S = 5.0


class Child:
    """This Python, run with these arguments and with its output in a file."""

    def __init__(self, name: str, arguments: list[str], folder: Path) -> None:
        self.name = name
        self._log = folder / f"{name}.log"
        # The user's settings must not point the demo at a real database or collector.
        environment = {k: v for k, v in os.environ.items() if not k.startswith("FAREND_")}
        die_with_parent = None
        if sys.platform == "linux":
            die_with_parent = partial(ctypes.CDLL(None).prctl, _PR_SET_PDEATHSIG, signal.SIGKILL)
        with self._log.open("wb") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-P", *arguments],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                env=environment,
                preexec_fn=die_with_parent,
            )
        assert self._process.stdin is not None
        self._input = self._process.stdin

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()  # Its data is about to be deleted, so there is nothing to save.
        self._process.wait()
        self.end_input()

    @property
    def output(self) -> str:
        return self._log.read_text(errors="replace")

    @property
    def running(self) -> bool:
        """Whether it is still at work. Raises if it has failed."""
        if self._process.poll():
            raise self.failure()
        return self._process.returncode is None

    def write(self, data: bytes) -> None:
        try:
            self._input.write(data)
            self._input.flush()
        except BrokenPipeError:
            raise self.failure() from None

    def end_input(self) -> None:
        with suppress(BrokenPipeError):
            self._input.close()

    def failure(self) -> FarendError:
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(_GRACE_S)
        time.sleep(0.2)  # Ctrl-C reaches the children too; let it arrive here before blaming them.
        last_words = self.output.strip().rpartition("\n")[2].removeprefix("farend: ")
        cause = last_words or f"exit status {self._process.returncode}"
        return FarendError(f"the demo's {self.name} stopped: {cause}")
