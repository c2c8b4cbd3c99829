"""What a simulated link is like, and how people write that down."""

import random
from dataclasses import dataclass
from typing import NamedTuple

from farend_shared.errors import UsageError
from farend_shared.units import parse_duration, parse_rate

_SLOWEST_BPS = 100
_LONGEST_DELAY_S = 60
_SHORTEST_RETRANSMIT_S = 0.2
_LOSSES_BEFORE_RESET = 3


class Outage(NamedTuple):
    start_s: float
    length_s: float


class Change(NamedTuple):
    at_s: float
    bandwidth_bps: int


@dataclass(frozen=True, slots=True)
class Conditions:
    """Each direction has these, independently. Times count from the relay's start."""

    bandwidth_bps: int = 1_000_000_000
    delay_s: float = 0.0
    jitter_s: float = 0.0
    """Each packet is held up to so much longer; none overtakes another."""
    loss: float = 0.0
    outages: tuple[Outage, ...] = ()
    changes: tuple[Change, ...] = ()

    def __post_init__(self) -> None:
        rates = [self.bandwidth_bps, *(change.bandwidth_bps for change in self.changes)]
        if min(rates) < _SLOWEST_BPS:
            raise UsageError(f"a link's bandwidth must be at least {_SLOWEST_BPS} bit/s")
        if max(self.delay_s, self.jitter_s) > _LONGEST_DELAY_S:
            raise UsageError(
                f"delay and jitter can be up to {_LONGEST_DELAY_S} s; write milliseconds like 300ms"
            )

    def bandwidth_at(self, time_s: float) -> int:
        past = (change for change in self.changes if change.at_s <= time_s)
        return max(past, default=Change(0, self.bandwidth_bps)).bandwidth_bps

    def is_down(self, time_s: float) -> bool:
        return any(0 <= time_s - start_s < length_s for start_s, length_s in self.outages)

    def transit_s(self, chance: random.Random) -> float | None:
        """How long one packet takes to arrive, or none if its connection breaks.

        TCP hides a lost packet behind a retransmission that waits twice as long each time.
        """
        transit_s = self.delay_s + chance.uniform(0, self.jitter_s)
        for losses in range(_LOSSES_BEFORE_RESET):
            if chance.random() >= self.loss:
                return transit_s
            transit_s += (_SHORTEST_RETRANSMIT_S + 2 * self.delay_s) * 2**losses
        return None


PRESETS = {
    "modem": Conditions(33_600, delay_s=0.08, jitter_s=0.01, loss=0.001),
    "mobile": Conditions(384_000, delay_s=0.1, jitter_s=0.08, loss=0.02),
    "satellite": Conditions(256_000, delay_s=0.3, jitter_s=0.02, loss=0.005),
    "lan": Conditions(100_000_000, delay_s=0.0002),
}


def preset(name: str) -> Conditions:
    try:
        return PRESETS[name.strip().lower()]
    except KeyError:
        raise UsageError(f"{name!r} is not a kind of link; choose {', '.join(PRESETS)}") from None


def parse_loss(text: str) -> float:
    """A share from `2%` or `0.02`."""
    number = text.strip()
    try:
        share = float(number.removesuffix("%")) / (100 if number.endswith("%") else 1)
    except ValueError:
        share = -1
    if not 0 <= share <= 1:
        raise UsageError(f"{text!r} is not a share of packets; write it like 2% or 0.02")
    return share


def parse_outage(text: str) -> Outage:
    start, plus, length = text.partition("+")
    if not plus:
        raise UsageError(f"{text!r} is not an outage; write its start and length, like 30s+1min")
    return Outage(parse_duration(start), parse_duration(length))


def parse_change(text: str) -> Change:
    at, equals, rate = text.partition("=")
    if not equals:
        raise UsageError(f"{text!r} is not a change; write its time and bandwidth, like 30s=10k")
    return Change(parse_duration(at), parse_rate(rate))
