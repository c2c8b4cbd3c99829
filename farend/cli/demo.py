"""`farend demo`: the whole system on this machine."""

import signal
from pathlib import Path
from typing import Annotated

import typer

from farend.cli.options import Bandwidth
from farend.demo.story import Story
from farend.link_simulator import PRESETS, preset
from farend_shared.profiles import parse_budget
from farend_shared.units import parse_duration


def command(
    file: Annotated[
        Path | None,
        typer.Option("--input", metavar="FILE", help="Loop this video, not a generated scene."),
    ] = None,
    bandwidth: Bandwidth = "64k",
    port: Annotated[
        int,
        typer.Option(
            "--port", min=0, max=65535, metavar="PORT", help="The dashboard's; another if busy."
        ),
    ] = 8400,
    duration: Annotated[
        str, typer.Option(metavar="SECONDS", help="The story's length; 0 runs until Ctrl-C.")
    ] = "60",
    link: Annotated[
        str | None,
        typer.Option(metavar="NAME", help=f"Report over a simulated link: {', '.join(PRESETS)}."),
    ] = None,
) -> None:
    """Run a collector and three probes around real encoders, and watch things go wrong."""
    story, budget_bps = Story(parse_duration(duration)), parse_budget(bandwidth)
    conditions = None if link is None else preset(link)

    from farend.demo import programme
    from farend.demo.show import Show

    pictures = programme.generated() if file is None else programme.from_file(file)
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        if ending := getattr(signal, name, None):  # Windows has no SIGHUP.
            signal.signal(ending, signal.default_int_handler)
    if not Show(pictures, story, budget_bps, port, conditions).run():
        raise typer.Exit(1)
