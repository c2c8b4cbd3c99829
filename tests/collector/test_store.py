"""Opening databases: new, of this version, of another, or not databases at all."""

import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy import text

from farend_collector.store.database import Store
from farend_collector.store.location import postgresql_parameters, sqlite_file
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
        ("mysql://farend:secret@{place}/farend", "SQLite or PostgreSQL"),
        ("sqlite://", "is a file"),
        ("postgresql://farend:secret@127.0.0.1:port/farend", "port is not a number"),
        ("postgresql://farend:secret/farend", "port is not a number"),
        ("postgres://farend:secret@{place}/farend", "cannot open.*refused"),
        ("postgres://farend:my@secret@{place},{place}/farend", "cannot open.*refused"),
        ("postgres://farend:my@secret/word@{place}/farend", "%40"),
        ("postgres://{place}/farend?password=my@secret", "cannot open"),
        ("postgres://{place}/farend?password=my&secret=1", "unknown parameter"),
        ("postgres://{place}/farend?pasword=secret", "did you mean password"),
        ("postgres://{place}/farend&password=secret", "dbname is empty, or runs into"),
        ("postgresql:/farend:secret@{place}/farend", "not a URL"),
        ("postgresql//farend:secret@{place}/farend", "not a URL"),
        ("'postgresql://farend:secret@{place}/farend'", "not a URL"),
        ("jdbc:postgresql://{place}/farend?password=secret", "not a URL"),
        ("farend:secret@{place}", "not a URL"),
        ("host=127.0.0.1 port={port} password=secret", "cannot open.*refused"),
        ("host=127.0.0.1 port={port} password=my secret", "libpq's form"),
        ("hots=127.0.0.1 password=secret", "did you mean host"),
        ("host=127.0.0.1 port={port} user= password=secret", "user is empty"),
        ("host=127.0.0.1 port={port} sslmode= password=secret", "sslmode is empty"),
        ("Host=127.0.0.1;Password=secret", "libpq's form"),
    ],
)
def test_a_wrong_location_gets_one_line_without_its_password(
    tmp_path, monkeypatch, location, words
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes.txt").write_text("Not a database at all.")
    port = free_port()
    with pytest.raises(FarendError, match=words) as caught:
        Store.open(location.format(folder=tmp_path, port=port, place=f"127.0.0.1:{port}"))
    assert "secret" not in str(caught.value)
    assert "\n" not in str(caught.value)
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


@pytest.mark.parametrize(
    "location",
    [
        "postgresql://me:p%40ss@a:5432,b,[::1]:5434/my%20db?sslmode=require",
        "postgres://%2Fvar%2Frun%2Fpostgresql/farend",
        "postgresql:///farend?host=/run/postgresql&port=5433&user=me@site",
        "postgresql://me@/farend?host=a,b&port=1,2&options=-c%20search_path%3Dx",
        "postgresql://",
        " host = a,b dbname=farend password='a b=c://d@e'",
    ],
)
def test_a_location_means_what_it_means_to_libpq(location):
    assert sqlite_file(location) is None
    assert postgresql_parameters(location) == conninfo_to_dict(location)


@pytest.mark.parametrize(
    ("location", "keywords"),
    [
        ("postgresql://me:p@s:s@db/x", "user=me password=p@s:s host=db dbname=x"),
        ("postgresql+psycopg2://me@site:a/b?c#%@db", "user=me@site password=a/b?c#% host=db"),
        ("postgresql://me@/x?host=a:1&host=b:2", "user=me host=a,b port=1,2 dbname=x"),
        ("postgresql://:5433/x?host=::1", "host=::1 port=5433 dbname=x"),
    ],
)
def test_a_url_may_be_written_for_sqlalchemy_or_hold_a_pasted_password(location, keywords):
    assert postgresql_parameters(location) == conninfo_to_dict(keywords)


def test_a_file_stays_a_file_whatever_its_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (made_by_the_first_release := Path("host=db password=secret")).touch()
    for name in ("postgres.db", "a=b.db", r"C:\me@site\farend.db", made_by_the_first_release):
        assert sqlite_file(str(name)) == Path(name)
    assert sqlite_file("sqlite:///user=me.db") == Path("user=me.db")
