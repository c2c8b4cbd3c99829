"""Options from variables and from a TOML file."""

import signal

import pytest

from farend.cli import commands, demo, settings
from farend_shared.errors import UsageError
from tests.support import assert_refused, run_farend

SITE = """\
# The London site
bandwidth = "10k"
collector = "http://collector:8400"
channel =\xa0"Télé 5"

[probe.output]
bandwidth = "24k"
max_delay = "2min"
detectors = ["flats", "mcea"]
"""


def defaults(path):
    whole = commands.build(loaded=commands.COMMANDS)
    return settings.read_defaults(path, whole, lambda: whole)


@pytest.mark.parametrize(
    ("encoding", "newline"),
    [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r\n")],
)
def test_a_table_wins_over_the_keys_above_it_however_the_file_was_saved(
    tmp_path, encoding, newline
):
    (path := tmp_path / "farend.toml").write_text(SITE, encoding, newline=newline)
    found = defaults(path)
    shared = {"collector": "http://collector:8400", "channel": "Télé 5"}
    assert found["probe"]["input"] == shared | {"bandwidth": "10k"}
    assert found["probe"]["output"] == shared | {
        "bandwidth": "24k",
        "max_delay": "2min",
        "detectors": "flats,mcea",
    }
    assert found["compare"] == {"bandwidth": "10k"}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('bandwith = "10k"', "'bandwith' is not an option; did you mean 'bandwidth'"),
        ('[probe.input]\npoint = "x"', "'probe.input.point' is not an option"),
        ("[colector]\nport = 1", "did you mean 'collector'"),
        ("bandwidth = 10k", "line 1"),
        ('[collector]\ndatabase = "C:\\data\\farend.db"', "single quotes"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, words):
    (path := tmp_path / "farend.toml").write_text(text)
    with pytest.raises(UsageError, match=words):
        defaults(path)


@pytest.mark.slow
def test_the_command_line_wins_over_a_variable_and_a_variable_over_the_file(tmp_path, clips):
    (path := tmp_path / "farend.toml").write_text('bandwidth = "filed"')
    variable = {"FAREND_BANDWIDTH": "exported"}
    assert_refused(run_farend("compare", *clips, env={"FAREND_CONFIG": str(path)}), "filed")
    assert_refused(run_farend("--config", path, "compare", *clips, env=variable), "exported")
    typed = run_farend("compare", *clips, "--bandwidth", "typed", f"--config={path}", env=variable)
    assert_refused(typed, "typed")


@pytest.mark.parametrize(
    ("text", "database"),
    [
        ('database = "top.db"\n[collector]\nDatabase = "its.db"', "its.db"),
        ('database = "top.db"\n[collector]\nport = 1', "top.db"),
        ('[collector]\ndatabase = "its.db"\n[token]\ndatabase = "own.db"', "own.db"),
    ],
)
def test_tokens_go_to_the_collector_s_database(tmp_path, text, database):
    (path := tmp_path / "farend.toml").write_text(text)
    assert [one["database"] for one in defaults(path)["token"].values()] == [database] * 3


@pytest.mark.parametrize(("value", "port"), [("tcp://10.96.0.7:8400", 8400), ("9000", 9000)])
def test_the_port_of_a_kubernetes_service_is_not_an_option(monkeypatch, value, port):
    monkeypatch.setenv("FAREND_PORT", value)
    whole = commands.build(loaded=["collector", "demo"])
    settings.name_variables(whole)
    for name in ("collector", "demo"):
        assert whole.commands[name].make_context(name, []).params["port"] == port


def test_the_demo_starts_where_there_is_no_sighup(monkeypatch):
    handled = []
    monkeypatch.delattr(signal, "SIGHUP")
    monkeypatch.setattr(signal, "signal", lambda number, _: handled.append(number))
    monkeypatch.setattr("farend.demo.show.Show.run", lambda _: True)
    demo.command()
    assert handled == [signal.SIGINT, signal.SIGTERM]


def test_a_missing_file_is_named(tmp_path):
    assert_refused(run_farend("--config", tmp_path / "absent.toml", "collector"), "absent.toml")
