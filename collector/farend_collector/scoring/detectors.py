"""The detectors family: figures that the output probe found by itself, passed on as they are."""

from farend_collector.results import Detections
from farend_collector.scoring.comparison import Comparison, Figures, Findings, SecondPair
from farend_shared.families.detectors import DETECTORS, Detection

_DIGITS = 4


def _compare(pair: SecondPair) -> Findings:
    found = [Detection.unpack(layer)._asdict() for layer in pair.output.layers_of(DETECTORS)[:1]]
    return Findings(
        figures={name: value for one in found for name, value in one.items() if value is not None}
    )


def _summarise(figures: Figures) -> Detections | None:
    found = {name: round(figures[name], _DIGITS) for name in Detection._fields if name in figures}
    return Detections(**found) if found else None


COMPARISON = Comparison(DETECTORS, _compare, "detection", _summarise)
