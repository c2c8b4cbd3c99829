"""The alarms file: rules, their overrides by channel, and who is told."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from fnmatch import fnmatchcase
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, HttpUrl, ValidationError, field_validator

from farend_collector.alarms.notifier import Receiver
from farend_collector.alarms.rules import Rules, Seconds, Table
from farend_collector.alarms.services import Alertmanager, Discord, PagerDuty, Teams
from farend_collector.alarms.snmp import TrapReceiver
from farend_collector.alarms.webhook import Webhook
from farend_shared.errors import UsageError
from farend_shared.events import BY_KEY
from farend_shared.names import check_pattern, composed
from farend_shared.text import read_toml

MAX_RECEIVERS = 16
MAX_OVERRIDES = 10_000

Changes = dict[str, dict[str, Any]]
"""Keys to change, by the name of their rule."""


class _File(Table):
    version: Literal[1] = 1
    late_after: Annotated[Seconds, Field(ge=1, le=600)] = 15
    keep_history: Annotated[int, Field(ge=100, le=10**7)] = 100_000
    dashboard_url: HttpUrl | None = None
    alarms: Changes = Field(default_factory=dict)
    channels: dict[str, Changes] = Field(default_factory=dict, max_length=MAX_OVERRIDES)
    webhooks: list[Webhook] = Field(default_factory=list, max_length=MAX_RECEIVERS)
    alertmanager: list[Alertmanager] = Field(default_factory=list, max_length=MAX_RECEIVERS)
    pagerduty: list[PagerDuty] = Field(default_factory=list, max_length=MAX_RECEIVERS)
    teams: list[Teams] = Field(default_factory=list, max_length=MAX_RECEIVERS)
    discord: list[Discord] = Field(default_factory=list, max_length=MAX_RECEIVERS)
    snmp: list[TrapReceiver] = Field(default_factory=list, max_length=MAX_RECEIVERS)

    @field_validator("dashboard_url")
    @classmethod
    def _is_plain(cls, url: HttpUrl) -> HttpUrl:
        if url.username or url.password or "?" in str(url) or "#" in str(url):
            raise ValueError("every receiver is told it, so it may have no user, password, ? or #")
        return url


class AlarmSettings:
    """A checked alarms file. `document` is its parsed TOML; a mistake raises `UsageError`."""

    def __init__(self, document: dict[str, Any]) -> None:
        with _naming_the_key():
            file = _File.model_validate(document)
        with _naming_the_key("alarms"):
            self._defaults = _changed(Rules(), file.alarms)
        for pattern, changes in file.channels.items():
            with _naming_the_key("channels", pattern):
                for part in pattern.split("/", 1):
                    check_pattern(part)
                _changed(self._defaults, changes)
        overrides = ((composed(pattern), changes) for pattern, changes in file.channels.items())
        self._overrides = sorted(overrides, key=lambda item: _precedence(item[0]))
        self.late_after_s = file.late_after
        self.keep_history = file.keep_history
        self.dashboard_url = (
            f"{str(file.dashboard_url).rstrip('/')}/" if file.dashboard_url else None
        )
        self.receivers: Sequence[Receiver] = _receivers(file)
        self.rules_for = lru_cache(maxsize=2**16)(self._rules_for)

    def _rules_for(self, channel: str, point: str) -> Rules:
        """The rules of a point or, where `point` is empty, of the channel's input probe."""
        rules = self._defaults
        for pattern, changes in self._overrides:
            if _matches(pattern, composed(channel), composed(point)):
                rules = _changed(rules, changes)
        return rules


def load_alarm_settings(path: Path | None) -> AlarmSettings:
    """The settings in an alarms file, or the defaults without one."""
    document = {} if path is None else read_toml(path)
    try:
        return AlarmSettings(document)
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None


def _receivers(file: _File) -> list[Receiver]:
    by_key: dict[str, Receiver] = {}
    for name, listed in file:
        for receiver in listed if isinstance(listed, list) else ():
            if by_key.setdefault(receiver.key, receiver) is not receiver:
                raise UsageError(f"{name}: the same address is listed twice")
    return list(by_key.values())


def _precedence(pattern: str) -> tuple[bool, bool]:
    return "/" in pattern, "*" not in pattern


def _matches(pattern: str, channel: str, point: str) -> bool:
    channels, _, points = pattern.partition("/")
    if points and not (point and fnmatchcase(point, points)):
        return False
    return fnmatchcase(channel, channels)


def _changed(rules: Rules, changes: Changes) -> Rules:
    merged = rules.model_dump()
    for kind, keys in changes.items():
        merged[kind] = merged.get(kind, {}) | keys
    return Rules.model_validate(merged)


@contextmanager
def _naming_the_key(*table: str) -> Iterator[None]:
    try:
        yield
    except UsageError as error:
        raise UsageError(f"{_dotted(table)}: {error}") from None
    except ValidationError as error:
        # A misspelt key also shows as a missing one; the misspelling is the cause.
        first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
        cause = first["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        if first["type"] == "extra_forbidden":
            cause = _unknown_key(str(first["loc"][-1]))
        elif first["type"] == "missing":
            cause = "this key is required"
        elif first["type"] == "list_type":
            cause = f"write each one under [[{first['loc'][-1]}]], in double brackets"
        elif first["type"] in ("dict_type", "model_type"):
            cause = "it should be a table of keys"
        raise UsageError(f"{_dotted([*table, *first['loc']])}: {cause}") from None


def _unknown_key(key: str) -> str:
    tables: list[type[Table]] = [_File, Webhook, PagerDuty, TrapReceiver, Rules]
    tables += [type(rule) for _, rule in Rules()]
    known = {name for table in tables for name in table.model_fields}
    if key in known:
        return "this key does not belong in this table"
    if key in BY_KEY:
        name = BY_KEY[key].rule_name
        return f"this event's rule is named {name}" if name else "this event raises no alarm"
    close = get_close_matches(key, known, n=1)
    return f"unknown key; did you mean {close[0]}?" if close else "unknown key"


def _dotted(place: Sequence[str | int]) -> str:
    text = ""
    for part in place:
        if isinstance(part, int):
            text += f"[{part + 1}]"
        else:
            text += "." + (part if re.fullmatch(r"[\w-]+", part) else repr(part[:80]))
    return text.removeprefix(".")
