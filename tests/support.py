"""What tests in several folders need: parts that may be missing, ports and child processes."""

import os
import random
import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from itertools import cycle, islice

import pytest

FAREND = [sys.executable, "-m", "farend"]


def _own_ports():
    """Below 32768, where Linux gives no port to a connection, and apart for each worker.

    They are even, and leave the next one free, as RTP and RIST want.
    """
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    ports = list(range(10_000 + 2 * (worker % 16), 32_000, 32))
    random.SystemRandom().shuffle(ports)  # Two runs on one machine then seldom meet.
    return ports


_PORTS = cycle(_own_ports())


def need(present, reason):
    """Skip a test whose part is missing. In CI nothing may be missing."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def installed(name):
    """The path of a program that the test needs. Debian keeps servers off a user's PATH."""
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    need(path, f"{name} is not installed")
    return path


def free_port(kind=socket.SOCK_STREAM):
    """A port that stays free until a child binds it, and while that child is restarted."""
    for port in islice(_PORTS, 100):
        with socket.socket(socket.AF_INET, kind) as trial, suppress(OSError):
            trial.bind(("127.0.0.1", port))
            return port
    raise AssertionError("a hundred ports in a row are taken")


def wait_for(condition, timeout_s=60, interval_s=0.1):
    """The first true value that `condition` returns."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still false after {timeout_s} s: {condition}"
        time.sleep(interval_s)
    return value


def run_farend(*arguments, timeout_s=180, env=None, **options):
    """Run the command to its end, capturing text."""
    return subprocess.run(
        [*FAREND, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=timeout_s,
        env=os.environ | (env or {}),
        **options,
    )


@contextmanager
def started(*arguments, program=FAREND, **options):
    """A child process, `farend` by default, that is gone when the block ends."""
    with subprocess.Popen([*program, *map(str, arguments)], **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(10)
            except subprocess.TimeoutExpired:
                process.kill()


@contextmanager
def listening(port, name, *arguments, **options):
    """An installed server, once it takes connections on that port of loopback."""

    def is_up():
        assert process.poll() is None, f"{name} has exited"
        with socket.socket() as caller:
            return caller.connect_ex(("127.0.0.1", port)) == 0

    with started(*arguments, program=[installed(name)], **options) as process:
        wait_for(is_up, interval_s=0.02)
        yield f"127.0.0.1:{port}"


def assert_refused(result, *words):
    """The command exited 2 with one line that holds each of the words."""
    assert result.returncode == 2, result.stderr
    assert len(result.stderr.strip().splitlines()) == 1, result.stderr
    for word in words:
        assert word in result.stderr
