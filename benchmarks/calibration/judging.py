"""One chain's outcome set against the truth."""

from dataclasses import dataclass

import numpy as np

from benchmarks.calibration.cases import Ends
from benchmarks.calibration.chains import Chain
from benchmarks.calibration.replay import Outcome
from farend_probe.alignment.pictures import Certainty, Match, MatchState, coarse_distance
from farend_probe.fingerprint.geometry import Geometry
from farend_probe.picture import Levels

PLACED_WITHIN_S = 0.25
_LEAST_PAIRED = 0.9
"""Of the output's frames. Without this, pairing none would be exact."""
_SAME_PICTURE = 0.05
"""In grey levels: source frames as alike as this are one picture, coded twice."""
_WRONG_BY_S, _WRONG_FOR_S, _WRONG_BY_PIXELS = 0.1, 0.5, 2.0
"""Past these a lock is not inexact but wrong."""


@dataclass(frozen=True)
class Result:
    exact: bool
    """The lock is sure, nine frames in ten are paired, and every one of them rightly."""
    mispaired: int
    paired: int
    wrong_lock: bool
    misplaced_pixels: float
    """The most that any edge of any frame is out, in pixels of the coarser end."""
    gain_error: float | None
    offset_error: float | None
    missed_events: list[str]
    false_events: list[tuple[str, float, float]]


def judge(chain: Chain, ends: Ends, outcome: Outcome) -> Result:
    paired = [one for one in outcome.matches if one.state is MatchState.SOURCE and one.original]
    errors_s = [_error_s(match, chain, ends) for match in paired]
    fits = [match.registration for match in paired if match.registration]
    geometries = {fit.geometry for fit in fits}
    misplaced = max((_misplaced(one, chain, ends) for one in geometries), default=np.inf)
    known = sum(
        match.original is not None and match.state is not MatchState.UNKNOWN
        for match in outcome.matches
    )
    is_sure = any(fit.certainty is Certainty.SURE for fit in fits)
    far_s = sum(error_s > _WRONG_BY_S for error_s in errors_s) / ends.output[0].format.frame_rate
    levels = sorted(fit.levels for fit in fits)[len(fits) // 2] if fits else Levels()
    lead_s = ends.source[ends.source_lead].time_s
    found = [(kind, start_s - lead_s, end_s - lead_s) for kind, start_s, end_s in outcome.events()]
    placed = [event for event in found if _is_placed(event, chain)]
    if "frames_dropped" in chain.events:  # They shorten the delay.
        drop_s = chain.events["frames_dropped"][1]
        found = [one for one in found if one[0] != "delay_change" or abs(one[1] - drop_s) > 0.5]
    return Result(
        exact=is_sure and not any(errors_s) and known >= _LEAST_PAIRED * len(chain.shows),
        mispaired=int(np.count_nonzero(errors_s)),
        paired=len(paired),
        wrong_lock=bool(fits) and (far_s > _WRONG_FOR_S or misplaced > _WRONG_BY_PIXELS),
        misplaced_pixels=misplaced,
        gain_error=abs(levels.gain - chain.levels[0]) if chain.levels else None,
        offset_error=abs(levels.offset - chain.levels[1]) if chain.levels else None,
        missed_events=sorted(chain.events.keys() - {event[0] for event in placed}),
        false_events=[event for event in found if event not in placed],
    )


def _error_s(match: Match, chain: Chain, ends: Ends) -> float:
    """How far the frame is from the nearest one that it shows."""
    if match.picture.number < ends.output_lead:
        return np.inf
    assert match.number is not None
    taken = ends.source[match.number + match.displacement]
    shown = chain.shows[match.picture.number - ends.output_lead]
    errors_s = [
        abs(true.time_s - taken.time_s)
        * (coarse_distance(true.reduced, taken.reduced) > _SAME_PICTURE)
        for true in (ends.source[number + ends.source_lead] for number in shown)
    ]
    return min(errors_s, default=np.inf)


def _misplaced(geometry: Geometry, chain: Chain, ends: Ends) -> float:
    errors = []
    for n, (axis, side) in enumerate(zip(geometry.axes, ends.output[0].reduced.size, strict=True)):
        true = np.array(chain.edges[n::2], float)
        error = np.abs(axis.to_source(np.array([0.0, side])) - true).max()
        errors.append(float(error / max(np.ptp(true) / side, 1)))
    return max(errors)


def _is_placed(event: tuple[str, float, float], chain: Chain) -> bool:
    kind, *ends_s = event
    return kind in chain.events and all(
        abs(found - true) <= PLACED_WITHIN_S
        for found, true in zip(ends_s, chain.events[kind], strict=True)
    )
