"""`farend alarm`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from farend_shared.errors import UsageError
from farend_shared.units import parse_duration

if TYPE_CHECKING:
    from farend_collector.alarms.notifier import DeliveryError, Notice, Receiver

app = typer.Typer(help="Send a test alarm to the receivers of an alarms file.")


@app.command()
def test(
    alarms: Annotated[Path, typer.Option(metavar="FILE", help="The collector's alarms file.")],
    hold: Annotated[
        str, typer.Option(metavar="TIME", help="How long the alarm stays open.")
    ] = "0s",
) -> None:
    """Raise and clear a made-up alarm at every receiver. Exits 1 if one does not take it."""
    import asyncio

    from farend_collector.alarms.settings import load_alarm_settings
    from farend_collector.alarms.trial import try_receivers

    hold_s, receivers = parse_duration(hold), load_alarm_settings(alarms).receivers
    if not receivers:
        raise UsageError(f"{alarms} lists no receiver")
    if not asyncio.run(try_receivers(receivers, hold_s, _report)):
        raise typer.Exit(1)


def _report(receiver: Receiver, notice: Notice, failure: DeliveryError | None) -> None:
    what = f"{notice.type} to {receiver.label}"
    print(f"Could not send {what}: {failure}" if failure else f"Sent {what}", flush=True)
