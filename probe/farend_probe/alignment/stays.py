"""Motion, judged from the pairing: how long each picture stayed, and what was lost meanwhile.

A steady pattern of stays is a frame rate, an uneven one is stutter, and a long one is a freeze.
Whether the frames in between were repeats or never came makes no difference.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean, median_high

import numpy as np

from farend_probe.alignment.cadence import LONGEST_STAY_S
from farend_probe.alignment.pictures import (
    Certainty,
    Match,
    OutputPicture,
    SourcePicture,
    coarse_distance,
)
from farend_probe.alignment.viterbi import NOISE, QUIET
from farend_probe.fingerprint.coding import ReferenceSecond
from farend_probe.fingerprint.signature import GREY_LEVELS
from farend_shared.events import EventKind

SHORTEST_FREEZE_S = 0.25
"""A picture that stays so much too long is frozen. WebRTC's statistics draw the line at 0.15 s;
this is later, so that what remains a stutter includes the five or six frames of one lost group."""

_STILL, _PLAIN = NOISE * GREY_LEVELS, 3 * QUIET * GREY_LEVELS
"""In grey levels: a source frame that changes by less is a repeat, and by more is always new."""
_NEW_SHARE = 0.25
"""Between those, it is new if it changes by this share of the largest change near it."""
_ROUNDING_SHARE = 0.22
"""A fingerprint makes up as much as this of one change in the next frame."""
_BEYOND_OUTPUT = 3.0
"""Where a repeat was delivered, the source must change by so many times as much to be new."""
_INTERPOLATED_FRAMES = 2
"""Interpolated signatures spread one change over so many more frames."""
_SEEN = 2 * QUIET * GREY_LEVELS
"""A picture that falls this many grey levels behind the source costs in full, and less in part."""
_FROZEN_SHARE = 0.35
"""The most that repeats drift, as a share of how far the source goes meanwhile."""
_STEADY_MEMORY_S = 2.0
"""A steady pattern is remembered through so much stillness, or through a cut."""
_PATTERN_STAYS, _PATTERN_LONG, _PATTERN_SPREAD = 5, 3, 3.0
"""So many long stays in so many, none so many times another, are steady. That takes in 2 of 3."""
_PLANNED_SHARE = 0.45
"""Half the rate, less what an odd number of frames in a second can take off."""
_FILM_FPS = 23.5
"""The rate of film is a conversion from any source, and never a loss."""
_FALLEN_SHARE = 0.8
"""Chosen: a rate below this share of what the stream has shown is a fall."""
_SHORTEST_FALL_S = 0.5
"""Chosen: so much of a second must have the lower rate for a fall to begin."""
_CODING_STEP, _LIKE_LAST = 0.3, 0.7
"""A frame is surely new if it changes by so many grey levels, and so much as the one before did."""
_SPEED_SECONDS = 4
"""The median of so many is not moved by one stall or jump."""
_SAME_SPEED = 0.025
"""Above what one frame in a second can do by chance at 50 a second; 24 played as 25 is 0.042."""


@dataclass(slots=True, eq=False)
class Stay:
    """One picture's time on the screen, up to the next picture."""

    skipped: Sequence[SourcePicture]
    """The source frames between the two."""
    still: int
    """How many of those, from the first, are the same picture, and so were rightly shown."""
    lost: int
    """New source pictures never shown. It is -1 where the output moved and the source did not."""
    source_s: float
    """From the one picture to the other, in the source."""
    repeats: int = 0
    overdue_s: float = 0.0
    """How long it stayed after the source had moved on."""
    weight: float = 0.0
    """From 0 to 1: how far the source moved meanwhile."""
    long: bool = False
    """More was lost than the output's nominal rate explains."""
    certain: bool = False
    """The loss is plain enough to be reported by itself."""
    steady: bool = False
    judged: bool = True

    @property
    def fault(self) -> EventKind | None:
        """Once judged. A steady stay's fault, if any, is its whole second's."""
        if self.steady or not self.long or not self.certain:
            return None
        return EventKind.FREEZE if self.overdue_s > SHORTEST_FREEZE_S else EventKind.FRAMES_DROPPED


def measure_stay(
    ends: tuple[Match, Match],
    skipped: Sequence[SourcePicture],
    repeats: Sequence[OutputPicture],
    nominal_fps: float,
    *,
    expected: bool,
) -> Stay:
    """From two pictures shown in turn, and the source's and the output's frames between them.

    `expected` says that pictures are being lost steadily, or that the pairing has shown a loss.
    """
    first, then = ends
    assert first.original is not None and then.original is not None
    assert then.registration is not None
    source_s = then.original.time_s - first.original.time_s
    if not skipped:
        alone = then.picture.step > max(_PLAIN, _BEYOND_OUTPUT * then.original.step)
        return Stay((), 0, -alone, source_s)
    new = _new_pictures(first.original, [*skipped, then.original], repeats, expected)
    still, lost = min([*new, True].index(True), len(skipped)), sum(new) - 1
    if repeats:  # Where the output is the faster, a repeat is over before a picture is lost.
        lost = min(lost, int(shown_for_s(first, then) * nominal_fps + 0.25) - 1)
        lost -= _INTERPOLATED_FRAMES * then.original.second.interpolated
    lost -= max(one.orphan_fields for one in (*repeats, then.picture))
    stay = Stay(skipped, still, max(lost, 0), source_s, len(repeats))
    if not stay.lost:
        return stay
    output_fps = then.picture.format.frame_rate
    by_conversion = math.ceil(nominal_fps / output_fps - 1e-4) - 1
    brief = source_s * len(skipped) / (len(skipped) + 1) < 0.75 / output_fps
    # After a run of repeats the pairing may be a frame out, so the last one proves nothing.
    last = skipped[-2] if len(repeats) > 2 and len(skipped) > 2 else skipped[-1]
    behind = max(first.original.distance(one) for one in (skipped[len(skipped) // 2], last))
    stay.overdue_s = shown_for_s(first, then) - (skipped[still].time_s - first.original.time_s)
    stay.weight = min(behind / _SEEN, 1)
    stay.long = (lost > by_conversion and not brief) or stay.overdue_s > LONGEST_STAY_S
    is_sure = then.registration.certainty is Certainty.SURE
    stay.certain = then.distinct or (is_sure and (lost > 1 or bool(repeats)))
    if repeats:  # A starved encoder lets faint motion pass for a while, which looks the same.
        drift = coarse_distance(repeats[-1].reduced, first.picture.reduced)
        stay.certain &= behind > max(_SEEN + then.coding_error, drift / _FROZEN_SHARE)
    elif shown_for_s(first, then) * output_fps < 1.5:  # No hole: the pairing is the only witness.
        stay.certain &= behind > max(QUIET * GREY_LEVELS / 2, then.coding_error)
    else:
        stay.certain &= behind > QUIET * GREY_LEVELS / 2
    if stay.overdue_s > LONGEST_STAY_S:
        stay.certain = behind > _SEEN
    else:
        stay.steady = stay.judged = not stay.long
    return stay


def has_moved_on(shown: SourcePicture, seconds: Sequence[ReferenceSecond], until_s: float) -> bool:
    """Whether each of these seconds that ends before a time ends on a plainly different picture."""
    ends = (SourcePicture(second, second.frames - 1) for second in seconds)
    later = [end for end in ends if shown.time_s + SHORTEST_FREEZE_S < end.time_s < until_s]
    return bool(later) and all(shown.distance(end) > _SEEN for end in later)


def shown_for_s(first: Match, then: Match) -> float:
    """How long a picture stayed. Timestamps can close up over a hole, but arrivals cannot."""
    assert first.original is not None and then.original is not None
    arrival_s = then.picture.clock_s - first.picture.clock_s
    source_s = then.original.time_s - first.original.time_s
    return max(then.picture.time_s - first.picture.time_s, min(arrival_s, source_s))


def _new_pictures(
    shown: SourcePicture,
    frames: Sequence[SourcePicture],
    repeats: Sequence[OutputPicture],
    expected: bool,
) -> list[bool]:
    steps = [one.step for one in (shown, *frames)]
    least = max(_STILL, min(_PLAIN, _NEW_SHARE * max(steps[1:])))
    own = _BEYOND_OUTPUT * median_high(one.step for one in repeats) if repeats else 0.0
    rounding = [_ROUNDING_SHARE * before for before in steps[:-1]]
    if expected:  # Amid a steady loss, half the evidence will do, and a flash raises no doubt.
        least, own = _STILL, own / 2
        usual = _ROUNDING_SHARE * sorted(steps)[-2]
        rounding = [*(min(one, usual) for one in rounding[:-1]), 0.0]
    return [step > max(least, own + one) for step, one in zip(steps[1:], rounding, strict=True)]


class StayPattern:
    """Judges each long stay by its neighbours, and so a few stays late."""

    def __init__(self) -> None:
        self._recent: deque[Stay] = deque()
        self._usual: Stay | None = None
        """The last long stay of a steady pattern, while that is remembered."""
        self._since_s = 0.0

    @property
    def is_steady(self) -> bool:
        return self._usual is not None

    def add(self, stay: Stay) -> None:
        recent = self._recent
        recent.append(stay)
        if len(recent) > _PATTERN_STAYS:
            recent.popleft().judged = True
        self._since_s += stay.source_s
        if self._since_s > _STEADY_MEMORY_S + stay.source_s:
            self._usual = None
        if stay.lost:
            self._cancel_slip()
        for one in recent:
            if not one.judged and self._is_in_pattern(one):
                one.steady = one.judged = True
                self._usual, self._since_s = one, 0.0

    def _cancel_slip(self) -> None:
        """Where the source repeats frames, a pairing one frame out loses one and gains one."""
        gained = next((one for one in self._recent if one.lost < 0), None)
        single = next((one for one in self._recent if one.lost == 1 and not one.judged), None)
        if gained and single:
            gained.lost = single.lost = 0
            single.long, single.judged = False, True

    def _is_in_pattern(self, stay: Stay) -> bool:
        def alike(other: Stay) -> bool:
            return abs(math.log(other.source_s / stay.source_s)) < math.log(_PATTERN_SPREAD)

        if self._usual is not None and alike(self._usual):
            return True
        # Repeats that come in time with this stay's count too, even where they lost nothing.
        fellows = (one for one in self._recent if one.long or 0 < one.repeats == stay.repeats)
        return sum(map(alike, fellows)) >= _PATTERN_LONG

    def interrupt(self) -> None:
        while self._recent:
            self._recent.pop().judged = True


class RateMeter:
    """The steady rate of each second, and whether that is a loss."""

    def __init__(self) -> None:
        self._best_fps = 0
        """The most pictures that this stream has shown in a second."""
        self._losing = False

    def measure(
        self, stays: Sequence[Stay], shown: Sequence[OutputPicture], nominal_fps: float
    ) -> tuple[float, float, bool]:
        """The rate that was kept, the source's rate of pictures, and whether it is a fault."""
        steps = [one.step for one in shown]
        fresh = sum(step > max(_CODING_STEP, _LIKE_LAST * last) for last, step in pairwise(steps))
        self._best_fps = max(self._best_fps, fresh + 1)
        steady = [one for one in stays if one.steady]
        if not steady:
            self._losing = False
            return 0.0, 0.0, False
        whole = [one for one in stays if one.steady or not one.long]
        kept_fps = len(whole) / sum(one.source_s for one in whole)
        source_fps = kept_fps * (1 + sum(one.lost * one.weight for one in steady) / len(whole))
        among = stays[stays.index(steady[0]) : stays.index(steady[-1]) + 1]
        among = [one for one in among if one.steady or not one.long]
        rate_fps = len(among) / sum(one.source_s for one in among)
        share = len(among) / sum(1 + max(one.lost, 0) for one in among)
        low = share < _PLANNED_SHARE and rate_fps < _FILM_FPS
        # A stream that repeats pictures from its start may have been planned so.
        by_repeats = any(one.repeats for one in steady)
        planned_fps = self._best_fps if by_repeats else nominal_fps
        fallen = rate_fps < _FALLEN_SHARE * planned_fps and any(one.long for one in steady)
        # Repeats that an encoder smooths away come to light for a moment, in fast motion.
        fallen &= self._losing or not by_repeats or len(among) / rate_fps > _SHORTEST_FALL_S
        seen = self._losing or fmean(one.weight for one in steady) > 0.5
        self._losing = (low or fallen) and seen
        return kept_fps, source_fps, self._losing


class SpeedMeter:
    """How fast the source's time runs in the output's. A stall or a jump is no change of speed."""

    def __init__(self) -> None:
        self.speed = 1.0
        self._times_s: deque[tuple[float, float]] = deque(maxlen=_SPEED_SECONDS + 1)

    def add(self, match: Match) -> None:
        """Take one sure match from each second."""
        assert match.original is not None
        self._times_s.append((match.original.time_s, match.picture.time_s))
        if len(self._times_s) <= _SPEED_SECONDS:
            return
        source_s, output_s = np.diff(self._times_s, axis=0).T
        speeds = source_s / np.maximum(output_s, 1e-3)
        overall = float(source_s.sum() / max(output_s.sum(), 1e-3))
        if abs(np.median(speeds) - 1) < _SAME_SPEED:
            self.speed = 1.0
        elif np.ptp(speeds) < abs(overall - 1) + _SAME_SPEED and (
            abs(overall / self.speed - 1) > _SAME_SPEED
        ):
            self.speed = overall
