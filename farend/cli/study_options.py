"""The options that `farend fit` and `farend evaluate` share, and the files that they write."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from farend.cli.options import Bandwidth, RegionSize
from farend_shared.errors import UsageError

if TYPE_CHECKING:
    from farend.fitting.study import Study
    from farend.fitting.validation import Evaluation

Plot = Annotated[
    Path | None,
    typer.Option(metavar="HTML", help="Write scatter plots, by clip and by system, to this page."),
]


def study_options(
    manifest: Annotated[
        Path, typer.Argument(help="A CSV file with the columns reference, output and rating.")
    ],
    model: Annotated[
        str, typer.Option(help="The model to start from: farend, wolf-pinson or a model's file.")
    ] = "farend",
    bandwidth: Bandwidth = "64k",
    region: RegionSize = None,
    calibration: Annotated[
        bool, typer.Option(help="Find delay, shift and gain; without, frames are paired in order.")
    ] = True,
    rating_column: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The ratings' column, if not rating, mos or dmos."),
    ] = None,
    label_vmaf: Annotated[
        bool, typer.Option("--label-vmaf", help="Label the clips with libvmaf, rated or not.")
    ] = False,
) -> "Study":
    from farend.fitting.study import Study

    return Study(manifest, model, bandwidth, region, calibration, rating_column, label_vmaf)


def check_target(path: Path | None, suffix: str) -> None:
    """Refuse a file that could not be written, before the clips are measured and not after."""
    if path is None:
        return
    if path.suffix.lower() != suffix or path.is_dir():
        raise UsageError(f"{path}: give the name of a file that ends in {suffix}")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise UsageError(f"{path}: its folder does not exist, or cannot be written")


def write_whole(path: Path, text: str) -> None:
    """Replace a file at a stroke, so that a failure leaves the old one as it was."""
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        partial.write_text(text, "utf-8")
        partial.replace(path)
    except OSError as error:
        raise UsageError(f"cannot write {path}: {error.strerror}") from None
    finally:
        partial.unlink(missing_ok=True)


def show(evaluation: "Evaluation", *, json: bool, plot: Path | None) -> None:
    from farend.fitting.presentation import scatter_plots, table

    print(evaluation.model_dump_json(indent=2) if json else table(evaluation))
    if plot:
        write_whole(plot, scatter_plots(evaluation))
