"""The list of commands, each loaded only when it is run.

A command is the module of its name, with a function `command` or a Typer `app` of sub-commands.
"""

from collections.abc import Collection
from importlib import import_module
from typing import Annotated, Any

import typer

COMMANDS = {
    "demo": "Run a whole chain on this machine and watch its live score.",
    "compare": "Score an output file against its reference.",
    "probe": "Measure video at the encoder (input) or at a decoder (output).",
    "collector": "Join the probes' features; serve scores, alarms and the dashboard.",
    "watch": "Show a collector's wall in the terminal.",
    "token": "Make, list and revoke a collector's access tokens.",
    "alarm": "Send a test alarm to the receivers of an alarms file.",
    "inspect": "Measure what needs no reference: flats and MCEA.",
    "pattern": "Generate a test pattern.",
    "link": "Relay TCP through a simulated bad link.",
    "fit": "Fit a scoring model to your own ratings.",
    "evaluate": "Check a scoring model against ratings.",
}


def build(loaded: Collection[str]) -> Any:
    """The command tree. Commands that are not `loaded` are only listed, for a quick `--help`."""
    app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
    app.callback()(_root)
    for name, summary in COMMANDS.items():
        if name not in loaded:
            app.command(name, help=summary, short_help=summary)(lambda: None)
        elif hasattr(module := import_module(f"farend.cli.{name}"), "app"):
            app.add_typer(module.app, name=name)
        else:
            app.command(name)(module.command)
    return typer.main.get_command(app)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"farend {version('farend')}")
        raise typer.Exit


def _root(
    config: Annotated[
        str | None, typer.Option(metavar="FILE", help="Read options from a TOML file.")
    ] = None,
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Farend tells you, live, how the picture at the far end of a video chain compares with what
    went in.

    Any option can also come from a variable, such as FAREND_BANDWIDTH, or from --config.
    """
