"""Opening databases: new, of this version, of another, or not databases at all."""

import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import text

from farend_collector.store.database import Store
from farend_collector.store.migrations import VERSION_TABLE
from farend_collector.store.schema import metadata
from farend_shared.errors import FarendError, StoreError
from tests.support import free_port


def test_the_migrations_make_the_schema(collector):
    with collector.store.reading() as connection:
        context = MigrationContext.configure(connection, opts={"version_table": VERSION_TABLE})
        assert compare_metadata(context, metadata) == []


def test_collectors_may_start_together_on_an_empty_database(database_url):
    with ThreadPoolExecutor(3) as threads:
        stores = list(threads.map(Store.open, [database_url] * 3))
    for store in stores:
        with closing(store), store.reading() as connection:
            assert connection.scalar(text(f"SELECT count(*) FROM {VERSION_TABLE}")) == 1


def test_a_newer_database_is_refused(collector, database_url):
    with collector.store.writing() as connection:
        connection.execute(text(f"UPDATE {VERSION_TABLE} SET version_num = '9999'"))
    with pytest.raises(StoreError, match="newer version of Farend"):
        Store.open(database_url)


def test_another_programs_tables_are_left_alone(tmp_path):
    with closing(sqlite3.connect(tmp_path / "theirs.db")) as theirs:
        theirs.execute("CREATE TABLE events (name)")
        with pytest.raises(StoreError, match="already exists"):
            Store.open(str(tmp_path / "theirs.db"))
        assert theirs.execute("SELECT name FROM sqlite_master").fetchall() == [("events",)]


@pytest.mark.parametrize(
    ("location", "words"),
    [
        ("{folder}/absent/farend.db", "absent/farend.db: unable to open"),
        ("{folder}/notes.txt", "not a database"),
        ("mysql://farend:secret@localhost/farend", "SQLite or PostgreSQL"),
        ("sqlite://", "is a file"),
        ("postgresql://farend:secret@localhost:port/farend", "not a URL"),
        ("postgres://farend:secret@127.0.0.1:{port}/farend", "cannot open"),
    ],
)
def test_a_wrong_location_gets_one_line_without_its_password(tmp_path, location, words):
    (tmp_path / "notes.txt").write_text("Not a database at all.")
    with pytest.raises(FarendError, match=words) as caught:
        Store.open(location.format(folder=tmp_path, port=free_port()))
    assert "secret" not in str(caught.value)
    assert "\n" not in str(caught.value)
