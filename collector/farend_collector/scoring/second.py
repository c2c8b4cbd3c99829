"""From the two ends' seconds to the record of one second. No database is involved."""

import logging

from farend_collector.ingest.exchange import fits
from farend_collector.results import Alignment, Detections
from farend_collector.scoring.measurement import Measurement
from farend_collector.scoring.picture.comparison import measure
from farend_collector.scoring.picture.model import Model
from farend_collector.store.records import EventPart, Second
from farend_collector.store.runs import StoredRun
from farend_shared import wire
from farend_shared.families.fingerprint import fingerprint_bytes
from farend_shared.profiles import EXCHANGE_BYTES, interval_s, profiles_within
from farend_shared.protocol import Calibration, FaultKind, OutputSecond, Run, SourceSecond, State

log = logging.getLogger(__name__)

MEASURED_STATES = (State.LOCKED, State.STILL)
_PROGRAMME = (FaultKind.FREEZE, FaultKind.BLACK)
"""In the source these are part of the programme, and no fault of the chain."""


def score_second(
    source: SourceSecond,
    output: OutputSecond,
    input_run: StoredRun,
    output_run: StoredRun,
    model: Model,
) -> Second:
    measurement = _measure(source, output, input_run.description, model)
    faults = [
        EventPart(kind=f.kind.name.lower(), start_ms=f.start_ms, end_ms=f.end_ms, frames=f.frames)
        for f in (*(f for f in source.faults if f.kind not in _PROGRAMME), *output.faults)
    ]
    if measurement and measurement.damaged:
        faults.append(EventPart(kind="picture_damage", start_ms=0, end_ms=1000))
    alignment = None
    if output.calibration and output.state in MEASURED_STATES:
        delay_ms = output.clock_ms - source.clock_ms
        alignment = _alignment(output.calibration, delay_ms, input_run, output_run)
    budget_bps = min(input_run.description.budget_bps, output_run.description.budget_bps)
    return Second(
        state=output.state,
        measurement=measurement,
        alignment=alignment,
        detection=Detections(**vars(output.detection)) if output.detection else None,
        faults=tuple(faults),
        channel_bytes=_channel_bytes(source, output, budget_bps),
    )


def _measure(
    source: SourceSecond, output: OutputSecond, run: Run, model: Model
) -> Measurement | None:
    if output.state not in MEASURED_STATES or run.format is None:
        return None
    if not fits(output.layers, run, source.frames):
        return None
    try:
        return measure(run.format, run.region, source, output, model)
    except (ArithmeticError, LookupError, ValueError):
        # Refusing the batch would have the probe send it for ever, and lose every later second.
        log.exception("second %d could not be scored and is left unmeasured", source.index)
        return None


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


def _channel_bytes(source: SourceSecond, output: OutputSecond, budget_bps: int) -> int:
    """The busier probe's bytes for this second, at the profile that both ends have.

    It is worked out from the items alone, so that files give the same figure on every run.
    """
    layers = min(len(source.layers), len(output.layers) or profiles_within(budget_bps))
    timeless: dict[str, object] = {"clock_ms": 0}
    near = wire.encoded_size(source.model_copy(update=timeless | {"layers": ()}))
    near += sum(len(source.layers[n]) + fingerprint_bytes(n, source.frames) for n in range(layers))
    far = wire.encoded_size(output.model_copy(update=timeless | {"input_run": 2**32 - 1}))
    return max(near, far) + round(EXCHANGE_BYTES / interval_s(budget_bps))
