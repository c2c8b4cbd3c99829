"""What a path means: which frames are vouched for, which are faults, and which are in doubt."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from farend_probe.alignment.history import Indices, SourceSpan, due_at
from farend_probe.alignment.pictures import Clock, MatchState
from farend_probe.alignment.viterbi import HELD, QUIET, UNMATCHED, Frames, Path, unlikeness
from farend_probe.fingerprint.coding import Times
from farend_probe.fingerprint.reduction import Floats
from farend_probe.fingerprint.signature import LUMA_WEIGHT

Mask = NDArray[np.bool_]
_SHORTEST_FREEZE_S = 0.11
"""Three frames at 25 a second. A shorter hold is a repeat."""
_BRIEF_FREEZE_S = 0.4
"""A hold shorter than this needs more motion in the source to be believed."""
_FROZEN = 0.35
"""The most that a frozen output strays, as a share of how far the source goes meanwhile."""
_BLURRED_SHARE, _BLURRED_COMPONENTS = 0.4, 10
"""An encoder moves a repeat by up to this share of the source's step. In ten healthy clips, up to
CRF 40, no frame passed for one with the components of 10k; with those of 2.4k a few did."""
LIT = 6
"""Grey levels by which the source must outshine a black output."""
PATTERNED = 0.6
"""Components of this size, about 8 grey levels, are more than a flat picture with a logo has."""
_DOUBT_S = 0.7
"""Costs are averaged over so long, so that one bad frame raises no doubt."""
_DOUBT_COST = 0.45
"""Damage adds to the output's motion and its misfit alike, so it never costs this much. A wrong
delay does. So do a fade, and faint motion that the encoder left out, which are told apart."""
_DOUBT_COST_AFTER_JUMP = -0.1
"""A new delay must explain some of the motion, and not merely do no harm."""
_JUMP_FRAMES = 2.5
"""A smaller change of delay is a slip, as in the transition penalties."""
_DISTINCT_COST = -1.3
"""The source explains about three quarters of the output's motion."""
_BRIEF_WRECK_S = 1.0
"""Anything shorter that interrupts a steady programme is taken for damage."""
_WRECKED_AGREEMENT = 1.5
"""The standard score at which two motions are the same programme's."""
_WRECKED_UNLIKENESS = 0.85
"""Past this nothing of the picture is left, however it moves."""


class MatchStates(NamedTuple):
    state: list[MatchState]
    positions: Indices
    """The source frame that each output frame shows, or would if the programme ran on."""
    covered: Mask
    """Whether the source is known at that time."""
    distinct: Mask
    blurred: Mask
    errors: Floats
    """How far each frame's signature is from that source frame's."""
    coding_error: float
    jump: int | None
    """The first frame at a plainly different delay."""
    settled: int
    """The frames from here on are unmatched or in doubt, and later frames may explain them."""


class Before(NamedTuple):
    """How things stood before the first frame."""

    delay_s: float
    state: MatchState | None
    signature: Floats
    coding_error: float | None


def classify(
    path: Path, frames: Frames, source: SourceSpan, clock: Clock, before: Before
) -> MatchStates:
    source_s = clock.of_source(source)
    path = _without_strangers(path, frames, source, clock, before)
    running = (path.positions >= 0) & ~frames.flat
    delays_s = _carried(path.delays_s.mean(axis=1), running, before.delay_s)
    by_clock = due_at(source_s, frames.times_s - delays_s, clock.period_s)
    positions = np.where(running, path.positions, by_clock)
    due_s = source.times_s[positions] + frames.times_s - delays_s - source_s[positions]
    covered = running | source.covers(due_s, clock.period_s)
    expected = source.signatures[positions]

    costs = _local_mean(path.costs, frames.times_s)
    errors = _size((frames.signatures - expected)[:, 1:])
    fitting = np.sort(errors[running & (costs < _DOUBT_COST)])
    coding_error = float(fitting[len(fitting) // 2]) if len(fitting) else before.coding_error or 0
    faint = errors < 2 * min(coding_error, before.coding_error or coding_error) + QUIET
    jumped = np.abs(delays_s - before.delay_s) > _JUMP_FRAMES * clock.period_s
    poor = costs > np.where(jumped, _DOUBT_COST_AFTER_JUMP, _DOUBT_COST)
    doubted = running & poor & ~faint & ~_fading(frames, expected)

    state = np.full(len(positions), MatchState.SOURCE)
    state[running & _repeats(frames.signatures, expected, positions)] = MatchState.REPEAT
    blurred = _blurred_repeats(frames.signatures, expected, positions, coding_error)
    state[running & blurred] = MatchState.REPEAT
    for span in _runs((path.positions == HELD) & ~frames.flat):
        still = _while_still(frames, span, before, coding_error)
        goes_on = span.start == 0 and before.state is MatchState.FREEZE
        held = MatchState.FREEZE if goes_on else _hold(frames, expected, still, coding_error)
        state[still] = held or MatchState.SOURCE
        moving = slice(still.stop if held else span.start, span.stop)
        doubted[moving] = not faint[moving].all()
    brighter = (expected[:, 0] - frames.signatures[:, 0]) / LUMA_WEIGHT
    state[frames.flat & ((np.abs(brighter) > 2 * LIT) | (errors > PATTERNED))] = MatchState.BLANK
    state[frames.black] = MatchState.SOURCE
    state[frames.black & (brighter > LIT)] = MatchState.BLACK

    unmatched = (path.positions == UNMATCHED) & ~frames.flat
    settled = len(positions)
    for span in _runs(unmatched | doubted):
        wrecked = unmatched[span].any() and _wrecked(frames, expected, span)
        unseen = not covered[span].any() and due_s[span.stop - 1] < source.times_s[-1]
        if span.stop == len(positions) and not (unseen or wrecked):
            settled = span.start
        after_s = delays_s[min(span.stop, len(positions) - 1)]
        steady = abs(after_s - np.append(before.delay_s, delays_s)[span.start]) < clock.period_s
        goes_on = span.start == 0 and before.state in (
            None,
            MatchState.UNMATCHED,
            MatchState.UNKNOWN,
        )
        brief = np.ptp(frames.times_s[span]) < _BRIEF_WRECK_S and not (goes_on and unmatched[0])
        if not (wrecked or (steady and (brief or not unmatched[span].any()))):
            state[span] = MatchState.UNKNOWN
            state[span][unmatched[span]] = MatchState.UNMATCHED
    state[~covered] = MatchState.UNKNOWN
    distinct, jump = costs < _DISTINCT_COST, int(jumped.argmax()) if jumped.any() else None
    return MatchStates(
        state.tolist(), positions, covered, distinct, blurred, errors, coding_error, jump, settled
    )


def _without_strangers(
    path: Path, frames: Frames, source: SourceSpan, clock: Clock, before: Before
) -> Path:
    """A path will jump to any faint likeness of other footage, rather than match nothing."""
    if before.coding_error is None:
        return path
    positions = path.positions.copy()
    away_s = np.abs(path.delays_s.mean(axis=1) - before.delay_s)
    for span in _runs((positions >= 0) & (away_s > _JUMP_FRAMES * clock.period_s)):
        errors = _size((frames.signatures[span] - source.signatures[positions[span]])[:, 1:])
        if errors.min() > PATTERNED + 2 * before.coding_error and not frames.flat[span].any():
            positions[span] = UNMATCHED
    return path._replace(positions=positions)


def _runs(mask: Mask) -> Iterator[slice]:
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return map(slice, edges[0::2], edges[1::2])


def _carried(values: Times, known: Mask, first: float) -> Times:
    """Each unknown value replaced by the last known one."""
    last = np.maximum.accumulate(np.where(known, np.arange(len(known)), -1))
    return np.append(values, first)[last]


def _size(vectors: NDArray[np.floating]) -> Floats:
    return np.asarray(np.sqrt((vectors * vectors).mean(axis=-1)))


def _local_mean(values: Floats, times_s: Times) -> Floats:
    low, high = (np.searchsorted(times_s, times_s + side * _DOUBT_S / 2) for side in (-1, 1))
    total = np.concatenate([[0], np.cumsum(values)])
    return np.asarray((total[high] - total[low]) / (high - low))


def _fading(frames: Frames, expected: Floats) -> Mask:
    gain = _size(frames.signatures[:, 1:]) / (_size(expected[:, 1:]) + 1e-6)
    return np.asarray((np.abs(gain - 1) > 0.08) & (unlikeness(frames.signatures, expected) < 0.05))


def _repeats(signatures: Floats, expected: Floats, positions: Indices) -> Mask:
    """Frames that stayed as they were while the source plainly moved on."""
    moved, followed = _size(np.diff(expected, axis=0)), _size(np.diff(signatures, axis=0))
    stayed = (moved > 3 * QUIET) & (followed < 0.15 * moved) & (np.diff(positions) > 0)
    stayed[1:] &= (
        moved[1:] > 0.2 * moved[:-1]
    )  # Else it is a fingerprint making up its rounding at a cut.
    return np.concatenate([[False], stayed])


def _blurred_repeats(
    signatures: Floats, expected: Floats, positions: Indices, coding_error: float
) -> Mask:
    """Frames that moved a little, but are a whole frame behind where both neighbours are not."""
    found = np.zeros(len(positions), np.bool_)
    if signatures.shape[1] < _BLURRED_COMPONENTS:
        return found
    steps, errors = np.diff(expected, axis=0)[:-1], signatures - expected
    behind = (errors[:-2] + errors[2:]) / 2 - errors[1:-1]
    moved, followed = _size(steps), _size(np.diff(signatures, axis=0))
    in_turn = np.diff(positions) == 1
    found[1:-1] = in_turn[:-1] & in_turn[1:] & (moved > 3 * max(QUIET, coding_error))
    found[1:-1] &= np.maximum(followed[:-1], _size(behind - steps)) < _BLURRED_SHARE * moved
    found[1:-1] &= followed[1:] > moved  # Else the source flickered, and coding left that out.
    return found


def _while_still(frames: Frames, span: slice, before: Before, coding_error: float) -> slice:
    """The held frames up to where the output moves off for good: the programme has resumed."""
    first = frames.signatures[span.start] if span.start else before.signature
    near = _size(frames.signatures[span] - first) < 2 * coding_error + 4 * QUIET
    return slice(span.start, span.start + (np.flatnonzero(near)[-1] + 1 if near.any() else 0))


def _hold(frames: Frames, expected: Floats, span: slice, coding_error: float) -> MatchState | None:
    """What a run of held frames is; None if the output moves after all."""
    if span.start == span.stop:
        return None
    gone = _size(expected[span] - expected[max(span.start - 1, 0)]).max()
    length_s = np.ptp(frames.times_s[max(span.start - 1, 0) : span.stop])
    # A starved encoder lets faint motion pass for a moment.
    if gone < 2 * QUIET + coding_error * (2 if length_s < _BRIEF_FREEZE_S else 0.5):
        return MatchState.SOURCE
    strayed, went = (
        _size(one[span] - np.median(one[span], axis=0)).mean()
        for one in (frames.signatures, expected)
    )
    if strayed > _FROZEN * went and span.stop - span.start > 3:
        return None
    return MatchState.FREEZE if length_s > _SHORTEST_FREEZE_S else MatchState.REPEAT


def _wrecked(frames: Frames, expected: Floats, span: slice) -> bool:
    """Whether frames that look unmatched are the programme, badly damaged: they move as it does."""
    ours, theirs = (np.diff(one[span], axis=0) for one in (frames.signatures, expected))
    ours, theirs = (one / (_size(one)[:, None] + QUIET) for one in (ours, theirs))
    # About a standard score, since successive frames are not independent.
    agreement = (ours * theirs).sum() / np.sqrt(4 * ours.size + 1)
    unlike = unlikeness(frames.signatures[span], expected[span]).mean()
    return bool(agreement > _WRECKED_AGREEMENT and unlike < _WRECKED_UNLIKENESS)
