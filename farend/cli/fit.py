"""`farend fit`: a model's weights from a manifest's ratings."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from farend.cli.options import Json, grouped
from farend.cli.study_options import Plot, check_target, show, study_options, write_whole
from farend_shared.errors import UsageError

if TYPE_CHECKING:
    from farend.fitting.study import Study

_log = logging.getLogger(__name__)


@grouped(study=study_options)
def command(
    study: "Study",
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="JSON", help="The model's file.")
    ] = Path("model.json"),
    name: Annotated[
        str | None,
        typer.Option(help="The name that its results carry. By default, that of its file."),
    ] = None,
    json: Json = False,
    plot: Plot = None,
) -> None:
    """Fit a model to rated clips, for `--model` in the collector and in compare."""
    from farend.comparison.pairing import PAIR_MODELS
    from farend.fitting.refit import refit
    from farend_collector.scoring.picture.model import SHIPPED
    from farend_shared.protocol import check_name

    check_target(output, ".json")
    check_target(plot, ".html")
    name = check_name(name or output.stem)
    if name in (*SHIPPED, *PAIR_MODELS):
        raise UsageError(f"{name} is a model that comes with Farend: choose another --name")
    base, samples, evaluation = study.run()
    description = (
        f"{base.name}, refitted to {len(samples)} clips of {study.manifest.name}"
        f" at {evaluation.bandwidth}."
    )
    fitted = refit(base, samples).model_copy(update={"name": name, "description": description})
    write_whole(output, fitted.to_json())
    show(evaluation, json=json, plot=plot)
    if samples[0].entry.rating is None:
        _log.info("With no ratings, only the estimate of VMAF was fitted, and not the score.")
    _log.info("Wrote the model %s. Use it with --model %s.", name, output)
