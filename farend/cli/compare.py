"""`farend compare`."""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from farend.cli.options import Bandwidth, Ignore, Json, MaxDelay, RegionSize, grouped
from farend.cli.source_options import source_options
from farend_shared.errors import UsageError

if TYPE_CHECKING:
    from farend_collector import Report
    from farend_probe.media import SourceOptions

_LEAST_SHARE = 0.9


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
    no_pictures: Annotated[
        bool, typer.Option("--no-pictures", help="Leave the pictures out of that report.")
    ] = False,
    fail_under: Annotated[
        float | None,
        typer.Option(metavar="SCORE", help="Exit 1 if lower, or if much is unscored."),
    ] = None,
    max_delay: MaxDelay = "30s",
    region: RegionSize = None,
    ignore: Ignore = None,
    start: Annotated[
        str | None,
        typer.Option("--from", metavar="TIME", help="Use the reference from here, such as 1:30."),
    ] = None,
    end: Annotated[
        str | None, typer.Option("--to", metavar="TIME", help="Use the reference up to here.")
    ] = None,
) -> None:
    """Score an output file against its reference, as two probes and a collector would.

    Exits 1 if nothing could be scored.
    """
    from farend.comparison.excerpt import parse_part
    from farend.comparison.job import Job
    from farend.comparison.pairing import PAIR_MODELS
    from farend.comparison.stills import StillFinder
    from farend_probe.media import redact
    from farend_shared.areas import parse_areas

    if fail_under is not None and not 0 <= fail_under <= 100:
        raise UsageError(f"--fail-under must be from 0 to 100, not {fail_under:g}")
    if fail_under is not None and model in PAIR_MODELS:
        raise UsageError(f"--fail-under needs a score where higher is better, which {model} is not")
    if html is not None and not html.parent.is_dir():
        raise UsageError(f"cannot write {html}: its folder does not exist")
    with _progress_bar() as progress:
        job = Job(
            reference,
            output,
            bandwidth,
            not no_calibration,
            region,
            max_delay,
            reading,
            progress,
            StillFinder() if html is not None and not no_pictures else None,
            ignored=parse_areas(ignore),
            part=parse_part(start, end),
        )
        report = job.report(model)
    if as_json:
        print(json.dumps(report.to_dict(), indent=2, allow_nan=False))
        for note in report.notes:
            print(f"note: {note}", file=sys.stderr)
    else:
        from farend.comparison.summary import summarise

        print(summarise(report))
    if html is not None:
        from farend.comparison.html_report import write_html

        names = (Path(redact(location)).name for location in (output, reference))
        stills = job.stills() if report.period.worst_moments else {}
        write_html(report, html, title=" against ".join(names), stills=stills)
    if failure := _failure(report, fail_under):
        print(f"farend: {failure}", file=sys.stderr)
        raise typer.Exit(1)


def _failure(report: "Report", fail_under: float | None) -> str | None:
    if report.score is None:
        return f"nothing could be scored ({report.state})"
    if fail_under is None:
        return None
    if report.score < fail_under:
        return f"the score {report.score:g} is under {fail_under:g}"
    period = report.period
    # An output that lacks only a few frames at one end can leave that second unscored.
    if period.measured_seconds < min(_LEAST_SHARE * period.seconds, period.seconds - 1):
        return f"only {period.measured_seconds} of {period.seconds} s could be scored"
    return None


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
