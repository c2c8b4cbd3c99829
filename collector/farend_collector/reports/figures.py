"""Figures and notes as they are published. Figures are rounded, since further digits are noise."""

from typing import Any, TypeVar, overload

from farend_collector.history.archive import FINE_DIGITS, SCORE_DIGITS
from farend_collector.results import Causes, Format, Measured, Result
from farend_collector.scoring.measurement import Measurement, main_cause
from farend_shared.protocol import Run
from farend_shared.video import Scan, Transfer, VideoFormat

R = TypeVar("R", bound=Result)
_MEASURED_FIELDS = Measured.model_fields.keys() & Measurement.model_fields.keys()

_SAME_RATE = 1.0005
"""Frame rates within this ratio are one: 29.97 and 30 are not."""


@overload
def rounded(value: float, digits: int = ...) -> float: ...
@overload
def rounded(value: float | None, digits: int = ...) -> float | None: ...
def rounded(value: float | None, digits: int = SCORE_DIGITS) -> float | None:
    return None if value is None else round(value, digits) + 0.0  # Adding 0.0 turns -0.0 into 0.0.


def all_rounded(figures: R | None, digits: int = FINE_DIGITS) -> R | None:
    if figures is None:
        return None
    return type(figures)(**{name: rounded(value, digits) for name, value in vars(figures).items()})


def score_fields(measurement: Measurement | None, model: str) -> dict[str, Any]:
    """The fields of `Measured` that give the score and say why."""
    if measurement is None:
        return {"model": model}
    score = rounded(measurement.score)
    return {name: getattr(measurement, name) for name in ("model", "profile", "grade")} | {
        "score": score,
        "cause": main_cause(measurement),
        "causes": _adding_up(measurement.causes, 100 - score),
    }


def quality_fields(measurement: Measurement | None, model: str) -> dict[str, Any]:
    """The fields of `Measured` that a measurement fills."""
    if measurement is None:
        return {"model": model}
    return {name: getattr(measurement, name) for name in _MEASURED_FIELDS} | {
        **score_fields(measurement, model),
        "dmos": rounded(measurement.dmos),
        "estimates": all_rounded(measurement.estimates, SCORE_DIGITS),
        "parameters": all_rounded(measurement.parameters),
        "tiling": all_rounded(measurement.tiling),
        "worst_region": all_rounded(measurement.worst_region),
    }


def _adding_up(causes: Causes, total: float) -> Causes:
    """The largest cause takes up what rounding the others leaves over."""
    costs = {name: rounded(cost) for name, cost in vars(causes).items()}
    largest = max(costs, key=costs.__getitem__)
    costs[largest] = max(0.0, rounded(costs[largest] + total - sum(costs.values())))
    return Causes(**costs)


def as_format(video: VideoFormat | None) -> Format | None:
    if video is None:
        return None
    return Format(
        width=video.width,
        height=video.height,
        frame_rate=video.frame_rate,
        scan=video.scan.name.lower(),
        transfer=video.transfer.name.lower(),
    )


def notes_on(source: Run | None, output: Run) -> list[str]:
    notes = [f"Source: {note}" for note in source.notes] if source else []
    notes += [f"Output: {note}" for note in output.notes]
    if ignored := dict.fromkeys((*(source.ignored if source else ()), *output.ignored)):
        notes.append(f"Left out of the measurement, as X,Y,W,H: {'; '.join(map(str, ignored))}.")
    if source and source.format and output.format:
        notes += _on_range(source.format.transfer, output.format.transfer)
        notes += _on_rate(source.format, output.format)
    return notes


def notes_if_unscored(source: Run | None, output: Run) -> list[str]:
    """For pictures that were seen and got no score."""
    if source is None or all(any(a.holds(own) for a in source.ignored) for own in output.ignored):
        return []
    return [
        "What only this point ignores can leave none of the input's samples to compare. Give the"
        " same --ignore to the channel's input probe."
    ]


def _on_range(source: Transfer, output: Transfer) -> list[str]:
    def name(transfer: Transfer) -> str:
        return "SDR" if transfer == Transfer.SDR else f"HDR ({transfer.name})"

    if source != output:
        return [
            f"{name(source)} against {name(output)}: the source and the output differ in transfer"
            " function. The score is of detail alone: tones and colours are not judged."
        ]
    if source != Transfer.SDR:
        return [f"The video is {name(source)}; the score was fitted on SDR."]
    return []


def _on_rate(source: VideoFormat, output: VideoFormat) -> list[str]:
    def describe(video: VideoFormat) -> str:
        return f"{video.frame_rate:g} fps" + " interlaced" * (video.scan != Scan.PROGRESSIVE)

    slower, faster = sorted((source.frame_rate, output.frame_rate))
    if faster / slower < _SAME_RATE:
        return []
    return [f"The frame rate changes from {describe(source)} to {describe(output)}."]
