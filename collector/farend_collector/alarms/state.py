"""All that alarms remember about one probe, and how each look at the probe moves it on."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from pydantic import AliasChoices, BaseModel, Field

from farend_collector.alarms.conditions import PICTURE_KINDS, ProbeView, ScoredSecond, picture_spans
from farend_collector.alarms.rules import Change, Kind, Observation, Rules, Timer
from farend_shared.protocol import State

_MISSED_REQUESTS = 3
_GRACE_MS = 3000
"""What a slow link or a busy machine may add to those."""
_LONGEST_STEP_MS = 2500
"""A longer time between two looks was an outage of the collector, in which nothing was observed."""
_BRIDGED_GAP_S = 3
"""So few unmeasured seconds only pause a count, or a lock that keeps slipping would hide faults."""
_MATCHED_STATES = (State.LOCKED, State.STILL)
_SCORABLE_STATES = (State.SEARCHING, *_MATCHED_STATES)
_BAD_STATES = {
    Kind.NO_SIGNAL: (State.NO_SIGNAL, "The probe receives no video"),
    Kind.WRONG_CONTENT: (State.MISMATCH, "The picture is not this channel's programme"),
}


class Transition(NamedTuple):
    kind: Kind
    change: Change
    started_ms: int = 0
    message: str = ""


class AlarmState(BaseModel):
    """Stored as JSON, so that any collector can carry on where another stopped."""

    version: Literal[1] = 1
    pairing_id: int | None = None
    t_s: int = Field(-1, validation_alias=AliasChoices("t_s", "slice"))
    """The newest second judged. Earlier ones that arrive afterwards are backlog."""
    unscored_since_ms: int | None = None
    looked_ms: int | None = None
    """The last look, if it moved a count. A probe at rest then needs no writes."""
    timers: dict[Kind, Timer] = Field(default_factory=dict)


class AlarmCheck:
    """One look at a probe. It changes `watch`, and gathers the alarms raised and cleared."""

    def __init__(self, watch: AlarmState, rules: Rules, now_ms: int) -> None:
        self.transitions: list[Transition] = []
        self._watch = watch
        self._rules = rules
        self._now_ms = now_ms
        self._step_ms = max(1, min(now_ms - (watch.looked_ms or now_ms), _LONGEST_STEP_MS))
        for kind in [kind for kind in watch.timers if not rules.of(kind).enabled]:
            del watch.timers[kind]
            self.transitions.append(Transition(kind, Change.CLEARED))

    def at_seconds(self, seconds: Sequence[ScoredSecond], *, live: bool, since_ms: int) -> None:
        """Judge newly scored seconds, but for those that had happened before `since_ms`."""
        for second in seconds:
            follows = second.t_s - self._watch.t_s - 1 <= _BRIDGED_GAP_S
            self._watch.t_s = second.t_s
            timely = (second.complete_ms if live else second.stored_ms) >= since_ms
            spans = picture_spans(second, self._rules) if timely else {}
            for kind in PICTURE_KINDS:
                if not follows:
                    self._count(kind, [])
                self._count(kind, spans.get(kind, []))
            if timely:
                self._watch.unscored_since_ms = self._now_ms

    def at_status(self, probe: ProbeView, *, listening_since_ms: int) -> None:
        """Judge what the probe last said, and how long ago."""
        before = dict(self._watch.timers)
        overdue_ms = _MISSED_REQUESTS * probe.interval_ms + _GRACE_MS
        heard = self._now_ms - probe.heard_ms < overdue_ms and not probe.ended
        # A file has an end. A live probe that stops leaves its chain unwatched.
        why = "The probe has stopped" if probe.ended else "The probe is not being heard"
        silence = Observation(probe.heard_ms, self._now_ms - probe.heard_ms, why)
        excused = heard or (probe.ended and not probe.live)
        self._count_absence(Kind.PROBE_SILENT, None if excused else silence, listening_since_ms)
        if probe.ended:
            self._wind_down()
        else:
            for kind, (state, complaint) in _BAD_STATES.items():
                step = self._step(complaint if probe.state == state else None)
                # Only a match shows that the programme is back.
                telling = kind is Kind.NO_SIGNAL or probe.state in (state, *_MATCHED_STATES)
                self._count(kind, [step] if heard and telling else [])
            if probe.place.point and heard and probe.state in _SCORABLE_STATES:
                self._at_scoring(probe, overdue_ms, listening_since_ms)
            else:
                self._watch.unscored_since_ms = None
        self._watch.looked_ms = self._now_ms if self._watch.timers != before else None

    def _wind_down(self) -> None:
        """Nothing more can show that an ended probe's faults are over, so time clears them."""
        has_just_scored = self._watch.unscored_since_ms == self._now_ms
        self._watch.unscored_since_ms = None
        for kind in list(self._watch.timers):
            if kind is not Kind.PROBE_SILENT and not has_just_scored:
                self._count(kind, [self._step(None)])

    def _at_scoring(self, probe: ProbeView, overdue_ms: int, listening_since_ms: int) -> None:
        since_ms = self._watch.unscored_since_ms or self._now_ms
        self._watch.unscored_since_ms = since_ms
        why = "it has no lock" if probe.state == State.SEARCHING else "features are late or missing"
        gap = Observation(since_ms, self._now_ms - since_ms, f"The probe is heard, but {why}")
        overdue = gap.length_ms > overdue_ms
        self._count_absence(Kind.NOT_MEASURED, gap if overdue else None, listening_since_ms)

    def _count_absence(
        self, kind: Kind, absence: Observation | None, listening_since_ms: int
    ) -> None:
        """An absence counts whole, once the collector was there to notice enough of it."""
        if absence is None:
            self._count(kind, [self._step(None)])
            return
        noticed_ms = min(absence.length_ms, self._now_ms - listening_since_ms)
        long_enough = noticed_ms >= self._rules.of(kind).raise_after * 1000
        self._count(kind, [absence] if long_enough else [])

    def _step(self, complaint: str | None) -> Observation:
        return Observation(self._now_ms, self._step_ms, complaint)

    def _count(self, kind: Kind, spans: Sequence[Observation]) -> None:
        timers = self._watch.timers
        if kind not in timers and not any(span.complaint for span in spans):
            return
        rule = self._rules.of(kind)
        timer = timers.pop(kind, Timer())
        if not spans:
            timer = timer.interrupted()
        for span in spans if rule.enabled else ():
            timer, change = timer.after(span, rule)
            if change:
                message = span.complaint or ""
                self.transitions.append(Transition(kind, change, timer.started_ms, message))
        if timer != Timer():
            timers[kind] = timer
