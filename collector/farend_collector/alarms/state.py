"""All that alarms remember about one probe, and how each look at the probe moves it on.

A fault can show in a point's seconds, which are exact but late, and in its probe's status, which
needs no lock. Each has a timer, and the alarm is open while either of the two is raised.
"""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

from pydantic import AliasChoices, BaseModel, Field

from farend_collector.alarms.conditions import (
    ALARMED_EVENTS,
    PICTURE_KINDS,
    TRANSPORT,
    ProbeView,
    StoredSecond,
    is_from_loss,
    picture_spans,
    sound_spans,
)
from farend_collector.alarms.rules import (
    RULE_NAMES,
    Change,
    CountingRule,
    Observation,
    Rule,
    Rules,
    SourceRule,
    Timer,
)
from farend_collector.alarms.sound import SOUND_KINDS
from farend_shared.events import Effect, EventKind
from farend_shared.protocol import State

_LONGEST_STEP_MS = 2500
"""A longer time between two looks was an outage of the collector, in which nothing was observed."""
_BRIDGED_GAP_S = 3
"""So few unmeasured seconds only pause a count, or a lock that keeps slipping would hide faults."""
_RECOVERY_MS = 5000
"""Beyond the chain's delay, for a point to find a key frame and lock once the source is back."""
_POSTPONED_MS = 15_000
"""Chosen: half the window in which a fault that comes and goes is counted."""
_MATCHED_STATES = (State.LOCKED, State.STILL)
_SCORABLE_STATES = (State.SEARCHING, *_MATCHED_STATES)
_SECONDS_KINDS = (*PICTURE_KINDS, *SOUND_KINDS)

_Timers = dict[str, Timer]


class Transition(NamedTuple):
    kind: str
    change: Change
    started_ms: int = 0
    message: str = ""


class Sighting(NamedTuple):
    """A stretch of a fault, timed by when the input saw those pictures, so that points compare."""

    kind: str
    complaint: str
    start_ms: int
    end_ms: int
    lag_ms: int
    """How much later this point showed them."""


class Spell(NamedTuple):
    """Neighbouring sightings of one kind, joined."""

    kind: str
    start_ms: int
    end_ms: int
    told: str | None
    """The kind of the alarm that this point raised for it."""

    def reaches(self, start_ms: int, end_ms: int) -> bool:
        return self.start_ms - _RECOVERY_MS <= end_ms and start_ms <= self.end_ms + _RECOVERY_MS


class Withheld(BaseModel):
    """An alarm that was due, but that an earlier hop has raised or may be about to."""

    kind: str
    message: str
    started_ms: int
    seen_ms: int
    """The end of the sighting to explain."""
    lag_ms: int
    due_since_ms: int | None
    """Set while it waits for the earlier points."""
    origin: str | None = None
    unexplained_ms: int = 0
    goes_on: bool = True


class SourceView(NamedTuple):
    """What a channel's points need to know of its live input, so as not to take its blame."""

    is_lost: bool
    """It has no video, or its probe is dead, and that is an alarm on the input."""
    fault: EventKind | None
    """It is frozen, black or blank, so that there is nothing to lock on."""
    heard_ms: int
    has_backlog: bool = False

    @classmethod
    def of(cls, probe: ProbeView, rules: Rules, now_ms: int) -> "SourceView":
        if not probe.is_heard(now_ms):
            return cls(rules.probe_silent.enabled, None, now_ms)
        is_gone = probe.state == State.NO_SIGNAL and rules.of("no_signal").enabled
        return cls(is_gone, probe.fault, probe.heard_ms, probe.has_backlog)

    def passes_on(self, kind: str) -> bool:
        """Whether a healthy chain would now show this fault too. Any still source looks frozen."""
        return self.fault is not None and kind in (self.fault.key, EventKind.FREEZE.key)


class AlarmState(BaseModel):
    """Stored as JSON, so that any collector can carry on where another stopped."""

    version: Literal[1] = 1
    pairing_id: int | None = None
    t_s: int = Field(-1, validation_alias=AliasChoices("t_s", "slice"))
    """The newest scored second judged. Earlier ones that arrive afterwards are backlog."""
    read_t_s: int = -1
    """The newest second read. One without a score may yet get it, and so is counted apart."""
    unscored_since_ms: int | None = None
    looked_ms: int | None = None
    """The last look, if it moved a count. A probe at rest then needs no writes."""
    timers: _Timers = Field(default_factory=dict)
    status_timers: _Timers = Field(default_factory=dict)
    """For the kinds of event, as the probe's status tells them."""
    delay_s: int | None = None
    """The chain's, when it was last measured."""
    source_lost: bool = False
    excused_until_ms: int = 0
    """Until then the source's last absence may still be on its way to this point."""
    loudness: list[dict[str, float]] = Field(default_factory=list)
    """Histograms of the window of a loudness target, oldest first."""
    postponed: tuple[str, int, int] | None = None
    """A `transport_errors` that waits for the picture's alarm: its message, start and last time."""
    judged_ms: int = 0
    """When the input saw the end of the newest second that was judged."""
    # These are kept only for the points of a route.
    spells: list[Spell] = Field(default_factory=list)
    withheld: list[Withheld] = Field(default_factory=list)

    @property
    def open_kinds(self) -> set[str]:
        both = (*self.timers.items(), *self.status_timers.items())
        return {kind for kind, timer in both if timer.raised}


class AlarmCheck:
    """One look at a probe. It changes `watch`, and gathers the alarms raised and cleared."""

    def __init__(self, probe: ProbeView, watch: AlarmState, rules: Rules, now_ms: int) -> None:
        self.course: list[Transition | Sighting] = []
        self._lag_ms = 0
        self._probe = probe
        self._watch = watch
        self._rules = rules
        self._now_ms = now_ms
        self._step_ms = max(1, min(now_ms - (watch.looked_ms or now_ms), _LONGEST_STEP_MS))
        for kind in sorted({*watch.timers, *watch.status_timers}):
            if kind not in RULE_NAMES or not self._rule(kind).enabled:
                watch.timers.pop(kind, None)
                watch.status_timers.pop(kind, None)
                self.course.append(Transition(kind, Change.CLEARED))

    @property
    def transitions(self) -> list[Transition]:
        return [step for step in self.course if isinstance(step, Transition)]

    def at_seconds(self, seconds: Sequence[StoredSecond], *, since_ms: int) -> None:
        """Judge new seconds, but for those that had happened before `since_ms`."""
        watch = self._watch
        for second in seconds:
            timely = (second.complete_ms if self._probe.live else second.stored_ms) >= since_ms
            if second.detail.measurement is not None:
                if (gap_s := second.t_s - watch.t_s - 1) > _BRIDGED_GAP_S:
                    for kind in _SECONDS_KINDS:
                        self._interrupt(watch.timers, kind, 1000 * gap_s)
                watch.t_s = second.t_s
                if timely:
                    watch.unscored_since_ms = self._now_ms
            if (alignment := second.detail.alignment) and alignment.delay_s is not None:
                watch.delay_s = max(0, math.ceil(alignment.delay_s))
            amid_loss = any(map(is_from_loss, watch.open_kinds - {TRANSPORT}))
            spans = picture_spans(second, self._rules, amid_loss=amid_loss) if timely else {}
            spans |= sound_spans(second, self._rules, watch.loudness) if timely else {}
            self._lag_ms = second.shown_ms - second.source_ms
            if spans:
                watch.judged_ms = max(watch.judged_ms, second.source_ms + 1000)
            complains = any(span.complaint for found in spans.values() for span in found)
            for kind in _SECONDS_KINDS if complains or watch.timers else ():
                if kind not in spans:
                    self._interrupt(watch.timers, kind, 1000)
                for span in spans.get(kind, ()):
                    self._count(watch.timers, kind, span)
            if spans:
                self._end_postponement(second.shown_ms)

    def _end_postponement(self, shown_ms: int) -> None:
        """Raise `transport_errors` after all, unless the picture's alarm now tells of the loss."""
        watch = self._watch
        if watch.postponed is None:
            return
        message, started_ms, until_ms = watch.postponed
        timer, rule = watch.timers.get(TRANSPORT, Timer()), self._rule(TRANSPORT)
        is_void = not rule.enabled or shown_ms > until_ms + _POSTPONED_MS
        if is_void or self._is_covered(TRANSPORT, timer, self._step(None)):
            watch.postponed = None
        elif shown_ms >= until_ms:
            watch.postponed = None
            watch.timers[TRANSPORT] = timer._replace(raised=True, started_ms=started_ms)
            due_ms = until_ms - _POSTPONED_MS - self._lag_ms
            self.course.append(Sighting(TRANSPORT, message, due_ms, due_ms + 1000, self._lag_ms))
            self.course.append(Transition(TRANSPORT, Change.RAISED, started_ms, message))

    def at_status(self, source: SourceView | None, *, listening_since_ms: int) -> None:
        """Judge what the probe last said, and how long ago. `source` is a point's live input."""
        probe, watch = self._probe, self._watch
        before = dict(watch.timers), dict(watch.status_timers)
        heard, self._lag_ms = probe.is_heard(self._now_ms), 1000 * (watch.delay_s or 0)
        # A file has an end. A live probe that stops leaves its chain unwatched.
        why = "The probe has stopped" if probe.ended else "The probe is not being heard"
        silence = Observation(probe.heard_ms, self._now_ms - probe.heard_ms, why)
        missed = not heard and (probe.live or not probe.ended)
        self._count_absence("probe_silent", silence if missed else None, listening_since_ms)
        twice = "Two live probes use this name, and can hide each other's faults"
        self._count(watch.timers, "duplicate_probe", self._step(twice, probe.duplicated))
        excused = self._is_excused(source)
        if probe.ended:
            self._wind_down()
        else:
            self._at_state(source, heard=heard, excused=excused)
            has_source = not (excused or (source and source.fault is not None))
            if probe.place.point and heard and probe.state in _SCORABLE_STATES and has_source:
                self._at_scoring(listening_since_ms)
            else:
                watch.unscored_since_ms = None
        watch.looked_ms = None if (watch.timers, watch.status_timers) == before else self._now_ms

    def _is_excused(self, source: SourceView | None) -> bool:
        """Whether whatever the point lacks may be the source's doing."""
        watch, is_lost = self._watch, bool(source and source.is_lost)
        if watch.source_lost and not is_lost:
            delay_s = self._rules.latency.max_delay if watch.delay_s is None else watch.delay_s
            watch.excused_until_ms = self._now_ms + round(1000 * delay_s) + _RECOVERY_MS
        watch.source_lost = is_lost
        return is_lost or self._now_ms < watch.excused_until_ms

    def _at_state(self, source: SourceView | None, *, heard: bool, excused: bool) -> None:
        watch = self._watch
        complaints = _state_complaints(self._probe) if heard else {}
        is_quiet = not (watch.timers or watch.status_timers or any(complaints.values()))
        for kind in () if is_quiet else ("wrong_content", *ALARMED_EVENTS):
            timers = watch.status_timers if kind in ALARMED_EVENTS else watch.timers
            complaint = complaints.get(kind)
            if complaint is None and kind not in timers:
                continue
            passed_on = source is not None and source.passes_on(kind)
            if kind not in complaints or (complaint and (excused or passed_on)):
                self._interrupt(timers, kind, self._step_ms)
                continue
            # An input that has not spoken since the trouble began may be about to own it.
            began_ms = timers.get(kind, Timer()).started_ms or self._now_ms
            is_own = source is None or source.heard_ms >= began_ms
            self._count(timers, kind, self._step(complaint), may_raise=is_own)
        has_seconds = self._probe.place.point and self._probe.state in _MATCHED_STATES
        if heard and self._probe.state != State.NO_SIGNAL and not has_seconds:
            self._count(watch.timers, "no_signal", self._step(None))

    def _wind_down(self) -> None:
        """Nothing more can show that an ended probe's faults are over, so time clears them."""
        has_just_scored = self._watch.unscored_since_ms == self._now_ms
        self._watch.unscored_since_ms = None
        for timers in (self._watch.timers, self._watch.status_timers):
            for kind in list(timers):
                if kind not in ("probe_silent", "duplicate_probe") and not has_just_scored:
                    self._count(timers, kind, self._step(None))

    def _at_scoring(self, listening_since_ms: int) -> None:
        since_ms = self._watch.unscored_since_ms or self._now_ms
        self._watch.unscored_since_ms = since_ms
        is_searching = self._probe.state == State.SEARCHING
        why = "it has no lock" if is_searching else "features are late or missing"
        gap = Observation(since_ms, self._now_ms - since_ms, f"The probe is heard, but {why}")
        overdue = gap.length_ms > self._probe.overdue_ms
        self._count_absence("not_measured", gap if overdue else None, listening_since_ms)

    def _count_absence(
        self, kind: str, absence: Observation | None, listening_since_ms: int
    ) -> None:
        """An absence counts whole, once the collector was there to notice enough of it."""
        span = absence or self._step(None)
        noticed_ms = min(span.length_ms, self._now_ms - listening_since_ms)
        if absence is None or noticed_ms >= self._rule(kind).raise_after * 1000:
            self._count(self._watch.timers, kind, span)
        else:
            self._interrupt(self._watch.timers, kind, self._step_ms)

    def _step(self, complaint: str | None, holds: bool = True) -> Observation:
        return Observation(self._now_ms, self._step_ms, complaint if holds else None)

    def _rule(self, kind: str) -> Rule:
        rule = self._rules.of(kind)
        if isinstance(rule, SourceRule) and not self._probe.place.point:
            return rule.for_input
        return rule

    def _interrupt(self, timers: _Timers, kind: str, length_ms: int) -> None:
        if kind in timers:
            _keep(timers, kind, timers[kind].interrupted(length_ms, self._rule(kind)))

    def _count(
        self, timers: _Timers, kind: str, span: Observation, *, may_raise: bool = True
    ) -> None:
        if kind not in timers and span.complaint is None:
            return
        rule, timer = self._rule(kind), timers.get(kind, Timer())
        if not rule.enabled:
            return
        if span.complaint:
            start_ms = span.start_ms - self._lag_ms
            times = start_ms, start_ms + span.length_ms, self._lag_ms
            self.course.append(Sighting(kind, span.complaint, *times))
        was_open = kind in self._watch.open_kinds
        if span.complaint and not was_open and self._is_covered(kind, timer, span):
            timer, may_raise = timer._replace(recent="", left_ms=0), False
        timer, change = timer.after(span, rule, may_raise=may_raise)
        if kind == TRANSPORT and change is Change.RAISED and self._postpones(timer, span):
            timer, change = timer._replace(raised=False, held=False), None
        _keep(timers, kind, timer)
        if change and was_open != (kind in self._watch.open_kinds):
            message = span.complaint or ""
            if timer.held and isinstance(rule, CountingRule):
                message += f", on and off ({rule.bad_seconds} s or more in {rule.within:g} s)"
            self.course.append(Transition(kind, change, timer.started_ms, message))

    def _postpones(self, timer: Timer, span: Observation) -> bool:
        """Loss that shows in several ways is slow to raise any one of their alarms."""
        watch = self._watch
        if watch.postponed is None and any(map(is_from_loss, watch.timers.keys() - {TRANSPORT})):
            until_ms = span.start_ms + _POSTPONED_MS
            watch.postponed = span.complaint or "", timer.started_ms, until_ms
        return watch.postponed is not None

    def _is_covered(self, kind: str, timer: Timer, span: Observation) -> bool:
        """Whether an open alarm, at least as severe, already tells of this loss of data.

        An outage that lasts is always named: a frozen picture that turns black is news.
        """
        rule = self._rule(kind)
        lasts = timer.bad_ms + span.length_ms >= rule.raise_after * 1000
        if not is_from_loss(kind) or (lasts and ALARMED_EVENTS[kind].effect is Effect.UNAVAILABLE):
            return False
        others = filter(is_from_loss, self._watch.open_kinds)
        return any(self._rule(other).severity.rank >= rule.severity.rank for other in others)


def _keep(timers: _Timers, kind: str, timer: Timer) -> None:
    timers[kind] = timer
    if timer == Timer():
        del timers[kind]


def _state_complaints(probe: ProbeView) -> dict[str, str | None]:
    """What a probe's status says about each rule that it has evidence on."""
    if probe.state == State.NO_SIGNAL:
        return {"no_signal": "The probe receives no video"}
    if probe.state == State.SEARCHING:
        return {"no_signal": None}
    complaints: dict[str, str | None] = dict.fromkeys(("wrong_content", *ALARMED_EVENTS))
    fault = probe.fault
    if fault is None or fault.rule is None or fault.rule_name is None:
        if probe.state == State.MISMATCH:
            complaints["wrong_content"] = "The picture is not this channel's programme"
    elif probe.place.point:
        complaints[fault.rule_name] = fault.sentence
    elif fault.rule.at_source:
        complaints[fault.rule_name] = fault.rule.at_source.sentence
    return complaints
