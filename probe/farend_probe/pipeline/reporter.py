"""From matches and features to seconds on the link, for one run of the input."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median_low
from typing import NamedTuple

from farend_probe.alignment.pictures import (
    Certainty,
    Match,
    MatchState,
    OutputPicture,
    Registration,
    SourcePicture,
)
from farend_probe.families.detectors.extractor import Findings, pool
from farend_probe.families.picture.extractor import PictureExtractor
from farend_probe.families.picture.frame import FrameFeatures, Shown
from farend_probe.fingerprint.geometry import Geometry
from farend_probe.link import Link
from farend_probe.pipeline.meter import SecondPass, Setup
from farend_probe.pipeline.reference import InputRun
from farend_probe.pipeline.timeline import ShownSecond, SourceTimeline
from farend_shared.protocol import Calibration, OutputSecond, State
from farend_shared.video import Rect, Region, Scan, VideoFormat

_MOST_FINDINGS = 512
_LONGEST_LAG = 16


class SourceProfile(NamedTuple):
    """What the source is measured by."""

    video: VideoFormat
    region: Region | None
    layers: int

    def setup(self, output: VideoFormat, geometry: Geometry | None) -> Setup:
        lag = max(1, round(self.video.motion_lag * output.frame_rate / self.video.frame_rate))
        geometry = geometry or Geometry.plain((output.width, output.height), self.video)
        return Setup(*self, min(lag, _LONGEST_LAG), Geometry(*geometry.axes))


@dataclass(slots=True)
class PictureFeatures:
    """What was taken from a picture before it was let go."""

    setup: Setup
    features: FrameFeatures
    findings: Findings | None


class Reporter:
    def __init__(
        self,
        link: Link,
        reference: InputRun,
        profile: SourceProfile,
        second_pass: SecondPass | None,
        *,
        live: bool,
    ) -> None:
        self.timeline = SourceTimeline(reference.history, self._send)
        self._link, self._run_id, self._profile = link, reference.id, profile
        self._second_pass, self._live = second_pass, live
        self._packer = PictureExtractor(*profile)
        self._shown: list[Shown] = []
        self._findings: deque[Findings] = deque(maxlen=_MOST_FINDINGS)
        self._recent: deque[tuple[int, int]] = deque(maxlen=_LONGEST_LAG)
        """The numbers of the last output frames, each with that of the source frame it shows."""

    def add(self, match: Match, measured: PictureFeatures) -> None:
        picture, original, fit = match.picture, match.original, match.registration
        if self.timeline.add(match) and original is not None and fit is not None:
            setup = self._profile.setup(picture.format, fit.geometry)
            features: FrameFeatures | None = measured.features
            # Where the first pass takes over from the second, it has no earlier picture.
            again = self._second_pass
            seam = again is not None and again.is_at(picture.number)
            if measured.setup != setup or (seam and not measured.features.has_motion):
                features = again.measure(picture.number, setup) if again else None
            step = picture.number - setup.motion_lag, original.number - setup.video.motion_lag
            if features is not None:
                self._shown.append(Shown(original.position, features, step in self._recent))
        if original is not None and match.state is MatchState.SOURCE:
            self._recent.append((picture.number, original.number))
        if measured.findings is not None:
            self._findings.append(measured.findings)
        self.timeline.close_if_complete()

    def _send(self, account: ShownSecond) -> None:
        second, last = account.second, account.last
        item = OutputSecond(
            input_run=self._run_id,
            index=second.index,
            state=account.unmeasured or State.SEARCHING,
            detection=pool(self._findings) if self._findings else None,
        )
        self._findings.clear()
        shown, self._shown = self._shown, []
        if last is not None and last.registration is not None and (shown or account.faults):
            matches = account.shown or [last]
            gain, offset = last.registration.levels
            found = {
                "state": state_of(last.registration),
                "calibration": calibration(matches, last.registration, self._profile.video),
                "faults": tuple(account.faults),
            }
            if self._live:
                found["clock_ms"] = round(1000 * (arrival_s(matches) - self._link.started_s))
            if shown:
                found["shown"] = shown_bits(shown, second.frames)
                found["layers"] = self._packer.pack(
                    second.index, second.frames, shown, gain=gain, offset=offset
                )
            item = item.model_copy(update=found)
        self._link.send(item)


def state_of(fit: Registration) -> State:
    return State.LOCKED if fit.certainty >= Certainty.ASSUMED else State.STILL


def shown_bits(shown: Sequence[Shown], frames: int) -> bytes:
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
