"""The manual's tables of events, alarms and rules are the code's."""

import re

from farend_collector.alarms.rules import RULE_NAMES, CountingRule, Rules
from farend_shared.events import Effect, EventKind
from tests.manual.pages import DOCS


def table_rows(page):
    text = (DOCS / "reference" / page).read_text("utf-8")
    rows = re.findall(r"^\| `(\w+)` \|(.*)\|$", text, re.MULTILINE)
    return {name: [cell.strip() for cell in cells.split("|")] for name, cells in rows}


def test_each_kind_of_event_has_its_row():
    counts = {Effect.NONE: "neither", Effect.ERRORED: "errored", Effect.UNAVAILABLE: "unavailable"}
    assert table_rows("events.md") == {
        kind.key: [
            kind.sentence,
            counts[kind.effect],
            f"`{kind.rule_name}`" if kind.rule else "None",
        ]
        for kind in EventKind
    }


def test_each_alarm_has_its_meaning_its_causes_and_what_to_check():
    rows = table_rows("alarms.md")
    assert set(rows) == set(RULE_NAMES)
    for name, cells in rows.items():
        assert [cell[-1:] for cell in cells] == ["."] * 3, name
    for kind in EventKind:
        if kind.rule and kind is not EventKind.NO_SIGNAL:  # That alarm is the input's too.
            assert rows[kind.rule_name][0] == f"{kind.sentence}."


def test_each_rule_has_its_keys_and_defaults():
    rows = table_rows("alarm-rules.md")
    for name, rule in Rules():
        own, *common = rows[name]
        count = rule.bad_seconds if isinstance(rule, CountingRule) else "–"
        times = [f"{rule.raise_after:g} s", f"{rule.clear_after:g} s"]
        assert common == [rule.severity, *times, str(count)], name
        limits = rule.model_dump(exclude=set(CountingRule.model_fields))
        assert dict(re.findall(r"`(\w+)` \(([^ )]+)", own)) == {
            key: str(value).lower().removesuffix(".0") for key, value in limits.items()
        }, name
