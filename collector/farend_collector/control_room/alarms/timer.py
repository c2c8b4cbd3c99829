"""When a condition has lasted long enough to raise an alarm, or been gone long enough to clear it.

Time is the sum of the spans observed, not the collector's clock. A fault's own duration therefore
counts however its seconds were batched, and time that nobody observed counts for nothing.
"""

from enum import Enum, auto
from typing import NamedTuple

from farend_collector.control_room.alarms.rules import Rule

BRIDGED_MS = 100
"""A break this short, such as one new frame within a freeze, does not restart the count."""


class Span(NamedTuple):
    """A stretch of time in which a condition held or did not."""

    start_ms: int
    length_ms: int
    complaint: str | None = None
    """What was wrong, in an operator's words; none when all was well."""


class Change(Enum):
    RAISED = auto()
    CLEARED = auto()


class Timer(NamedTuple):
    """One rule's count for one probe. The default is at rest."""

    raised: bool = False
    started_ms: int = 0
    bad_ms: int = 0
    good_ms: int = 0

    def after(self, span: Span, rule: Rule) -> tuple["Timer", Change | None]:
        """The count after one more span, and what that span changed."""
        if span.complaint is None:
            return self._after_good(span.length_ms, rule)
        if self.raised:
            return self._replace(good_ms=0), None
        bad_ms = self.bad_ms + span.length_ms
        raised = bad_ms >= rule.raise_after * 1000
        timer = Timer(raised, self.started_ms or span.start_ms, bad_ms)
        return timer, Change.RAISED if raised else None

    def interrupted(self) -> "Timer":
        """The count after time without evidence: it starts again, and an open alarm stays open."""
        return self._replace(good_ms=0) if self.raised else Timer()

    def _after_good(self, length_ms: int, rule: Rule) -> tuple["Timer", Change | None]:
        good_ms = self.good_ms + length_ms
        if self.raised and good_ms >= rule.clear_after * 1000:
            return Timer(), Change.CLEARED
        if not self.raised and (good_ms > BRIDGED_MS or not self.started_ms):
            return Timer(), None
        return self._replace(good_ms=good_ms), None
