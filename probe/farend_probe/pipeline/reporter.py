"""From matches and features to seconds on the link, for one run of the input."""

from collections import deque
from collections.abc import Sequence
from statistics import median_low

from farend_probe.alignment.pictures import (
    Certainty,
    Match,
    MatchState,
    OutputPicture,
    Registration,
    SourcePicture,
)
from farend_probe.families.extractor import PairedSecond, Setup, Shown
from farend_probe.families.registry import Extractors, Features
from farend_probe.fingerprint.geometry import Geometry
from farend_probe.link import Link
from farend_probe.pipeline.meter import MeasuredPicture, SecondPass
from farend_probe.pipeline.reference import InputRun
from farend_probe.pipeline.timeline import ShownSecond, SourceTimeline
from farend_shared.protocol import MAX_SECOND_FRAMES, Calibration, OutputSecond, State
from farend_shared.video import Rect, Scan, VideoFormat

_LONGEST_LAG = 16


def adapted(setup: Setup, output: VideoFormat, geometry: Geometry | None) -> tuple[Setup, Geometry]:
    """How to measure an output of this format. Without a geometry, the plain one is assumed."""
    video = setup.video
    lag = max(1, round(video.motion_lag * output.frame_rate / video.frame_rate))
    geometry = geometry or Geometry.plain((output.width, output.height), video)
    return setup._replace(motion_lag=min(lag, _LONGEST_LAG)), Geometry(*geometry.axes)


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
        self.timeline = SourceTimeline(reference.history, self._send)
        self._link, self._run_id, self._setup = link, reference.id, setup
        self._second_pass, self._live = second_pass, live
        self._packer = Extractors(setup)
        self._shown: list[Shown[Features]] = []
        self._unpaired: deque[Features] = deque(maxlen=MAX_SECOND_FRAMES)
        self._recent: deque[tuple[int, int]] = deque(maxlen=_LONGEST_LAG)
        """The numbers of the last output frames, each with that of the source frame it shows."""

    def add(self, match: Match, measured: MeasuredPicture) -> None:
        picture, original, fit = match.picture, match.original, match.registration
        if self.timeline.add(match) and original is not None and fit is not None:
            setup, geometry = adapted(self._setup, picture.format, fit.geometry)
            features: Features | None = measured.features
            # Where the first pass takes over from the second, it has no earlier picture.
            again = self._second_pass
            seam = again is not None and again.is_at(picture.number)
            if measured[1:] != (setup, geometry) or (seam and not measured.features.has_history):
                features = again.measure(picture.number, setup, geometry) if again else None
            step = picture.number - setup.motion_lag, original.number - setup.video.motion_lag
            if features is not None:
                self._shown.append(Shown(original.position, features, step in self._recent))
        elif original is not None and measured.setup.layouts == self._setup.layouts:
            self._unpaired.append(measured.features)
        if original is not None and match.state is MatchState.SOURCE:
            self._recent.append((picture.number, original.number))
        self.timeline.close_if_complete()

    def _send(self, account: ShownSecond) -> None:
        second, last = account.second, account.last
        shown, self._shown = self._shown, []
        paired = PairedSecond(second.index, second.frames, (), unpaired=tuple(self._unpaired))
        self._unpaired.clear()
        found: dict[str, object] = {"state": account.unmeasured or State.SEARCHING}
        if last is not None and last.registration is not None and (shown or account.faults):
            matches = account.shown or [last]
            paired = paired._replace(shown=shown, levels=last.registration.levels)
            found = {
                "state": state_of(last.registration),
                "calibration": calibration(matches, last.registration, self._setup.video),
                "faults": tuple(account.faults),
            }
            if self._live:
                found["clock_ms"] = round(1000 * (arrival_s(matches) - self._link.started_s))
            if shown:
                found["shown"] = shown_bits(shown, second.frames)
        found |= {"input_run": self._run_id, "index": second.index}
        self._link.send(
            OutputSecond.model_validate(found | {"sections": self._packer.pack(paired)})
        )


def state_of(fit: Registration) -> State:
    return State.LOCKED if fit.certainty >= Certainty.ASSUMED else State.STILL


def shown_bits(shown: Sequence[Shown[Features]], frames: int) -> bytes:
    return sum(1 << one.position for one in shown).to_bytes((frames + 7) // 8, "little")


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
