"""The transport family. It measures no picture: each comes with its stream's counts."""

from farend_probe.families.extractor import NOTHING, Extractor, Kept, PairedSecond, Setup
from farend_probe.picture import Picture, Planes
from farend_shared.families.transport import TRANSPORT, TransportHealth, joined


class TransportTally:
    """Gathers the counts of an output's frames by the source's seconds. None is left out.

    A frame's counts are of the stream since the frame before, so they go to that one's second. The
    loss that made a hole then falls where the hole begins.
    """

    def __init__(self) -> None:
        self._t_s = -1
        self._waiting: dict[int, TransportHealth | None] = {}

    def add(self, health: TransportHealth | None, t_s: int | None) -> None:
        """`t_s` is the second of the source that the frame stands for, if that is known."""
        if health is not None:
            self._waiting[self._t_s] = joined(self._waiting.get(self._t_s), health)
        self._t_s = self._t_s if t_s is None else t_s

    def take(self, t_s: int) -> TransportHealth | None:
        """For this second, with any earlier counts that found no second to travel in."""
        health = None
        for index in [index for index in self._waiting if index <= t_s]:
            health = joined(health, self._waiting.pop(index))
        return health


class TransportExtractor(Extractor[Kept]):
    family = TRANSPORT

    def __init__(self, setup: Setup) -> None:
        """It needs nothing of the input's, so it works with the first release's too."""

    @classmethod
    def applies(cls, setup: Setup) -> bool:
        return not setup.at_input

    def measure(self, planes: Planes, picture: Picture | None = None) -> Kept:
        return NOTHING

    def pack(self, second: PairedSecond[Kept]) -> tuple[bytes, ...]:
        return (second.transport.pack(),) if second.transport else ()
