"""`python -m tests.manual.options` rewrites the manual's list of options from the commands."""

import inspect
import re
from collections.abc import Iterator
from typing import Literal, get_args, get_origin

from farend.cli import commands
from tests.manual.pages import DOCS

PAGE = DOCS / "reference" / "options.md"
COMMAND = "python -m tests.manual.options"
_MARK = f"<!-- `{COMMAND}` writes the rest of this page from the code. -->"


def leaves(command=None, name="farend") -> Iterator[tuple[str, object]]:
    """Every command that can be run, with its whole name."""
    command = command or commands.build(loaded=commands.COMMANDS)
    children = getattr(command, "commands", None)
    if not children:
        yield name, command
        return
    for word in commands.COMMANDS if name == "farend" else children:
        yield from leaves(children[word], f"{name} {word}")


def current_page() -> str:
    """The page's own introduction, and then each command as the code now has it."""
    parts = [PAGE.read_text(encoding="utf-8").partition(_MARK)[0] + _MARK]
    shared = _shared_groups()
    for name, command in leaves():
        arguments = [_spelling(one) for one in command.params if _is_argument(one)]
        parts += [f"## `{' '.join([name, *arguments])}`", inspect.cleandoc(command.help)]
        rows = [_row(option) for option in command.params]
        taken = [title for title, group in shared.items() if set(group) <= set(rows)]
        if own := [row for row in rows if not any(row in shared[title] for title in taken)]:
            parts.append(_table(own))
        for title in map(str.lower, taken):
            parts.append(f"It also takes the options for [{title}](#{title.replace(' ', '-')}).")
    for title, rows in shared.items():
        parts += [f"## {title}", _table(rows)]
    return "\n\n".join(parts) + "\n"


def _shared_groups() -> dict[str, list[str]]:
    """Options that several commands take are listed once."""
    groups: dict[str, list[str]] = {}
    for option in dict(leaves())["farend probe input"].params:
        if option.rich_help_panel:
            groups.setdefault(option.rich_help_panel, []).append(_row(option))
    return groups


def _table(rows: list[str]) -> str:
    return "\n".join(["| Option | Default | Meaning |", "|---|---|---|", *rows])


def _row(option) -> str:
    meaning = re.sub(r"(?<![`\w])(--[a-z-]+|FAREND_\w+|\*)", r"`\1`", option.help or "")
    meaning += f" Its variable is `{option.envvar}`." if option.envvar else ""
    cells = [f"`{_spelling(option)}`", _default(option), meaning]
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


def _is_argument(option) -> bool:
    return option.param_type_name == "argument"


def _spelling(option) -> str:
    if _is_argument(option):
        return option.metavar or option.name.upper()
    flags = ", ".join(option.opts + option.secondary_opts)
    if option.is_flag:
        return flags
    kind = option.type_descriptor.annotation
    choices = "|".join(get_args(kind)) if get_origin(kind) is Literal else ""
    is_number = isinstance(option.default, int | float)
    return f"{flags} {option.metavar or choices or ('NUMBER' if is_number else 'TEXT')}"


def _default(option) -> str:
    if option.required:
        return "Required"
    if isinstance(option.show_default, str):
        return option.show_default
    if option.default is True:
        return f"`{option.opts[0]}`"
    is_unset = option.default is False or option.default in (None, "")
    return "" if is_unset else f"`{option.default}`"


if __name__ == "__main__":
    PAGE.write_text(current_page(), encoding="utf-8")
