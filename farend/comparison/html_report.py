"""A report as one HTML file that needs no server and no network."""

from base64 import b64encode
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import Any

import plotly.io

from farend.comparison.stills import Image, Still
from farend.comparison.summary import describe_sync, mismatch_fault
from farend_collector.results import (
    Causes,
    DamageMap,
    Entry,
    Event,
    FrameRate,
    Moment,
    Report,
    Sound,
)
from farend_shared.errors import UsageError
from farend_shared.events import BY_KEY, sentence_of
from farend_shared.thumbnails import MEDIA_TYPE
from farend_shared.units import format_rate

MAX_LISTED_EVENTS = 200
_STYLES = files("farend_collector") / "web" / "static" / "styles"
_POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data:"

_MOST_SHADED = 200
_MUTED, _RULE, _ACCENT, _RED = "#9aa8ba", "#273241", "#6cc4ff", "#ff6b72"
_AMBER = "#f5c451"
_LEAST_SYNC_MS = 100
_FILLED_SYMBOLS = 25
"""Plotly numbers its symbols, and those below this are filled shapes."""


class _Markup(str):
    """Text that is already HTML. Any other text is escaped on its way into the page."""


def write_html(
    report: Report, path: Path | str, *, title: str, stills: Mapping[float, Still] | None = None
) -> None:
    """Write the page, in the dashboard's style, with its chart library and pictures inside it."""
    styles = (_STYLES / f"{name}.css" for name in ("base", "pictures", "wall", "point"))
    head = _tag(
        "head",
        _Markup('<meta charset="utf-8"><link rel="icon" href="data:,">'),
        _Markup('<meta name="viewport" content="width=device-width, initial-scale=1">'),
        _Markup(f'<meta http-equiv="content-security-policy" content="{_POLICY}">'),
        _tag("title", f"{title} · Farend"),
        _tag("style", *(_Markup(style.read_text("utf-8")) for style in styles)),
    )
    chart = _card("Score", _tag("div.chart", _Markup(report_chart(report))), _period(report))
    sound = [_sound(report, report.sound)] if report.sound else []
    cards = _tag("div.cards", *_cards(report))
    pictured = [
        _still(moment, stills[moment.t_s])
        for moment in report.period.worst_moments
        if stills and moment.t_s in stills
    ]
    main = _tag("main.stack", _headline(report, title), chart, *pictured, *sound, cards)
    page = "<!doctype html>\n" + _tag("html", head, _tag("body", main), lang="en") + "\n"
    try:
        # A file's name need not be valid text.
        Path(path).write_text(page, encoding="utf-8", errors="replace")
    except OSError as error:
        raise UsageError(f"cannot write {path}: {error.strerror}") from None


def _headline(report: Report, title: str) -> _Markup:
    grade, estimates = report.grade or "0 is untouched", report.estimates
    reading = _tag(
        "div.reading",
        _tag("span.score", _number(report.score, 3 if report.terms else 1)),
        _tag("span.grade", "No score" if report.score is None else _words(grade)),
    )
    status = _tag(
        "div.status",
        _tag("span.state", _words(mismatch_fault(report) or report.state), data_state=report.state),
        _tag("span.detail", f"Model {report.model}"),
    )
    newer = (
        ("VMAF v1", _estimate(estimates.vmaf_v1, estimates.vmaf_v1_error)),
        ("VMAF v1, phone", _estimate(estimates.vmaf_v1_phone, estimates.vmaf_v1_phone_error)),
    )
    figures = _figures(
        "dl.figures",
        ("Estimated VMAF", _estimate(estimates.vmaf, estimates.vmaf_error)),
        *(newer if estimates.vmaf_v1 is not None else ()),
        ("Estimated PSNR", _estimate(estimates.psnr_db, estimates.psnr_error_db, " dB")),
        ("Rate shown", _rate(report.frame_rate)),
        ("Delay", _number(report.calibration.delay_s, 2, " s")),
    )
    identity = _tag("div.identity", _tag("h1", title), status)
    return _tag("section.panel.headline", reading, identity, figures, data_grade=report.grade or "")


def _period(report: Report) -> _Markup:
    period = report.period
    if period.mean_score is None:
        return _Markup()
    return _figures(
        "dl.figures.period",
        ("Mean score", _number(period.mean_score, 1)),
        ("5th percentile", _number(period.percentile_5, 1)),
        ("Lowest", _number(period.min_score, 1)),
        ("Measured", f"{period.measured_seconds} of {period.seconds} s"),
        ("Errored seconds", str(period.errored_seconds)),
    )


def _sound(report: Report, sound: Sound) -> _Markup:
    figures = _figures(
        "dl.figures.period",
        ("Lip-sync", describe_sync(sound)),
        ("Source loudness", _number(sound.loudness.source_lufs, 1, " LUFS")),
        ("Output loudness", _number(sound.loudness.output_lufs, 1, " LUFS")),
        ("Change", _number(sound.loudness.change_lu, 1, " LU")),
    )
    return _card("Sound", _tag("div.chart", _Markup(_sound_chart(report))), figures)


def _still(moment: Moment, still: Still) -> _Markup:
    measured = still.measured
    faults = ", ".join(map(_words, measured.faults or filter(None, [moment.cause])))
    caption = " · ".join(
        filter(None, [f"At {moment.t_s:g} s", f"scored {moment.score:.0f}", faults])
    )
    figures = [
        _picture("figure", name, f"at {image.time_s:.2f} s of its file", image)
        for name, image in (("Reference", still.source), ("Output", still.output))
    ]
    if (damage := measured.damage_map) and measured.damage_area:
        left, top, right, bottom = measured.damage_area
        inset = " ".join(f"{share:.2%}" for share in (top, 1 - right, 1 - bottom, left))
        style = f"inset: {inset}; grid-template-columns: repeat({damage.columns}, 1fr)"
        overlay = _tag("div.overlay", *_cells(damage), style=style)
        most = f"up to {max(damage.cells)}"
        figures.append(_picture("figure.damage", "Damage", most, still.output, overlay))
    heading = _tag("h2", "A worst moment", _tag("span.caption", caption))
    return _tag("section.panel", heading, _tag("div.pair.large", *figures))


def _picture(selector: str, name: str, detail: str, image: Image, *over: str) -> _Markup:
    data = f"data:{MEDIA_TYPE};base64,{b64encode(image.webp).decode()}"
    drawn = _Markup(f'<img alt="{escape(name)}" src="{data}">')
    frame = _tag("div.frame", drawn, *over, style=f"--shape: {image.shape:.4f}")
    caption = _tag("figcaption", _tag("b", name), _tag("span.detail", detail))
    return _tag(selector, _tag("div.thumbnail", frame), caption)


def _cards(report: Report) -> Iterable[_Markup]:
    if report.notes:
        yield _card("Notes", *(_tag("p", note) for note in report.notes))
    if report.causes:
        yield _card("What each cause costs", _causes(report.causes))
    if report.damage_map:
        shape = report.source_format
        aspect = shape.width / shape.height if shape else 16 / 9
        yield _card("Where the damage is", _damage_map(report.damage_map, aspect))
    if terms := report.terms or dict(report.parameters or ()):
        rows = [(_words(name), _number(value, 3)) for name, value in terms.items()]
        if report.jnd is not None:
            rows.append(("Their sum in just-noticeable differences", _number(report.jnd, 2)))
        yield _card("Terms" if report.terms else "Gain and loss parameters", _table(rows))
    yield _card("Events", *_events(report))
    if moments := report.period.worst_moments:
        rows_of_three = [
            (f"At {moment.t_s:g} s", _words(moment.cause or ""), _number(moment.score, 1))
            for moment in moments
        ]
        yield _card("Worst moments", _table(rows_of_three))
    yield _card("Calibration and side channel", _calibration(report))


def _causes(causes: Causes) -> _Markup:
    largest = max(25, *dict(causes).values())
    rows = [
        (_words(name), _tag("span.bar", style=f"--share: {cost / largest:.3f}"), _number(cost, 1))
        for name, cost in causes
    ]
    return _tag("div.causes", _table(rows))


def _cells(damage: DamageMap) -> Iterable[_Markup]:
    return (_tag("i", style=f"--damage: {cell}%", title=str(cell)) for cell in damage.cells)


def _damage_map(damage: DamageMap, aspect: float) -> _Markup:
    style = f"aspect-ratio: {aspect:.3f}; grid-template-columns: repeat({damage.columns}, 1fr)"
    label = f"Damage from {min(damage.cells)} to {max(damage.cells)}"
    grid = _tag("div.map", *_cells(damage), style=style, role="img", aria_label=label)
    return _tag("div", grid, _tag("div.scale", "0", _tag("span"), "100"))


def _events(report: Report) -> Iterable[_Markup]:
    rows = (
        (_event_name(event), f"At {event.start_s:.2f} s", _extent(event))
        for event in report.events[:MAX_LISTED_EVENTS]
    )
    yield _tag("div.events", _table(rows))
    if not report.events:
        yield _tag("p.none", "None.")
    elif (unlisted := len(report.events) - MAX_LISTED_EVENTS) > 0:
        yield _tag("p.none", f"and {unlisted} more")


def _event_name(event: Event) -> _Markup:
    return _tag("span", _words(event.kind), _tag("span.detail", sentence_of(event.kind)))


def _extent(event: Event) -> str:
    if event.frames:
        return f"{event.frames} frame{'' if abs(event.frames) == 1 else 's'}"
    return f"for {event.end_s - event.start_s:.2f} s" if event.end_s > event.start_s else ""


def _calibration(report: Report) -> _Markup:
    found, bandwidth = report.calibration, report.bandwidth
    rows = [
        ("Delay in frames", _number(found.delay_frames, 0)),
        ("Shift in pixels", f"{_number(found.shift_x, 0)} right, {_number(found.shift_y, 0)} down"),
        ("Luma gain and offset", f"{_number(found.gain, 3)}, {_number(found.offset, 1)}"),
    ]
    for name, video in (("Reference", report.source_format), ("Output", report.output_format)):
        if video:
            rows.append((name, f"{video.width}×{video.height}, {video.frame_rate:g} fps"))
    if bandwidth.used_bps and bandwidth.budget_bps:
        used = f"{format_rate(bandwidth.used_bps)} of {format_rate(bandwidth.budget_bps)}"
        rows.append(("Side channel", used))
    return _table(rows)


def _card(title: str, *content: str) -> _Markup:
    return _tag("section.panel", _tag("h2", title), *content)


def _figures(selector: str, *figures: tuple[str, str]) -> _Markup:
    return _tag(selector, *(_tag("div", _tag("dt", name), _tag("dd", x)) for name, x in figures))


def _table(rows: Iterable[Sequence[str]]) -> _Markup:
    lines = (
        _tag("tr", _tag("th", name, scope="row"), *(_tag("td", cell) for cell in cells))
        for name, *cells in rows
    )
    return _tag("table.facts", _tag("tbody", *lines))


def _tag(selector: str, *content: str, **attributes: str) -> _Markup:
    name, *classes = selector.split(".")
    if classes:
        attributes["class"] = " ".join(classes)
    given = "".join(f' {key.replace("_", "-")}="{escape(x)}"' for key, x in attributes.items())
    inner = "".join(part if isinstance(part, _Markup) else escape(part) for part in content)
    return _Markup(f"<{name}{given}>{inner}</{name}>")


def _estimate(value: float | None, error: float | None, unit: str = "") -> _Markup:
    return _tag("span", _number(value, 1, unit), _tag("small", f" ± {error:.1f}" if error else ""))


def _rate(rate: FrameRate | None) -> str:
    if rate is None:
        return "–"
    return _tag("span", f"{rate.shown_fps:g} fps", _tag("small", f" of {rate.source_fps:g}"))


def _number(value: float | None, decimals: int, unit: str = "") -> str:
    return "–" if value is None else f"{value:z.{decimals}f}{unit}"


def _words(name: str) -> str:
    return name.replace("_", " ").capitalize()


def report_chart(report: Report) -> str:
    """An HTML fragment that holds the chart and the script that draws it."""
    traces = [_line(report.timeline, "score", "Score", {"color": _ACCENT, "width": 2})]
    if not report.terms and any(entry.vmaf is not None for entry in report.timeline):
        style = {"color": _MUTED, "width": 1.2, "dash": "dot"}
        traces.append(_line(report.timeline, "vmaf", "Estimated VMAF", style))
    for kind in sorted({event.kind for event in report.events}):
        traces.append(_marks(kind, [event for event in report.events if event.kind == kind]))
    return _drawn(traces, _layout(report), div_id="score-chart")


def _sound_chart(report: Report) -> str:
    """It uses the chart library that the score's chart holds."""
    source, output, sync = (
        _line(report.timeline, f"sound.{field}", name, style)
        for field, name, style in (
            ("loudness.source_lufs", "Source", {"color": _MUTED, "width": 1.2, "dash": "dot"}),
            ("loudness.output_lufs", "Output", {"color": _ACCENT, "width": 2}),
            ("sync_ms", "Sound early by", {"color": _AMBER, "width": 1.5}),
        )
    )
    layout = _layout(report)
    reach_ms = 1.1 * max(_LEAST_SYNC_MS, *(abs(ms or 0) for ms in sync["y"]))
    layout["yaxis"] = layout["xaxis"] | {"ticksuffix": " LUFS", "rangemode": "normal"}
    layout["yaxis2"] = layout["xaxis"] | {"ticksuffix": " ms", "range": [-reach_ms, reach_ms]}
    layout["yaxis2"] |= {"overlaying": "y", "side": "right", "showgrid": False, "tickmode": "auto"}
    traces = [source, output, sync | {"yaxis": "y2"}]
    return _drawn(traces, layout, div_id="sound-chart", include_plotlyjs=False)


def _drawn(traces: list[dict[str, Any]], layout: dict[str, Any], **options: Any) -> str:
    figure = {"data": traces, "layout": layout}
    config = {"displayModeBar": False, "responsive": True}
    return str(plotly.io.to_html(figure, config, full_html=False, validate=False, **options))


def _field(entry: Entry, path: str) -> Any:
    return reduce(lambda part, name: part and getattr(part, name), path.split("."), entry)


def _line(timeline: list[Entry], field: str, name: str, style: dict[str, Any]) -> dict[str, Any]:
    """Each entry is a step of its own length, so that one second between gaps still shows."""
    return {
        "name": name,
        "x": [t_s for entry in timeline for t_s in (entry.t_s, entry.t_s + entry.duration_s)],
        "y": [_field(entry, field) for entry in timeline for _ in range(2)],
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
        "marker": {"symbol": BY_KEY.get(kind, -1) % _FILLED_SYMBOLS, "size": 9, "color": _RED},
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
