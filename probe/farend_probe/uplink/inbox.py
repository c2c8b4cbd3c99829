"""An output probe's place in the stream of cues, and what has arrived but is not yet taken."""

import math

from farend_shared.messages import Reference, Want
from farend_shared.units import MAX_DELAY_S

_SPARE_CUES = 30
"""Fetched beyond the longest delay before the inbox counts as full."""


class Inbox:
    """Asks for each cue once, and passes on each run's description and end once."""

    def __init__(self, max_delay_s: float) -> None:
        self._reach_s = min(math.ceil(max_delay_s), MAX_DELAY_S)
        self._arrived: list[Reference] = []
        self._cursor_run: int | None = None
        self._next_index = 0
        self._described_run: int | None = None
        self.ended = False
        """The input run that is being followed has no more cues."""
        self.cues_received = 0

    def __bool__(self) -> bool:
        return bool(self._arrived)

    def want(self, *, layers: int, max_bytes: int) -> Want | None:
        """The request for what comes next, or none while the inbox is full."""
        held = sum(max(1, len(reference.cues)) for reference in self._arrived)
        if held >= self._reach_s + _SPARE_CUES:
            return None
        return Want(
            layers=layers,
            max_bytes=max_bytes,
            reach_s=self._reach_s,
            input_run=self._cursor_run,
            next_index=self._next_index,
        )

    def accept(self, reference: Reference | None) -> bool:
        """Take in a reply's reference, and say whether it held anything new."""
        if reference is None:
            return False
        new_run = reference.input_run != self._described_run
        if not (new_run or reference.cues or reference.ended > self.ended):
            return False
        self._described_run, self.ended = reference.input_run, reference.ended
        # Until a run has given a cue, the collector must go on choosing where to start in it.
        if reference.cues:
            self._cursor_run, self._next_index = reference.input_run, reference.cues[-1].index + 1
        self.cues_received += len(reference.cues)
        self._arrived.append(reference if new_run else reference.model_copy(update={"run": None}))
        return True

    def take(self) -> list[Reference]:
        arrived, self._arrived = self._arrived, []
        return arrived
