"""`farend probe input`, `farend probe output` and `farend probe site`."""

import signal
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from farend.cli import uplink_options as uplink
from farend.cli.options import grouped
from farend.cli.probe_options import Realtime, input_settings, output_settings
from farend_shared import logs
from farend_shared.errors import UsageError

if TYPE_CHECKING:
    from farend.probing import ProbeSettings

app = typer.Typer(help="Measure video at the encoder (input) or at a decoder (output).")


@app.command("input")
@grouped(settings=input_settings)
def input_probe(settings: "ProbeSettings") -> None:
    """Measure what goes into the chain. A channel has one input probe."""
    _run(settings)


@app.command("output")
@grouped(settings=output_settings)
def output_probe(settings: "ProbeSettings") -> None:
    """Find the input's pictures in what comes out of the chain, and measure them."""
    _run(settings)


@app.command("site")
def site(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The site's sources, in TOML.")],
    collector: Annotated[
        str | None, typer.Option(metavar="URL", help="The collector, in place of the file's.")
    ] = None,
    token: uplink.Token = None,
    ca: uplink.Ca = None,
    proxy: uplink.Proxy = None,
    spool: uplink.SpoolFolder = None,
    realtime: Realtime = False,
    check: Annotated[
        bool, typer.Option("--check", help="Only check the file, and list its sources.")
    ] = False,
) -> None:
    """Measure many sources, on every core. SIGHUP reads the file again."""
    if not hasattr(signal, "SIGHUP"):
        raise UsageError("a site needs Linux or another Unix; run single probes here")
    signal.signal(signal.SIGHUP, lambda *_: None)  # The file has yet to be read.

    from farend.site.file import read_site
    from farend.site.supervisor import Supervisor

    given = {"collector": collector, "token": token, "ca": ca, "proxy": proxy, "spool": spool}
    overrides = {key: value for key, value in (given | {"realtime": realtime}).items() if value}
    if check:
        for source in read_site(file, overrides, must_exist=True).sources:
            typer.echo(source.summary())
        return
    logs.stamp_lines()
    supervisor = Supervisor(partial(read_site, file, overrides))
    signal.signal(signal.SIGHUP, lambda *_: supervisor.reload())
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: supervisor.stop())
    raise typer.Exit(supervisor.run())


def _run(settings: "ProbeSettings") -> None:
    """A signal is the ordinary end of a live probe, and interrupts a file's."""
    from farend.probing import NO_MATCH, Probe
    from farend_probe.media import open_source

    def on_signal(*_: object) -> None:
        if probe.is_finishing or not source.live:
            raise KeyboardInterrupt
        probe.stop()

    logs.stamp_lines(settings.channel, settings.point)
    with open_source(settings.location, settings.counted_reading()) as source:
        probe = Probe(
            settings,
            source,
            connect=partial(settings.uplink.destination.connect, settings.budget_bps),
            reopen=partial(open_source, settings.location, settings.reading),
        )
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, on_signal)
        has_matched = probe.run()
    if not has_matched:
        typer.echo(f"farend: {NO_MATCH}", err=True)
        raise typer.Exit(1)
