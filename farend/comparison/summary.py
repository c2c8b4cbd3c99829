"""A report as a few lines for a person to read."""

import math
from collections import defaultdict
from collections.abc import Iterator

from farend_collector import Report
from farend_collector.results import Alignment, Sound, Transport
from farend_collector.scoring.transport import CHECKS
from farend_shared.events import BY_KEY, Effect, sentence_of
from farend_shared.units import format_rate

_UNSCORED = {
    "mismatch": "the output does not show the reference's content",
    "searching": "the output could not be aligned with the reference",
}
_UNTIMED = {
    "steady": "the reference is silent or a steady tone",
    "mismatch": "the output has other sound",
    "lost": "the output has no sound",
}
_MOST_EVENTS = 10
_MOST_COLUMNS = 60
_BARS = "▁▂▃▄▅▆▇█"


def summarise(report: Report) -> str:
    return "\n".join(f"{label:<12}{text}" for label, text in _rows(report))


def _rows(report: Report) -> Iterator[tuple[str, str]]:
    if report.score is None:
        yield "Score", f"none: {_why_unscored(report)}"
    elif report.terms is not None:
        yield "Score", f"{report.score:.4f} by {report.model}, where 0 is untouched"
        yield "Terms", _named(report.terms, "{:.4f}")
        if report.jnd is not None:
            yield "Visibility", f"{report.jnd:.2f} just-noticeable differences"
    else:
        yield "Score", f"{report.score:.1f} of 100, {report.grade} (model {report.model})"
        yield from _costs(report)
    if report.score is not None:
        yield from _estimates(report)
        if rate := report.frame_rate:
            yield "Frame rate", f"{rate.shown_fps:g} fps shown, of the source's {rate.source_fps:g}"
        yield "Alignment", ", ".join(_alignment(report.calibration, report.state))
    if sound := report.sound:
        yield "Lip-sync", describe_sync(sound)
        yield "Loudness", _loudness(sound)
    if report.transport:
        yield "Transport", describe_transport(report.transport)
    period = report.period
    states = ", ".join(f"{name.replace('_', ' ')} {n} s" for name, n in period.states.items())
    shown = states if len(period.states) > 1 else report.state
    yield "Measured", f"{period.measured_seconds} of {period.seconds} s ({shown})"
    if report.bandwidth.used_bps and report.bandwidth.budget_bps:
        used, budget = map(format_rate, (report.bandwidth.used_bps, report.bandwidth.budget_bps))
        yield "Channel", f"{used} of {budget}"
    explained = set()
    for n, event in enumerate(report.events[:_MOST_EVENTS]):
        when = f"from {event.start_s:.2f} to {event.end_s:.2f} s"
        when = f"at {event.start_s:.2f} s" if event.end_s == event.start_s else when
        frames = f" ({event.frames} frames)" if event.frames else ""
        meaning = "" if event.kind in explained else f". {sentence_of(event.kind)}."
        explained.add(event.kind)
        if event.explanation:
            meaning = f"{meaning or '.'} {event.explanation}."
        yield "" if n else "Events", f"{event.kind.replace('_', ' ')} {when}{frames}{meaning}"
    if (more := len(report.events) - _MOST_EVENTS) > 0:
        yield "", f"and {more} more"
    for n, note in enumerate(report.notes):
        yield "" if n else "Notes", note


def describe_transport(counts: Transport) -> str:
    rate = f" at {format_rate(counts.bitrate_bps)}" if counts.bitrate_bps else ""
    errors = {name: count for name in CHECKS if (count := getattr(counts, name))}
    lost = f"; at least {counts.lost_packets} lost" if counts.lost_packets else ""
    return f"{counts.packets} packets{rate}; {_named(errors, '{}') or 'no errors'}{lost}"


def mismatch_fault(report: Report) -> str | None:
    """The kind of event that explains most of a mismatch, which is then no other programme."""
    lengths_s: dict[str, float] = defaultdict(float)
    for event in report.events:
        if event.kind in BY_KEY and BY_KEY[event.kind].effect is Effect.UNAVAILABLE:
            lengths_s[event.kind] += event.end_s - event.start_s
    kind = max(lengths_s, key=lengths_s.__getitem__, default=None)
    if kind is None or report.state != "mismatch":
        return None
    return kind if lengths_s[kind] > report.period.states.get("mismatch", 0) / 2 else None


def describe_sync(sound: Sound) -> str:
    if sound.sync_ms is None:
        return f"unknown: {_UNTIMED.get(sound.state, 'sound and picture could not both be timed')}"
    if not round(sound.sync_ms):
        return "in step"
    return f"sound {abs(sound.sync_ms):.0f} ms {'early' if sound.sync_ms > 0 else 'late'}"


def _loudness(sound: Sound) -> str:
    found = sound.loudness
    source, output = (
        "silence" if level is None else f"{level:.1f} LUFS"
        for level in (found.source_lufs, found.output_lufs)
    )
    change = "" if found.change_lu is None else f" ({found.change_lu:+z.1f} LU)"
    return f"{source} in, {output} out{change}"


def _why_unscored(report: Report) -> str:
    if fault := mismatch_fault(report):
        return sentence_of(fault).lower()
    return _UNSCORED.get(report.state, report.state.replace("_", " "))


def _named(values: dict[str, float], form: str) -> str:
    return ", ".join(f"{name.replace('_', ' ')} {form.format(one)}" for name, one in values.items())


def _costs(report: Report) -> Iterator[tuple[str, str]]:
    causes = report.causes.model_dump() if report.causes else {}
    costly = {name: cost for name, cost in causes.items() if cost >= 0.05}
    if costly:
        yield "Points lost", _named(dict(sorted(costly.items(), key=lambda c: -c[1])), "{:.1f}")
    scores = [entry.score for entry in report.timeline]
    step = math.ceil(len(scores) / _MOST_COLUMNS) or 1
    worst = [
        min((score for score in scores[at : at + step] if score is not None), default=None)
        for at in range(0, len(scores), step)
    ]
    line = "".join("·" if score is None else _BARS[min(int(score * 0.08), 7)] for score in worst)
    yield "Over time", f"{line}  lowest {report.period.min_score or 0:.1f}"


def _estimates(report: Report) -> Iterator[tuple[str, str]]:
    found = report.estimates
    first = ("VMAF", found.vmaf, found.vmaf_error, "")
    psnr = ("PSNR", found.psnr_db, found.psnr_error_db, " dB")
    newer = ("VMAF v1", found.vmaf_v1, found.vmaf_v1_error, "")
    phone = ("on a phone", found.vmaf_v1_phone, found.vmaf_v1_phone_error, "")
    for heading, line in (("Estimates", (first, psnr)), ("", (newer, phone))):
        parts = [
            f"{name} {value:.1f}{f' ± {error:.1f}' if error else ''}{unit}"
            for name, value, error, unit in line
            if value is not None
        ]
        if parts:
            yield heading, ", ".join(parts)


def _alignment(found: Alignment, state: str) -> Iterator[str]:
    if found.assumed:
        yield "assumed"
        return
    if state == "still" or found.delay_frames is None:
        yield "delay unknown"
    else:
        yield f"delay {found.delay_frames} frames ({found.delay_s:.2f} s)"
    if found.shift_x or found.shift_y:
        yield f"shifted {found.shift_x} right and {found.shift_y} down"
    if (found.gain, found.offset) != (1, 0):
        yield f"luma gain {found.gain:.3f} and offset {found.offset:+.1f}"
    for area, words in (
        (found.output_area, "the output adds bars around"),
        (found.source_area, "the output shows the source's"),
        (found.valid, "blanking leaves"),
    ):
        if area is not None:
            yield f"{words} {area[2] - area[0]}×{area[3] - area[1]}"
    if found.fields_swapped:
        yield "FIELDS SWAPPED"
