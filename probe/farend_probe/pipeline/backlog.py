"""What an output showed during an outage: whole while memory allows, and compact in the spool."""

import pickle
import zlib
from collections import deque
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from farend_probe.alignment.pictures import OutputPicture
from farend_probe.families.extractor import Setup
from farend_probe.families.registry import Features
from farend_probe.fingerprint.geometry import Geometry
from farend_probe.fingerprint.reduction import Floats, ReducedPicture
from farend_probe.fingerprint.signature import Spectra, cells_of, cells_with, spectra
from farend_probe.link import RecoveringLink
from farend_probe.picture import NoSignal
from farend_probe.pipeline.forecast import Forecast
from farend_probe.pipeline.meter import MeasuredPicture
from farend_probe.pipeline.provisional import Frame, PackedSecond, ProvisionalPacker
from farend_probe.pipeline.verifier import HeldFeatures, Verifier

_PLANNED_OUTAGE_S = 5400
"""Further pairings are packed only as far as the spool would still hold an outage this long."""
_RECORD_BYTES = 3_000
"""What a record takes besides its spectra and seconds, most of it in half-filled pages."""
_SPECTRUM_STEP = 1 / 128
"""In grey levels. It adds 0.002 to a signature's components, a third of `viterbi.NOISE`."""
_PROJECTION_STEP = 1 / 32
_NO_PROJECTION = 64.0
"""A level at which a flat projection shows neither a bar nor a landmark."""
_SPAN_BYTES = 2**16
"""Charged for a span besides its frames, so that spans without any are bounded too."""

Steps = NDArray[np.int16]


@dataclass(slots=True)
class HeldSecond:
    """Frames of one format and geometry, or losses of signal, while one source second was due."""

    t_s: int
    frames: list[Frame] = field(default_factory=list)
    losses: list[NoSignal] = field(default_factory=list)
    size: int = _SPAN_BYTES
    is_compact: bool = False


class _Record(NamedTuple):
    """A span in the spool. Only the process that pickled it ever reads it."""

    t_s: int
    losses: list[NoSignal]
    pictures: list[OutputPicture]
    measured_by: int = 0
    spectra: Steps | None = None
    projections: tuple[tuple[tuple[int, int], Steps], ...] = ()
    packed: tuple[PackedSecond, ...] = ()


class Backlog:
    """Spans in order: the first whole, then those in the spool, then the newest whole."""

    def __init__(
        self, link: RecoveringLink, queue: int, forecast: Forecast, packer: ProvisionalPacker
    ) -> None:
        self._link, self._queue, self._forecast, self._packer = link, queue, forecast, packer
        self._first: HeldSecond | None = None
        """It ends a second whose start is with the aligner, so it cannot be packed by itself."""
        self._whole: deque[HeldSecond] = deque()
        self._measures: list[tuple[Setup, Geometry]] = []
        self._has_spooled = False
        self.size = 0
        """In memory, in bytes."""
        self.spans = 0

    def add_frame(self, picture: OutputPicture, measured: MeasuredPicture, size: int) -> None:
        index = self._forecast.index(picture)
        last = self._whole[-1] if self._whole else None
        if not (
            last
            and last.t_s == index
            and last.frames
            and last.frames[0][1][1:] == measured[1:]
            and last.frames[0][0].format == picture.format
        ):
            last = self._begin(index)
        last.frames.append((replace(picture), measured))  # An aligner writes on its pictures.
        last.size += size
        self.size += size

    def add_loss(self, loss: NoSignal, index: int) -> None:
        self._begin(index).losses.append(loss)

    def shrink(self) -> bool:
        """Move the oldest whole span to the spool, if the one after it is complete."""
        if len(self._whole) < 3:
            return False
        span = self._whole.popleft()
        if not self._has_spooled:
            self._first, self._has_spooled = span, True
            self._packer.pass_over(picture for picture, _ in span.frames)
            return True
        record = pickle.dumps(self._compact(span, self._whole[0]))
        self._link.hold(self._queue, zlib.compress(record, 1))
        self.size -= span.size
        return True

    def take(self, verifier: Verifier) -> HeldSecond | None:
        """The oldest span. The verifier is given whatever was packed for it."""
        span, self._first = self._first, None
        if span is None and self._has_spooled and (body := self._link.take_held(self._queue)):
            return self._restore(pickle.loads(zlib.decompress(body)), verifier)
        if span is None and not self._whole:
            return None
        span = span or self._whole.popleft()
        self.size -= span.size
        span.frames = [(one, _held(one, found.features, *found[1:])) for one, found in span.frames]
        return span

    def discard(self) -> None:
        if self._has_spooled:
            self._link.drop_held(self._queue)

    def _begin(self, index: int) -> HeldSecond:
        self._whole.append(span := HeldSecond(index))
        self.size += span.size
        self.spans += 1
        return span

    def _compact(self, span: HeldSecond, after: HeldSecond) -> _Record:
        if not span.frames:
            return _Record(span.t_s, span.losses, [])
        _, setup, geometry = span.frames[0][1]
        if (setup, geometry) not in self._measures:
            self._measures.append((setup, geometry))
        reductions = [picture.reduced for picture, _ in span.frames]
        low = spectra(cells_of(reductions), reductions[0].size, geometry, setup.video)
        steps = _as_steps(low.values, _SPECTRUM_STEP)
        room_bytes = self._link.spool_bytes / _PLANNED_OUTAGE_S - steps.nbytes - _RECORD_BYTES
        packed, projections = self._packer.pack(span.frames, after.frames, room_bytes)
        return _Record(
            span.t_s,
            [],
            [replace(picture, reduced=cast(Any, None)) for picture, _ in span.frames],
            self._measures.index((setup, geometry)),
            steps,
            tuple((key, _as_steps(one, _PROJECTION_STEP)) for key, one in projections.items()),
            tuple(packed),
        )

    def _restore(self, record: _Record, verifier: Verifier) -> HeldSecond:
        span = HeldSecond(record.t_s, losses=record.losses, is_compact=True)
        if record.spectra is None:
            return span
        setup, geometry = self._measures[record.measured_by]
        kept = {key: _from_steps(one, _PROJECTION_STEP) for key, one in record.projections}
        verifier.expect(record.t_s, record.packed, kept, geometry)
        size = record.pictures[0].format.width, record.pictures[0].format.height
        low = Spectra(_from_steps(record.spectra, _SPECTRUM_STEP))
        flat = [np.full(side, _NO_PROJECTION, np.float32) for side in size]
        for picture, cells in zip(
            record.pictures, cells_with(low, size, geometry, setup.video), strict=True
        ):
            columns, rows = (kept.get((picture.number, n), flat[n]) for n in (0, 1))
            picture.reduced = ReducedPicture(cells, columns, rows)
            span.frames.append((picture, _held(picture, None, setup, geometry)))
        return span


def _held(
    picture: OutputPicture, features: Features | None, setup: Setup, geometry: Geometry
) -> MeasuredPicture:
    return MeasuredPicture(cast(Features, HeldFeatures(picture.number, features)), setup, geometry)


def _as_steps(values: Floats, step: float) -> Steps:
    """Each row less the one before, which compresses well. The differences may wrap."""
    levels = np.rint(values / step).clip(-32767, 32767).astype(np.int16)
    return np.asarray(np.diff(levels, axis=0, prepend=np.int16(0)))


def _from_steps(steps: Steps, step: float) -> Floats:
    return np.asarray(steps.cumsum(axis=0, dtype=np.int16) * step, np.float32)
