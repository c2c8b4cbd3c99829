"""`farend evaluate`: how well a model agrees with a manifest's ratings."""

from typing import TYPE_CHECKING

from farend.cli.options import Json, grouped
from farend.cli.study_options import Plot, check_target, show, study_options

if TYPE_CHECKING:
    from farend.fitting.study import Study


@grouped(study=study_options)
def command(study: "Study", json: Json = False, plot: Plot = None) -> None:
    """Check a model against rated clips: as it is, and refitted with each source held out."""
    check_target(plot, ".html")
    _, _, evaluation = study.run()
    show(evaluation, json=json, plot=plot)
