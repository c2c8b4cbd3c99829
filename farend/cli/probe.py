"""`farend probe input` and `farend probe output`."""

import logging
import signal
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from farend.cli import uplink_options as uplink
from farend.cli.options import Bandwidth, Ignore, MaxDelay, RegionSize, grouped
from farend.cli.source_options import source_options
from farend_shared import logs
from farend_shared.errors import UsageError

if TYPE_CHECKING:
    from farend_probe.media import SourceOptions
    from farend_probe.uplink import Uplink

app = typer.Typer(help="Measure video at the encoder (input) or at a decoder (output).")

Location = Annotated[
    str, typer.Argument(metavar="SOURCE", help="A file, a stream's URL, a device, or - for stdin.")
]
Realtime = Annotated[
    bool, typer.Option("--realtime", help="Play a file at its own pace, as if live.")
]
NoPictures = Annotated[
    bool,
    typer.Option("--no-pictures", help="Send no thumbnails, so that no picture leaves the site."),
]
_PARTING_S = 2.0
_log = logging.getLogger(__name__)


def _connection(
    collector: uplink.CollectorUrl,
    channel: Annotated[str, typer.Option(metavar="NAME", help="The name that both ends share.")],
    token: uplink.Token = None,
    ca: uplink.Ca = None,
    proxy: uplink.Proxy = None,
    spool: uplink.SpoolFolder = None,
    spool_size: uplink.SpoolSize = None,
    patience: uplink.Patience = None,
) -> "partial[Uplink]":
    return partial(
        uplink.open_uplink,
        collector=collector,
        channel=channel,
        token=token,
        ca=ca,
        proxy=proxy,
        spool=spool,
        spool_size=spool_size,
        patience=patience,
    )


@app.command("input")
@grouped(connect=_connection, reading=source_options)
def input_probe(
    location: Location,
    connect: "partial[Uplink]",
    reading: "SourceOptions",
    realtime: Realtime = False,
    bandwidth: Bandwidth = "64k",
    region: RegionSize = None,
    ignore: Ignore = None,
    no_pictures: NoPictures = False,
) -> None:
    """Measure what goes into the chain. A channel has one input probe."""
    from farend_probe.media import open_source
    from farend_probe.media.live import UntilLarger
    from farend_probe.pipeline.input import run_input_probe
    from farend_probe.pipeline.thumbnails import InputThumbnails
    from farend_shared.areas import parse_areas
    from farend_shared.families.picture import parse_region
    from farend_shared.profiles import parse_budget

    logs.stamp_lines(connect.keywords["channel"])
    budget_bps, size = parse_budget(bandwidth), None if region is None else parse_region(region)
    ignored = parse_areas(ignore)
    with open_source(location, replace(reading, realtime=realtime)) as opened:
        live, source = opened.live, UntilLarger(opened) if opened.live else opened

        def has_grown() -> bool:
            return isinstance(source, UntilLarger) and source.has_grown

        while True:
            with connect(point=None, budget_bps=budget_bps, live=live) as link:
                run = partial(
                    run_input_probe,
                    source,
                    link,
                    live=live,
                    budget_bps=budget_bps,
                    region=size,
                    ignored=ignored,
                    thumbnails=None
                    if no_pictures
                    else InputThumbnails(link, budget_bps, live=live),
                )
                _run(run, source.stop, link, live=live, hurried=has_grown)
            if not has_grown():
                return
            _log.info(
                "The source has grown, turned interlaced or gained sound, so a new run begins."
            )


@app.command("output")
@grouped(connect=_connection, reading=source_options)
def output_probe(
    location: Location,
    connect: "partial[Uplink]",
    reading: "SourceOptions",
    point: Annotated[
        str, typer.Option(metavar="NAME", help="This place in the chain, such as a rung or a hop.")
    ] = "output",
    after: Annotated[
        str | None,
        typer.Option(metavar="POINT", help="The point before this one, so that they form a route."),
    ] = None,
    realtime: Realtime = False,
    bandwidth: Bandwidth = "64k",
    max_delay: MaxDelay = "30s",
    detectors: Annotated[
        str, typer.Option(metavar="LIST", help="Also run these without the reference: flats,mcea.")
    ] = "",
    region: RegionSize = None,
    ignore: Ignore = None,
    no_pictures: NoPictures = False,
) -> None:
    """Find the input's pictures in what comes out of the chain, and measure them."""
    from farend_probe.families.detectors.extractor import needs_motion_vectors, parse_detectors
    from farend_probe.media import TransportAnalyser, open_source
    from farend_probe.pipeline.outage import RecoveringProbe
    from farend_probe.pipeline.output import OutputOptions, OutputProbe
    from farend_probe.pipeline.thumbnails import OutputThumbnails
    from farend_shared.areas import parse_areas
    from farend_shared.families.picture import parse_region
    from farend_shared.profiles import parse_budget
    from farend_shared.protocol import check_name
    from farend_shared.units import parse_max_delay

    logs.stamp_lines(connect.keywords["channel"], point)
    if after is not None and check_name(after) == point:
        raise UsageError(f"--after {after} makes a loop: that is this probe's own --point")
    budget_bps, max_delay_s = parse_budget(bandwidth), parse_max_delay(max_delay)
    size = None if region is None else parse_region(region)
    ignored = parse_areas(ignore)
    names = parse_detectors(detectors)
    reading = replace(reading, motion_vectors=needs_motion_vectors(names))
    counted = replace(reading, realtime=realtime, transport=TransportAnalyser())
    with (
        open_source(location, counted) as source,
        connect(
            point=point, budget_bps=budget_bps, live=source.live, max_delay_s=max_delay_s
        ) as link,
    ):
        reopen = partial(open_source, location, reading) if source.rewindable else None
        options = OutputOptions(
            source.live,
            budget_bps,
            max_delay_s,
            size,
            names,
            reopen=reopen,
            ignored=ignored,
            after=after,
        )
        if not no_pictures:
            thumbnails = OutputThumbnails(link, budget_bps, live=source.live)
            options = replace(options, thumbnails=thumbnails)
        probe = (RecoveringProbe if source.live else OutputProbe)(source, link, options)
        _run(probe.run, probe.stop, link, live=source.live, detectors=names)
    if not (source.live or probe.has_matched):
        typer.echo("farend: nothing in it matched the input probe's pictures", err=True)
        raise typer.Exit(1)


def _run(
    run: Callable[[], object],
    stop: Callable[[], None],
    link: "Uplink",
    *,
    live: bool,
    hurried: Callable[[], bool] = lambda: False,
    detectors: tuple[str, ...] = (),
) -> None:
    """A signal is the ordinary end of a live probe, and interrupts a file's."""
    from farend_probe.pipeline.run import warm_up

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if not live:
        run()
        return
    signalled = False

    def on_signal(*_: object) -> None:
        nonlocal signalled
        signalled = True
        stop()

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, on_signal)
    warm_up(detectors)
    run()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    link.finish(timeout_s=_PARTING_S if signalled or hurried() else None)
