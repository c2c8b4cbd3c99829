"""The contract of a family in the collector: compare one second, and report any number of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from farend_collector.results import Answer
from farend_collector.scoring.measurement import Measurement
from farend_collector.scoring.picture.model import Model
from farend_shared.families.family import Family
from farend_shared.protocol import Fault, OutputSecond, Run, SourceSecond, State
from farend_shared.video import VideoFormat

Figures = Mapping[str, float]
"""Numbers by name. No two families use one name, and a stored name never changes its meaning."""
TOTAL = "+"
"""Begins the names of figures that are added up over a period, such as the bins of a histogram."""


class SecondPair(NamedTuple):
    """What the two ends sent for one second of the source."""

    run: Run
    """The input's, which states the layouts."""
    source: SourceSecond
    output: OutputSecond
    model: Model
    channel: str = ""
    point: str = ""
    """These two are for the log."""

    @property
    def video(self) -> VideoFormat:
        assert self.run.format is not None  # Seconds that come before it are refused.
        return self.run.format

    @property
    def is_matched(self) -> bool:
        """Whether the output's pictures were paired with the source's."""
        return self.output.state in (State.LOCKED, State.STILL)

    @property
    def duration_s(self) -> float:
        """A clip's last second can be a frame or two, which must not count as a whole one."""
        frames, rate = self.source.frames, self.video.frame_rate
        whole = frames + 1 >= rate or not frames or self.source.length_ms == 1000
        return 1.0 if whole else frames / rate

    @property
    def length_ms(self) -> int:
        """Less than 1000 only where the source ends."""
        return self.source.length_ms or 1000


@dataclass(slots=True)
class Findings:
    """What one family makes of one second."""

    measurement: Measurement | None = None
    """The picture's score, before any `costs`."""
    costs: dict[str, float] = field(default_factory=dict)
    """The share of the score that each of some `Causes` takes."""
    faults: tuple[Fault, ...] = ()
    figures: Figures = field(default_factory=dict)
    """Stored with the second, and averaged over the seconds of a period."""


class Comparison(NamedTuple):
    family: Family
    compare: Callable[[SecondPair], Findings]
    report_key: str = ""
    """The field of reports, of the present and of timelines that `summarise` fills."""
    summarise: Callable[[Figures], Answer | None] = lambda _: None
    """From every family's figures: one second's, or their means over a period."""
    explain: Callable[[Figures], list[str]] = lambda _: []
    """Notes for an operator, from the same."""
    counts: tuple[str, ...] = ()
    """The figures that are added up over a period, in place of being averaged."""
    compare_all: Callable[[Sequence[SecondPair]], list[Findings]] | None = None
    """The same as `compare` on each, for a family that is quicker on many seconds of one model."""
