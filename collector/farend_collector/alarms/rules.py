"""What can raise an alarm, and the timer that says when a rule raises and clears it.

Time is the sum of the spans observed, not the collector's clock. A fault's own duration therefore
counts however its seconds were batched, and time that nobody observed counts for nothing.
"""

import math
from enum import Enum, StrEnum, auto
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, create_model, model_validator

from farend_collector.scoring.sound import MAX_CHANGE_LU, MAX_EARLY_MS, MAX_LATE_MS
from farend_shared.events import DefaultRule, EventKind, Severity
from farend_shared.units import parse_duration

Seconds = Annotated[float, BeforeValidator(parse_duration), Field(ge=0, le=86_400)]

BRIDGED_MS = 100
"""A break this short, such as one new frame within a freeze, does not restart the count."""
_LEAST_SPELLS = 3
"""A fault comes and goes once it has begun this often. One loss of data can show twice."""
_LONGEST_WINDOW_S = 3600
_GOOD, _BAD, _BEGINS = "012"
"""The marks for a second in `Timer.recent`."""


class Table(BaseModel):
    """A table of the alarms file. A key that it does not know is a mistake."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Rule(Table):
    enabled: bool = True
    severity: Severity
    raise_after: Seconds
    clear_after: Seconds


class CountingRule(Rule):
    """Also raised by so many `bad_seconds` `within` a time. With 0 it does not count them."""

    bad_seconds: Annotated[int, Field(ge=0, le=_LONGEST_WINDOW_S)] = 0
    within: Annotated[Seconds, Field(ge=1, le=_LONGEST_WINDOW_S)] = 30

    @model_validator(mode="after")
    def _can_be_reached(self) -> Self:
        if self.bad_seconds > self.within:
            raise ValueError(f"{self.bad_seconds} bad_seconds do not fit within {self.within:g} s")
        return self


class SourceRule(CountingRule):
    """For a fault that the source itself can have, which is then an alarm on the input."""

    at_source: bool = True
    source_raise_after: Seconds

    @property
    def for_input(self) -> Rule:
        return Rule(
            enabled=self.enabled and self.at_source,
            severity=self.severity,
            raise_after=self.source_raise_after,
            clear_after=self.clear_after,
        )


class QualityRule(CountingRule):
    below: Annotated[float, Field(ge=0, le=100)] = 50


class LevelRule(CountingRule):
    max_gain_error: Annotated[float, Field(gt=0)] = 0.1
    max_offset: Annotated[float, Field(gt=0)] = 10


class LatencyRule(CountingRule):
    min_delay: Seconds | None = None
    max_delay: Seconds = 25
    """Just inside the 30 s that a probe searches by default, past which there is no lock."""


class LipSyncRule(CountingRule):
    max_early_ms: Annotated[float, Field(gt=0)] = MAX_EARLY_MS
    max_late_ms: Annotated[float, Field(gt=0)] = MAX_LATE_MS


class LoudnessChangeRule(CountingRule):
    max_change_lu: Annotated[float, Field(gt=0)] = MAX_CHANGE_LU


class LoudnessRule(Rule):
    """It is silent until it has a target."""

    target_lufs: Annotated[float, Field(ge=-60, le=0)] | None = None
    tolerance_lu: Annotated[float, Field(gt=0)] = 2
    window: Annotated[Seconds, Field(ge=6)] = 300
    """The time over which the output's loudness is integrated."""


def _keys(default: DefaultRule | None) -> dict[str, Any]:
    assert default is not None
    return {
        "severity": default.severity,
        "raise_after": default.raise_after_s,
        "clear_after": default.clear_after_s,
        "bad_seconds": default.bad_seconds,
    }


def _event_rule(default: DefaultRule) -> CountingRule:
    if default.at_source is None:
        return CountingRule(**_keys(default))
    return SourceRule(**_keys(default), source_raise_after=default.at_source.raise_after_s)


class _OwnRules(Table):
    """The rules that need more than a row in the table of events."""

    low_quality: QualityRule = QualityRule(severity=Severity.MAJOR, raise_after=5, clear_after=5)
    wrong_content: CountingRule = CountingRule(
        severity=Severity.CRITICAL, raise_after=5, clear_after=3
    )
    probe_silent: Rule = Rule(severity=Severity.MAJOR, raise_after=15, clear_after=3)
    duplicate_probe: Rule = Rule(severity=Severity.MAJOR, raise_after=10, clear_after=3)
    not_measured: Rule = Rule(severity=Severity.MINOR, raise_after=60, clear_after=3)
    level: LevelRule = LevelRule(**_keys(EventKind.LEVEL_FAULT.rule))
    latency: LatencyRule = LatencyRule(severity=Severity.WARNING, raise_after=10, clear_after=10)
    lip_sync: LipSyncRule = LipSyncRule(**_keys(EventKind.LIP_SYNC.rule))
    loudness_change: LoudnessChangeRule = LoudnessChangeRule(
        **_keys(EventKind.LOUDNESS_CHANGE.rule)
    )
    loudness: LoudnessRule = LoudnessRule(severity=Severity.MINOR, raise_after=10, clear_after=10)

    def of(self, kind: str) -> Rule:
        rule: Rule = getattr(self, kind)
        return rule


_EVENT_RULES = {
    event.key: _event_rule(event.rule)
    for event in EventKind
    if event.rule and event.rule_name not in _OwnRules.model_fields
}
if TYPE_CHECKING:
    Rules = _OwnRules
else:
    Rules = create_model(
        "Rules",
        __base__=_OwnRules,
        __doc__="Every rule for one probe.",
        **{name: (type(rule), rule) for name, rule in _EVENT_RULES.items()},
    )
RULE_NAMES = tuple(Rules.model_fields)


class Kind(StrEnum):
    """Each is also the name of a rule."""

    vars().update({name.upper(): name for name in RULE_NAMES})

    @classmethod
    def _missing_(cls, value: object) -> Self | None:
        """An alarm that a later release raised is still listed, under its own name."""
        if not isinstance(value, str):
            return None
        kind = str.__new__(cls, value)
        kind._name_, kind._value_ = value.upper(), value
        return kind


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
    """When the present spell of the fault began or, once it is raised, the first that counted."""
    bad_ms: int = 0
    good_ms: int = 0
    recent: str = ""
    """A mark for each second of the rule's window, from the first bad one on."""
    left_ms: int = 0
    """What is still to come of the last of those seconds."""
    held: bool = False
    """The fault comes and goes, so only a whole window without it clears the alarm."""

    def after(
        self, span: Observation, rule: Rule, *, may_raise: bool = True
    ) -> tuple["Timer", Change | None]:
        """The count after one more span, and what that span changed."""
        if span.complaint is None:
            return self._marked(_GOOD, span.length_ms, rule)._after_good(span.length_ms, rule)
        goes_on = self.bad_ms and self.good_ms <= BRIDGED_MS
        timer = self._marked(_BAD if goes_on else _BEGINS, span.length_ms, rule)
        held = self.held or timer._comes_and_goes(rule)
        if self.raised:
            return timer._replace(good_ms=0, held=held), None
        timer = timer._replace(
            started_ms=self.started_ms or span.start_ms,
            bad_ms=self.bad_ms + span.length_ms,
            good_ms=0,
        )
        if not (may_raise and (held or timer.bad_ms >= rule.raise_after * 1000)):
            return timer, None
        if held:
            counted_ms = 1000 * len(timer.recent) - timer.left_ms
            timer = timer._replace(started_ms=span.start_ms + span.length_ms - counted_ms)
        return timer._replace(raised=True, held=held), Change.RAISED

    def interrupted(self, length_ms: int, rule: Rule) -> "Timer":
        """The count after time without evidence: a spell ends, and an open alarm stays open."""
        timer = self._marked(_GOOD, length_ms, rule)
        return timer._replace(good_ms=0) if self.raised else timer._between_spells()

    def _after_good(self, length_ms: int, rule: Rule) -> tuple["Timer", Change | None]:
        good_ms = self.good_ms + length_ms
        window_s = rule.within if self.held and isinstance(rule, CountingRule) else 0
        if self.raised and good_ms >= max(rule.clear_after, window_s) * 1000:
            return self._between_spells(), Change.CLEARED
        if not self.raised and (good_ms > BRIDGED_MS or not self.bad_ms):
            return self._between_spells(), None
        return self._replace(good_ms=good_ms), None

    def _between_spells(self) -> "Timer":
        return Timer(recent=self.recent, left_ms=self.left_ms)

    def _marked(self, mark: str, length_ms: int, rule: Rule) -> "Timer":
        """With its window moved on. A second keeps the highest mark of the spans that touch it."""
        if not (isinstance(rule, CountingRule) and rule.bad_seconds):
            return self._replace(recent="", left_ms=0)
        window, recent = math.ceil(rule.within), self.recent
        added = math.ceil((length_ms - self.left_ms) / 1000)
        first = len(recent) - bool(self.left_ms)
        recent += min(mark, _BAD) * min(added, window + 1)
        if first < len(recent):
            recent = recent[:first] + max(recent[first], mark) + recent[first + 1 :]
        recent = recent[-window:].lstrip(_GOOD)
        left_ms = (self.left_ms - length_ms) % 1000 if recent else 0
        return self._replace(recent=recent, left_ms=left_ms)

    def _comes_and_goes(self, rule: Rule) -> bool:
        if not isinstance(rule, CountingRule) or self.recent.count(_BEGINS) < _LEAST_SPELLS:
            return False
        return len(self.recent) - self.recent.count(_GOOD) >= rule.bad_seconds
