"""A real PostgreSQL that fails over, goes silent, or has the wrong encoding."""

import subprocess
from contextlib import closing

import httpx
import psycopg
import pytest
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from benchmarks.traffic import Probe
from farend_collector import Collector
from farend_collector.store import postgresql
from farend_collector.store.database import Store
from farend_shared.errors import StoreError
from tests.collector.support import collector_process, conversation, over_http, served
from tests.collector.test_failures import REPORT, deliver
from tests.postgres import new_database, private_server, suspended
from tests.support import run_farend, wait_for

pytestmark = pytest.mark.slow


def ask(url, query):
    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.execute(query)
        return cursor.fetchone()[0] if cursor.description else None


def set_read_only(server, value):
    ask(server.url, f"ALTER SYSTEM SET default_transaction_read_only = {value}")
    ask(server.url, "SELECT pg_reload_conf()")
    wait_for(lambda: ask(server.url, "SHOW transaction_read_only") == value)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(postgresql, "SILENCE_S", 0.3)


def test_the_collector_follows_the_primary_and_loses_nothing(undisturbed, impatient, caplog):
    bodies = conversation()
    with private_server() as primary, private_server(standby_of=primary) as standby:
        url = f"postgresql://farend@{standby.address},{primary.address}/postgres?connect_timeout=2"
        with Collector(url) as collector, served(collector) as client:

            def health():
                return client.get("/healthz").status_code

            assert not deliver(client, "", bodies[:6])

            # A switchover begins by making the primary read-only, which ends no connection.
            set_read_only(primary, "on")
            wait_for(lambda: health() == 503, timeout_s=5)
            assert client.post("/v1/ingest", content=bodies[6]).status_code == 503
            assert "read-only" in caplog.text
            set_read_only(primary, "off")
            wait_for(lambda: not deliver(client, "", bodies[6:12]))
            assert health() == 200

            written = ask(primary.url, "SELECT pg_current_wal_flush_lsn()")
            wait_for(lambda: ask(standby.url, f"SELECT pg_last_wal_replay_lsn() >= '{written}'"))
            stuck = Store.open(f"{standby.url}?target_session_attrs=any")
            with closing(stuck), pytest.raises(StoreError, match="read-only"):
                stuck.check()

            with primary.frozen():
                assert client.post("/v1/ingest", content=bodies[12]).status_code == 503
                assert health() == 503
                standby.promote()
                wait_for(lambda: not deliver(client, "", bodies[12:]))
                assert health() == 200
                assert client.get(REPORT).json() == undisturbed.to_dict()


def test_a_slow_statement_is_waited_for_and_an_unserved_one_is_not(impatient):
    with private_server() as server, closing(Store.open(server.url)) as store:
        with store.writing() as connection:
            pid = connection.exec_driver_sql("SELECT pg_backend_pid(), pg_sleep(1.2)").scalar()
        # As when a proxy has lost one connection, and passes new ones.
        with suspended(pid), pytest.raises(StoreError, match="stopped answering"):
            store.check()
        store.check()


def test_keywords_in_the_settings_serve_both_commands_and_silence_does_not_delay_a_stop(tmp_path):
    with private_server() as server:
        keywords = make_conninfo(**conninfo_to_dict(server.url), password="a secret")
        (tmp_path / "farend.toml").write_text(f'[collector]\ndatabase = "{keywords}"')
        arguments = ("--config", "farend.toml", "token", "create", "me", "--role", "admin")
        token = run_farend(*arguments, cwd=tmp_path).stdout.strip()
        assert [path.name for path in tmp_path.iterdir()] == ["farend.toml"]
        # Only giving up can end a wait this long.
        patient = f"{keywords} connect_timeout=600"
        with (
            collector_process(patient, stderr=subprocess.PIPE) as (process, url),
            httpx.Client(base_url=url, trust_env=False, timeout=60) as client,
        ):
            assert client.get("/v1/channels").status_code == 401
            client.headers["authorization"] = f"Bearer {token}"
            assert not deliver(client, "", conversation()[:2])
            with server.frozen():
                for method, path in (("POST", "/v1/ingest"), ("GET", "/healthz")):
                    with pytest.raises(httpx.ReadTimeout):
                        client.request(method, path, content=conversation()[2], timeout=0.3)
                process.terminate()
                assert process.wait(60) == 0
            log = process.stderr.read()
        assert "Traceback" not in log and "secret" not in log, log


@pytest.mark.parametrize("encoding", ["SQL_ASCII", "LATIN1"])
def test_a_new_database_must_be_utf8(postgres_server, encoding):
    with new_database(postgres_server, encoding) as url:
        with pytest.raises(StoreError, match=f"{encoding}, and must be UTF8.*createdb"):
            Store.open(url)
        assert ask(url, "SELECT to_regclass('channels')") is None


def test_a_latin1_database_in_use_refuses_only_the_names_that_it_cannot_hold(
    postgres_server, monkeypatch, caplog
):
    with new_database(postgres_server, "LATIN1") as url:
        with monkeypatch.context() as as_the_first_release:
            as_the_first_release.setattr(postgresql.Server, "check_encoding", lambda *_: None)
            Store.open(url).close()
        with Collector(url) as collector, served(collector) as client:
            assert "LATIN1, cannot hold every name" in caplog.text
            Probe(over_http(client), channel="Télé").feed(range(1))
            with pytest.raises(httpx.HTTPStatusError) as refused:
                Probe(over_http(client), channel="Первый").feed(range(1))
            for answer in (refused.value.response, client.get("/v1/channels/Первый")):
                assert answer.status_code == 403 and "not UTF8" in answer.text
            assert [channel.name for channel in collector.channels()] == ["Télé"]
            assert client.get("/healthz").is_success


def test_the_client_s_encoding_is_not_the_environment_s(postgres_url, monkeypatch):
    monkeypatch.setenv("PGCLIENTENCODING", "SQL_ASCII")
    with Collector(postgres_url) as collector:
        Probe(collector.exchange, channel="Первый").feed(range(1))
        assert [channel.name for channel in collector.channels()] == ["Первый"]
