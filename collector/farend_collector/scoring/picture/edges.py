"""Damage along the edges of the picture, outside the measured area.

An output's outermost strip may be the source's, or black, or a mixture of the two: blanking, bars
and the gap that a shift leaves are all of that kind. Anything else is damage.
"""

import math
from typing import NamedTuple

import numpy as np

from farend_collector.results import WorstRegion
from farend_collector.scoring.comparison import SecondPair
from farend_collector.scoring.picture.chroma import NEUTRAL
from farend_collector.scoring.picture.evidence import Evidence
from farend_collector.scoring.picture.grading import Grading
from farend_collector.scoring.signalling import is_tone_mapped, signalled
from farend_shared.families.edges import EDGE_BYTES, EDGES, IGNORED_EDGE, Edge, Side, strip_depth
from farend_shared.protocol import Calibration
from farend_shared.video import VideoFormat

_SIDES = tuple(Side)
_IGNORED = Edge.unpack(IGNORED_EDGE)
_BLACK, _WHITE = 16, 235
_LUMA_TOLERANCE, _CHROMA_TOLERANCE = 20.0, 12.0
"""In levels: a step of the quantisers, and what the heaviest coding does to a strip."""
_MATRIX_LUMA, _MATRIX_CHROMA = 0.2, 0.12
"""Strips are not converted between matrices, which moves them by these shares of their chroma."""
_TINTED = 5.0
"""With the cells' chroma off by so many levels, a strip may have any hue at the source's depth."""
_MOST_CUT = 0.01
"""Of the length of a strip. With more cut from its ends, it has another pattern."""
_LEAST_SPREAD = 14.0
"""A strip that varied by so many levels along its length is not made flat by coding."""
_LEAST_RELIEF, _RELIEF_RATIO = 2.5, 8.0
"""One that has become so like the lines further in is one of them, dragged outwards."""
_LEAST_COST, _MOST_COST = 0.06, 0.12
"""The share of the score that one edge takes, from barely to plainly wrong. Chosen, not fitted."""


class EdgeDamage(NamedTuple):
    cost: float
    worst: WorstRegion


def find_edge_damage(pair: SecondPair, evidence: Evidence, grading: Grading) -> EdgeDamage | None:
    near, far = (b"".join(end.layers_of(EDGES)) for end in (pair.source, pair.output))
    found = pair.output.calibration
    if not (found and len(near) == len(far) == len(_SIDES) * EDGE_BYTES):
        return None
    sources, outputs = _unpack(near), _unpack(far)
    sides = [side for side in _SIDES if outputs[side] != _IGNORED]
    if grading.curve.is_mild and all(_is_alike(sources[side], outputs[side]) for side in sides):
        return None
    if is_tone_mapped(pair):
        return None
    _, output = signalled(pair)
    hidden, added = _margins(found, pair.video, output.width, output.height)
    sizes = pair.video.width, pair.video.height
    depths = [strip_depth(sizes[side % 2]) for side in Side]
    bars = [outputs[side] for side in sides if min(added[side % 2 :: 2]) > depths[side]]
    if not all(_is_black(bar, grading) for bar in bars):
        return None  # Bars of another colour are meant, and reach into all four strips.
    # What is wrong all over the picture is not the edges' fault.
    usual = 0.0 if grading.explains_errors else min(evidence.errors["cell_luma"], _LUMA_TOLERANCE)
    tinted = grading.recoloured or evidence.errors["cell_chroma"] > _TINTED
    excess = {}
    for side in sides:
        if hidden[side] <= depths[side]:
            ends = slice(1 - side % 2, None, 2)
            cut = sum(max(pixels, 0) for pixels in hidden[ends]) / sizes[1 - side % 2]
            strips, slack = (sources[side], outputs[side]), usual + _WHITE * cut
            excess[side] = _discoloured(*strips, grading, slack, tinted)
            coincides = max(-hidden[side], added[side], *added[ends]) <= depths[side]
            if coincides and cut <= _MOST_CUT and not _is_black(outputs[side], grading):
                excess[side] = max(excess[side], _smoothed(*strips, slack))
    damaged = {side: min(times, 2.0) for side, times in excess.items() if times > 1}
    if not damaged:
        return None
    cost = sum(_LEAST_COST + (_MOST_COST - _LEAST_COST) * (times - 1) for times in damaged.values())
    side = max(damaged, key=excess.__getitem__)
    return EdgeDamage(cost, _region(side, excess[side], pair.video))


def _unpack(layer: bytes) -> list[Edge]:
    return [Edge.unpack(layer[side * EDGE_BYTES :][:EDGE_BYTES]) for side in _SIDES]


def _is_alike(source: Edge, output: Edge) -> bool:
    """A quick test, which nearly every healthy strip passes."""
    apart = max(abs(source.y - output.y), abs(source.cb - output.cb), abs(source.cr - output.cr))
    near = apart <= _CHROMA_TOLERANCE / 2
    return near and 3 * output.spread >= source.spread and 3 * output.relief >= source.relief


def _margins(
    found: Calibration, video: VideoFormat, width: int, height: int
) -> tuple[list[int], list[int]]:
    """For each side, how much of the source the output leaves out, and how much it adds."""
    inwards = np.array([1, 1, -1, -1])
    area, crop = found.source_area or video.whole, found.output_area or (0, 0, width, height)
    hidden = (np.subtract(area, video.whole) - (found.shift_x, found.shift_y) * 2) * inwards
    added = np.subtract(crop, (0, 0, width, height)) * inwards
    return hidden.tolist(), added.tolist()


def _discoloured(source: Edge, output: Edge, grading: Grading, slack: float, tinted: bool) -> float:
    """How many times its tolerance the output's strip is from any that would be harmless."""
    colour = abs(source.cb - NEUTRAL) + abs(source.cr - NEUTRAL)
    black, luma = grading.curve(np.array([_BLACK, source.y])).tolist()
    luma_tolerance = _LUMA_TOLERANCE + slack + source.luma_play + _MATRIX_LUMA * colour
    chroma_tolerance = _CHROMA_TOLERANCE + slack / 2 + source.chroma_play + _MATRIX_CHROMA * colour
    if tinted:
        chroma_tolerance += 2 * colour + _CHROMA_TOLERANCE
    shares = np.linspace(0, 1, 9)
    # Blanking may come before the change of levels or after it, and may be below black.
    lowest = min(black, _BLACK)
    lumas = max(output.y, lowest) - (lowest + shares * (max(luma, black) - lowest))
    blues = output.cb - NEUTRAL - shares * (source.cb - NEUTRAL)
    reds = output.cr - NEUTRAL - shares * (source.cr - NEUTRAL)
    return float(np.hypot(lumas / luma_tolerance, np.hypot(blues, reds) / chroma_tolerance).min())


def _smoothed(source: Edge, output: Edge, slack: float) -> float:
    """Likewise, for a strip of about the right colour that has lost its pattern."""
    flattened = (output.spread <= 1) * source.spread / (_LEAST_SPREAD + source.luma_play + slack)
    dragged = source.relief / math.hypot(_LEAST_RELIEF, _RELIEF_RATIO * output.relief)
    return max(flattened, dragged)


def _is_black(edge: Edge, grading: Grading) -> bool:
    black = max(float(grading.curve(np.array(_BLACK, float))), _BLACK)
    colour = abs(edge.cb - NEUTRAL) + abs(edge.cr - NEUTRAL)
    return edge.y <= black + _LUMA_TOLERANCE and colour <= _CHROMA_TOLERANCE


def _region(side: Side, excess: float, video: VideoFormat) -> WorstRegion:
    """The border on that side."""
    sides = [0.0, 0.0, 1.0, 1.0]
    sides[(side + 2) % len(Side)] = video.measured_area[side] / video.whole[2 + side % 2]
    edges = {each.name.lower(): round(sides[each], 4) for each in Side}
    return WorstRegion(**edges, damage=excess**2 / (1 + excess**2))
