"""What can raise an alarm, and the timer that says when a rule raises and clears it.

Time is the sum of the spans observed, not the collector's clock. A fault's own duration therefore
counts however its seconds were batched, and time that nobody observed counts for nothing.
"""

from enum import Enum, StrEnum, auto
from typing import Annotated, NamedTuple

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from farend_shared.events import Severity
from farend_shared.units import parse_duration

Seconds = Annotated[float, BeforeValidator(parse_duration), Field(ge=0, le=86_400)]

BRIDGED_MS = 100
"""A break this short, such as one new frame within a freeze, does not restart the count."""


class Kind(StrEnum):
    """Each is also the name of a rule."""

    LOW_QUALITY = "low_quality"
    FREEZE = "freeze"
    BLACK = "black"
    NO_SIGNAL = "no_signal"
    WRONG_CONTENT = "wrong_content"
    PROBE_SILENT = "probe_silent"
    NOT_MEASURED = "not_measured"
    LEVEL = "level"
    LATENCY = "latency"


class Table(BaseModel):
    """A table of the alarms file. A key that it does not know is a mistake."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Rule(Table):
    enabled: bool = True
    severity: Severity
    raise_after: Seconds
    clear_after: Seconds


class QualityRule(Rule):
    below: Annotated[float, Field(ge=0, le=100)] = 50


class LevelRule(Rule):
    max_gain_error: Annotated[float, Field(gt=0)] = 0.1
    max_offset: Annotated[float, Field(gt=0)] = 10


class LatencyRule(Rule):
    min_delay: Seconds | None = None
    max_delay: Seconds = 25
    """Just inside the 30 s that a probe searches by default, past which there is no lock."""


class Rules(Table):
    """Every rule for one probe."""

    low_quality: QualityRule = QualityRule(severity=Severity.MAJOR, raise_after=5, clear_after=5)
    freeze: Rule = Rule(severity=Severity.CRITICAL, raise_after=2, clear_after=3)
    black: Rule = Rule(severity=Severity.CRITICAL, raise_after=2, clear_after=3)
    no_signal: Rule = Rule(severity=Severity.CRITICAL, raise_after=3, clear_after=3)
    wrong_content: Rule = Rule(severity=Severity.CRITICAL, raise_after=5, clear_after=3)
    probe_silent: Rule = Rule(severity=Severity.MAJOR, raise_after=15, clear_after=3)
    not_measured: Rule = Rule(severity=Severity.MINOR, raise_after=60, clear_after=3)
    level: LevelRule = LevelRule(severity=Severity.MINOR, raise_after=10, clear_after=10)
    latency: LatencyRule = LatencyRule(severity=Severity.WARNING, raise_after=10, clear_after=10)

    def of(self, kind: Kind) -> Rule:
        rule: Rule = getattr(self, kind.value)
        return rule


class Observation(NamedTuple):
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

    def after(self, span: Observation, rule: Rule) -> tuple["Timer", Change | None]:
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
