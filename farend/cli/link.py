"""`farend link`: a bad link to put between a probe and its collector."""

from __future__ import annotations

import json
import logging
import math
import signal
import time
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

import typer

from farend.cli.options import Json
from farend.link_simulator import (
    PRESETS,
    Conditions,
    parse_change,
    parse_loss,
    parse_outage,
    preset,
)
from farend_shared.errors import UsageError
from farend_shared.units import format_rate, parse_duration, parse_rate

if TYPE_CHECKING:
    from farend.link_simulator import Relay

log = logging.getLogger(__name__)

_PROGRESS_S = 10.0


def command(
    listen: Annotated[
        str, typer.Option(metavar="[HOST:]PORT", help="Where probes connect; port 0 picks one.")
    ],
    to: Annotated[str, typer.Option(metavar="HOST:PORT", help="The collector.")],
    kind: Annotated[
        str | None,
        typer.Option("--preset", metavar="NAME", help=f"Start from: {', '.join(PRESETS)}."),
    ] = None,
    bandwidth: Annotated[
        str | None, typer.Option(metavar="RATE", help="What each direction carries, such as 10k.")
    ] = None,
    delay: Annotated[str | None, typer.Option(metavar="TIME", help="One way, as 300ms.")] = None,
    jitter: Annotated[
        str | None, typer.Option(metavar="TIME", help="The most that is added to the delay.")
    ] = None,
    loss: Annotated[
        str | None, typer.Option(metavar="SHARE", help="Packets lost, as 2%: stalls and resets.")
    ] = None,
    outage: Annotated[
        list[str] | None,
        typer.Option(metavar="START+LENGTH", help="Nothing passes, as 30s+1min. Repeatable."),
    ] = None,
    change: Annotated[
        list[str] | None,
        typer.Option(metavar="TIME=RATE", help="A new bandwidth, as 30s=10k. Repeatable."),
    ] = None,
    seed: Annotated[int, typer.Option(metavar="NUMBER", help="For jitter and loss.")] = 0,
    duration: Annotated[
        str, typer.Option(metavar="TIME", help="Stop after so long; 0 runs until Ctrl-C.")
    ] = "0",
    as_json: Json = False,
) -> None:
    """Relay TCP through a simulated bad link, and count the bytes each way."""
    from farend.link_simulator import Address, Relay

    base = Conditions() if kind is None else preset(kind)
    conditions = replace(
        base,
        bandwidth_bps=base.bandwidth_bps if bandwidth is None else parse_rate(bandwidth),
        delay_s=base.delay_s if delay is None else parse_duration(delay),
        jitter_s=base.jitter_s if jitter is None else parse_duration(jitter),
        loss=base.loss if loss is None else parse_loss(loss),
        outages=tuple(map(parse_outage, outage or ())),
        changes=tuple(map(parse_change, change or ())),
    )
    duration_s = parse_duration(duration) or math.inf
    near, far = Address.parse(listen), Address.parse(to)
    if near == far or not far.port:
        raise UsageError("--to must be the collector's address, and not the link's own")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with Relay(near, far, conditions, seed=seed) as relay, suppress(KeyboardInterrupt):
        log.info("Relaying %s to %s", relay.address, far)
        while (left_s := duration_s - relay.elapsed_s) > 0:
            time.sleep(min(left_s, _PROGRESS_S))
            if left_s > _PROGRESS_S:
                log.info("%s", _summary(relay))
    print(json.dumps(_counts(relay)) if as_json else _summary(relay))


def _counts(relay: Relay) -> dict[str, object]:
    return {
        "duration_s": round(relay.elapsed_s, 1),
        "connections": relay.connections,
        "resets": relay.resets,
        "forward": {"bytes": relay.forward.total_bytes, "peak_bps": relay.forward.peak_bps},
        "back": {"bytes": relay.back.total_bytes, "peak_bps": relay.back.peak_bps},
    }


def _summary(relay: Relay) -> str:
    forward, back = (
        f"{line.total_bytes:,} bytes (busiest 10 s: {format_rate(line.peak_bps)})"
        for line in (relay.forward, relay.back)
    )
    return (
        f"{relay.elapsed_s:.0f} s: forward {forward}, back {back},"
        f" connections {relay.connections}, resets {relay.resets}"
    )
