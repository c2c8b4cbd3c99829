"""The motion family: the rate really shown, and what viewers take off for a lower one."""

from farend_collector.results import FrameRate
from farend_collector.scoring.comparison import Comparison, Figures, Findings, SecondPair
from farend_collector.scoring.viewing import rate_factor
from farend_shared.families.motion import MOTION, Motion

_SHORTEST_MS = 500
"""A clip's last few frames give no rate, and must not count as a whole second of one."""


def _compare(pair: SecondPair) -> Findings:
    layers = pair.output.layers_of(MOTION)
    if (motion := Motion.unpack(layers[0]) if layers else None) is None:
        return Findings()
    source_fps = pair.video.frame_rate
    figures = {"source_fps": source_fps, "shown_fps": min(motion.shown_fps, source_fps)}
    is_stub = pair.source.index and pair.length_ms < _SHORTEST_MS
    return Findings(
        costs={"motion": 1 - rate_factor(motion.kept_fps, motion.source_fps)},
        figures={} if is_stub else figures,
    )


def _summarise(figures: Figures) -> FrameRate | None:
    if "shown_fps" not in figures:
        return None
    return FrameRate(**{name: round(figures[name], 2) for name in FrameRate.model_fields})


COMPARISON = Comparison(MOTION, _compare, "frame_rate", _summarise)
