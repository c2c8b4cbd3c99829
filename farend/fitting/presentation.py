"""An evaluation as a table, and as scatter plots like Wolf & Pinson's Figures 5 and 6."""

import html
from collections.abc import Sequence

import plotly.graph_objects as go
from plotly.subplots import make_subplots

from farend.fitting.validation import (
    Agreement,
    Evaluation,
    RatedComparison,
    ScatterPoint,
    by_system,
)

_QUANTITIES = {
    "score": "Score",
    "vmaf": "Estimated VMAF",
    "vmaf_v1": "VMAF v1",
    "vmaf_v1_phone": "VMAF v1, phone",
    "psnr_db": "Estimated PSNR",
}
_PANEL_HEIGHT = 430


def table(evaluation: Evaluation) -> str:
    clips = evaluation.comparisons[0].clips.count
    lines = [
        f"Model {evaluation.model} at {evaluation.bandwidth}: {clips} clips of"
        f" {evaluation.sources} source{'s' * (evaluation.sources > 1)}"
        + (f"; {evaluation.left_out} left out" if evaluation.left_out else ""),
        f"{'':<58}{'Pearson':>8}{'Spearman':>10}{'RMS error':>11}",
    ]
    for comparison in evaluation.comparisons:
        lines.append(_row(_title(comparison), comparison.clips))
        if comparison.systems:
            lines.append(_row(f"  means of {comparison.systems.count} systems", comparison.systems))
    if evaluation.sources == 1:
        lines.append("Nothing could be held out: that needs clips of two sources or more.")
    return "\n".join(lines)


def scatter_plots(evaluation: Evaluation) -> str:
    """One HTML page that needs no network: a row for each comparison, by clip and by system."""
    rows = evaluation.comparisons
    titles = [
        title
        for row in rows
        for title in (
            f"{_title(row)}<br>Clips: Pearson {_figure(row.clips.pearson)}",
            f"Systems: Pearson {_figure(row.systems.pearson)}" if row.systems else "Systems",
        )
    ]
    columns = 2 if any(point.system for point in rows[0].points) else 1
    figure = make_subplots(len(rows), columns, subplot_titles=titles[:: 3 - columns])
    for number, row in enumerate(rows, 1):
        for column, points in enumerate((row.points, by_system(row.points))[:columns], 1):
            figure.add_traces(_traces(points, row.points), number, column)
            figure.update_xaxes(title=f"Predicted {row.against}", row=number, col=column)
            figure.update_yaxes(title=row.against, row=number, col=column)
    figure.update_annotations(font_size=13)
    figure.update_layout(
        title=html.escape(f"Farend: model {evaluation.model} at {evaluation.bandwidth}"),
        template="plotly_white",
        height=_PANEL_HEIGHT * len(rows) + 120,
        showlegend=False,
    )
    return str(figure.to_html(config={"displaylogo": False}))


def _traces(points: Sequence[ScatterPoint], reach: Sequence[ScatterPoint]) -> list[go.Scatter]:
    ends = [min(point.truth for point in reach), max(point.truth for point in reach)]
    return [
        go.Scatter(x=ends, y=ends, mode="lines", line_color="#bbbbbb", hoverinfo="skip"),
        go.Scatter(
            x=[point.predicted for point in points],
            y=[point.truth for point in points],
            hovertext=[html.escape(point.name) for point in points],
            hoverinfo="text+x+y",
            mode="markers",
            marker_color="#1f6fb2",
        ),
    ]


def _title(comparison: RatedComparison) -> str:
    how = "refitted, source held out" if comparison.held_out else "model as it is"
    return f"{_QUANTITIES[comparison.quantity]} against {comparison.against}, {how}"


def _row(title: str, found: Agreement) -> str:
    correlations = f"{_figure(found.pearson):>8}{_figure(found.spearman):>10}"
    return f"{title:<58}{correlations}{found.rms_error:>11.3g}"


def _figure(correlation: float | None) -> str:
    return "n/a" if correlation is None else f"{correlation:.3f}"
