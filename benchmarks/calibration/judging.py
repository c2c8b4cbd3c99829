"""One chain's outcome set against the truth."""

from dataclasses import dataclass
from statistics import median_low

from benchmarks.calibration.chains import BLACK, Chain
from benchmarks.calibration.replay import Outcome
from farend_probe.alignment.pictures import Certainty, MatchState
from farend_probe.picture import Levels

PLACED_WITHIN_S = 0.25
_WATCHED = ("freeze", "black", "frames_dropped")


@dataclass(frozen=True)
class Result:
    sure: bool
    exact_delay: bool
    """The median delay of the frames that were paired is the true one."""
    mispaired: int
    paired: int
    exact_shift: bool
    gain_error: float
    offset_error: float
    missed_events: list[str]
    false_events: list[tuple[str, float, float]]


def judge(chain: Chain, outcome: Outcome) -> Result:
    pairs = [
        (match.original.number - chain.shows[match.picture.number], match.registration)
        for match in outcome.matches
        if match.state is MatchState.SOURCE and match.original and match.registration
        if chain.shows[match.picture.number] != BLACK
    ]
    errors = [error for error, fit in pairs if fit.certainty is Certainty.SURE]
    shifts = {(fit.geometry.x.shift, fit.geometry.y.shift) for _, fit in pairs}
    levels = sorted(fit.levels for _, fit in pairs)[len(pairs) // 2] if pairs else Levels()
    found = [event for event in outcome.events() if event[0] in _WATCHED]
    placed = [event for event in found if _is_placed(event, chain)]
    return Result(
        sure=bool(errors),
        exact_delay=bool(errors) and median_low(errors) == 0,
        mispaired=sum(error != 0 for error in errors),
        paired=len(errors),
        exact_shift=shifts == {chain.shift},
        gain_error=abs(levels.gain - chain.gain),
        offset_error=abs(levels.offset - chain.offset),
        missed_events=sorted(chain.events.keys() - {event[0] for event in placed}),
        false_events=[event for event in found if event not in placed],
    )


def _is_placed(event: tuple[str, float, float], chain: Chain) -> bool:
    kind, *ends_s = event
    return kind in chain.events and all(
        abs(found - true) <= PLACED_WITHIN_S
        for found, true in zip(ends_s, chain.events[kind], strict=True)
    )
