"""From frames delivered to pictures shown: a frame that repeats the last picture is no new one.

The search then sees a picture shown six times just as it sees five missing frames. Only short runs
are folded away. A longer one is a still or a freeze, which must be told apart while it lasts.
"""

import math
from collections import deque
from itertools import islice, takewhile
from statistics import median

import numpy as np

from farend_probe.alignment.pictures import OutputPicture, coarse_distance

LONGEST_STAY_S = 1.25
"""Chosen so that one picture a second, as from key frames alone, is still a frame rate."""
_SHARE_OF_LAST, _SHARE_OF_NEXT = 0.35, 0.25
"""A repeat changes by less than these shares of what the pictures before and after it do. The one
after has the repeat's motion to make up."""
_LARGEST_REPEAT = 0.75
"""In grey levels: about what a key frame at CRF 36 changes in a picture that is being held."""
_LEAST_NEW = 0.1
"""In grey levels, after one repeat. It grows with the run, so that key frames are not pictures."""
_PATTERN_SHARE, _PATTERN_NEW = 0.6, 0.5
"""An encoder smooths repeats into the pictures around them. A run as long as the one before it may
change by this share, between pictures that change by this many grey levels."""
_LARGEST_SMOOTHED = 2 * _LARGEST_REPEAT
"""In grey levels. An encoder smooths only changes that are near its own error."""
_LONGEST_PATTERN = 12
"""Frames: half a second. A longer run is plain enough without a pattern."""
_BACKWARDS = -0.5
"""The cosine between two changes, past which a small one is out of order and no repeat."""


class Cadence:
    """Takes frames in order, and gives each picture with the repeats that came just before it."""

    def __init__(self) -> None:
        self._held: deque[OutputPicture] = deque()
        self._last: OutputPicture | None = None
        self._steps: deque[float] = deque(maxlen=_LONGEST_PATTERN + 2)
        """Of the frames up to the last picture."""
        self._newest: deque[OutputPicture] = deque(maxlen=3)
        self._turned_at = -_LONGEST_PATTERN

    def add(self, frame: OutputPicture) -> list[OutputPicture]:
        self._held.append(frame)
        self._newest.append(frame)
        if len(self._newest) == 3 and _turns_back(*self._newest):
            self._turned_at = frame.number
        return self._release(final=False)

    def flush(self) -> tuple[list[OutputPicture], list[OutputPicture]]:
        """The last pictures, and any repeats after them that only go on with a steady cadence."""
        last, repeats = self._last, list(self._held)
        if last and last.repeats_before and len(repeats) <= len(last.repeats_before) + 1:
            self._held.clear()
        else:
            repeats = []
        pictures, self._last = self._release(final=True), None
        return pictures, repeats

    def _release(self, *, final: bool) -> list[OutputPicture]:
        pictures = []
        while self._held:
            plain, patterned = self._plain_run(final), self._patterned_run(final)
            if not (count := plain or patterned) and None in (plain, patterned):
                break
            run = [self._held.popleft() for _ in range(count or 0)]
            self._last = self._held.popleft()
            self._last.repeats_before = run
            self._steps.extend(one.step for one in (*run, self._last))
            pictures.append(self._last)
        return pictures

    def _plain_run(self, final: bool) -> int | None:
        """How many of the held frames are plainly repeats. None until more frames have come."""
        if not self._may_repeat(self._held[0]):
            return 0
        run = list(takewhile(self._may_repeat, self._held))
        if not self._is_brief(run[-1]):
            return 0
        if len(run) == len(self._held):
            return 0 if final else None
        return len(run) if _ends(run, self._held[len(run)]) else 0

    def _patterned_run(self, final: bool) -> int | None:
        """Likewise, for a run that is less plain but repeats the pattern before it."""
        last = self._last
        if last is None or last.flat or last.step < _PATTERN_NEW:
            return 0
        if self._held[-1].number < self._turned_at + _LONGEST_PATTERN // 2:
            return 0
        most = min(_PATTERN_SHARE * last.step, _LARGEST_SMOOTHED)
        if self._held[0].step > most:
            return 0
        earlier = list(self._steps)[-2::-1]
        length = len(last.repeats_before) or next(
            (n for n in range(1, len(earlier)) if _stand_out(last.step, earlier[n], earlier[:n])), 0
        )
        run = list(islice(self._held, length))
        if not run or any(one.step > most or one.shed_before for one in run):
            return 0
        if len(self._held) <= length:
            return 0 if final or not self._is_brief(run[-1]) else None
        after = self._held[length]
        ends = _stand_out(last.step, after.step, [one.step for one in run])
        # Where every sixth frame is dropped, the four small steps go further than the large one.
        went = coarse_distance(run[-1].reduced, last.reduced)
        return length if ends and went < after.step and not after.shed_before else 0

    def _may_repeat(self, frame: OutputPicture) -> bool:
        last = self._last
        if last is None or last.flat or frame.shed_before or last.step < _LEAST_NEW:
            return False
        return frame.step < min(_LARGEST_REPEAT, _SHARE_OF_LAST * last.step)

    def _is_brief(self, frame: OutputPicture) -> bool:
        return self._last is not None and frame.time_s - self._last.time_s < LONGEST_STAY_S


def _turns_back(first: OutputPicture, second: OutputPicture, third: OutputPicture) -> bool:
    if not _PATTERN_NEW / 2 < third.step < _PATTERN_SHARE * second.step:
        return False
    went, goes = (b.reduced.cells - a.reduced.cells for a, b in ((first, second), (second, third)))
    return bool(np.vdot(went, goes) < _BACKWARDS * np.linalg.norm(went) * np.linalg.norm(goes))


def _stand_out(first: float, second: float, between: list[float]) -> bool:
    return min(first, second) > max(_PATTERN_NEW, max(between) / _PATTERN_SHARE)


def _ends(run: list[OutputPicture], frame: OutputPicture) -> bool:
    """Whether this frame is plainly a new picture after that run."""
    least = max(_LEAST_NEW * math.sqrt(len(run)), max(one.step for one in run) / _SHARE_OF_NEXT)
    quiet = median(one.step for one in run) < _LARGEST_REPEAT / math.sqrt(len(run))
    return quiet and frame.step > least and not frame.shed_before
