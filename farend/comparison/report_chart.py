"""The chart of an HTML report: the score against source time, with events marked."""

from typing import Any

import plotly.io

from farend_collector.results import Entry, Event, Report

_MOST_SHADED = 200
_MUTED, _RULE, _ACCENT, _RED = "#9aa8ba", "#273241", "#6cc4ff", "#ff6b72"
_SYMBOLS = {
    "freeze": "square",
    "black": "circle-open",
    "picture_damage": "x",
    "frames_dropped": "triangle-down",
}


def report_chart(report: Report) -> str:
    """An HTML fragment that holds the chart and the script that draws it."""
    traces = [_line(report.timeline, "score", "Score", {"color": _ACCENT, "width": 2})]
    if not report.terms and any(entry.vmaf is not None for entry in report.timeline):
        style = {"color": _MUTED, "width": 1.2, "dash": "dot"}
        traces.append(_line(report.timeline, "vmaf", "Estimated VMAF", style))
    for kind in sorted({event.kind for event in report.events}):
        traces.append(_marks(kind, [event for event in report.events if event.kind == kind]))
    figure = {"data": traces, "layout": _layout(report)}
    config = {"displayModeBar": False, "responsive": True}
    return str(
        plotly.io.to_html(figure, config, full_html=False, validate=False, div_id="score-chart")
    )


def _line(timeline: list[Entry], field: str, name: str, style: dict[str, Any]) -> dict[str, Any]:
    """Each entry is a step of its own length, so that one second between gaps still shows."""
    return {
        "name": name,
        "x": [t_s for entry in timeline for t_s in (entry.t_s, entry.t_s + entry.duration_s)],
        "y": [getattr(entry, field) for entry in timeline for _ in range(2)],
        "mode": "lines",
        "line": style,
        "hovertemplate": "%{y:.3~f}",
    }


def _marks(kind: str, events: list[Event]) -> dict[str, Any]:
    return {
        "name": kind.replace("_", " ").capitalize(),
        "x": [event.start_s for event in events],
        "y": [1] * len(events),
        "yaxis": "y2",
        "mode": "markers",
        "marker": {"symbol": _SYMBOLS.get(kind, "diamond"), "size": 9, "color": _RED},
        "hoverinfo": "name",
    }


def _layout(report: Report) -> dict[str, Any]:
    axis = {"gridcolor": _RULE, "zeroline": False, "automargin": True, "rangemode": "tozero"}
    axis["ticklabelstandoff"] = 5
    # A model with terms has a scale of its own, on which 0 is untouched.
    scale = {} if report.terms else {"range": [-3, 112], "tickvals": list(range(0, 101, 20))}
    shade = {"type": "rect", "yref": "paper", "y0": 0, "y1": 1, "line": {"width": 0}}
    return {
        "paper_bgcolor": "transparent",
        "plot_bgcolor": "transparent",
        "font": {"family": "Inter, system-ui, sans-serif", "color": _MUTED},
        "margin": {"l": 32, "r": 8, "t": 4, "b": 24},
        "xaxis": axis | {"ticksuffix": " s"},
        "yaxis": axis | scale | {"fixedrange": True},
        "yaxis2": {"overlaying": "y", "range": [0, 1.04], "visible": False, "fixedrange": True},
        "showlegend": True,
        "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom"},
        "hovermode": "x unified",
        "hoverlabel": {"bgcolor": _RULE},
        "shapes": [
            shade | {"x0": event.start_s, "x1": event.end_s, "fillcolor": _RED, "opacity": 0.14}
            for event in report.events[:_MOST_SHADED]
        ],
    }
