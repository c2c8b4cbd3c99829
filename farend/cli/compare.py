"""`farend compare`."""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from farend.cli.options import Bandwidth, Json, MaxDelay, RegionSize, grouped
from farend.cli.source_options import source_options
from farend_shared.errors import UsageError

if TYPE_CHECKING:
    from farend_probe.media import SourceOptions


@grouped(reading=source_options)
def command(
    reference: Annotated[str, typer.Argument(metavar="REFERENCE", help="What went in.")],
    output: Annotated[str, typer.Argument(metavar="OUTPUT", help="What came out.")],
    reading: "SourceOptions",
    bandwidth: Bandwidth = "64k",
    model: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="farend, wolf-pinson, ntia-general, dct-vqm or a model's file."
        ),
    ] = "farend",
    no_calibration: Annotated[
        bool,
        typer.Option("--no-calibration", help="Pair frames in order; correct no shift or level."),
    ] = False,
    as_json: Json = False,
    html: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write a self-contained report.")
    ] = None,
    fail_under: Annotated[
        float | None, typer.Option(metavar="SCORE", help="Exit 1 if the score is lower than this.")
    ] = None,
    max_delay: MaxDelay = "30s",
    region: RegionSize = None,
) -> None:
    """Score an output file against its reference, as two probes and a collector would.

    Exits 1 if nothing could be scored.
    """
    from farend.comparison import Job
    from farend.pairing import PAIR_MODELS
    from farend_probe.media import redact

    if fail_under is not None and not 0 <= fail_under <= 100:
        raise UsageError(f"--fail-under must be from 0 to 100, not {fail_under:g}")
    if fail_under is not None and model in PAIR_MODELS:
        raise UsageError(f"--fail-under needs a score where higher is better, which {model} is not")
    if html is not None and not html.parent.is_dir():
        raise UsageError(f"cannot write {html}: its folder does not exist")
    with _progress_bar() as progress:
        sources = replace(reading, realtime=False)
        job = Job(
            reference, output, bandwidth, not no_calibration, region, max_delay, sources, progress
        )
        report = job.report(model)
    if as_json:
        print(json.dumps(report.to_dict(), indent=2, allow_nan=False))
        for note in report.notes:
            print(f"note: {note}", file=sys.stderr)
    else:
        from farend.summary import summarise

        print(summarise(report))
    if html is not None:
        from farend.html_report import write_html

        names = (Path(redact(location)).name for location in (output, reference))
        write_html(report, html, title=" against ".join(names))
    if report.score is None:
        print(f"farend: nothing could be scored ({report.state})", file=sys.stderr)
        raise typer.Exit(1)
    if fail_under is not None and report.score < fail_under:
        print(f"farend: the score {report.score:g} is under {fail_under:g}", file=sys.stderr)
        raise typer.Exit(1)


@contextmanager
def _progress_bar() -> Iterator[Callable[[float, float | None], None] | None]:
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, refresh_per_second=4) as bar:
        task = bar.add_task("Comparing", total=None)
        yield lambda done_s, total_s: bar.update(task, completed=done_s, total=total_s)
