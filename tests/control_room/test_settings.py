"""The alarms file."""

import re
from pathlib import Path

import pytest

from farend_collector.alarms.settings import load_alarm_settings
from farend_shared.errors import UsageError
from tests.support import assert_refused, run_farend

FILE = """
[channels."Café 1/360p".low_quality]
below = 20

[channels."Café 1".low_quality]
below = "70"

[channels."Café *".low_quality]
below = 60
severity = "Critical"

[alarms.low_quality]
raise_after = "1.5min"
"""


def load(folder, text, encoding="utf-8", newline="\n"):
    path = folder / "alarms.toml"
    path.write_text(text, encoding=encoding, newline=newline)
    return load_alarm_settings(path)


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")]
)
def test_the_narrower_override_wins_however_the_file_was_saved(tmp_path, encoding, newline):
    settings = load(tmp_path, FILE, encoding, newline)
    places = [("News", "360p"), ("Café 2", "360p"), ("Café 1", "720p"), ("Café 1", "360p")]
    rules = [settings.rules_for(*place).low_quality for place in places]
    assert [rule.below for rule in rules] == [50, 60, 70, 20]
    assert [rule.severity for rule in rules] == ["major", "critical", "critical", "critical"]
    assert {rule.raise_after for rule in rules} == {90}


def test_an_override_for_points_leaves_the_input_probe_alone(tmp_path):
    settings = load(tmp_path, '[channels."news/*".no_signal]\nenabled = false')
    assert not settings.rules_for("news", "edge").no_signal.enabled
    assert settings.rules_for("news", "").no_signal.enabled


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[alarms.freeze]\nraise_afer = 3", "alarms.freeze.raise_afer: unknown key; did you mean"),
        ("[alarms.freez]\nraise_after = 3", "alarms.freez: unknown key; did you mean freeze?"),
        ("[alarms.freeze]\nbelow = 3", "alarms.freeze.below: this key does not belong"),
        ('[alarms.black]\nclear_after = "soon"', "alarms.black.clear_after: 'soon' is not a"),
        ("[alarms.black]\nclear_after = -1", "alarms.black.clear_after"),
        ("[alarms.black]\nclear_after = [1]", "alarms.black.clear_after"),
        ('[alarms.black]\nseverity = "huge"', "alarms.black.severity: it should be 'warning'"),
        ("[alarms.black]\nbad_seconds = 31", "alarms.black: 31 bad_seconds do not fit within 30 s"),
        ("[alarms.black]\nbad_seconds = 2.5", "alarms.black.bad_seconds"),
        ('[alarms.black]\nwithin = "2h"', "alarms.black.within"),
        ("[alarms.probe_silent]\nwithin = 5", "within: this key does not belong"),
        (
            "[alarms.level_fault]\nenabled = false",
            "alarms.level_fault: this event's rule is named level",
        ),
        (
            "[alarms.delay_change]\nenabled = true",
            "alarms.delay_change: this event raises no alarm",
        ),
        ("[alarms.low_quality]\nbelow = nan", "alarms.low_quality.below"),
        ("[alarms]\nfreeze = 3", "alarms.freeze: it should be a table"),
        ('[channels."BBC 1".low_quality]\nbelow = 500', "channels.'BBC 1'.low_quality.below"),
        ('[channels."<b>".freeze]\nenabled = false', "channels.'<b>': '<b>' is not a valid name"),
        ('[webhooks]\nurl = "http://127.0.0.1/"', "[[webhooks]], in double brackets"),
        ('[[webhooks]]\nurl = "ftp://127.0.0.1/"\nsecret = "s"', "webhooks[1].url"),
        ('[[webhooks]]\nurl = "http://127.0.0.1/"', "webhooks[1]: give either secret or"),
        ('[[webhooks]]\nurl = "http://127.0.0.1/"\nsecret_env = "NO_SUCH"', "'NO_SUCH', which is"),
        ('[[webhooks]]\nurl = "http://127.0.0.1/"\nsecret = "s"\n' * 2, "listed twice"),
        ("[[snmp]]\nport = 162", "snmp[1].host: this key is required"),
        ("version = 2", "version"),
        ("[alarms.freeze\n", "line 1"),
    ],
)
def test_a_mistake_is_reported_with_its_key(tmp_path, text, words):
    with pytest.raises(UsageError, match=re.escape(words)) as refusal:
        load(tmp_path, text)
    assert "alarms.toml" in str(refusal.value)


@pytest.mark.slow
def test_the_command_refuses_a_mistake_before_it_makes_a_database(tmp_path):
    (tmp_path / "alarms.toml").write_text("[alarms.freeze]\nraise = 3")
    result = run_farend("collector", "--port", 0, "--alarms", "alarms.toml", cwd=tmp_path)
    assert_refused(result, "alarms.freeze.raise")
    assert not (tmp_path / "farend.db").exists()


def test_the_manuals_examples_load(tmp_path, monkeypatch):
    for name in ("HOOK_SECRET", "PAGERDUTY_KEY", "TEAMS_HOOK", "DISCORD_HOOK"):
        monkeypatch.setenv(name, f"http://127.0.0.1/{name}")
    docs = Path(__file__).parents[2] / "docs"
    pages = [docs / "reference" / "alarm-rules.md", docs / "how-to" / "receivers.md"]
    manual = "".join(page.read_text(encoding="utf-8") for page in pages)
    settings = load(tmp_path, "\n".join(re.findall(r"```toml\n(.*?)```", manual, re.DOTALL)))
    assert len(settings.receivers) == 6
