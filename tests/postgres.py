"""A real PostgreSQL for tests and benchmarks.

FAREND_TEST_POSTGRES may name a running server on which databases can be made. Otherwise a private
one is started from the installed binaries, as `nobody` if we are root, which PostgreSQL refuses.
"""

import os
import shutil
import signal
import subprocess
import tempfile
import uuid
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from tests.support import free_port, need


def binaries():
    """The folder that holds the server's programs, or None."""
    name = "pg_basebackup"
    found = [*sorted(Path("/usr/lib/postgresql").glob(f"*/bin/{name}")), shutil.which(name)]
    folders = [Path(path).resolve().parent for path in found if path]
    return next((folder for folder in folders if (folder / "initdb").exists()), None)


class Server:
    """A private server on loopback, which a test may stop and start again."""

    def __init__(self, folder, *, durable, standby_of):
        self._folder = folder
        self._user = "nobody" if os.geteuid() == 0 else None
        if self._user:
            shutil.chown(folder, self._user)
        port = free_port()
        self.address = f"127.0.0.1:{port}"
        self.url = f"postgresql://farend@{self.address}/postgres"
        self._options = f"-h 127.0.0.1 -p {port} -k '' -c fsync={'on' if durable else 'off'}"
        if standby_of:
            self._run("pg_basebackup", "--no-sync", "-R", "-c", "fast", "-d", standby_of.url)
        else:
            owner = ("-A", "trust", "-U", "farend")
            self._run("initdb", "--no-sync", *owner, "-E", "UTF8", "--no-locale")

    def start(self):
        self._run("pg_ctl", "start", "-w", "-l", "log", "-o", self._options)

    def stop(self):
        self._run("pg_ctl", "stop", "-w", "-m", "immediate", check=False)

    def promote(self):
        self._run("pg_ctl", "promote", "-w")

    @contextmanager
    def frozen(self):
        """Its processes stand still, while the kernel still takes their connections and bytes."""
        first = int((self._folder / "data" / "postmaster.pid").read_text().split()[0])
        with suspended(first), suspended(*_children_of(first)):
            yield

    def _run(self, program, *arguments, check=True):
        command = [binaries() / program, "-D", self._folder / "data", *arguments]
        subprocess.run(command, user=self._user, cwd=self._folder, check=check, capture_output=True)


def _children_of(parent):
    for status in Path("/proc").glob("[0-9]*/status"):
        with suppress(OSError):
            if f"\nPPid:\t{parent}\n" in status.read_text(errors="replace"):
                yield int(status.parent.name)


@contextmanager
def suspended(*pids):
    def send(number):
        for pid in pids:
            with suppress(ProcessLookupError):
                os.kill(pid, number)

    send(signal.SIGSTOP)
    try:
        yield
    finally:
        send(signal.SIGCONT)


@contextmanager
def private_server(*, durable=False, standby_of=None):
    need(binaries(), "PostgreSQL's server is not installed")
    with tempfile.TemporaryDirectory(prefix="farend-postgres-") as folder:
        server = Server(Path(folder), durable=durable, standby_of=standby_of)
        try:
            server.start()
            yield server
        finally:
            server.stop()


@contextmanager
def new_database(server_url, encoding="UTF8"):
    """The URL of an empty database that is dropped when the block ends."""
    import psycopg
    from sqlalchemy import make_url

    name = f"farend_{uuid.uuid4().hex}"
    with psycopg.connect(server_url, autocommit=True) as connection:
        connection.execute(
            f"CREATE DATABASE {name} ENCODING '{encoding}' LOCALE 'C' TEMPLATE template0"
        )
        try:
            yield make_url(server_url).set(database=name).render_as_string(hide_password=False)
        finally:
            connection.execute(f"DROP DATABASE {name} WITH (FORCE)")


@pytest.fixture(scope="session")
def postgres_server():
    if url := os.environ.get("FAREND_TEST_POSTGRES"):
        yield url
    else:
        with private_server() as server:
            yield server.url


@pytest.fixture
def postgres_url(postgres_server):
    """An empty PostgreSQL database."""
    with new_database(postgres_server) as url:
        yield url


@pytest.fixture(params=["sqlite", pytest.param("postgresql", marks=pytest.mark.slow)])
def database_url(request, tmp_path):
    """An empty database of each kind in turn."""
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path / 'farend.db'}"
    return request.getfixturevalue("postgres_url")
