"""Where in the picture the damage is."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from farend_collector.results import DamageMap, WorstRegion
from farend_collector.scoring.picture.alike import by_likeness
from farend_collector.scoring.picture.grading import Grading
from farend_collector.scoring.picture.layers import Grid, end_to_end
from farend_collector.scoring.picture.tones import plain_curve
from farend_shared.families import regions
from farend_shared.families.picture import ACTIVITY, CELL_ERROR_STEP, CellByte
from farend_shared.families.quantisers import MISSING, Values, wrapped_difference
from farend_shared.families.regions import BASE_SHAPE
from farend_shared.video import VideoFormat

_MAP_COLUMNS, _MAP_ROWS = 16, 8
_LEAST_PLAIN, _LEAST_LASTING = 0.6, 0.3
_TIMES_USUAL = 6.0
_MARGIN, _MARGIN_OF_FINEST = 0.15, 0.7
_ALIKE_DETAIL = 0.4
_SLOPE_SPAN = 16
_CURVE_PLAY = 0.25
"""A curve takes a cell's mean to the new mean only to within this share of the change."""
_HUE_PLAY = 0.35
"""A turn of hue changes |Cb| + |Cr| by up to about this share."""


class _Distances(NamedTuple):
    """Each is time by row by column."""

    squares: Values
    unsketched: Values
    """The same without the regions' sketches."""
    spatial: Values
    """The source's activity."""


class _Expected(NamedTuple):
    """What the output's cells would hold if nothing but tones and colours had changed."""

    luma: Values
    slope: Values
    saturation: Values
    recoloured: bool


class Damage(NamedTuple):
    worst: WorstRegion
    map: DamageMap
    plain: bool
    """Whether the worst region stands out from the rest, as lost packets do and coding does not."""
    lasting: tuple[int, ...]
    """The map's cells that stand out in most of the second's frames."""


def damage_all(seconds: Sequence[tuple[VideoFormat, Grid, Grading]]) -> list[Damage]:
    return by_likeness(seconds, lambda one: (one[1].codes.size, one[1].form), _damage_alike)


def _damage_alike(alike: list[tuple[VideoFormat, Grid, Grading]]) -> Iterator[Damage]:
    joined = _squared_distances(end_to_end([grid for _, grid, _ in alike]))
    terms = [one.reshape(len(alike), -1, *one.shape[1:]) for one in joined]
    squares, unsketched, _ = terms
    # Most seconds have no cell so far off as to be plain, nor any that is off for half the time.
    often = 2 * (unsketched > _LEAST_LASTING**2).sum(1).max((1, 2)) >= squares.shape[1]
    suspect = (often | (squares.max((1, 2, 3)) >= _LEAST_PLAIN**2)).tolist()
    verdicts: dict[int, tuple[bool, tuple[int, ...]]] = {}
    for n, (_, grid, grading) in enumerate(alike):
        if suspect[n] or grading.explains_errors or grading.curve != grading.calibrated:
            squares[n], verdicts[n] = _judged(grid, grading, _Distances(*(one[n] for one in terms)))
    cells = squares.max(1)
    cells /= 1 + cells
    flat, coarse = cells.reshape(len(alike), -1), _coarsened(cells)
    places, peaks = flat.argmax(1).tolist(), flat.max(1).tolist()
    levels = np.rint(100 * coarse).astype(int).reshape(len(alike), -1).tolist()
    for n, (video, grid, _) in enumerate(alike):
        yield Damage(
            _worst(video, grid, cells.shape[1:], places[n], peaks[n]),
            DamageMap(columns=coarse.shape[2], rows=coarse.shape[1], cells=levels[n]),
            *verdicts.get(n, (False, ())),
        )


def _judged(
    grid: Grid, grading: Grading, terms: _Distances
) -> tuple[Values, tuple[bool, tuple[int, ...]]]:
    """The squares that grading leaves, with `Damage.plain` and `Damage.lasting`.

    What is the same all over a frame is not damage, even in a frame at which it begins.
    """
    if grading.explains_errors:
        terms = _least(terms, _squared_distances(grid, _graded(grid, grading)))
    telling = terms
    if not grading.explains_errors and grading.curve != grading.calibrated:
        telling = _squared_distances(grid, _graded(grid, grading))  # Damage misled calibration.
    if plain := _stands_out(telling):
        plain = _stands_out(_least(telling, _squared_distances(grid, _graded_by_frame(grid))))
    return terms.squares, (plain, _lasting(telling.squares if plain else telling.unsketched))


def _worst(
    video: VideoFormat, grid: Grid, shape: tuple[int, ...], place: int, damage: float
) -> WorstRegion:
    (rows, columns), area = shape, grid.area
    row, column = divmod(place, columns)
    return WorstRegion(
        left=round((area.left + area.width * column / columns) / video.width, 4),
        top=round((area.top + area.height * row / rows) / video.height, 4),
        right=round((area.left + area.width * (column + 1) / columns) / video.width, 4),
        bottom=round((area.top + area.height * (row + 1) / rows) / video.height, 4),
        damage=damage,
    )


def _graded(grid: Grid, grading: Grading) -> _Expected:
    luma = grid.codes[0, CellByte.LUMA].astype(float)
    around = (grading.expected(luma + step) for step in (_SLOPE_SPAN, -_SLOPE_SPAN))
    slope = np.subtract(*around) / (2 * _SLOPE_SPAN)
    return _Expected(grading.expected(luma), slope, _saturation(grid), grading.recoloured)


def _graded_by_frame(grid: Grid) -> _Expected:
    source, output = grid.codes[:, CellByte.LUMA].astype(float)
    luma, slope = source.copy(), np.ones_like(source)
    for frame in range(len(source)) if grid.visible.size <= BASE_SHAPE.cells else ():
        curve = plain_curve(source[frame, grid.visible], output[frame, grid.visible])
        luma[frame] = curve(source[frame])
        around = (curve(source[frame] + step) for step in (_SLOPE_SPAN, -_SLOPE_SPAN))
        slope[frame] = np.subtract(*around) / (2 * _SLOPE_SPAN)
    return _Expected(luma, slope, _saturation(grid), recoloured=False)


def _saturation(grid: Grid) -> Values:
    """For each frame, the share of the source's chroma that a typical cell has."""
    source, output = ACTIVITY.decode(grid.codes[:, CellByte.CHROMA][..., grid.visible])
    shares: Values = np.median((output + 0.5) / (source + 0.5), axis=1)[:, None, None]
    return shares


def _squared_distances(grid: Grid, expected: _Expected | None = None) -> _Distances:
    """How far each region is from the source, 1 being plainly wrong.

    Each change is divided by the source's own activity, which masks it.
    """
    source, output = grid.codes
    activity = ACTIVITY.decode(grid.codes[:, CellByte.SPATIAL :])
    spatial, temporal, chroma = activity[0]
    luma_change = np.subtract(output[CellByte.LUMA], source[CellByte.LUMA], dtype=float)
    error = wrapped_difference(source[CellByte.ERROR], output[CellByte.ERROR]) * CELL_ERROR_STEP
    changes = activity[1] - activity[0]
    if expected is not None:
        regraded = expected.luma - source[CellByte.LUMA]
        hues = _HUE_PLAY * expected.recoloured * np.maximum(chroma, activity[1, 2])
        luma_change = _beyond(luma_change - regraded, _CURVE_PLAY * np.abs(regraded) + hues / 2)
        error = _beyond(error, 2 * np.abs(regraded) + hues)
        changes[:2] = activity[1, :2] - expected.slope * activity[0, :2]
        changes[2] = _beyond(activity[1, 2] - expected.saturation * chroma, hues)
    spatial_change, temporal_change, chroma_change = changes
    temporal_change[grid.codes[:, CellByte.TEMPORAL].max(0) == MISSING] = 0
    means = (
        (luma_change / 12) ** 2
        + (np.maximum(spatial_change, -spatial_change / 2) / (5 + spatial)) ** 2
        + (np.maximum(temporal_change, 0) / (8 + temporal)) ** 2
        + (chroma_change / (10 + chroma / 2)) ** 2
    )
    parts = np.array([means + (error / (30 + 1.5 * spatial)) ** 2, means, spatial]) * grid.visible
    for axis, most in ((2, BASE_SHAPE.rows), (3, BASE_SHAPE.columns)):
        if parts.shape[axis] > most:  # Among thousands of tiny regions, some are always far off.
            bounds = regions.edges(parts.shape[axis], most)
            sizes = np.expand_dims(np.diff(bounds), [other for other in range(4) if other != axis])
            parts = np.add.reduceat(parts, bounds[:-1], axis) / sizes
    return _Distances(*parts)


def _beyond(change: Values, play: Values) -> Values:
    return np.maximum(np.abs(change) - play, 0)


def _least(one: _Distances, other: _Distances) -> _Distances:
    return _Distances(*np.minimum(one, other))


def _stands_out(distances: _Distances) -> bool:
    """Where most of a picture is empty, as behind credits, the usual region has no error at all.

    Scaling and coding then put the sketch of any region with sharp detail far above it. So a region
    that stands out only by its sketch must stand out from others that have detail too.
    """
    squares, unsketched, spatial = distances
    # The finer the grid, the further its worst cell strays by chance.
    margin = _MARGIN + squares[0].size / BASE_SHAPE.cells * _MARGIN_OF_FINEST

    def exceeds(worst: float, others: Values) -> bool:
        usual = np.sort(others, axis=None)[others.size * 3 // 4]
        return bool(worst**0.5 > max(_LEAST_PLAIN, _TIMES_USUAL * usual**0.5 + margin))

    if not exceeds(squares.max(), squares):
        return False
    alike = spatial >= _ALIKE_DETAIL * spatial.flat[squares.argmax()]
    return exceeds(unsketched.max(), squares) or exceeds(squares.max(), squares[alike])


def _lasting(squares: Values) -> tuple[int, ...]:
    """A ticker can take half of a coarse grid, so the usual cell is sought below the median."""
    if squares.max() <= _LEAST_LASTING**2:
        return ()
    typical = np.sqrt(np.median(squares, axis=0))
    seen = np.sort(typical[squares.any(0)])
    limit = max(_LEAST_LASTING, _TIMES_USUAL * seen[len(seen) * 2 // 5])
    return tuple(np.flatnonzero(_coarsened(typical) > limit).tolist())


def _coarsened(cells: Values) -> Values:
    for axis, most in ((-2, _MAP_ROWS), (-1, _MAP_COLUMNS)):
        if cells.shape[axis] > most:
            cells = np.maximum.reduceat(cells, regions.edges(cells.shape[axis], most)[:-1], axis)
    return cells
