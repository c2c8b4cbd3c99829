"""From verdicts and features to slices on the link, for one run of the input."""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

from farend_probe.calibration.geometry import Geometry
from farend_probe.calibration.sighting import Showing, Verdict
from farend_probe.detectors import Findings, pool
from farend_probe.features import Extractor, FrameFeatures, Shown
from farend_probe.link import Link
from farend_probe.output_probe import slices
from farend_probe.output_probe.feed import InputRun
from farend_probe.output_probe.meter import SecondPass, Setup
from farend_probe.output_probe.timeline import Account, Timeline
from farend_shared.messages import OutputSlice, State
from farend_shared.video import Region, VideoFormat

_MOST_FINDINGS = 512
_LONGEST_LAG = 16


class Profile(NamedTuple):
    """What the source is measured by."""

    video: VideoFormat
    region: Region | None
    layers: int

    def setup(self, output: VideoFormat, geometry: Geometry | None) -> Setup:
        lag = max(1, round(self.video.motion_lag * output.frame_rate / self.video.frame_rate))
        geometry = geometry or Geometry.plain((output.width, output.height), self.video)
        return Setup(*self, min(lag, _LONGEST_LAG), Geometry(*geometry.axes))


@dataclass(slots=True)
class Measured:
    """What was taken from a picture before it was let go."""

    setup: Setup
    features: FrameFeatures
    findings: Findings | None


class Reporter:
    def __init__(
        self,
        link: Link,
        reference: InputRun,
        profile: Profile,
        second_pass: SecondPass | None,
        *,
        live: bool,
    ) -> None:
        self.timeline = Timeline(reference.history, self._send)
        self._link, self._run_id, self._profile = link, reference.id, profile
        self._second_pass, self._live = second_pass, live
        self._packer = Extractor(*profile)
        self._shown: list[Shown] = []
        self._findings: deque[Findings] = deque(maxlen=_MOST_FINDINGS)
        self._recent: deque[tuple[int, int]] = deque(maxlen=_LONGEST_LAG)
        """The numbers of the last output frames, each with that of the source frame it shows."""

    def add(self, verdict: Verdict, measured: Measured) -> None:
        sighting, place, fit = verdict.sighting, verdict.place, verdict.fit
        if self.timeline.add(verdict) and place is not None and fit is not None:
            setup = self._profile.setup(sighting.format, fit.geometry)
            features: FrameFeatures | None = measured.features
            # Where the first pass takes over from the second, it has no earlier picture.
            again = self._second_pass
            seam = again is not None and again.is_at(sighting.number)
            if measured.setup != setup or (seam and not measured.features.has_motion):
                features = again.measure(sighting.number, setup) if again else None
            step = sighting.number - setup.motion_lag, place.number - setup.video.motion_lag
            if features is not None:
                self._shown.append(Shown(place.position, features, step in self._recent))
        if place is not None and verdict.showing is Showing.SOURCE:
            self._recent.append((sighting.number, place.number))
        if measured.findings is not None:
            self._findings.append(measured.findings)
        self.timeline.close_if_complete()

    def _send(self, account: Account) -> None:
        second, last = account.second, account.last
        item = OutputSlice(
            input_run=self._run_id,
            index=second.index,
            state=account.unmeasured or State.SEARCHING,
            detection=pool(self._findings) if self._findings else None,
        )
        self._findings.clear()
        shown, self._shown = self._shown, []
        if last is not None and last.fit is not None and (shown or account.faults):
            verdicts = account.shown or [last]
            gain, offset = last.fit.levels
            found = {
                "state": slices.state_of(last.fit),
                "calibration": slices.calibration(verdicts, last.fit, self._profile.video),
                "faults": tuple(account.faults),
            }
            if self._live:
                found["clock_ms"] = round(
                    1000 * (slices.arrival_s(verdicts) - self._link.started_s)
                )
            if shown:
                found["shown"] = slices.shown_bits(shown, second.frames)
                found["layers"] = self._packer.pack(
                    second.index, second.frames, shown, gain=gain, offset=offset
                )
            item = item.model_copy(update=found)
        self._link.send(item)
