"""Pairing frames in order from the first, where there is to be no calibration."""

from collections.abc import Sequence

from farend_probe.calibration.geometry import Geometry
from farend_probe.calibration.history import History
from farend_probe.calibration.levels import Levels
from farend_probe.calibration.sighting import Certainty, Fit, Place, Showing, Sighting, Verdict
from farend_shared.messages import State


def pair_in_order(sightings: Sequence[Sighting], history: History) -> list[Verdict]:
    """Output frame n shows source frame n, whole and at its own levels."""
    if not sightings:
        return []
    history.time_of(sightings[-1].number)  # Fetches the cues.
    fit = Fit(Certainty.ASSUMED, Geometry.plain(sightings[0].survey.size, history.video), Levels())
    verdicts = [Verdict(sighting, Showing.UNKNOWN) for sighting in sightings]
    for second in history.seconds:
        for n, sighting in enumerate(sightings):
            if 0 <= (position := sighting.number - second.first_frame) < second.frames:
                verdicts[n] = Verdict(sighting, Showing.SOURCE, Place(second, position), fit)
    return verdicts


class InOrder:
    """Stands in for the aligner."""

    locked = True
    state = State.LOCKED
    geometry = None
    step_s = 2.0

    def __init__(self, history: History) -> None:
        self.pending: list[Sighting] = []
        self._history = history

    def source_time_s(self, sighting: Sighting) -> float:
        return sighting.number * self._history.period_s

    def step(self) -> list[Verdict]:
        verdicts, self.pending = pair_in_order(self.pending, self._history), []
        if verdicts and (place := verdicts[-1].place):
            self._history.forget(place.second.index)
        return verdicts

    def interrupt(self, *, keep_geometry: bool = True, last: bool = False) -> list[Verdict]:
        return self.step()

    def abandon(self, count: int) -> list[Verdict]:
        return self.step()
