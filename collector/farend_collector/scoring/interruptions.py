"""What freezes, black and dropped frames cost. These costs are chosen, not fitted to ratings."""

from typing import NamedTuple

from farend_shared.events import EventKind
from farend_shared.protocol import OutputSecond, SourceSecond

_FROZEN_COST = 0.9
"""A second frozen throughout scores 10, and one that is black scores 0."""
_BREVITY = 0.7
"""A short interruption costs more than its share of the second: the break itself is seen."""
_DROP_AS_FREEZE = 0.5


class Interruptions(NamedTuple):
    """Shares of one second."""

    frozen: float
    black: float
    dropped: float

    @property
    def hides_most(self) -> bool:
        """Whether the second can be scored even with no picture to compare."""
        return self.frozen + self.black >= 0.5

    @property
    def costs(self) -> dict[str, float]:
        """The shares of the score that freezing and black take; together at most all of it."""
        stalled = self.frozen + _DROP_AS_FREEZE * self.dropped
        interrupted = stalled + self.black
        if not interrupted:
            return {}
        cost = min(interrupted, 1.0) ** _BREVITY / interrupted
        return {"freezing": _FROZEN_COST * stalled * cost, "black": self.black * cost}


def interruptions(source: SourceSecond, output: OutputSecond) -> Interruptions:
    """The output's interruptions, less any that the source has too."""
    if not output.faults:
        return Interruptions(0.0, 0.0, 0.0)
    black = _milliseconds(output, EventKind.BLACK)
    frozen = _milliseconds(output, EventKind.FREEZE) - black
    frozen -= _milliseconds(source, EventKind.FREEZE)
    black -= _milliseconds(source, EventKind.BLACK)
    dropped = sum(max(f.frames, 0) for f in output.faults if f.kind == EventKind.FRAMES_DROPPED)
    return Interruptions(
        len(frozen) / 1000, len(black) / 1000, min(dropped / max(source.frames, 1), 1.0)
    )


def _milliseconds(piece: SourceSecond | OutputSecond, kind: EventKind) -> set[int]:
    return {ms for f in piece.faults if f.kind == kind for ms in range(f.start_ms, f.end_ms)}
