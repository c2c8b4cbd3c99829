"""`farend watch`."""

import sys
from typing import Annotated

import typer

from farend.cli.options import Json
from farend.cli.uplink_options import Ca, CollectorUrl, Proxy


def command(
    collector: CollectorUrl = "http://127.0.0.1:8400",
    channel: Annotated[
        str, typer.Option(metavar="PATTERN", help="Only these channels; * stands for any text.")
    ] = "*",
    token: Annotated[
        str | None, typer.Option(metavar="TEXT", help="A read or admin token.")
    ] = None,
    ca: Ca = None,
    proxy: Proxy = None,
    once: Annotated[
        bool, typer.Option("--once", help="Print the wall and exit, as when piped.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Show a collector's wall in the terminal, worst first, until Ctrl-C."""
    from farend.watch import WallSource, follow, print_wall

    with WallSource(collector, channel, token, ca, proxy) as source:
        wall = source.fetch()
        if as_json:
            print(wall.model_dump_json(indent=2, ensure_ascii=True))
        elif once or not sys.stdout.isatty():
            print_wall(wall)
        else:
            follow(source, wall)
