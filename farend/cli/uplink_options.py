"""The options that say where a probe reports, and the uplink that they describe."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from farend_shared.errors import UsageError
from farend_shared.units import parse_duration, parse_size

if TYPE_CHECKING:
    from farend_probe.uplink import Uplink

_SMALLEST_SPOOL_BYTES = 1_000_000

CollectorUrl = Annotated[
    str,
    typer.Option(
        "--collector",
        metavar="URL",
        help="The collector, such as http://host:8400.",
    ),
]
Token = Annotated[
    str | None,
    typer.Option(
        "--token",
        metavar="TEXT",
        help="An ingest token. FAREND_TOKEN keeps it out of the process list.",
    ),
]
Ca = Annotated[
    Path | None,
    typer.Option(
        "--ca",
        metavar="FILE",
        help="Trust this PEM certificate for https, in place of the system's.",
    ),
]
Proxy = Annotated[
    str | None,
    typer.Option(
        "--proxy",
        metavar="URL",
        help="Reach the collector through this forward proxy: http://, https:// or socks5://."
        " FAREND_PROXY keeps its password out of the process list.",
    ),
]
SpoolFolder = Annotated[
    Path | None,
    typer.Option(
        "--spool",
        metavar="FOLDER",
        help="Keep what is not yet sent on disk, so that it survives a restart.",
    ),
]
SpoolSize = Annotated[
    str | None,
    typer.Option(
        "--spool-size",
        metavar="SIZE",
        help="The spool's cap; past it the oldest goes.",
        show_default="256MB",
    ),
]
Patience = Annotated[
    str | None,
    typer.Option(
        "--patience",
        metavar="TIME",
        help="How long to try an unreachable collector. A live probe that has reached it once, or"
        " has a spool, tries for as long as its source lasts.",
        show_default="5s at first, then 2min",
    ),
]


def open_uplink(
    *,
    collector: str,
    channel: str,
    point: str | None,
    budget_bps: int,
    live: bool,
    max_delay_s: float = 30,
    token: str | None = None,
    ca: Path | None = None,
    proxy: str | None = None,
    spool: Path | None = None,
    spool_size: str | None = None,
    patience: str | None = None,
) -> Uplink:
    """An uplink over HTTP, which starts to talk when its `with` block is entered."""
    from farend_probe.uplink import HttpTransport, Uplink
    from farend_probe.uplink.spool import DEFAULT_CAP_BYTES

    if spool_size is not None and spool is None:
        raise UsageError("--spool-size needs --spool, the folder to keep the spool in")
    cap_bytes = DEFAULT_CAP_BYTES if spool_size is None else parse_size(spool_size)
    if cap_bytes < _SMALLEST_SPOOL_BYTES:
        raise UsageError(f"--spool-size must be at least 1MB, not {spool_size}")
    return Uplink(
        HttpTransport(collector, token, ca, proxy=proxy, budget_bps=budget_bps),
        channel=channel,
        point=point,
        budget_bps=budget_bps,
        live=live,
        max_delay_s=max_delay_s,
        spool=spool,
        spool_cap_bytes=cap_bytes,
        patience_s=None if patience is None else parse_duration(patience),
    )
