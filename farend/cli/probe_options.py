"""The options of an input and of an output probe. They are also the keys of a site file."""

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

import typer

from farend.cli.options import Bandwidth, Ignore, MaxDelay, RegionSize, grouped
from farend.cli.source_options import source_options
from farend.cli.uplink_options import uplink_settings
from farend_shared.errors import UsageError

if TYPE_CHECKING:
    from farend.probing import ProbeSettings, UplinkSettings
    from farend_probe.media import SourceOptions

Realtime = Annotated[
    bool, typer.Option("--realtime", help="Play a file at its own pace, as if live.")
]


@grouped(uplink=uplink_settings, reading=source_options)
def input_settings(
    location: Annotated[
        str,
        typer.Argument(metavar="SOURCE", help="A file, a stream's URL, a device, or - for stdin."),
    ],
    uplink: "UplinkSettings",
    reading: "SourceOptions",
    channel: Annotated[str, typer.Option(metavar="NAME", help="The name that both ends share.")],
    title: Annotated[
        str, typer.Option(metavar="TEXT", help="What people call the channel, in any characters.")
    ] = "",
    realtime: Realtime = False,
    bandwidth: Bandwidth = "64k",
    region: RegionSize = None,
    ignore: Ignore = None,
    no_pictures: Annotated[
        bool,
        typer.Option(
            "--no-pictures", help="Send no thumbnails, so that no picture leaves the site."
        ),
    ] = False,
) -> "ProbeSettings":
    from farend.probing import ProbeSettings
    from farend_shared.areas import parse_areas
    from farend_shared.families.picture import parse_region
    from farend_shared.names import check_name, check_title
    from farend_shared.profiles import parse_budget

    check_name(channel)  # Names stay as they were typed, which a spool's file may be named after.
    return ProbeSettings(
        location=location,
        reading=replace(reading, realtime=realtime),
        uplink=uplink,
        channel=channel,
        title=check_title(title),
        budget_bps=parse_budget(bandwidth),
        region=None if region is None else parse_region(region),
        ignored=parse_areas(ignore),
        pictures=not no_pictures,
    )


@grouped(common=input_settings)
def output_settings(
    common: "ProbeSettings",
    point: Annotated[
        str, typer.Option(metavar="NAME", help="This place in the chain, such as a rung or a hop.")
    ] = "output",
    after: Annotated[
        str | None,
        typer.Option(metavar="POINT", help="The point before this one, so that they form a route."),
    ] = None,
    max_delay: MaxDelay = "30s",
    detectors: Annotated[
        str, typer.Option(metavar="LIST", help="Also run these without the reference: flats,mcea.")
    ] = "",
) -> "ProbeSettings":
    from farend_probe.families.detectors.extractor import needs_motion_vectors, parse_detectors
    from farend_shared.names import check_name
    from farend_shared.units import parse_max_delay

    if check_name(point) == (None if after is None else check_name(after)):
        raise UsageError(f"--after {after} makes a loop: that is this probe's own --point")
    names = parse_detectors(detectors)
    return replace(
        common,
        reading=replace(common.reading, motion_vectors=needs_motion_vectors(names)),
        point=point,
        after=after,
        max_delay_s=parse_max_delay(max_delay),
        detectors=names,
    )
