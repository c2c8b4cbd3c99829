"""An account of one second, as the message that the collector is sent."""

from collections.abc import Sequence
from statistics import median_low

from farend_probe.calibration.sighting import Certainty, Fit, Place, Sighting, Verdict
from farend_probe.features import Shown
from farend_shared.messages import Calibration, State
from farend_shared.video import Rect, Scan, VideoFormat


def state_of(fit: Fit) -> State:
    return State.LOCKED if fit.certainty >= Certainty.ASSUMED else State.STILL


def shown_bits(shown: Sequence[Shown], frames: int) -> bytes:
    return sum(1 << one.position for one in shown).to_bytes((frames + 7) // 8, "little")


def calibration(verdicts: Sequence[Verdict], fit: Fit, video: VideoFormat) -> Calibration:
    pairs = _pairs(verdicts)
    output, geometry = pairs[-1][0].format, fit.geometry
    area = Rect(*map(max, geometry.area[:2], (0, 0)), *map(min, geometry.area[2:], video.whole[2:]))
    return Calibration(
        delay_frames=median_low(seen.number - place.number for seen, place in pairs),
        delay_ms=round(1000 * median_low(seen.time_s - place.time_s for seen, place in pairs)),
        shift_x=geometry.x.shift,
        shift_y=geometry.y.shift,
        gain_per_1000=round(1000 * fit.levels.gain),
        offset_per_10=round(10 * fit.levels.offset),
        fields_swapped=_fields_swapped(video, output, fit),
        assumed=fit.certainty is Certainty.ASSUMED,
        valid=geometry.valid,
        output_area=None if geometry.crop == output.whole else geometry.crop,
        source_area=None if area == video.whole else area,
    )


def arrival_s(verdicts: Sequence[Verdict]) -> float:
    """When the start of their second reached the probe, on its monotonic clock."""
    return median_low(
        seen.clock_s - (place.time_s - place.second.index) for seen, place in _pairs(verdicts)
    )


def _pairs(verdicts: Sequence[Verdict]) -> list[tuple[Sighting, Place]]:
    return [(verdict.sighting, verdict.place) for verdict in verdicts if verdict.place]


def _fields_swapped(source: VideoFormat, output: VideoFormat, fit: Fit) -> bool:
    """Whether the lines that the output shows first are those that the source shot second."""
    if Scan.PROGRESSIVE in (source.scan, output.scan):
        return False
    lines = fit.geometry.y
    unscaled = lines.stop - lines.start == lines.last - lines.first
    moved = unscaled and (lines.start - lines.first + lines.shift) % 2 == 1
    return (source.scan != output.scan) != moved
