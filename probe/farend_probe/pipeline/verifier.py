"""Which provisional seconds may be sent: those whose pairing, levels and geometry all held."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from farend_probe.alignment.history import SourceHistory
from farend_probe.alignment.pictures import Registration
from farend_probe.families.extractor import PairedSecond
from farend_probe.families.registry import Features
from farend_probe.fingerprint.geometry import Geometry
from farend_probe.fingerprint.landmarks import Displacement, Landmark, locate
from farend_probe.fingerprint.reduction import ReducedPicture
from farend_probe.pipeline.provisional import PackedSecond, Projections
from farend_probe.pipeline.reporter import SecondPacker, shown_bits
from farend_shared.protocol import OutputSecond, Section, State

_GAIN_ERROR, _LEVEL_ERROR = 0.02, 2.0
"""Chosen to cover what the level meter wanders by under coding, the second at mid grey."""
_MID_GREY = 128
_REPEATS_SHARE = 0.25
"""Chosen: a wrong delay displaces every frame, and faint motion only a few."""
_WATCHED_S = 6
"""A second waits for the landmarks of so many more: three an axis on the thinnest channel."""
_MOVED_ADVANTAGE, _PLAIN_EVIDENCE = 4.0, 1.3
"""As the tracker asks of a change of geometry, but a little readier to doubt."""
_KEPT_S = 90
"""How long a packed second waits. An aligner gives up on a picture sooner."""

Landmarks = list[tuple[Landmark, ReducedPicture]]


class HeldFeatures(NamedTuple):
    """Stands for a frame's `Features`, which are gone once it has been packed."""

    number: int
    features: Features | None
    has_history: bool = True

    @property
    def nbytes(self) -> int:
        return self.features.nbytes if self.features else 0


@dataclass(slots=True)
class _Watched:
    item: OutputSecond
    sure: tuple[Section, ...] | None = None
    """If it is provisional: its sections that do not rest on the pairing."""
    is_doubted: bool = False

    def withdraw(self) -> None:
        """Leave it with no picture measured. Its faults need none."""
        item, sure, self.sure = self.item, self.sure, None
        if sure is not None and item.faults:
            self.item = item.model_copy(update={"shown": b"", "sections": sure})
        elif sure is not None:
            self.item = OutputSecond(
                input_run=item.input_run, index=item.index, state=State.SEARCHING
            )


class Verifier:
    """Stands in for a reporter's packer, and then vets what the reporter sends."""

    def __init__(self, packer: SecondPacker, history: SourceHistory, fit: Registration) -> None:
        self._packer, self._history, self._fit = packer, history, fit
        self._packed: deque[Sequence[PackedSecond]] = deque(maxlen=_KEPT_S)
        self._projections: deque[Projections] = deque(maxlen=_KEPT_S)
        self._geometry = fit.geometry
        self._compact_to = 0
        self._featureless: PairedSecond[Any] | None = None
        self._watched: deque[_Watched] = deque()
        self._landmarks: deque[Landmarks] = deque(maxlen=_WATCHED_S)
        self._has_moved = False

    def expect(
        self, t_s: int, packed: Sequence[PackedSecond], kept: Projections, geometry: Geometry
    ) -> None:
        """Take in what was packed while this second was due."""
        self._packed.append(packed)
        self._projections.append(kept)
        self._compact_to, self._geometry = t_s + _WATCHED_S, geometry

    def pack(self, second: PairedSecond[Any]) -> tuple[Section, ...]:
        """Where features are gone, only the sections that need none; `vet` adds the rest."""
        shown = [one._replace(features=_features(one.features)) for one in second.shown]
        unpaired = [found for one in second.unpaired if (found := _features(one)) is not None]
        is_whole = all(one.features is not None for one in shown)
        self._featureless = None if is_whole else second
        return self._packer.pack(
            second._replace(shown=shown if is_whole else (), unpaired=unpaired)
        )

    def vet(self, item: OutputSecond) -> list[OutputSecond]:
        """Given the second that was just packed: those that can now be sent."""
        if item.state is State.MISMATCH and not item.faults and item.index < self._compact_to:
            # So little is kept of a picture that one which has only moved cannot be found either.
            item = item.model_copy(update={"state": State.SEARCHING})
        follows = bool(self._watched) and item.index == self._watched[-1].item.index + 1
        if not follows or item.state is State.SEARCHING:
            self._doubt_the_last()
        self._watched.append(watched := _Watched(item))
        if self._featureless is not None:
            watched.sure = item.sections
            if (chosen := self._borne_out(self._featureless, is_clean=not item.faults)) is None:
                watched.withdraw()
            else:
                watched.item = self._as_packed(item, chosen)
                watched.is_doubted = self._watch_geometry(chosen)
        if self._has_moved:
            for one in self._watched:
                one.withdraw()
        return [self._watched.popleft().item] if len(self._watched) > _WATCHED_S else []

    def flush(self) -> list[OutputSecond]:
        self._doubt_the_last()
        watched, self._watched = self._watched, deque()
        return [one.item for one in watched]

    def _borne_out(self, second: PairedSecond[Any], *, is_clean: bool) -> PackedSecond | None:
        """The fullest of those whose every frame was packed in the place where it was found.

        Failing that, a clean second may have a few that the aligner took for harmless repeats.
        """
        (gain, offset), carried = second.levels, self._fit.levels
        level_error = (gain - carried.gain) * _MID_GREY + offset - carried.offset
        if abs(gain - carried.gain) > _GAIN_ERROR or abs(level_error) > _LEVEL_ERROR:
            return None
        held = [one for one in second.shown if isinstance(one.features, HeldFeatures)]
        found = {(one.position, one.features.number): one.motion_valid for one in held}
        repeats = {one.number for one in second.unpaired if isinstance(one, HeldFeatures)}

        def doubts(packed: PackedSecond) -> float:
            count = 0
            for position, number, motion_valid in packed.placed:
                if (position, number) in found and found[position, number] >= motion_valid:
                    continue
                if not (
                    is_clean and repeats and ((position, number) in found or number in repeats)
                ):
                    return math.inf
                count += 1
            return count

        fewest = len({number for _, number in found}) / 2
        fitting = (
            one
            for packed in self._packed
            for one in packed
            if (one.t_s, one.frames) == (second.t_s, second.frames)
            and len(one.placed) >= max(fewest, doubts(one) / _REPEATS_SHARE)
        )
        return min(fitting, key=lambda one: (doubts(one), -len(one.placed)), default=None)

    def _as_packed(self, item: OutputSecond, chosen: PackedSecond) -> OutputSecond:
        calibration = item.calibration
        if calibration is not None and self._geometry.axes == self._fit.geometry.axes:
            # Compact pictures do not show their blanking.
            calibration = calibration.model_copy(update={"valid": self._fit.geometry.valid})
        shown = shown_bits([one.position for one in chosen.placed], chosen.frames)
        taken = {one.family for one in chosen.sections}
        sections = chosen.sections + tuple(one for one in item.sections if one.family not in taken)
        changes = {"shown": shown, "calibration": calibration, "sections": sections}
        return item.model_copy(update=changes)

    def _doubt_the_last(self) -> None:
        """The pairing broke off for no known reason, which may be that the picture had moved."""
        for one in reversed(self._watched):
            one.withdraw()
            if not one.is_doubted:
                return

    def _watch_geometry(self, chosen: PackedSecond) -> bool:
        """Say whether its landmarks lie elsewhere. A small shift leaves signatures alone."""
        self._landmarks.append(self._landmarks_in(chosen))
        own = self._displacements(1)
        if not self._has_moved and all(_is_in_place(one) for one in own):
            return False
        found = [*self._displacements(_WATCHED_S // 2), *self._displacements(_WATCHED_S)]
        if any(
            one.evidence > _PLAIN_EVIDENCE and one.advantage > _MOVED_ADVANTAGE for one in found
        ):
            self._has_moved = True
        elif any(map(_is_in_place, found)) and not any(one.advantage for one in (*own, *found)):
            self._has_moved = False
        return any(one.advantage for one in own)

    def _landmarks_in(self, chosen: PackedSecond) -> Landmarks:
        second = next((one for one in self._history.seconds if one.index == chosen.t_s), None)
        if second is None:
            return []
        numbers = {second.first_frame + one.position: one.number for one in chosen.placed}
        marks = []
        for frame, mark in second.marks:
            key = numbers.get(frame, -1), mark.axis
            kept = (one[key] for one in reversed(self._projections) if key in one)
            if (line := next(kept, None)) is not None:
                marks.append((mark, ReducedPicture(np.empty(0, np.float32), line, line)))
        return marks

    def _displacements(self, seconds: int) -> list[Displacement]:
        video = self._history.video
        pairs = [pair for marks in list(self._landmarks)[-seconds:] for pair in marks]
        return [
            locate([one for one in pairs if one[0].axis == n], axis, side, zoom=True)
            for n, (axis, side) in enumerate(
                zip(self._geometry.axes, (video.width, video.height), strict=True)
            )
            if any(mark.axis == n for mark, _ in pairs)
        ]


def _is_in_place(found: Displacement) -> bool:
    return found.evidence > _PLAIN_EVIDENCE and not found.advantage


def _features(kept: Features | HeldFeatures) -> Any:
    return kept.features if isinstance(kept, HeldFeatures) else kept
