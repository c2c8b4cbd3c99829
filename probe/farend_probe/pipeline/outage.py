"""A live output probe that makes up for an outage of its own link, the input's or the collector.

When fingerprints stop, the probe copies its alignment as it stands and keeps a backlog of what it
sees from then on. When they return, it goes on with the newest. The copy is played the backlog as
fast as the missed fingerprints come, so the outage is judged by the code that judges live pictures.
"""

import logging
import math
import time
from collections import deque
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import count, takewhile
from typing import Any

from farend_probe.alignment.aligner import Aligner
from farend_probe.alignment.history import SourceHistory
from farend_probe.alignment.pictures import Match, MatchState, OutputPicture, Registration
from farend_probe.link import Item, Link, RecoveringLink
from farend_probe.media.live import MAX_LAG_S
from farend_probe.picture import NoSignal, Source
from farend_probe.pipeline.backlog import Backlog, HeldSecond
from farend_probe.pipeline.forecast import Forecast, PairedFrame
from farend_probe.pipeline.output import OutputOptions, OutputProbe, held_bytes
from farend_probe.pipeline.provisional import ProvisionalPacker
from farend_probe.pipeline.reporter import Reporter
from farend_probe.pipeline.verifier import Verifier
from farend_shared.events import EventKind
from farend_shared.profiles import interval_s
from farend_shared.protocol import Fingerprint, Gap, OutputSecond, Reference, Run, State

log = logging.getLogger(__name__)

_QUIET_S = 9.0
"""With no fingerprint for this long beyond two requests, there is an outage."""
_KEPT_S = 4
"""The newest pictures that the live aligner keeps meanwhile, to go on from."""
_MARGIN_S = 4
"""Of fingerprints, on either side of what the forecast asks for."""
_STEADY_ARRIVALS = 3
"""So many end an outage even if they are behind the forecast: source time may have stood."""
_KEPT_PAIRS = 2048
"""Enough to see every phase of a conversion between 25 and 29.97 frames a second."""
_MOST_OUTAGES = 8
_FETCHED_AHEAD_S = 60
_SPANS_A_STEP = 3
"""The most that are played in each live step of a quarter of a second."""
_SPARE_LAG_S = MAX_LAG_S / 4
"""A probe that is later than this with its live pictures plays none: it would soon shed them."""
_LONGEST_REST_S = 5.0
"""One is played at least so often, as some sources' pictures are always late."""
_REPLAY_STEP_S = 2.0
"""As for a file: the copy is in no hurry to decide."""
_PARTING_PATIENCE_S = 120.0
"""How long a source that has ended waits for a missed fingerprint, as its uplink would wait."""
_COPIED = (
    *("_feed", "_following", "_source_setup", "_waiting", "_last"),
    *("_unpaired_from", "_silent", "room_bytes"),
)
"""A probe's state of alignment. The rest belongs to measuring, and may hold a decoder's frames."""


class _LiveLink:
    """Passes everything on, but for what the live probe cannot know just after an outage."""

    def __init__(self, link: Link) -> None:
        self.is_unsure = False
        """Too little of the source is known to call a mismatch."""
        self.paired = 0
        """Seconds since the outage. The first may lack its start, and is left to the copy."""
        self.started_s, self._link = link.started_s, link
        self.describe, self.set_layers = link.describe, link.set_layers
        self.references = link.references

    def set_state(
        self, state: State, *, shed_frames: int = 0, fault: EventKind | None = None
    ) -> None:
        if self.is_unsure and state is State.MISMATCH and fault is None:
            state = State.SEARCHING
        self._link.set_state(state, shed_frames=shed_frames, fault=fault)

    def send(self, item: Item) -> None:
        assert isinstance(item, OutputSecond)
        if self.is_unsure and item.calibration is not None:
            self.paired += 1
            if self.paired == 1:
                return
        if not (self.is_unsure and item.state is State.MISMATCH):
            self._link.send(item)


class _ReplayLink:
    """Gives a copy the missed fingerprints as if they came live, and passes on only its seconds."""

    def __init__(self, link: RecoveringLink, input_run: int, next_index: int) -> None:
        self.started_s, self._link, self._input_run = link.started_s, link, input_run
        self.next_index, self.newest = next_index, next_index - 1
        self.vet: Callable[[OutputSecond], list[OutputSecond]] = lambda item: [item]
        self.ended = False
        self._fetched: deque[Fingerprint] = deque()
        self._released: list[Fingerprint] = []

    def release(self, until: int, stop: int) -> bool:
        """Make the fingerprints before `until` available, once they have all come."""
        while self.next_index < min(until + _FETCHED_AHEAD_S // 2, stop):
            end = min(until + _FETCHED_AHEAD_S, stop)
            gap = Gap(input_run=self._input_run, next_index=self.next_index, stop=end)
            if (reference := self._link.late_reference(gap)) is None:
                break
            self._fetched += reference.fingerprints
            self.newest = max([self.newest, *(one.index for one in reference.fingerprints)])
            self.next_index = end if reference.ended else max(self.next_index, self.newest + 1)
        while self._fetched and self._fetched[0].index < until:
            self._released.append(self._fetched.popleft())
        return self.next_index >= min(until, stop)

    def skip_to(self, index: int) -> None:
        self.next_index = max(self.next_index, index)

    def references(self, *, wait: bool = False) -> list[Reference]:
        released, self._released = tuple(self._released), []
        ended, self.ended = self.ended, False
        reference = Reference(input_run=self._input_run, fingerprints=released, ended=ended)
        return [reference] if released or ended else []

    def send(self, item: Item) -> None:
        assert isinstance(item, OutputSecond)
        for second in self.vet(item):
            self._link.send_late(second)

    def describe(self, run: Run) -> None:
        """The present is the live probe's to tell."""

    def set_layers(self, layers: int) -> None:
        """Likewise."""

    def set_state(
        self, state: State, *, shed_frames: int = 0, fault: EventKind | None = None
    ) -> None:
        """Likewise."""


class _Replay(OutputProbe):
    """A copy of a probe at the start of an outage. It shares only what nobody changes."""

    def __init__(self, probe: OutputProbe, link: RecoveringLink, fit: Registration) -> None:
        live = probe._following
        assert live is not None
        self._uplink = link
        self._replay_link = _ReplayLink(link, live.reference.id, int(live.reference.history.end_s))
        options = replace(probe._options, reopen=None, observe=None, thumbnails=None, memory=None)
        super().__init__(probe._source, self._replay_link, options)
        self._link.go_on_from(probe._link)
        memo: dict[int, Any] = {id(probe._link): self._link, id(probe._second_pass): None}
        memo[id(live.reporter.packer)] = live.reporter.packer
        for picture, measured in probe._waiting.items():
            memo |= {id(picture.reduced): picture.reduced, id(measured): measured}
        vars(self).update(deepcopy({name: getattr(probe, name) for name in _COPIED}, memo))
        assert self._following is not None
        self.verifier = Verifier(live.reporter.packer, self._following.reference.history, fit)
        self._following.reporter.packer = self.verifier
        self._replay_link.vet = self.verifier.vet
        self.size = sum(held_bytes(*frame) for frame in self._waiting.items())

    @property
    def next_index(self) -> int:
        return self._replay_link.next_index

    def play(self, span: HeldSecond, stop: int) -> bool:
        """Follow the span, unless the fingerprints that it could show have yet to come."""
        link, reach_s = self._replay_link, math.ceil(self._options.max_delay_s)
        last = self._last
        assert last is not None
        first = span.frames[0][0] if span.frames else None
        if first is not None and (lost := first.number - last.number - 1) > first.shed_before:
            first.shed_before = lost  # The spool was full.
            link.skip_to(span.t_s - _MARGIN_S)
        if not link.release(span.t_s + reach_s, stop):
            return False
        if span.is_compact and span.t_s > link.newest + reach_s:
            return True  # The input measured nothing then.
        for loss in span.losses:
            self._lose_signal(loss)
        if first is not None and first.format != last.format:
            self._change_format(first.format)
        aligner = self._following and self._following.aligner
        if span.is_compact and span.frames and isinstance(aligner, Aligner):
            aligner.landmarks_after_s = span.frames[-1][0].time_s
        self._ahead += span.frames
        self._catch_up()
        return True

    def close(self) -> None:
        self._replay_link.ended = True
        self._feed.renewed()
        self._finish()
        for second in self.verifier.flush():
            self._uplink.send_late(second)

    def _step(self, newest: OutputPicture) -> None:
        super()._step(newest)
        self._due_s = newest.time_s + _REPLAY_STEP_S


@dataclass(slots=True)
class _Recovery:
    history: SourceHistory
    """The live aligner's."""
    forecast: Forecast
    backlog: Backlog
    replay: _Replay
    newest: int = 0
    """The second that was due last."""
    skip_to: int = 0
    arrivals: int = 0
    resumed_s: float | None = None
    stop: int | None = None
    """Once it is over: the end of the fingerprints that are missed."""
    span: HeldSecond | None = None
    """Taken from the backlog, and waiting for its fingerprints."""


class RecoveringProbe(OutputProbe):
    def __init__(
        self,
        source: Source,
        link: RecoveringLink,
        options: OutputOptions,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._clock, self._played_s = clock, -math.inf
        self._uplink, self._live_link, self._observe = link, _LiveLink(link), options.observe
        super().__init__(source, self._live_link, replace(options, observe=self._remember))
        self._pairs: deque[PairedFrame] = deque(maxlen=_KEPT_PAIRS)
        self._paired: Match | None = None
        self._heard: tuple[SourceHistory | None, float] = None, 0.0
        self._heard_s = 0.0
        self._open: _Recovery | None = None
        self._outages: list[_Recovery] = []
        self._queues = count()

    def _remember(self, match: Match) -> None:
        if match.state is MatchState.SOURCE and match.original is not None:
            self._paired, picture = match, match.picture
            self._pairs.append(PairedFrame(picture.number, picture.time_s, match.original.number))
        if self._observe is not None:
            self._observe(match)

    def _catch_up(self) -> None:
        if (outage := self._open) is not None:
            for frame in self._ahead:
                outage.backlog.add_frame(*frame, held_bytes(*frame))
        super()._catch_up()

    def _step(self, newest: OutputPicture) -> None:
        self._watch(newest.clock_s)
        super()._step(newest)

    def _lose_signal(self, loss: NoSignal) -> None:
        self._watch(loss.clock_s)
        if (outage := self._open) is not None:
            outage.backlog.add_loss(loss, outage.newest)
            self._let_go(outage, math.inf)
        super()._lose_signal(loss)

    def _finish(self) -> None:
        if (outage := self._open) is not None:
            self._let_go(outage, math.inf)
            self._close(outage, outage.newest + _MARGIN_S)
            self._live_link.is_unsure = True
        super()._finish()
        deadline_s = time.monotonic() + _PARTING_PATIENCE_S
        if self._outages and not self._stopped:
            log.info("Waiting for the fingerprints that were missed in an outage.")
        while self._outages and not self._stopped and time.monotonic() < deadline_s:
            fetched = self._outages[0].replay.next_index
            if not self._replay():
                self._uplink.references(wait=True)
            if not self._outages or self._outages[0].replay.next_index != fetched:
                deadline_s = time.monotonic() + _PARTING_PATIENCE_S
        while self._outages:
            self._give_up(self._outages[0])

    def _watch(self, now_s: float) -> None:
        self._follow_input()
        if self._following is None:
            return
        history = self._following.reference.history
        if history is not self._heard[0]:
            self._pairs.clear()
        has_heard = self._heard != (history, history.end_s)
        if has_heard:
            self._heard, self._heard_s = (history, history.end_s), now_s
        if (outage := self._open) is not None and history is not outage.history:
            self._close(outage, outage.newest + _MARGIN_S)
        elif outage is not None:
            self._endure(outage, now_s, has_heard)
        elif not has_heard and self._is_cut_off(now_s):
            self._endure(self._begin(), now_s, has_heard=False)
        self._link.keep_for_outage(wanted=bool(self._outages))
        if self._outages:
            self._keep_within_memory()
            for _ in range(_SPANS_A_STEP):
                if not (self._outages and self._can_spare_time(now_s) and self._replay()):
                    break
                self._played_s = now_s

    def _can_spare_time(self, now_s: float) -> bool:
        return self._clock() < now_s + _SPARE_LAG_S or now_s > self._played_s + _LONGEST_REST_S

    def _is_quiet(self, now_s: float) -> bool:
        assert self._following is not None
        budget_bps = min(self._options.budget_bps, self._following.reference.run.budget_bps)
        overdue_s = now_s - self._heard_s - 2 * interval_s(budget_bps)
        if overdue_s <= 1 or not self._waiting:
            return overdue_s > _QUIET_S
        size = len(self._waiting) * held_bytes(*next(reversed(self._waiting.items())))
        return overdue_s > _QUIET_S or size > self._allowed_bytes / 2

    def _is_cut_off(self, now_s: float) -> bool:
        assert self._following is not None
        run, history = self._following.reference[1:]
        if not (self._is_quiet(now_s) and self._pairs and run.live) or history.ended:
            return False
        assert self._last is not None
        due_s = self._following.aligner.source_time_s(self._last) + now_s - self._last.clock_s
        return due_s > history.end_s + _KEPT_S + 1

    def _begin(self) -> _Recovery:
        following, paired = self._following, self._paired
        assert following and self._source_setup and paired and paired.registration
        self._report()
        if len(self._outages) == _MOST_OUTAGES:
            self._give_up(min(self._outages, key=lambda one: one.backlog.spans))
        history, fit = following.reference.history, paired.registration
        forecast = Forecast(history, self._pairs, paired.picture.format.frame_rate)
        replay = _Replay(self, self._uplink, fit)
        # What the live reporter had begun is now the copy's to finish.
        following.reporter = Reporter(
            self._link, following.reference, self._source_setup, self._second_pass, live=True
        )
        packer = ProvisionalPacker(forecast, following.reporter.packer, fit.levels)
        packer.pass_over(self._waiting)
        backlog = Backlog(self._uplink, next(self._queues), forecast, packer)
        self._open = _Recovery(history, forecast, backlog, replay)
        self._outages.append(self._open)
        self._live_link.is_unsure, self._live_link.paired = True, 0
        return self._open

    def _endure(self, outage: _Recovery, now_s: float, has_heard: bool) -> None:
        """Keep the live aligner to pictures whose fingerprints come, until it pairs one."""
        history, last = outage.history, self._last
        assert last is not None
        outage.newest = outage.forecast.index(last) + int(now_s - last.clock_s)
        if self._is_quiet(now_s):
            outage.arrivals, outage.resumed_s = 0, None
        outage.arrivals += has_heard
        has_caught_up = history.end_s >= outage.skip_to or outage.arrivals >= _STEADY_ARRIVALS
        if outage.resumed_s is None and has_heard and has_caught_up:
            outage.resumed_s, self._live_link.paired = now_s, 0
            self._uplink.skip_to(0)
        if history.ended:
            self._let_go(outage, math.inf)
            self._close(outage, int(history.end_s))
        elif outage.resumed_s is None:
            self._let_go(outage, outage.newest - _KEPT_S)
            outage.skip_to = max(0, outage.newest - _KEPT_S - _MARGIN_S)
            self._uplink.skip_to(outage.skip_to)
        elif self._live_link.paired or now_s > outage.resumed_s + self._options.max_delay_s:
            # The forecast is far ahead of the source if the output's timestamps have jumped.
            ahead_s = min(max(outage.newest + _MARGIN_S - history.end_s, 0), _FETCHED_AHEAD_S)
            self._close(outage, int(history.end_s + ahead_s))
        else:
            first = _unbroken_from(history)
            history.forget(first + 1)
            self._let_go(outage, first)

    def _let_go(self, outage: _Recovery, before: float) -> None:
        """The live aligner gives up the pictures that are due before this second."""
        assert self._following is not None
        aligner = self._following.aligner
        old = takewhile(lambda one: outage.forecast.index(one) < before, aligner.pending)
        if frames := sum(1 + len(one.repeats_before) for one in old):
            self._report(aligner.abandon(frames))

    def _close(self, outage: _Recovery, stop: int) -> None:
        outage.stop, self._open, self._live_link.is_unsure = stop, None, False
        self._uplink.skip_to(0)

    def _held_bytes(self, each: int) -> int:
        return super()._held_bytes(each) + self._outages_bytes()

    def _outages_bytes(self) -> int:
        return sum(one.backlog.size + one.replay.size for one in self._outages)

    def _keep_within_memory(self) -> None:
        size = self._outages_bytes()
        for outage in self._outages:
            size -= outage.backlog.size
            while size + outage.backlog.size > self._allowed_bytes and outage.backlog.shrink():
                pass
            size += outage.backlog.size

    def _replay(self) -> bool:
        """Play a span of the oldest outage, and say whether more could be played at once."""
        outage = self._outages[0]
        if outage.stop is None:
            return False
        outage.span = outage.span or outage.backlog.take(outage.replay.verifier)
        if outage.span is None:
            outage.replay.close()
            del self._outages[0]
        elif not outage.replay.play(outage.span, outage.stop):
            return False
        outage.span = None
        return True

    def _give_up(self, outage: _Recovery) -> None:
        left_s = outage.newest - (outage.span.t_s if outage.span else outage.replay.next_index)
        log.warning("%d s of an outage were never paired, and stay unmeasured", max(left_s, 1))
        outage.backlog.discard()
        self._outages.remove(outage)


def _unbroken_from(history: SourceHistory) -> int:
    """The first of the newest seconds that follow one another."""
    known, first = {second.index for second in history.seconds}, int(history.end_s)
    while first - 1 in known:
        first -= 1
    return first
