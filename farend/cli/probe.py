"""`farend probe input`, `farend probe output` and `farend probe site`."""

import signal
from functools import partial
from typing import TYPE_CHECKING

import typer

from farend.cli.options import grouped
from farend.cli.probe_options import input_settings, output_settings
from farend_shared import logs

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
