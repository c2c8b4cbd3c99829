"""From matches and features to seconds on the link, for one run of the input."""

from collections import deque
from collections.abc import Sequence
from statistics import median_low
from typing import Protocol

from farend_probe.alignment.pictures import (
    Certainty,
    Match,
    OutputPicture,
    Registration,
    SourcePicture,
)
from farend_probe.families.extractor import PairedSecond, Setup, Shown
from farend_probe.families.registry import Extractors, Features
from farend_probe.families.transport import TransportTally
from farend_probe.fingerprint.coding import ReferenceSecond
from farend_probe.fingerprint.geometry import Geometry
from farend_probe.link import Link
from farend_probe.pipeline.meter import MeasuredPicture, SecondPass
from farend_probe.pipeline.reference import InputRun
from farend_probe.pipeline.timeline import PlacedFrame, ShownSecond, SourceTimeline
from farend_shared.events import EventKind
from farend_shared.protocol import Calibration, OutputSecond, Section, State
from farend_shared.video import Rect, Scan, VideoFormat

LONGEST_LAG = 16


def adapted(setup: Setup, output: VideoFormat, geometry: Geometry | None) -> tuple[Setup, Geometry]:
    """How to measure an output of this format. Without a geometry, the plain one is assumed."""
    video = setup.video
    lag = max(1, round(video.motion_lag * output.frame_rate / video.frame_rate))
    geometry = geometry or Geometry.plain((output.width, output.height), video)
    return setup._replace(motion_lag=min(lag, LONGEST_LAG)), Geometry(*geometry.axes)


class SecondPacker(Protocol):
    def pack(self, second: PairedSecond[Features]) -> tuple[Section, ...]: ...


class Reporter:
    def __init__(
        self,
        link: Link,
        reference: InputRun,
        setup: Setup,
        second_pass: SecondPass | None,
        *,
        live: bool,
    ) -> None:
        self.timeline: SourceTimeline[MeasuredPicture] = SourceTimeline(
            reference.history, self._send
        )
        self._link, self._run_id, self._setup = link, reference.id, setup
        self._second_pass, self._live = second_pass, live
        self.packer: SecondPacker = Extractors(setup)
        self._recent: deque[tuple[int, int]] = deque(maxlen=2 * LONGEST_LAG)
        """The numbers of the last output frames, each with that of the source frame it shows."""
        self._remeasured: tuple[int, Features | None] = (-1, None)
        self._transport = TransportTally()
        self._seen: tuple[VideoFormat, Geometry] | None = None
        self._adapted = adapted(setup, setup.video, None)

    def add(self, match: Match, measured: MeasuredPicture) -> None:
        self._transport.add(match.picture.transport, match.original and match.original.second.index)
        self.timeline.add(match, measured)

    def _send(self, account: ShownSecond[MeasuredPicture]) -> None:
        second, last = account.second, account.last
        shown = [one for placed in account.shown if (one := self._shown(placed, second))]
        layouts = self._setup.layouts
        unpaired = [one.features for one in account.unpaired if one.setup.layouts == layouts]
        paired = PairedSecond(second.index, second.frames, (), unpaired=unpaired)
        paired = paired._replace(transport=self._transport.take(second.index))
        found: dict[str, object] = {"state": account.unmeasured or State.SEARCHING}
        if last is not None and last.registration is not None and (shown or account.faults):
            matches = [one.match for one in account.shown] or [last]
            paired = paired._replace(
                shown=shown, levels=last.registration.levels, motion=account.motion
            )
            corrected = calibration(matches, last.registration, self._setup.video)
            # A progressive picture in an interlaced stream looks the same in either order.
            if corrected.fields_swapped and any(one.picture.combed for one in matches):
                account.note(EventKind.FRAME_ORDER, 0, second.frames, second.frames)
            found = {"state": state_of(last.registration), "calibration": corrected}
            if self._live:
                found["clock_ms"] = round(1000 * (arrival_s(matches) - self._link.started_s))
            if shown:
                found["shown"] = shown_bits([one.position for one in shown], second.frames)
        found |= {"input_run": self._run_id, "index": second.index, "faults": account.faults}
        found["sections"] = self.packer.pack(paired)
        self._link.send(OutputSecond.model_validate(found))

    def _shown(
        self, placed: PlacedFrame[MeasuredPicture], second: ReferenceSecond
    ) -> Shown[Features] | None:
        """Its features under the geometry that was found, if they can still be had."""
        match, measured, position = placed
        assert match.registration is not None
        if match.blended:
            return None
        number, original = match.picture.number, second.first_frame + position
        if (seen := (match.picture.format, match.registration.geometry)) != self._seen:
            self._seen, self._adapted = seen, adapted(self._setup, *seen)
        setup, geometry = self._adapted
        features: Features | None = measured.features
        # Where the first pass takes over from the second, it has no earlier picture.
        again = self._second_pass
        seam = again is not None and again.is_at(number)
        if number == self._remeasured[0]:
            features = self._remeasured[1]
        elif measured[1:] != (setup, geometry) or (seam and not measured.features.has_history):
            features = again.measure(number, setup, geometry) if again else None
            self._remeasured = number, features
        step = number - setup.motion_lag, original - setup.video.motion_lag
        motion_valid = step in self._recent
        self._recent.append((number, original))
        return None if features is None else Shown(position, features, motion_valid)


def state_of(fit: Registration) -> State:
    return State.LOCKED if fit.certainty >= Certainty.ASSUMED else State.STILL


def shown_bits(positions: Sequence[int], frames: int) -> bytes:
    return sum({1 << position for position in positions}).to_bytes((frames + 7) // 8, "little")


def calibration(matches: Sequence[Match], fit: Registration, video: VideoFormat) -> Calibration:
    pairs = _pairs(matches)
    output, geometry = pairs[-1][0].format, fit.geometry
    area = Rect(*map(max, geometry.area[:2], (0, 0)), *map(min, geometry.area[2:], video.whole[2:]))
    return Calibration(
        delay_frames=median_low(seen.number - original.number for seen, original in pairs),
        delay_ms=round(
            1000 * median_low(seen.time_s - original.time_s for seen, original in pairs)
        ),
        shift_x=geometry.x.shift,
        shift_y=geometry.y.shift,
        gain_per_1000=round(1000 * fit.levels.gain),
        offset_per_10=round(10 * fit.levels.offset),
        fields_swapped=_fields_swapped(video, output, fit),
        assumed=fit.certainty is Certainty.ASSUMED,
        valid=geometry.valid,
        output_area=None if geometry.crop == output.whole else geometry.crop,
        source_area=None if area == video.whole else area,
        stretch_per_1000=round(1000 * geometry.scales[1] / geometry.scales[0]),
    )


def arrival_s(matches: Sequence[Match]) -> float:
    """When the start of their second reached the probe, on its monotonic clock."""
    return median_low(
        seen.clock_s - (original.time_s - original.second.index)
        for seen, original in _pairs(matches)
    )


def _pairs(matches: Sequence[Match]) -> list[tuple[OutputPicture, SourcePicture]]:
    return [(match.picture, match.original) for match in matches if match.original]


def _fields_swapped(source: VideoFormat, output: VideoFormat, fit: Registration) -> bool:
    """Whether the lines that the output shows first are those that the source shot second."""
    if Scan.PROGRESSIVE in (source.scan, output.scan):
        return False
    lines = fit.geometry.y
    unscaled = lines.stop - lines.start == lines.last - lines.first
    moved = unscaled and (lines.start - lines.first + lines.shift) % 2 == 1
    return (source.scan != output.scan) != moved
