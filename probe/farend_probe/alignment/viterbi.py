"""The likeliest path of output frames through source frames, by Viterbi's algorithm.

Coding error lingers from frame to frame, so each candidate path keeps its own running estimate of
it and is judged on what is left. That remainder is set against the output's own motion, as a log
ratio: a frame costs less than 0 where the source explains its motion, and about 0 where nothing
moves, whatever the content or the bit rate. Changing the delay costs a penalty, so the path
holds its delay through still passages.

Costs are in natural logs of a ratio of squared errors. They were set by trial, on
`python -m benchmarks.calibration`.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from farend_probe.alignment.history import Indices
from farend_probe.fingerprint.coding import Times
from farend_probe.fingerprint.reduction import Floats
from farend_probe.kernel import kernel, scratchless_kernel, subkernel

HELD, UNMATCHED = -1, -2
ANY_DELAY = (1e12, -1e12)
"""For `Start.delays_s`: the first frame may lie anywhere without a penalty."""
QUIET = 0.02
"""A source whose components change by less than this is still."""
NOISE = 0.006
"""Changes of a signature component smaller than this mean nothing."""
FLAT = 0.25
"""A picture whose components are smaller than this has no pattern to recognise."""
_MEMORY_S = 0.1
"""How long coding error lingers: a few frames."""
_ROUNDING = (0.015, 0.002, 0.001, 0.0005, 0.0002, 0.0001)
"""The share of a squared change that a fingerprint's rounding leaves, frame by frame."""
_WORST_FRAME = 2.0
"""The most that one frame's misfit costs, so that damage cannot outweigh a penalty."""
_CODING_ERROR = 0.05
"""Of a signature component, in an ordinary encode."""
_APART_WEIGHT = 0.4
"""Of the pictures' own difference, beside that of their motion."""
_APART_FRAME = 2.0
"""The most that this difference costs."""
_UNMATCHED_FRAME = 4.3
"""Just more than those two together, so a damaged picture still beats no match."""
_UNLIKE_FRAME = 4.0
"""Added for a picture of another pattern altogether."""
_HELD_FRAME = 0.12
"""Small, so that in a still the running programme just beats a hold."""
_SHOWN_TWICE = 1.0
"""For two different pictures taken for one source frame, where the two ends' rates are near."""
_SLIP = 7.0
"""For a change of delay of up to two frames: more than one wrong frame can cost."""
_JUMP = 10.0
"""For a larger one."""
_PAUSE = 4.0
"""To begin or end a run of held or unmatched frames."""
_DISLOYAL_FRAME = 0.2
"""For each frame away from the delay at the start. Heavy coding makes slow motion lag a little,
and evidence as faint as that would add up to any penalty in time."""
_PHASE = 0.9
"""Rate conversion moves the delay about, but by less than this share of a source frame."""
_ON_REPEAT = 3.0
"""Where both ends repeat a picture, the output's first frame of it belongs with the source's."""
_REPEAT_SHARE, _REPEAT_REACH = 0.25, 5
"""A source frame is a repeat if it changes by less than this share of one so near on each side."""
_MOST_SKIPPED = 6
"""Source frames that any path may pass over. The leading one may pass over more."""
# A path's memory: its cost, the least and greatest delay since its last penalty, then its error.
_COST, _LEAST, _GREATEST, _ERROR = 0, 1, 2, 3


class Frames(NamedTuple):
    """Output frames on the clock that is being tried."""

    signatures: Floats
    times_s: Times
    flat: NDArray[np.bool_]
    """Frames of one colour, which fit anywhere."""
    change: Floats
    """How far each differs from the one before, from 0 for a repeat to 1 for plain motion."""
    folded: NDArray[np.bool_]
    """Pictures that came after repeats of the one before."""
    period_s: float
    """The usual time from one picture to the next."""
    black: NDArray[np.bool_]


class Start(NamedTuple):
    """Where the path stood before the first frame."""

    delays_s: tuple[float, float]
    previous: Floats
    """The signature of the output frame before."""
    error: Floats
    shown: Floats | None = None
    """The signature of the source frame that it showed, if that is known."""
    holding: bool = False


class Path(NamedTuple):
    positions: Indices
    """For each frame, a position among the source's, `HELD` or `UNMATCHED`."""
    costs: Floats
    """What each frame cost, without penalties."""
    delays_s: Times
    """Frames by 2: the least and greatest delay since the last penalty."""
    total: float

    def changes_delay(self, start: Start, period_s: float) -> bool:
        delays_s = np.append(self.delays_s[self.positions >= 0], start.delays_s)
        return bool(np.ptp(delays_s) > _PHASE * period_s)


class _Noise(NamedTuple):
    """What each frame's misfit is set against."""

    floors: Floats
    baseline: Floats
    """The log of the output's own motion."""
    rate: float
    """The share of each frame in the running estimate of coding error."""


class _Candidates(NamedTuple):
    signatures: Floats
    """Of the source's frames, and of what the unmatched and held states show."""
    times_s: Times
    repeats: NDArray[np.bool_]
    period_s: float
    costs: Floats
    """Output frames by source frames, or empty."""


class _Trellis(NamedTuple):
    paths: Times
    """State by what a path remembers."""
    before: Times
    start: Times
    back: NDArray[np.int32]
    """Frame by state: the state that the best path came from."""
    notes: Times
    """Frame by state: its misfit, and its least and greatest delay."""


def smoothing(period_s: float) -> float:
    """The share of each frame in a running mean."""
    return float(1 - np.exp(-period_s / _MEMORY_S))


def motion(signatures: Floats, previous: Floats, rate: float) -> Floats:
    """Each signature less the running mean of those before it."""
    result = np.empty_like(signatures)
    _motion(signatures, previous.astype(np.float32), rate, result)
    return result


def unlikeness(first: Floats, second: Floats) -> Floats:
    """Row by row, 0 for pictures of one pattern at any gain and about 1 for unrelated ones."""
    a, b = first[..., 1:], second[..., 1:]
    floor = FLAT**2 * a.shape[-1]
    sizes = ((a * a).sum(axis=-1) + floor) * ((b * b).sum(axis=-1) + floor)
    return np.asarray(1 - ((a * b).sum(axis=-1) + floor) / np.sqrt(sizes))


def repeated(source: Floats) -> NDArray[np.bool_]:
    """Which of the source's frames only repeat the one before, as in animation on twos."""
    changes = np.diff(source, axis=0, prepend=source[:1])
    steps = np.sqrt((changes * changes).sum(axis=1))
    steps[0] = np.inf
    padded = np.pad(steps, _REPEAT_REACH)
    largest = sliding_window_view(padded, _REPEAT_REACH).max(axis=1)
    around = np.minimum(largest[: len(steps)], largest[_REPEAT_REACH + 1 :])
    return np.asarray(steps < _REPEAT_SHARE * around)


def likeliest(
    frames: Frames,
    source: Floats,
    source_times_s: Times,
    period_s: float,
    start: Start,
    costs: Floats | None = None,
) -> Path:
    """`costs`, of output frames by source frames, is what else is known against each pairing."""
    count, components = frames.signatures.shape
    rate = smoothing(frames.period_s)
    own = motion(frames.signatures, start.previous, rate)
    paths = np.zeros((len(source) + 2, _ERROR + components))
    paths[:, _COST] = np.inf
    paths[UNMATCHED, _COST] = 0
    if start.shown is not None:
        paths[[HELD, UNMATCHED], _COST] = (0, _PAUSE) if start.holding else (_PAUSE, 0)
    paths[[HELD, UNMATCHED], _LEAST:] = np.concatenate([start.delays_s, start.error])
    held = np.zeros(components, np.float32) if start.shown is None else start.shown
    sources = np.vstack([source, held, held])
    back = np.empty((count, len(paths)), np.int32)
    notes = np.empty((count, len(paths), 3))
    floors = _floors(frames.signatures, start.previous)
    baseline = np.log((own * own).sum(axis=1) + floors)
    costs = np.empty((0, 0), np.float32) if costs is None else costs
    candidates = _Candidates(sources, source_times_s, repeated(source), period_s, costs)
    trellis = _Trellis(paths, np.empty_like(paths), paths[UNMATCHED].copy(), back, notes)
    _advance(frames, _Noise(floors, baseline, rate), candidates, trellis)
    positions = np.empty(count, np.int64)
    state = int(paths[:, _COST].argmin())
    for frame in range(count - 1, -1, -1):
        positions[frame] = state
        state = back[frame, state]
    taken = notes[np.arange(count), positions]
    positions[positions >= len(source)] -= len(paths)
    return Path(positions, taken[:, 0].astype(np.float32), taken[:, 1:], paths[:, _COST].min())


def _floors(signatures: Floats, previous: Floats) -> Floats:
    """The squared misfit of each frame that means nothing.

    A fingerprint rounds each change to a share of its size, so it is coarse just after a cut.
    """
    steps = np.square(np.diff(signatures, axis=0, prepend=previous[None])).sum(axis=1)
    rounding = np.convolve(steps, _ROUNDING)[: len(steps)]
    return np.asarray(rounding + NOISE**2 * len(previous), np.float32)


@kernel
def _motion(signatures: Floats, mean: Floats, rate: float, result: Floats) -> None:
    for frame in range(len(signatures)):
        for k in range(len(mean)):
            result[frame, k] = signatures[frame, k] - mean[k]
            mean[k] += rate * result[frame, k]


@subkernel
def _transition_penalty(path: Times, delay_s: float, period_s: float) -> float:
    spread = max(path[_GREATEST], delay_s) - min(path[_LEAST], delay_s)
    if spread <= _PHASE * period_s:
        return 0.0
    return _SLIP if spread < 2.5 * period_s else _JUMP


@subkernel
def _unlike(output: Floats, source: Floats, noise: float) -> float:
    """The cost of the pictures' own difference: all there is to go by in a steady pan."""
    floor = FLAT**2 * (len(output) - 1)
    product = output_size = source_size = floor
    for k in range(1, len(output)):
        product += output[k] * source[k]
        output_size += output[k] ** 2
        source_size += source[k] ** 2
    unlike = 1 - product / np.sqrt(output_size * source_size)
    apart = (output_size + source_size - 2 * product) / (
        _CODING_ERROR**2 * (len(output) - 1) + noise
    )
    cost = min(_APART_WEIGHT * np.log1p(apart), _APART_FRAME)
    return float(cost + _UNLIKE_FRAME * min(max((unlike - 0.2) / 0.4, 0.0), 1.0))


@subkernel
def _misfit(output: Floats, source: Floats, path: Times, noise: float, baseline: float) -> float:
    left = noise
    for k in range(len(output)):
        left += (output[k] - source[k] - path[_ERROR + k]) ** 2
    return float(min(np.log(left) - baseline, _WORST_FRAME))


@scratchless_kernel
def _advance(frames: Frames, noise: _Noise, candidates: _Candidates, trellis: _Trellis) -> None:
    """Extend the best path into each state, frame by frame. The last two are unmatched and held."""
    outputs, times_s, flat, change, folded, _, _ = frames
    floors, baseline, rate = noise
    sources, source_times_s, source_repeats, period_s, costs = candidates
    paths, before, start, back, notes = trellis
    unmatched, held = len(paths) - 2, len(paths) - 1
    twice = _SHOWN_TWICE if 1.5 * frames.period_s > period_s else 0.0
    for frame in range(len(outputs)):
        output, leader = outputs[frame], 0
        least_misfit = min(np.log(floors[frame]) - baseline[frame], 0.0) - 1e-4  # For rounding.
        for state in range(len(paths)):
            for k in range(paths.shape[1]):
                before[state, k] = paths[state, k]
            if state < unmatched and paths[state, _COST] < paths[leader, _COST]:
                leader = state
        for state in range(len(paths)):
            delay_s = times_s[frame] - source_times_s[min(state, unmatched - 1)]
            best, best_cost, best_penalty, best_misfit = state, np.inf, 0.0, 0.0
            for option in range(-3, _MOST_SKIPPED + 1 if state < unmatched else 0):
                origin = state - option if option >= 0 else (leader, unmatched, held)[option + 3]
                if origin < 0 or (state == held and origin == unmatched):
                    continue
                penalty = (
                    _transition_penalty(before[origin], delay_s, period_s)
                    if state < unmatched
                    else 0.0
                )
                if option >= 0 and penalty > 0:
                    continue
                paused = origin != state and max(origin, state) >= unmatched and frame > 0
                cost = before[origin, _COST] + (max(penalty, _PAUSE) if paused else penalty)
                if cost + least_misfit >= best_cost:
                    continue
                cost += twice * change[frame] if origin == state < unmatched else 0
                shown = sources[leader if state == held and origin != held else state]
                if state == unmatched:
                    misfit = _UNMATCHED_FRAME
                elif flat[frame]:
                    misfit = 0.0
                else:
                    misfit = _misfit(output, shown, before[origin], floors[frame], baseline[frame])
                if cost + misfit < best_cost:
                    best, best_cost, best_penalty, best_misfit = (
                        origin,
                        cost + misfit,
                        penalty,
                        misfit,
                    )
            if state == held:
                best_cost += _HELD_FRAME + (0 if flat[frame] else _WORST_FRAME * change[frame])
                if best != held:
                    for k in range(len(output)):
                        sources[held, k] = sources[leader, k]
            path, weight = paths[state], 0.0 if flat[frame] else rate
            for k in range(len(path)):
                path[k] = before[best, k]
            if state < unmatched:
                path[_LEAST] = delay_s if best_penalty else min(path[_LEAST], delay_s)
                path[_GREATEST] = delay_s if best_penalty else max(path[_GREATEST], delay_s)
                best_cost += _DISLOYAL_FRAME if _transition_penalty(start, delay_s, period_s) else 0
                best_cost += _ON_REPEAT if folded[frame] and source_repeats[state] else 0
                best_cost += costs[frame, state] if len(costs) else 0
            if state != unmatched and weight:
                best_cost += _unlike(output, sources[state], floors[frame])
                for k in range(len(output)):
                    path[_ERROR + k] += weight * (output[k] - sources[state, k] - path[_ERROR + k])
            path[_COST] = best_cost
            back[frame, state] = best
            notes[frame, state, 0] = best_misfit
            notes[frame, state, 1] = path[_LEAST]
            notes[frame, state, 2] = path[_GREATEST]
