"""The record of one second at one point, from what the two ends sent and every family found."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

from pydantic import Field

from farend_collector.results import Alignment, Causes, Result
from farend_collector.scoring.comparison import Comparison, Figures, Findings, SecondPair
from farend_collector.scoring.interruptions import interruptions, output_faults
from farend_collector.scoring.measurement import Measurement, charged, dmos, grade
from farend_collector.scoring.picture.model import Model
from farend_collector.scoring.registry import COMPARISONS
from farend_collector.scoring.signalling import is_tone_mapped
from farend_collector.scoring.transport import EXPLAINED, LOST_BEFORE, video_lost
from farend_collector.store.records import Packed, format_key
from farend_collector.store.runs import RUNS_CACHED, StoredRun
from farend_shared import logs, wire
from farend_shared.budget import EXCHANGE_BYTES, stated_bytes
from farend_shared.events import BY_CODE, EventKind
from farend_shared.families import known_family
from farend_shared.profiles import interval_s, profiles_within
from farend_shared.protocol import Calibration, Fault, OutputSecond, Run, SourceSecond, State

log = logging.getLogger(__name__)

_UNSCORABLE = ArithmeticError, LookupError, ValueError
_PROGRAMME = (EventKind.FREEZE, EventKind.BLACK)
"""In the source these are part of the programme, and no fault of the chain."""


class EventPart(Result):
    """The part of an event that lies within one second."""

    kind: str
    start_ms: int
    end_ms: int
    frames: int = 0
    lost_packets: int | None = None
    """In transport during this part, where that was counted and could be its cause."""
    lost_before: int = 0
    """Earlier ones, whose damage lasted until it began."""


class Second(Packed):
    """All that is known of one source second at one point."""

    state: State
    measurement: Measurement | None = None
    alignment: Alignment | None = None
    figures: dict[str, float] = Field(default_factory=dict)
    """Of every family besides the picture."""
    faults: tuple[EventPart, ...] = ()
    channel_bytes: int = 0
    """What it cost on the busier side of the ancillary channel."""
    frameless: bool = False
    """No frame of a source file starts in it, so there was nothing to measure."""
    skipped: int = 0
    """Sections and events that the collector did not know."""
    video: str | None = None
    """The format of a live output when this second arrived, as `format_key` writes it."""

    @classmethod
    def _from_format_1(cls, fields: dict[str, Any]) -> dict[str, Any]:
        return fields | {"figures": fields.get("detection", {})}


class Ends(NamedTuple):
    """Both ends of one second, and their runs."""

    source: SourceSecond
    output: OutputSecond
    input_run: StoredRun
    output_run: StoredRun
    channel: str


def score_seconds(joined: Sequence[Ends], model: Model) -> list[Second]:
    """Of any channels. Which others a second is scored with changes nothing."""
    pairs = [
        SecondPair(near.description, source, output, model, channel, far.point)
        for source, output, near, far, channel in joined
    ]
    return list(map(_second, joined, pairs, compare_all(pairs)))


def _second(ends: Ends, pair: SecondPair, found: Findings) -> Second:
    source, output, input_run, output_run, _ = ends
    faults = [*(f for f in source.faults if f.kind not in _PROGRAMME), *output_faults(output)]
    parts = [
        EventPart(
            kind=BY_CODE[fault.kind].key,
            start_ms=min(fault.start_ms, pair.length_ms),
            end_ms=min(fault.end_ms, pair.length_ms),
            frames=fault.frames,
        )
        for fault in (*faults, *found.faults)
        if fault.kind in BY_CODE
    ]
    sections = (*source.sections, *output.sections)
    alignment = None
    if output.calibration and pair.is_matched:
        delay_ms = output.clock_ms - source.clock_ms
        alignment = _alignment(output.calibration, delay_ms, input_run, output_run)
        if is_tone_mapped(pair):  # They would be the slope of its curve, and no error of level.
            alignment = alignment.model_copy(update={"gain": None, "offset": None})
    budget_bps = min(input_run.description.budget_bps, output_run.description.budget_bps)
    return Second(
        state=output.state,
        measurement=found.measurement,
        alignment=alignment,
        figures=dict(found.figures),
        video=_live_format(output_run.description),
        faults=tuple(with_losses(parts, found.figures)) if parts else (),
        channel_bytes=_channel_bytes(pair, budget_bps),
        skipped=sum(fault.kind not in BY_CODE for fault in faults)
        + sum(known_family(one.family, one.version) is None for one in sections),
    )


def with_losses(parts: list[EventPart], figures: Figures) -> Iterator[EventPart]:
    """A second's loss goes to the first part of each kind, so that joining counts it once."""
    lost, before = video_lost(figures), round(figures.get(LOST_BEFORE, 0))
    for n, part in enumerate(parts):
        losses = {}
        if part.kind == EventKind.TRANSPORT_ERRORS.key:
            losses = {"lost_packets": round(figures.get("lost_packets", 0))}
        elif part.kind in EXPLAINED and lost is not None:
            own = 0 if any(other.kind == part.kind for other in parts[:n]) else lost
            losses = {"lost_packets": own, "lost_before": before + lost - own}
        yield part.model_copy(update=losses)


def compare(pair: SecondPair) -> Findings:
    """All the families' findings as one, with their costs taken off the picture's score."""
    return compare_all([pair])[0]


def compare_all(pairs: Sequence[SecondPair]) -> list[Findings]:
    by_family = [_findings_of_all(comparison, pairs) for comparison in COMPARISONS]
    return list(map(_combined, pairs, zip(*by_family, strict=True)))


def _combined(pair: SecondPair, each: Sequence[Findings]) -> Findings:
    picture = next((one.measurement for one in each if one.measurement), None)
    lost = interruptions(pair.source, pair.output)
    if picture is None and lost.hides_most:
        picture = Measurement(
            model=pair.model.name,
            score=100,
            grade=grade(100),
            dmos=dmos(100),
            causes=Causes(),
            weight=pair.duration_s,
            pooling_exponent=pair.model.pooling_exponent,
        )
    faults: tuple[Fault, ...] = ()
    figures: dict[str, float] = {}
    for one in each:
        picture = charged(picture, one.costs) if picture and one.costs else picture
        faults += one.faults
        figures.update(one.figures)
    return Findings(picture and charged(picture, lost.costs), faults=faults, figures=figures)


def _findings_of_all(comparison: Comparison, pairs: Sequence[SecondPair]) -> list[Findings]:
    if comparison.compare_all:
        with suppress(*_UNSCORABLE):  # The second at fault is then found, and fails alone.
            return comparison.compare_all(pairs)
    return [_findings(comparison, pair) for pair in pairs]


def _findings(comparison: Comparison, pair: SecondPair) -> Findings:
    try:
        return comparison.compare(pair)
    except _UNSCORABLE:
        # Refusing the batch would have the probe send it for ever, and lose every later second.
        name, index = comparison.family.name, pair.source.index
        with logs.about(pair.channel, pair.point):
            log.exception("the %s of second %d could not be scored and is left out", name, index)
        return Findings()


def _alignment(
    found: Calibration, clock_difference_ms: int, input_run: StoredRun, output_run: StoredRun
) -> Alignment:
    delay_s: float | None = found.delay_ms / 1000
    uncertainty_s = None
    if input_run.description.live and output_run.description.live:
        delay_s = None
        near, far = input_run.status, output_run.status
        if near.epoch_ms and far.epoch_ms:
            delay_s = (far.epoch_ms - near.epoch_ms + clock_difference_ms) / 1000
            uncertainty_s = (near.uncertainty_ms + far.uncertainty_ms) / 1000
    return Alignment(
        delay_frames=found.delay_frames,
        delay_s=delay_s,
        delay_uncertainty_s=uncertainty_s,
        shift_x=found.shift_x,
        shift_y=found.shift_y,
        gain=found.gain_per_1000 / 1000,
        offset=found.offset_per_10 / 10,
        fields_swapped=found.fields_swapped,
        assumed=found.assumed,
        valid=list(found.valid) if found.valid else None,
        output_area=list(found.output_area) if found.output_area else None,
        source_area=list(found.source_area) if found.source_area else None,
    )


def _channel_bytes(pair: SecondPair, budget_bps: int) -> int:
    """The busier probe's bytes for this second, at the profile that both ends have.

    It is worked out from the items alone, so that files give the same figure on every run.
    """
    source, output = pair.source, pair.output
    shared = output.layer_count if output.shown else profiles_within(budget_bps)
    timeless: dict[str, object] = {"clock_ms": 0}
    near = wire.encoded_size(source.model_copy(update=timeless | {"sections": ()}))
    near += _stated_bytes(pair.run, min(source.layer_count, shared), source.frames)
    far = wire.encoded_size(output.model_copy(update=timeless | {"input_run": 2**32 - 1}))
    return max(near, far) + _exchange_bytes(budget_bps)


@lru_cache(maxsize=RUNS_CACHED)
def _stated_bytes(run: Run, layers: int, frames: int) -> int:
    return stated_bytes(run.layouts, layers, frames)


@lru_cache(maxsize=64)
def _exchange_bytes(budget_bps: int) -> int:
    return round(EXCHANGE_BYTES / interval_s(budget_bps))


@lru_cache(maxsize=RUNS_CACHED)
def _live_format(run: Run) -> str | None:
    return format_key(run.format) if run.live else None
