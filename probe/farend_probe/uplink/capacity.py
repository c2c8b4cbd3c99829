"""What a link has carried lately, how many layers it can carry, and how large a request."""

import logging
import math
from collections import deque
from dataclasses import replace

from farend_probe.uplink.outbox import Limits, Load
from farend_shared.budget import STEADY_SHARE, WINDOW_S
from farend_shared.profiles import PROFILES, profiles_within
from farend_shared.protocol import MAX_LAYERS

log = logging.getLogger(__name__)

_BUSY_SHARE = 0.9
"""A link that takes longer than this to carry one second's items is not keeping up."""
_SLOW_EXCHANGES = 2
"""One slow exchange is a hiccup; so many in a row are a weak link."""
_FAST_EXCHANGES = 3
_LEAST_WORTH_S = 0.5
"""A quick exchange smaller than so much of the steady traffic says nothing of the link's rate."""
_PACKET_BYTES = 1500
"""Nor does a slow one that small, if it is also within one Ethernet packet: it was only late."""
_DOUBT_S = 30.0
"""Chosen: how long a slow exchange is remembered while only heartbeats follow it."""
_LEAP_MARGIN = 4
"""A climb skips profiles where the link shows so many times their rate."""
_TIMER_NOISE_S = 0.002
_FIRST_HOLD_S = 4.0
_LONGEST_HOLD_S = 300.0
_RELAPSE_S = 30.0
_FIRST_BODY_LIMIT_S = 10.0
_LONGEST_BODY_LIMIT_S = 600.0
"""How long a proxy's limit is believed: twice as long after each refusal, up to this."""


class RateWindow:
    """A ledger of the last `WINDOW_S` seconds. Times are entered in rising order."""

    def __init__(self, budget_bps: int) -> None:
        self.limit_bytes = int(budget_bps * WINDOW_S / 8)
        self._entries: deque[tuple[float, int]] = deque()

    def spend(self, size: int, at_s: float) -> None:
        while self._entries and self._entries[0][0] <= at_s:
            self._entries.popleft()
        self._entries.append((at_s + WINDOW_S, size))

    def used_bytes(self, now_s: float) -> int:
        return sum(size for expiry_s, size in self._entries if expiry_s > now_s)

    def room_bytes(self, now_s: float) -> int:
        return self.limit_bytes - self.used_bytes(now_s)

    def fits_at_s(self, size: int) -> float:
        """The earliest time with room for `size`; for more than the limit, when all is clear."""
        for expiry_s, spent in reversed(self._entries):
            size += spent
            if spent and size > self.limit_bytes:
                return expiry_s
        return float("-inf")


class Adaptation:
    """Steps down the profiles at once when the link is too slow, and climbs back with care."""

    def __init__(self, budget_bps: int) -> None:
        self._budget_bps = budget_bps
        self._top = profiles_within(budget_bps)
        self.layers = self._top
        self.rate_bps = budget_bps
        """What the link is taken to carry."""
        self._quickest: tuple[float, int] | None = None
        self._slow_bps: list[float] = []
        self._fast_bps: deque[float] = deque(maxlen=2 * _FAST_EXCHANGES)
        self._hold_s = _FIRST_HOLD_S
        self._changed_s = self._climbed_s = self._slow_s = -math.inf

    @property
    def weak(self) -> bool:
        return self.layers < self._top

    @property
    def in_doubt(self) -> bool:
        """The last batch was slow, so the next should be small."""
        return bool(self._slow_bps)

    @property
    def round_trip_s(self) -> float:
        return self._quickest[0] if self._quickest else 0.0

    def observe(self, *, size: int, seconds: int, took_s: float, now_s: float) -> None:
        """Take in an exchange of `size` bytes, both ways together, that carried `seconds`."""
        self._quickest = min(self._quickest or (took_s, size), (took_s, size))
        steady_bytes = STEADY_SHARE * PROFILES[self.layers - 1].budget_bps / 8
        worth_s = max(seconds, size / steady_bytes)
        transfer_s = max(took_s - self.round_trip_s, _TIMER_NOISE_S)
        is_slow = transfer_s > _BUSY_SHARE * max(1.0, worth_s)
        if worth_s < _LEAST_WORTH_S and not (is_slow and size > _PACKET_BYTES):
            if now_s > self._slow_s + _DOUBT_S:
                self._slow_bps.clear()
        elif is_slow:
            self._slow_s = now_s
            self._fast_bps.clear()
            self._slow_bps.append(8 * size / transfer_s)
            if len(self._slow_bps) >= _SLOW_EXCHANGES:
                self.step_down(max(self._slow_bps), now_s)
        else:
            self._slow_bps.clear()
            # To climb, err low: the quickest exchange's bytes may be hidden in the round trip.
            self._fast_bps.append(8 * max(size - self._quickest[1], size // 2) / transfer_s)
            self._climb(now_s)

    def step_down(self, carried_bps: float, now_s: float) -> None:
        """Go to the finest profile that a link of this rate keeps up with."""
        relapse = self._changed_s == self._climbed_s and now_s - self._climbed_s < _RELAPSE_S
        if relapse:
            self._hold_s = min(2 * self._hold_s, _LONGEST_HOLD_S)
        elif not self.weak:
            self._hold_s = _FIRST_HOLD_S
        fitting = profiles_within(carried_bps * _BUSY_SHARE / STEADY_SHARE)
        self._move(max(1, min(fitting, self.layers - 1)), carried_bps, now_s)

    def _climb(self, now_s: float) -> None:
        if not self.weak or len(self._fast_bps) < _FAST_EXCHANGES:
            return
        # Jitter only ever adds time, so the best sample is the truest.
        carried_bps = max(self._fast_bps)
        if (
            now_s - self._changed_s >= self._hold_s
            and carried_bps >= PROFILES[self.layers].budget_bps
        ):
            self._climbed_s = now_s
            surely = min(profiles_within(carried_bps / _LEAP_MARGIN), self._top)
            self._move(max(self.layers + 1, surely), carried_bps, now_s)

    def _move(self, layers: int, carried_bps: float, now_s: float) -> None:
        self.layers = layers
        self.rate_bps = self._budget_bps
        if self.weak:
            floor_bps, ceiling_bps = (
                PROFILES[layers - 1].budget_bps,
                PROFILES[layers].budget_bps - 1,
            )
            self.rate_bps = int(min(max(carried_bps, floor_bps), ceiling_bps))
        self._changed_s = now_s
        self._slow_bps.clear()
        self._fast_bps.clear()


class BodyLimit:
    """What a proxy's refusals have shown of the largest body that it passes."""

    def __init__(self) -> None:
        self.layers = MAX_LAYERS
        self._refused_bytes = math.inf
        self._lone_refusals = 0
        self._until_s = -math.inf
        self._hold_s = _FIRST_BODY_LIMIT_S

    def narrow(self, limits: Limits, now_s: float) -> Limits:
        if now_s > self._until_s:
            self.layers, self._refused_bytes, self._lone_refusals = MAX_LAYERS, math.inf, 0
            return limits
        return replace(
            limits,
            layers=min(limits.layers, self.layers),
            fill_bytes=min(limits.fill_bytes, self._refused_bytes / 2),
            refused_bytes=self._refused_bytes,
        )

    def accept(self, load: Load) -> None:
        if load.size >= self._refused_bytes:
            self._refused_bytes, self._lone_refusals = math.inf, 0

    def refuse(self, load: Load, now_s: float) -> bool:
        """Take in a refusal, and say whether a smaller request is left to try."""
        if not load.items:
            return False
        self._refused_bytes = min(self._refused_bytes, load.size)
        self._until_s = now_s + self._hold_s
        self._hold_s = min(2 * self._hold_s, _LONGEST_BODY_LIMIT_S)
        if len(load.items) > 1:
            return True
        # Layers are lost for good, so one refusal, which may be an accident, does not cut them.
        self._lone_refusals += 1
        layers = load.items[0].layer_count
        if self._lone_refusals > 1 and layers > 1:
            self.layers, self._lone_refusals = layers - 1, 0
            log.warning(
                "a proxy refuses a body of %d bytes: down to the %s profile; raise its limit",
                load.size,
                PROFILES[self.layers - 1].name,
            )
        return layers > 1
