"""Spatial registration to a part of a pixel, as scalers that place their samples differently need.

Each landmark gives a displacement and its error. A geometry changes only by what they agree on.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby
from statistics import fmean
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from farend_probe.fingerprint.geometry import SUBPIXELS, Axis, Geometry
from farend_probe.fingerprint.landmarks import Landmark
from farend_probe.fingerprint.reduction import Floats, ReducedPicture
from farend_probe.kernel import kernel
from farend_shared.families.fingerprint import LANDMARK_SAMPLES

Seen = Sequence[tuple[Landmark, ReducedPicture]]

_OFFSETS = np.arange(-6, 7) / 4
"""Pixels. The search in whole pixels leaves less than this at the ends of a zoom."""
_LOBES = 4
"""Of the Lanczos filter, as where a picture is displaced."""
_LEAST_CORRELATION = 0.8
_FREEDOM = 6
"""About how many independent errors a landmark's samples have, since coding errors are smooth."""
_LEAST_ERROR = 0.04
"""Pixels: what the landmark's four bits leave, on a copy."""
_LEAST_SHIFT = 0.18
"""Pixels. Less costs under a point, which is what interpolating costs."""
_UNEVEN_ZOOM = 1.0
"""Pixels across the picture."""
_TO_LEAVE, _TO_ADJUST = 4.5, 3.0
"""Standard errors. A picture on whole pixels is tested for hours, and must not leave by chance."""


class _Sample(NamedTuple):
    axis: int
    place: float
    displacement: float
    variance: float


def refined(geometry: Geometry, seen: Sequence[Seen]) -> Geometry:
    """`seen` has the landmarks of each axis."""
    samples = [one for pair in zip(seen, geometry.axes, strict=True) for one in _samples(*pair)]
    if len(samples) < 2:
        return Geometry(*geometry.axes)
    axes, places, displacements, variances = np.array(samples).T
    shifts = np.column_stack([axes == 0, axes == 1]).astype(float)
    design = np.hstack([shifts, shifts * places[:, None]])
    # Both axes are zoomed alike, but for a crop's sides being rounded.
    longest = max(axis.last - axis.first for axis in geometry.axes)
    terms, covariance = _fit(
        np.vstack([design, (0, 0, longest, -longest)]),
        np.append(displacements, 0),
        np.append(variances, _UNEVEN_ZOOM**2),
    )
    is_whole = not any(axis.cut or any(axis.fine) for axis in geometry.axes)
    errors = _TO_LEAVE if is_whole else _TO_ADJUST
    least = np.maximum(errors * covariance.diagonal()[2:] ** 0.5, 2 * _LEAST_SHIFT / longest)
    if len(samples) < 5 or (np.abs(terms[2:]) < least).all():
        terms, covariance = _fit(design * (1, 1, 0, 0), displacements, variances)
        covariance[2:] = covariance[:, 2:] = 0
    x, y = (
        _corrected(axis, terms[n::2], errors**2 * covariance[n::2, n::2]) if n in axes else axis
        for n, axis in enumerate(geometry.axes)
    )
    return Geometry(x, y)


def _fit(
    design: NDArray[np.float64], values: NDArray[np.float64], variances: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Weighted least squares. Landmarks that disagree more than they should widen the errors."""
    covariance = np.linalg.inv((design.T / variances) @ design + np.eye(4) * 1e-6)
    terms = covariance @ (design.T @ (values / variances))
    freedom = max(len(values) - np.count_nonzero(design.any(axis=0)), 1)
    return terms, covariance * max(((values - design @ terms) ** 2 / variances).sum() / freedom, 1)


def _corrected(axis: Axis, terms: NDArray[np.float64], spread: NDArray[np.float64]) -> Axis:
    """An edge that may lie on a whole pixel, within the terms' `spread`, is put there."""
    edges, moves = [], False
    for edge in axis.span:
        weights = np.array([1, edge])
        found = edge - weights @ terms
        doubt = max(float(weights @ spread @ weights) ** 0.5, _LEAST_SHIFT)
        moves |= abs(found - edge) > doubt
        edges.append(round(found * SUBPIXELS) / SUBPIXELS)
        edges[-1] = round(found) if abs(found - round(found)) < doubt else edges[-1]
    return axis.spanning(*edges) if moves else axis


def _samples(seen: Seen, axis: Axis) -> Iterator[_Sample]:
    """One for each place. A still camera gives the same landmark again, with the same error."""
    each = sorted(one for mark, reduced in seen if (one := _sample(mark, reduced, axis)))
    for _, group in groupby(each, lambda one: one.place // LANDMARK_SAMPLES):
        same = list(group)
        weights = [1 / one.variance for one in same]
        place = fmean([one.place for one in same], weights)
        displacement = fmean([one.displacement for one in same], weights)
        yield _Sample(same[0].axis, place, displacement, min(one.variance for one in same))


def _sample(mark: Landmark, reduced: ReducedPicture, axis: Axis) -> _Sample | None:
    profile = np.ascontiguousarray(reduced.projection(mark.axis), np.float32)
    steps = mark.position + np.arange(-1, LANDMARK_SAMPLES + 1) + 0.5
    places = axis.to_output(np.add.outer(_OFFSETS, steps)) - 0.5
    correlations = _correlations(profile, places, mark.slope)
    best = int(correlations.argmax())
    if not 0 < best < len(_OFFSETS) - 1 or correlations[best] < _LEAST_CORRELATION:
        return None
    before, peak, after = correlations[best - 1 : best + 2].tolist()
    step, bend = _OFFSETS[1] - _OFFSETS[0], max(2 * peak - before - after, 1e-6)
    displacement = _OFFSETS[best] + step * (after - before) / (2 * bend)
    variance = max(1 - peak**2, 0) * step**2 / (_FREEDOM * bend) + _LEAST_ERROR**2
    return _Sample(mark.axis, mark.position + LANDMARK_SAMPLES / 2, displacement, variance)


@kernel
def _correlations(
    profile: Floats, places: NDArray[np.float64], mark: Floats
) -> NDArray[np.float64]:
    """For each row of places, how like the landmark the profile's slope is there."""
    found, values = np.empty(len(places)), np.empty(places.shape[1])
    weights, fraction = np.empty(2 * _LOBES), -1.0
    for row in range(len(places)):
        for x in range(len(values)):
            whole = int(np.floor(places[row, x]))
            if places[row, x] - whole != fraction:  # Unless the output is scaled, a row has one.
                fraction = places[row, x] - whole
                for tap in range(len(weights)):
                    angle = np.pi * (tap + 1 - _LOBES - fraction)
                    lobes = np.sin(angle) * np.sin(angle / _LOBES) * _LOBES
                    weights[tap] = lobes / angle**2 if abs(angle) > 1e-9 else 1.0
            total = weight = 0.0
            for tap in range(len(weights)):
                at = min(max(whole + tap + 1 - _LOBES, 0), len(profile) - 1)
                total, weight = total + profile[at] * weights[tap], weight + weights[tap]
            values[x] = total / weight
        mean = (values[-1] + values[-2] - values[1] - values[0]) / len(mark)
        likeness = energy = 0.0
        for x in range(len(mark)):
            slope = values[x + 2] - values[x] - mean
            likeness, energy = likeness + slope * mark[x], energy + slope * slope
        found[row] = likeness / (np.sqrt(energy) + 1e-3)
    return found
