"""Seconds that are packed before their fingerprints come.

Packing needs to know which source frame each picture shows, and leaves a small part of the
features. So a second is packed for the pairing that is forecast, and for a few others if there is
room. `verifier` later picks the one that the aligner bears out.
"""

from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from statistics import median_low
from typing import NamedTuple

from farend_probe.alignment.pictures import OutputPicture, coarse_distance
from farend_probe.families.extractor import PairedSecond, Setup, Shown
from farend_probe.fingerprint import landmarks
from farend_probe.fingerprint.reduction import Floats
from farend_probe.picture import Levels
from farend_probe.pipeline.forecast import Forecast
from farend_probe.pipeline.meter import MeasuredPicture
from farend_probe.pipeline.reporter import LONGEST_LAG, SecondPacker
from farend_shared.protocol import Section

Frame = tuple[OutputPicture, MeasuredPicture]
Projections = dict[tuple[int, int], Floats]
"""By an output frame's number and an axis."""

_LANDMARKS = 2
"""Of each second: one on each axis."""
_MOST_STALLS = 2
_SLIPS = (1, -1)
"""A frame synchroniser repeats or drops one frame, and the output alone cannot show a drop."""
_REPEAT_SHARE = 0.25
"""As in `cadence`: a repeat changes by less than this share of what a new picture does."""
_PLAIN_STEP = 0.5
"""In grey levels: motion that coding does not hide."""
_USUAL_PICTURES = 9
_NEW_SHARE = 0.4
"""Of the usual step. An encoder lets a held picture drift towards the next by less."""
_STALL_PERIODS = 2.5
"""A shorter stay is a slip, or the uneven cadence of a conversion."""
_CONTINUOUS = 2.0
"""After a stall the picture moves on by at most so many of its steps; after a cut, by more."""


class Placed(NamedTuple):
    position: int
    number: int
    """Of the output's frame."""
    motion_valid: bool


class PackedSecond(NamedTuple):
    t_s: int
    frames: int
    placed: tuple[Placed, ...]
    sections: tuple[Section, ...]


class ProvisionalPacker:
    """Takes an output's frames in order. Other delays are packed as far as `room_bytes` allows."""

    def __init__(self, forecast: Forecast, packer: SecondPacker, levels: Levels) -> None:
        self._forecast, self._packer, self._levels = forecast, packer, levels
        self._stalls = _StallWatch(forecast.rate)
        self._packed_to: dict[int, int] = {}
        self._before: deque[OutputPicture] = deque(maxlen=LONGEST_LAG + 1)
        """Enough to find the frame that a motion was measured from, and whether it was a repeat."""

    def pass_over(self, pictures: Iterable[OutputPicture]) -> None:
        """These come next and are not packed, but motion is measured from the last of them."""
        self._before += pictures

    def pack(
        self, frames: Sequence[Frame], after: Sequence[Frame], room_bytes: float
    ) -> tuple[list[PackedSecond], Projections]:
        """The seconds that begin in these frames, and what their landmarks will be sought in."""
        for picture, _ in frames:
            self._stalls.add(picture)
        setup = frames[0][1].setup
        usable = {one[0].number: one for one in (*frames, *after) if one[1][1:] == frames[0][1][1:]}
        pictures = [picture for picture, _ in usable.values()]
        packed: list[PackedSecond] = []
        projections: Projections = {}
        packed_to, self._packed_to = self._packed_to, {}
        each_bytes = 0
        for lag in dict.fromkeys([0, *self._stalls.lags, *_SLIPS]):
            if lag and room_bytes < each_bytes:
                break
            first, last = (self._forecast.index(frames[end][0], lag) for end in (0, -1))
            self._packed_to[lag] = last + 1
            for index in range(max(first, packed_to.get(lag, 0), 0), last + 1):
                for length, placed in self._pairings(index, lag, pictures, setup):
                    shown = [Shown(at, usable[n][1].features, valid) for at, n, valid in placed]
                    sections = self._packer.pack(PairedSecond(index, length, shown, self._levels))
                    packed.append(PackedSecond(index, length, placed, sections))
                    projections |= (sought := _sought(packed[-1], usable))
                    each_bytes = sum(len(layer) for one in sections for layer in one.layers)
                    each_bytes += sum(one.size for one in sought.values())
                    room_bytes -= each_bytes
        self.pass_over(picture for picture, _ in frames)
        return packed, projections

    def _pairings(
        self, index: int, lag: int, pictures: Sequence[OutputPicture], setup: Setup
    ) -> list[tuple[int, tuple[Placed, ...]]]:
        """With every frame, for each likely cut; and without those that look frozen or flat."""
        due = {one.number: self._forecast.frame(one, lag) for one in (*self._before, *pictures)}
        firsts = {due[one.number]: one for one in reversed([*self._before, *pictures])}.values()
        cuts = self._forecast.cuts(index)
        largest = max((one.step for one in firsts if due[one.number] in cuts[0]), default=0)
        least = _REPEAT_SHARE * min(largest, 2 * _PLAIN_STEP)

        def placed(cut: range, kept: set[int]) -> tuple[Placed, ...]:
            found = []
            for number in (one.number for one in pictures if one.number in kept):
                earlier = number - setup.motion_lag
                valid = earlier in kept and due[earlier] == due[number] - setup.video.motion_lag
                if due[number] in cut:
                    found.append(Placed(due[number] - cut.start, number, valid))
            return tuple(found)

        every = {one.number for one in firsts}
        moving = {one.number for one in firsts if one.step >= least and not one.flat}
        tried = [*((cut, every) for cut in cuts), (cuts[0], moving)]
        pairings = dict.fromkeys((len(cut), placed(cut, kept)) for cut, kept in tried)
        return [pairing for pairing in pairings if pairing[1]]


class _StallWatch:
    """A programme that stops, and then goes on from there, is later by as long as it stood."""

    def __init__(self, rate: float) -> None:
        self.lags: list[int] = []
        """What the stalls so far may have added, in source frames, the newest guess first."""
        self._rate = rate
        self._last: OutputPicture | None = None
        """The last new picture."""
        self._steps: deque[tuple[float, float]] = deque(maxlen=_USUAL_PICTURES)
        """Of new pictures: how far each moved, and how long the one before it stayed."""

    def add(self, picture: OutputPicture) -> None:
        if picture.flat:
            return
        last = self._last or picture
        step, period_s = map(median_low, zip(*self._steps or [(0, 0)], strict=True))
        moved = coarse_distance(picture.reduced, last.reduced)
        if moved < _NEW_SHARE * step:
            return
        stayed_s = picture.time_s - last.time_s
        if stayed_s > _STALL_PERIODS * period_s and step > max(_PLAIN_STEP, moved / _CONTINUOUS):
            lag = round((stayed_s - period_s) * self._rate) + sum(self.lags[:1])
            self.lags = [lag, *self.lags][:_MOST_STALLS]
        self._last = picture
        self._steps.append((min(picture.step, moved), stayed_s))


def _sought(second: PackedSecond, frames: Mapping[int, Frame]) -> Projections:
    numbers = {one.position: one.number for one in second.placed}
    projections = {}
    for ordinal in range(_LANDMARKS):
        number = numbers.get(landmarks.sampled_frame(second.t_s, ordinal, second.frames))
        axis = landmarks.axis_of(second.t_s, ordinal)
        if number is not None:
            projections[number, axis] = frames[number][0].reduced.projection(axis)
    return projections
