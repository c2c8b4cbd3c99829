"""`farend` commands as child processes that are gone when their block ends."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def running(*arguments: object, **options: Any) -> Iterator[subprocess.Popen[Any]]:
    command = [sys.executable, "-m", "farend", *map(str, arguments)]
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def running_collector(database: object, *arguments: object, **options: Any) -> Iterator[str]:
    """The address of a collector on a free port."""
    command = ("collector", "--port", 0, "--database", database, *arguments)
    with running(*command, stdout=subprocess.PIPE, text=True, **options) as process:
        assert process.stdout is not None
        yield process.stdout.readline().split()[-1]
