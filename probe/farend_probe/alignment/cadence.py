"""From frames delivered to pictures shown: a frame that repeats the last picture is no new one.

The search then sees a picture shown six times just as it sees five missing frames. Only short runs
are folded away. A longer one is a still or a freeze, which must be told apart while it lasts.
"""

import math
from collections import deque
from itertools import takewhile
from statistics import median

from farend_probe.alignment.pictures import OutputPicture

LONGEST_STAY_S = 1.25
"""Chosen so that one picture a second, as from key frames alone, is still a frame rate."""
_REPEAT_SHARE = 0.25
"""A repeat changes by less than this share of what the new pictures on both sides of it do."""
_LARGEST_REPEAT = 0.75
"""In grey levels: about what a key frame at CRF 36 changes in a picture that is being held."""
_LEAST_NEW = 0.1
"""In grey levels, after one repeat. It grows with the run, so that key frames are not pictures."""


class Cadence:
    """Takes frames in order, and gives each picture with the repeats that came just before it."""

    def __init__(self) -> None:
        self._held: deque[OutputPicture] = deque()
        self._last: OutputPicture | None = None

    def add(self, frame: OutputPicture) -> list[OutputPicture]:
        self._held.append(frame)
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
            run = list(takewhile(self._may_repeat, self._held))
            is_open = len(run) == len(self._held)
            if run and self._is_brief(run[-1]):
                if is_open and not final:
                    break
                if not is_open and _ends(run, self._held[len(run)]):
                    self._held[len(run)].repeats_before = run
                    for _ in run:
                        self._held.popleft()
            self._last = self._held.popleft()
            pictures.append(self._last)
        return pictures

    def _may_repeat(self, frame: OutputPicture) -> bool:
        last = self._last
        if last is None or last.flat or frame.shed_before or last.step < _LEAST_NEW:
            return False
        return frame.step < min(_LARGEST_REPEAT, _REPEAT_SHARE * last.step)

    def _is_brief(self, frame: OutputPicture) -> bool:
        return self._last is not None and frame.time_s - self._last.time_s < LONGEST_STAY_S


def _ends(run: list[OutputPicture], frame: OutputPicture) -> bool:
    """Whether this frame is plainly a new picture after that run."""
    least = max(_LEAST_NEW * math.sqrt(len(run)), max(one.step for one in run) / _REPEAT_SHARE)
    quiet = median(one.step for one in run) < _LARGEST_REPEAT / math.sqrt(len(run))
    return quiet and frame.step > least and not frame.shed_before
