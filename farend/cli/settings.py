"""Options from `FAREND_*` variables and a TOML file.

The command line wins over a variable, a variable over the file, and a command's own table, such
as `[probe.input]`, over the keys above it.
"""

import os
import re
from collections.abc import Callable, Iterator, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from farend_shared.errors import UsageError

Table = Mapping[str, Any]

_FROM_THE_COLLECTOR = {"token": "database", "alarm": "alarms"}
"""Commands that work on something of the collector's, and the key of its table that names it."""
_SERVICE_LINK = re.compile(r"(tcp|udp|sctp)://\S+:\d+")
"""Kubernetes and Docker put this in FAREND_PORT wherever a service is named farend."""


def take_config(arguments: list[str]) -> tuple[Path | None, list[str]]:
    """The file that `--config` names, wherever it stands, and the other arguments."""
    named = os.environ.get("FAREND_CONFIG")
    rest: list[str] = []
    words = iter(arguments)
    for word in words:
        if word == "--":
            rest += [word, *words]
        elif word.partition("=")[0] == "--config":
            named = word.partition("=")[2] if "=" in word else next(words, "")
            if not named:
                raise UsageError("--config needs the name of a TOML file")
        else:
            rest.append(word)
    return (Path(named) if named else None), rest


def name_variables(command: Any) -> None:
    """Give every option of every sub-command its variable: `--max-delay`, `FAREND_MAX_DELAY`."""
    for child in _children(command).values():
        for key, option in _options(child).items():
            option.envvar = option.envvar or "FAREND_" + key.replace("-", "_").upper()
            option.show_envvar = False
            if key == "port" and _SERVICE_LINK.fullmatch(os.environ.get(option.envvar, "")):
                option.envvar = None
        name_variables(child)


def read_defaults(path: Path, command: Any, whole_tree: Callable[[], Any]) -> dict[str, Any]:
    """The file's values, nested by command. A key that no command knows is refused."""
    from farend_shared.text import read_toml

    table = read_toml(path)
    if next(_unknown_keys(table, command), None):
        for key, known in _unknown_keys(table, whole_tree()):
            guesses = get_close_matches(key.rpartition(".")[2], known, 1)
            hint = f"; did you mean {guesses[0]!r}?" if guesses else ""
            raise UsageError(f"{path}: {key!r} is not an option{hint}")
    return _defaults(table, command, {})


def _children(command: Any) -> Table:
    return getattr(command, "commands", {})


def _options(command: Any) -> Table:
    return {
        flag[2:]: option
        for option in command.params
        for flag in option.opts
        if flag.startswith("--")
    }


def _keys_below(command: Any) -> set[str]:
    return set(_options(command)).union(*map(_keys_below, _children(command).values()))


def _spelled(key: str) -> str:
    return key.lower().replace("_", "-")


def _unknown_keys(table: Table, command: Any, prefix: str = "") -> Iterator[tuple[str, set[str]]]:
    children, known = _children(command), _keys_below(command)
    for key, value in table.items():
        if not isinstance(value, dict):
            if _spelled(key) not in known:
                yield prefix + key, known
        elif _spelled(key) in children:
            yield from _unknown_keys(value, children[_spelled(key)], f"{prefix}{key}.")
        else:
            yield prefix + key, set(children)


def _defaults(table: Table, command: Any, inherited: Table) -> dict[str, Any]:
    tables = {_spelled(key): value for key, value in table.items() if isinstance(value, dict)}
    own = {_spelled(key): value for key, value in table.items() if not isinstance(value, dict)}
    values = {**inherited, **own}
    collectors = {_spelled(key): value for key, value in tables.get("collector", {}).items()}
    for name, key in _FROM_THE_COLLECTOR.items():
        if key in collectors:
            tables[name] = {key: collectors[key]} | tables.get(name, {})
    if children := _children(command):
        return {
            name: _defaults(tables.get(name, {}), child, values) for name, child in children.items()
        }
    options = _options(command)
    return {
        options[key].name: _as_typed(value, options[key].multiple)
        for key, value in values.items()
        if key in options
    }


def _as_typed(value: object, multiple: bool) -> str | list[str]:
    """The value as it would be typed on the command line, so that it meets the same checks."""
    words = [str(item) for item in (value if isinstance(value, list) else [value])]
    return words if multiple else ",".join(words)
