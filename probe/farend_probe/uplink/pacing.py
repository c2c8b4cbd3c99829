"""When the next request may leave and how much it may hold: by the clock, or by media time."""

import logging
import math
from dataclasses import dataclass
from typing import Protocol

from farend_probe.uplink.capacity import Adaptation, RateWindow
from farend_probe.uplink.outbox import Limits, Outbox
from farend_probe.uplink.transport import Traffic
from farend_shared.budget import EXCHANGE_BYTES, STEADY_SHARE, WINDOW_S
from farend_shared.profiles import PROFILES, interval_s, profiles_within
from farend_shared.thumbnails import BUDGET_SHARE
from farend_shared.units import format_rate
from farend_shared.wire import MAX_BODY_BYTES

log = logging.getLogger(__name__)

_MAX_LOAD_BYTES = MAX_BODY_BYTES // 2
_EMPTY_REPLY_BYTES = 24

_IN_FLIGHT_S = 1.0
"""A request is taken to have passed when its reply comes, or this long after it was written."""
_BATCH_SHARES = (1.0, STEADY_SHARE, 0.5)
_LONGEST_BATCH_S = 4.0
_LIVE_HEARTBEAT_S = 1.25
_LIVE_TIMEOUT_S = 5.0
_KEPT_SHARE = 0.02
"""Of a window, which thumbnails leave for TLS records and for the numbers that grow."""
_TIMER_SLIP_S = 0.05
_STEEPEST_GUESS = 6
"""A timeout gives no rate, so it lowers the assumed one by no more than this factor."""

_FILE_BATCH_SECONDS = 4
_FILE_HEARTBEAT_S = 2.0
_FILE_TIMEOUT_S = 20.0
_SPARE_REQUESTS = 2
_FIRST_POLL_S = 0.01
_UNMETERED_POLL_S = 0.05


@dataclass(frozen=True, slots=True)
class Demand:
    """What a probe has to say and to ask."""

    overhead: Traffic
    """What an exchange takes besides its items and fingerprints."""
    waiting: int
    """Items in the outbox."""
    wants_fingerprints: bool
    starving: bool
    """The probe cannot go on until fingerprints come."""
    finishing: bool
    media_s: int
    """How far the run has come: seconds queued or fingerprints received, whichever is more."""


@dataclass(frozen=True, slots=True)
class Outcome:
    """How an exchange went."""

    traffic: Traffic
    started_s: float
    ended_s: float
    seconds: int
    answered: bool = True
    timed_out: bool = False
    brought_fingerprints: bool = False
    held_s: float = 0.0
    """How long after its start it left, having waited for the other runs of its connection."""


class Pace(Protocol):
    @property
    def layers(self) -> int:
        """The most that an item may carry, or a fingerprint be asked for."""

    def due_s(self, demand: Demand) -> float: ...

    def limits(self, overhead: Traffic, now_s: float) -> Limits: ...

    def reply_bytes(self, overhead: Traffic, now_s: float) -> int: ...

    @property
    def late_bytes(self) -> int:
        """How much of each reply the fingerprints of an outage may take."""

    def spare_bytes(self, sent_bytes: int, media_s: int, now_s: float) -> float:
        """How much of a thumbnail may join a request of this size."""

    def spend_spare(self, size: int, media_s: int, now_s: float) -> None: ...

    def timeout_s(self, size: int) -> float: ...

    def record(self, outcome: Outcome) -> None: ...

    def used_bps(self, outbox: Outbox, now_s: float) -> int: ...


class _Spare:
    """The thumbnails' share of a budget, as a credit that cannot be saved up for long."""

    def __init__(self, budget_bps: int, longest_s: float) -> None:
        self._rate, self._longest_s = BUDGET_SHARE * budget_bps / 8, longest_s
        self._empty_s = 0.0

    def bytes_at(self, time_s: float) -> float:
        return self._rate * min(time_s - self._empty_s, self._longest_s)

    def spend(self, size: int, time_s: float) -> None:
        self._empty_s = time_s - (self.bytes_at(time_s) - size) / self._rate


class LivePace:
    """Keeps each direction within the budget over any window, and within what the link carries.

    The windows are the hard limit. A credit that refills at the link's rate spreads the catching
    up evenly, so that a backlog never spends a whole window at once and silences the probe.
    """

    def __init__(self, budget_bps: int, tick_s: float = 0.0) -> None:
        self._tick_s = tick_s
        self._up, self._down = RateWindow(budget_bps), RateWindow(budget_bps)
        self._link = Adaptation(budget_bps)
        self._spare = _Spare(budget_bps, max(interval_s(budget_bps), _LIVE_HEARTBEAT_S))
        self._last_s = -math.inf
        self._took_s = 0.0
        self._credit_bytes = 0.0
        self._unanswered_bps: float | None = None
        self._last_answered = False

    @property
    def layers(self) -> int:
        return self._link.layers

    @property
    def _rate(self) -> float:
        return self._link.rate_bps / 8

    @property
    def _interval_s(self) -> float:
        return interval_s(self._link.rate_bps)

    @property
    def _even_interval_s(self) -> float:
        """Stretched to divide the window, whose room only whole requests can fill."""
        return WINDOW_S / (WINDOW_S // self._interval_s)

    @property
    def _share_bytes(self) -> float:
        """One request's share of the rate. A long round trip makes requests fewer and larger."""
        span_s = max(self._even_interval_s, min(self._took_s, _LONGEST_BATCH_S))
        if self._tick_s:
            span_s = math.ceil(span_s / self._tick_s) * self._tick_s
        return self._rate * span_s

    def due_s(self, demand: Demand) -> float:
        pause_s = self._interval_s
        if demand.finishing:
            pause_s = min(pause_s, PROFILES[-1].interval_s)
        elif demand.waiting > 2 * (pause_s + 1):  # More than two items a second: a backlog.
            pause_s = self._even_interval_s
        elif not (demand.waiting or demand.wants_fingerprints):
            pause_s = max(pause_s, _LIVE_HEARTBEAT_S)
        head = demand.overhead
        due_s = self._last_s + max(pause_s, (head.sent - self._credit_bytes) / self._rate)
        if demand.waiting:
            # Room for a full batch, or a steady one, is worth a short wait. Else send what fits.
            full_bytes = self._rate * max(self._even_interval_s, 1.0)
            roomy = (self._up.fits_at_s(int(share * full_bytes)) for share in _BATCH_SHARES)
            soon = (at_s for at_s in roomy if at_s <= due_s + _IN_FLIGHT_S)
            due_s = max(due_s, next(soon, due_s))
        reply_bytes = head.received + _EMPTY_REPLY_BYTES
        return max(due_s, self._up.fits_at_s(head.sent), self._down.fits_at_s(reply_bytes))

    def limits(self, overhead: Traffic, now_s: float) -> Limits:
        fill_bytes = max(1.0, self._credit_at(now_s) - overhead.sent)
        if self._link.in_doubt:
            fill_bytes = min(fill_bytes, self._rate / 2)
        room_bytes = self._up.room_bytes(now_s) - overhead.sent
        return Limits(
            layers=self.layers,
            fill_bytes=fill_bytes,
            room_bytes=min(int(room_bytes * 0.99), _MAX_LOAD_BYTES),  # TLS records take the rest.
            largest_bytes=min(self._up.limit_bytes // 2, _MAX_LOAD_BYTES),
            live_seconds=math.ceil(self._interval_s) + 2,
        )

    def reply_bytes(self, overhead: Traffic, now_s: float) -> int:
        # Acknowledgements must go on arriving while fingerprints catch up.
        kept_bytes = (overhead.received + _EMPTY_REPLY_BYTES) * (1 + WINDOW_S / self._interval_s)
        room_bytes = self._down.room_bytes(now_s) - kept_bytes
        return int(max(0, min(room_bytes, max(self._share_bytes, self._rate), _MAX_LOAD_BYTES)))

    @property
    def late_bytes(self) -> int:
        # Live fingerprints take up to a third, and must never find the window spent.
        return int(self._share_bytes / 2)

    def spare_bytes(self, sent_bytes: int, media_s: int, now_s: float) -> float:
        if self._link.weak or self._link.in_doubt:
            return 0
        # The requests that will share a window with this one must find room too. Each may wait
        # for a round trip, as it does without thumbnails, since a window counts from the reply.
        step_s, wait_s = self._interval_s, min(self._took_s, _IN_FLIGHT_S) + _TIMER_SLIP_S
        steady_bytes = min(sent_bytes, STEADY_SHARE * self._rate * step_s)
        ahead = (
            self._up.room_bytes(now_s + n * step_s + wait_s) - n * steady_bytes
            for n in range(1, math.ceil(WINDOW_S / step_s))
        )
        room_bytes = min(self._up.room_bytes(now_s), *ahead) - sent_bytes
        return min(self._spare.bytes_at(now_s), room_bytes - _KEPT_SHARE * self._up.limit_bytes)

    def spend_spare(self, size: int, media_s: int, now_s: float) -> None:
        self._spare.spend(size, now_s)

    def timeout_s(self, size: int) -> float:
        return _LIVE_TIMEOUT_S + 3 * self._link.round_trip_s + size / self._rate

    def record(self, outcome: Outcome) -> None:
        sent, received = outcome.traffic
        left_s = outcome.started_s + outcome.held_s
        self._up.spend(sent, min(outcome.ended_s, left_s + _IN_FLIGHT_S))
        self._down.spend(received, outcome.ended_s)
        self._credit_bytes = self._credit_at(outcome.started_s) - sent
        self._last_s = outcome.started_s
        self._took_s = outcome.ended_s - outcome.started_s if outcome.answered else 0.0
        layers = self.layers
        self._adapt(outcome)
        if self.layers != layers:
            self._credit_bytes = 0.0
            rate = format_rate(PROFILES[self.layers - 1].budget_bps)
            change = "weak: down" if self.layers < layers else "better: up"
            log.warning("the link is %s to the %s profile", change, rate)

    def used_bps(self, outbox: Outbox, now_s: float) -> int:
        return round(8 * max(self._up.used_bytes(now_s), self._down.used_bytes(now_s)) / WINDOW_S)

    def _credit_at(self, now_s: float) -> float:
        return min(self._credit_bytes + self._rate * (now_s - self._last_s), self._share_bytes)

    def _adapt(self, outcome: Outcome) -> None:
        took_s = outcome.ended_s - outcome.started_s - outcome.held_s
        link, unanswered_bps = self._link, self._unanswered_bps
        self._unanswered_bps = None
        if outcome.timed_out and self._last_answered:
            at_most_bps = 8 * outcome.traffic.sent / took_s
            self._unanswered_bps = max(at_most_bps, link.rate_bps / _STEEPEST_GUESS)
        self._last_answered = outcome.answered
        if not outcome.answered:
            return
        size = sum(outcome.traffic)
        link.observe(size=size, seconds=outcome.seconds, took_s=took_s, now_s=outcome.ended_s)
        # A heartbeat passes at once where a full exchange did not: a weak link, not an outage.
        if unanswered_bps and took_s < 3 * link.round_trip_s + 8 * size / PROFILES[0].budget_bps:
            link.step_down(unanswered_bps, outcome.ended_s)


class FilePace:
    """Goes as fast as the file is read, and never cuts a layer that the budget affords.

    The profile keeps the items within the budget for each second of video. What remains is to
    ration requests: one for each interval of video, and one for each interval spent waiting.
    """

    late_bytes = 0

    def __init__(self, budget_bps: int, metered: bool) -> None:
        self.layers = profiles_within(budget_bps)
        self._budget_bps = budget_bps
        self._interval_s = interval_s(budget_bps)
        self._metered = metered
        self._last_s = -math.inf
        self._requests = 0
        self._poll_s = 0.0
        self._load_bytes = min(int(budget_bps * WINDOW_S / 8), _MAX_LOAD_BYTES)
        self._timeouts = 0
        self._spare = _Spare(budget_bps, WINDOW_S)

    def due_s(self, demand: Demand) -> float:
        if demand.finishing:
            return -math.inf
        due_s = self._last_s + max(self._interval_s, _FILE_HEARTBEAT_S)
        items_per_second = 1 if demand.wants_fingerprints else 2
        if demand.waiting >= items_per_second * max(self._interval_s, _FILE_BATCH_SECONDS):
            return -math.inf
        if not demand.starving:
            return due_s
        rationed_s = (self._requests - _SPARE_REQUESTS) * self._interval_s - demand.media_s
        earliest_s = rationed_s if self._metered else -math.inf
        return min(due_s, max(self._last_s + self._poll_s, earliest_s))

    def limits(self, overhead: Traffic, now_s: float) -> Limits:
        fill_bytes = max(1, self._load_bytes >> self._timeouts)
        return Limits(self.layers, fill_bytes, _MAX_LOAD_BYTES, _MAX_LOAD_BYTES)

    def reply_bytes(self, overhead: Traffic, now_s: float) -> int:
        return self._load_bytes

    def spare_bytes(self, sent_bytes: int, media_s: int, now_s: float) -> float:
        return self._spare.bytes_at(media_s)

    def spend_spare(self, size: int, media_s: int, now_s: float) -> None:
        self._spare.spend(size, media_s)

    def timeout_s(self, size: int) -> float:
        return _FILE_TIMEOUT_S + 8 * size / self._budget_bps * (1 + self._timeouts)

    def record(self, outcome: Outcome) -> None:
        self._last_s = outcome.ended_s
        self._requests += 1
        self._timeouts += outcome.timed_out and outcome.seconds > 0
        longest_s = self._interval_s if self._metered else _UNMETERED_POLL_S
        backed_off_s = min(max(2 * self._poll_s, _FIRST_POLL_S), longest_s)
        self._poll_s = 0.0 if outcome.brought_fingerprints else backed_off_s

    def used_bps(self, outbox: Outbox, now_s: float) -> int:
        """What the run's items would take live, which no scheduling of the processes can change."""
        return round(
            8 * (outbox.queued_bytes / max(1, outbox.seconds) + EXCHANGE_BYTES / self._interval_s)
        )
