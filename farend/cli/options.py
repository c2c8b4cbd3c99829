"""Options that several commands share. Their text is parsed by the code that uses it."""

from typing import Annotated

import typer

Bandwidth = Annotated[
    str,
    typer.Option(metavar="RATE", help="The side channel's budget each way, from 2.4k to 10M."),
]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
RegionSize = Annotated[
    str | None,
    typer.Option(
        "--region", metavar="WxHxT", help="An S-T region size by hand, such as 8x8x1 or 32x32x6."
    ),
]
MaxDelay = Annotated[
    str,
    typer.Option(metavar="TIME", help="The largest delay to search for, either way; up to 10min."),
]
