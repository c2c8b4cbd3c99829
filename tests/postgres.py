"""A real PostgreSQL for tests and benchmarks.

FAREND_TEST_POSTGRES may name a running server on which databases can be made. Otherwise a private
one is started from the installed binaries, as `nobody` if we are root, which PostgreSQL refuses.
"""

import os
import shutil
import subprocess
import tempfile
import uuid
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support import free_port, need


def binaries():
    """The folder that holds `initdb`, or None."""
    found = [shutil.which("initdb"), *sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))]
    return next((Path(path).parent for path in found if path), None)


class Server:
    """A private server on loopback, which a test may stop and start again."""

    def __init__(self, folder, *, durable):
        self._folder = folder
        self._user = "nobody" if os.geteuid() == 0 else None
        if self._user:
            shutil.chown(folder, self._user)
        port = free_port()
        self.url = f"postgresql://farend@127.0.0.1:{port}/postgres"
        self._options = f"-h 127.0.0.1 -p {port} -k '' -c fsync={'on' if durable else 'off'}"
        self._run("initdb", "--no-sync", "-A", "trust", "-U", "farend", "-E", "UTF8", "--no-locale")

    def start(self):
        self._run("pg_ctl", "start", "-w", "-l", "log", "-o", self._options)

    def stop(self):
        self._run("pg_ctl", "stop", "-w", "-m", "immediate", check=False)

    def _run(self, program, *arguments, check=True):
        command = [binaries() / program, "-D", self._folder / "data", *arguments]
        subprocess.run(command, user=self._user, cwd=self._folder, check=check, capture_output=True)


@contextmanager
def private_server(*, durable=False):
    need(binaries(), "PostgreSQL's server is not installed")
    with tempfile.TemporaryDirectory(prefix="farend-postgres-") as folder:
        server = Server(Path(folder), durable=durable)
        try:
            server.start()
            yield server
        finally:
            server.stop()


@contextmanager
def new_database(server_url):
    """The URL of an empty database that is dropped when the block ends."""
    import psycopg
    from sqlalchemy import make_url

    name = f"farend_{uuid.uuid4().hex}"
    with psycopg.connect(server_url, autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {name}")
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
