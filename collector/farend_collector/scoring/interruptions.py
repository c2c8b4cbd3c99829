"""What lost time and pictures out of turn cost a second. See docs/how-it-works/motion-costs.md."""

from typing import NamedTuple

from farend_collector.scoring.viewing import STALL_EXPONENT, stall_cost
from farend_shared.events import EventKind
from farend_shared.protocol import Fault, OutputSecond, SourceSecond, State

NO_SIGNAL_THROUGHOUT = Fault(kind=EventKind.NO_SIGNAL, start_ms=0, end_ms=1000)
_UNEVEN_AS_FROZEN = 0.5
"""Chosen: a picture that is dropped or out of turn counts for half of one that is frozen."""


class Interruptions(NamedTuple):
    """Shares of one second."""

    frozen: float = 0.0
    absent: float = 0.0
    """No picture came, so the last one stayed."""
    black: float = 0.0
    """Or blank."""
    dropped: float = 0.0
    disordered: float = 0.0
    thinned: float = 0.0
    """At far too low a rate, which the motion family charges for."""

    @property
    def hides_most(self) -> bool:
        """Whether the second can be scored even with no picture to compare."""
        return self.frozen + self.absent + self.black + self.disordered + self.thinned >= 0.5

    @property
    def costs(self) -> dict[str, float]:
        """The share of the score that each cause takes; together at most all of it."""
        stalled = {
            "freezing": self.frozen + _UNEVEN_AS_FROZEN * self.dropped,
            "no_signal": self.absent,
            "motion": _UNEVEN_AS_FROZEN * self.disordered,
        }
        if not (total := sum(stalled.values()) + self.black):
            return {}
        costs = {cause: stall_cost(total) * share / total for cause, share in stalled.items()}
        return costs | {"black": min(total, 1.0) ** STALL_EXPONENT * self.black / total}


def output_faults(output: OutputSecond) -> tuple[Fault, ...]:
    return (NO_SIGNAL_THROUGHOUT,) if output.state is State.NO_SIGNAL else output.faults


def interruptions(source: SourceSecond, output: OutputSecond) -> Interruptions:
    """The output's interruptions, less any that the source has too."""
    if not (faults := output_faults(output)):
        return Interruptions()
    black = _milliseconds(faults, EventKind.BLACK) | _milliseconds(faults, EventKind.BLANK)
    frozen = _milliseconds(faults, EventKind.FREEZE) - black
    frozen -= _milliseconds(source.faults, EventKind.FREEZE)
    black -= _milliseconds(source.faults, EventKind.BLACK)
    absent = _milliseconds(faults, EventKind.NO_SIGNAL)
    dropped, disordered = (
        min(sum(max(f.frames, 0) for f in faults if f.kind == kind) / max(source.frames, 1), 1.0)
        for kind in (EventKind.FRAMES_DROPPED, EventKind.FRAME_ORDER)
    )
    thinned = _milliseconds(faults, EventKind.FRAME_RATE_LOSS)
    shares = [len(ms) / 1000 for ms in (frozen, absent, black, thinned)]
    return Interruptions._make([*shares[:3], dropped, disordered, shares[3]])


def _milliseconds(faults: tuple[Fault, ...], kind: EventKind) -> set[int]:
    return {ms for f in faults if f.kind == kind for ms in range(f.start_ms, f.end_ms)}
