"""The list of comparisons."""

from farend_collector.results import Answer
from farend_collector.scoring import detectors, motion, signalling, sound, transport
from farend_collector.scoring.comparison import Figures
from farend_collector.scoring.picture import score as picture

COMPARISONS = (
    picture.COMPARISON,
    detectors.COMPARISON,
    motion.COMPARISON,
    signalling.COMPARISON,
    sound.COMPARISON,
    transport.COMPARISON,
)
COUNTS = frozenset(name for one in COMPARISONS for name in one.counts)


def report_parts(figures: Figures) -> dict[str, Answer]:
    """The parts of an answer that these figures fill, by their fields' names."""
    parts = ((one.report_key, one.summarise(figures)) for one in COMPARISONS if figures)
    return {key: part for key, part in parts if part is not None}


def report_notes(figures: Figures) -> list[str]:
    return [note for one in COMPARISONS if figures for note in one.explain(figures)]
