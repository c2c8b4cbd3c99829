"""Pairing frames in order from the first, where there is to be no alignment."""

from collections.abc import Sequence

from farend_probe.alignment.history import SourceHistory
from farend_probe.alignment.pictures import (
    Certainty,
    Match,
    MatchState,
    OutputPicture,
    Registration,
    SourcePicture,
)
from farend_probe.fingerprint.coding import ReferenceSecond
from farend_probe.fingerprint.geometry import Geometry
from farend_probe.picture import Levels
from farend_shared.events import EventKind
from farend_shared.protocol import State


def pair_in_order(pictures: Sequence[OutputPicture], history: SourceHistory) -> list[Match]:
    """Output frame n shows source frame n, whole and at its own levels."""
    if not pictures:
        return []
    history.time_of(pictures[-1].number)  # Fetches the fingerprints.
    fit = Registration(
        Certainty.ASSUMED, Geometry.plain(pictures[0].reduced.size, history.video), Levels()
    )
    matches = [Match(picture, MatchState.UNKNOWN) for picture in pictures]
    for second in history.seconds:
        for n, picture in enumerate(pictures):
            if 0 <= (position := picture.number - second.first_frame) < second.frames:
                matches[n] = Match(picture, MatchState.SOURCE, SourcePicture(second, position), fit)
    return matches


class InOrder:
    """Stands in for the aligner."""

    locked = True
    state = State.LOCKED
    lacks_source = False
    geometry = diagnosis = fault = None
    step_s = 2.0

    def __init__(self, history: SourceHistory) -> None:
        self.pending: list[OutputPicture] = []
        self._history = history

    def add(self, frame: OutputPicture) -> None:
        self.pending.append(frame)

    def fault_of(self, second: ReferenceSecond) -> EventKind | None:
        return None

    def source_time_s(self, picture: OutputPicture) -> float:
        return picture.number * self._history.period_s

    def step(self) -> list[Match]:
        matches, self.pending = pair_in_order(self.pending, self._history), []
        if matches and (original := matches[-1].original):
            self._history.forget(original.second.index)
        return matches

    def interrupt(self, *, keep_geometry: bool = True, last: bool = False) -> list[Match]:
        return self.step()

    def abandon(self, frames: int) -> list[Match]:
        return self.step()
