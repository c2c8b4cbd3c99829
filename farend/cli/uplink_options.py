"""The options that say where a probe reports."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from farend_shared.errors import UsageError
from farend_shared.units import parse_duration, parse_size

if TYPE_CHECKING:
    from farend.probing import UplinkSettings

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


def uplink_settings(
    *,
    collector: CollectorUrl,
    token: Token = None,
    ca: Ca = None,
    proxy: Proxy = None,
    spool: SpoolFolder = None,
    spool_size: SpoolSize = None,
    patience: Patience = None,
) -> "UplinkSettings":
    """Turn what was typed into `UplinkSettings`."""
    from farend.probing import Destination, UplinkSettings
    from farend_probe.uplink.spool import DEFAULT_CAP_BYTES

    if spool_size is not None and spool is None:
        raise UsageError("--spool-size needs --spool, the folder to keep the spool in")
    cap_bytes = DEFAULT_CAP_BYTES if spool_size is None else parse_size(spool_size)
    if cap_bytes < _SMALLEST_SPOOL_BYTES:
        raise UsageError(f"--spool-size must be at least 1MB, not {spool_size}")
    return UplinkSettings(
        Destination(collector, token, ca, proxy),
        spool,
        cap_bytes,
        None if patience is None else parse_duration(patience),
    )
