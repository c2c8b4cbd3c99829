"""Where an overlay is, from both files' reduced pictures: finer than a profile's grid."""

import threading
from typing import NamedTuple

import numpy as np

from farend_collector import Report
from farend_collector.scoring.picture.overlays import (
    LEAST_SECONDS,
    NOTE_START,
    Box,
    lasting_boxes,
    overlay_notes,
)
from farend_probe.alignment.pictures import Match, MatchState, Registration
from farend_probe.families.ignored import Mask
from farend_probe.fingerprint.reduction import (
    BLACK_LEVEL,
    CELLS,
    Floats,
    ReducedPicture,
    cell_edges,
)
from farend_shared.areas import Area
from farend_shared.events import EventKind
from farend_shared.families.quantisers import Values
from farend_shared.video import Matrix, Rect, VideoFormat

_MOST_FRAMES = 600
"""Of each end, at 9 kB each."""
_THINNING = 3
"""One frame in so many is kept, and again whenever there are too many. It is odd, so that an
output at half the rate shows half of them."""
_LEAST_LEVELS, _TIMES_USUAL = 5.0, 8.0
"""A cell is plainly wrong by so many grey levels, and so many times the upper quartile of all."""
_CONVERTED_LEVELS = 20.0
"""Reduced pictures keep their own matrix, and another moves a strong colour's luma this far."""
_MASKING = 0.1
"""Of the source's change across a cell: what scaling and a slip of the geometry can give."""
_FAINT = 0.6
_STILL_LEVELS = 3.0
"""With most cells straying less than this, the camera stands still."""
_REACH = 3
"""Cells: more than the space between two words."""
_REGRADED = {EventKind.LEVEL_FAULT.key, EventKind.COLOUR_FAULT.key}


class _Shown(NamedTuple):
    cells: Floats
    size: tuple[int, int]
    fit: Registration
    time_s: float


class OverlayFinder:
    """Keeps frames from all over the two files. Each end may call from its own thread."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._stride = _THINNING
        self._size = 0, 0
        self._matrices: set[Matrix] = set()
        self._sources: dict[int, Floats] = {}
        self._outputs: dict[int, _Shown] = {}

    def add_source(self, number: int, reduced: ReducedPicture, video: VideoFormat) -> None:
        if number % self._stride:
            return
        with self._lock:
            self._sources[number], self._size = reduced.cells, reduced.size
            self._matrices.add(video.shown_matrix)
            if len(self._sources) > _MOST_FRAMES:
                self._stride *= _THINNING
                for kept in (self._sources, self._outputs):
                    for old in [old for old in kept if old % self._stride]:
                        del kept[old]

    def add_output(self, match: Match) -> None:
        number, fit, picture = match.number, match.registration, match.picture
        if number is None or fit is None or match.state is not MatchState.SOURCE:
            return
        with self._lock:
            if number in self._sources and not match.displacement:
                reduced = picture.reduced
                self._matrices.add(picture.format.shown_matrix)
                self._outputs[number] = _Shown(reduced.cells, reduced.size, fit, picture.time_s)

    def annotate(self, report: Report) -> Report:
        """The report with this finding in place of the collector's coarser one."""
        notes = [note for note in report.notes if not note.startswith(NOTE_START)]
        regraded = report.calibration.gain is None or _REGRADED & {e.kind for e in report.events}
        if report.score is not None and not regraded:
            notes += overlay_notes(self._areas())
        return report.model_copy(update={"notes": notes})

    def _areas(self) -> list[Area]:
        times_s = [shown.time_s for shown in self._outputs.values()]
        if not times_s or np.ptp(times_s) < LEAST_SECONDS - 1:
            return []
        sources = np.array([self._sources[number] for number in self._outputs])
        compared = map(self._compared, sources, self._outputs.values())
        outputs, limits = map(np.array, zip(*compared, strict=True))
        errors = np.abs(outputs - sources) / limits
        foreign = np.abs(outputs - outputs.clip(sources.min(0), sources.max(0))) > _FAINT * limits
        is_still = bool(np.median(sources.std(0)) < _STILL_LEVELS)
        plain = (errors > 1).mean(0)
        # Blanking and bars are wrong for good too, but only in the outermost cells.
        plain[[0, -1]] = plain[:, [0, -1]] = 0
        faint = (errors > _FAINT).mean(0)
        inner = np.pad(faint[1:-1, 1:-1], 1, "edge")
        x, y = (cell_edges(side) / side for side in self._size)
        x[[0, 1, -2, -1]] = y[[0, 1, -2, -1]] = -1, -1, 2, 2
        margin = 0.5 / CELLS
        return [
            Area.around(
                x[box.columns.start] - margin,
                y[box.rows.start] - margin,
                x[box.columns.stop] + margin,
                y[box.rows.stop] + margin,
            )
            for box in lasting_boxes(plain, inner, _REACH)
            if not _is_concealment(box, errors > 1, foreign, is_still=is_still)
        ]

    def _compared(self, source: Floats, shown: _Shown) -> tuple[Floats, Floats]:
        """The output in the source's cells and levels, and how far off each is plainly wrong."""
        geometry, (gain, offset) = shown.fit.geometry, shown.fit.levels
        valid = geometry.valid or Rect(0, 0, *self._size)
        weights, inside = [], []
        for n, axis in enumerate(geometry.axes):
            edges, own = cell_edges(self._size[n]), cell_edges(shown.size[n])
            there = axis.to_output(edges)
            place = np.interp(_middles(there), _middles(own), np.arange(CELLS))
            weights.append(np.maximum(1 - np.abs(place[:, None] - np.arange(CELLS)), 0))
            low, high = axis.to_output(np.array([valid[n], valid[n + 2]], float))
            # The nearest cells of the output must be clear of its bars.
            play = 0 if np.allclose(there, own, atol=1) and not geometry.valid else own[2]
            low, high = max(low, axis.start) + play - 1, min(high, axis.stop) - play + 1
            inside.append((there[:-1] >= low) & (there[1:] <= high))
        shows = np.outer(inside[1], inside[0])
        luma = weights[1] @ shown.cells @ weights[0].T
        luma = np.where(shows, (luma + BLACK_LEVEL - offset) / gain - BLACK_LEVEL, source)
        usual = np.quantile(np.abs(luma - source)[shows], 0.75) if shows.any() else 0
        least = _CONVERTED_LEVELS if len(self._matrices - {Matrix.UNTAGGED}) > 1 else _LEAST_LEVELS
        limit = max(least, _TIMES_USUAL * usual) + _MASKING * np.hypot(*np.gradient(source))
        return luma.astype(np.float32), limit.astype(np.float32)


def _is_concealment(box: Box, wrong: Mask, foreign: Mask, *, is_still: bool) -> bool:
    """A decoder hides a loss with earlier pixels, so a cell keeps to values that it has had.

    Where much moves, a cell has had most values. There a loss shows as one spell of damage.
    `wrong` and `foreign`, which is beyond those values, are frame by row by column.
    """
    wrong, foreign = (each[:, box.rows, box.columns] for each in (wrong, foreign))
    if foreign.mean(0).max() > wrong.mean(0).max() / 2:
        return False
    present = np.asarray(wrong.any((1, 2)))
    spells = np.count_nonzero(np.diff(present, prepend=False)[present])
    return is_still or (spells == 1 and not present[0])


def _middles(edges: Values) -> Values:
    return (edges[1:] + edges[:-1]) / 2
