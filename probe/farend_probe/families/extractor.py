"""The contract of a family in the probe: measure each picture, then pack a second of them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Generic, NamedTuple, Protocol, TypeVar

from farend_probe.picture import Levels, Picture, Planes, Runs
from farend_shared.areas import Area
from farend_shared.budget import Extras, plan
from farend_shared.families.family import Family, Rows
from farend_shared.families.motion import Motion
from farend_shared.families.transport import TransportHealth
from farend_shared.protocol import Layout, rows_in
from farend_shared.video import Region, VideoFormat

_UNEVEN_FOR_S = 10.0


class Setup(NamedTuple):
    """All that features depend on besides the picture."""

    video: VideoFormat
    """The source's. An output's pictures are brought into its frame before they are measured."""
    region: Region | None
    layouts: tuple[Layout, ...]
    """What the input's run states, as far as the profile in use."""
    motion_lag: int
    """The pictures that a temporal difference spans: fewer at an output that shows fewer."""
    detectors: tuple[str, ...] = ()
    at_input: bool = False
    ignored: tuple[Area, ...] = ()
    """The input's. Both ends take their samples from the rest of the picture."""
    ignored_here: tuple[Area, ...] = ()
    """An output's own. The input has sampled them, so whatever they touch is sent as missing."""

    @classmethod
    def planned(
        cls, video: VideoFormat, region: Region | None, layers: int, extras: Extras = ()
    ) -> "Setup":
        """An input's own."""
        layouts = plan(video, region, layers, extras)
        return cls(video, region, layouts, video.motion_lag, at_input=True)

    def rows_of(self, family: Family) -> Rows:
        return rows_in(self.layouts, family)


class Selection:
    """Spares an input the pictures that are far from some moments of each second.

    An output measures all, since it does not yet know where in the source a picture falls. So does
    an input whose pictures have lately come unevenly, since their times do not tell their places.
    """

    def __init__(self, setup: Setup, moments_s: Sequence[float], frames: float) -> None:
        self._at_input, self._period_s = setup.at_input, 1 / setup.video.frame_rate
        self._moments_s, self._reach_s = moments_s, frames * self._period_s
        self._due_s, self._all_until_s = 0.0, 0.0

    def wants(self, picture: Picture | None) -> bool:
        if picture is None or not self._at_input:
            return True
        time_s = picture.time_s
        if abs(time_s - self._due_s) > self._period_s / 4:
            self._all_until_s = time_s + _UNEVEN_FOR_S
        self._due_s = time_s + self._period_s
        distance_s = min([abs(time_s % 1 - moment_s) for moment_s in self._moments_s])
        return distance_s < self._reach_s or time_s < self._all_until_s


class Footprint(NamedTuple):
    """The pixels that are read, by rows of the frame. A smaller output is enlarged only there."""

    luma: Runs
    chroma: Runs

    @property
    def samples(self) -> int:
        return sum(int((runs[:, 2] - runs[:, 1]).sum()) for runs in (*self, self.chroma))


class Kept(Protocol):
    """What a family keeps of a picture until it is known which source frame that shows."""

    @property
    def nbytes(self) -> int: ...


class _Nothing:
    nbytes = 0


NOTHING: Kept = _Nothing()

T = TypeVar("T", bound=Kept)


class Shown(NamedTuple, Generic[T]):
    """A picture in its place in a second of the source."""

    position: int
    features: T
    motion_valid: bool = True
    """Whether its temporal difference spans as many source frames as the source's own does."""


class PairedSecond(NamedTuple, Generic[T]):
    """One second of the source, with what this end showed of it."""

    t_s: int
    frames: int
    """Of the source."""
    shown: Sequence[Shown[T]]
    levels: Levels = Levels()
    """To be taken out of the luma."""
    unpaired: Sequence[T] = ()
    """Of the output's other pictures in that time, such as those of a freeze."""
    motion: Motion | None = None
    """At an output: what the pairing says of the rate shown."""
    transport: TransportHealth | None = None
    """At an output: what was counted in the stream that brought these pictures."""


class Extractor(ABC, Generic[T]):
    family: ClassVar[Family]
    borrows: ClassVar[Family | None] = None
    """Another family, whose features `pack` is given. This one then keeps `NOTHING`."""

    @abstractmethod
    def __init__(self, setup: Setup) -> None: ...

    @classmethod
    def applies(cls, setup: Setup) -> bool:
        return bool(setup.rows_of(cls.family))

    def footprint(self) -> Footprint | None:
        """What `measure` reads of `planes`, if anything."""
        return None

    def restart(self) -> None:
        """The next picture does not follow the last."""

    @abstractmethod
    def measure(self, planes: Planes, picture: Picture | None = None) -> T:
        """Given each picture in order: in the source's frame, and as it was decoded."""

    @abstractmethod
    def pack(self, second: PairedSecond[T]) -> tuple[bytes, ...]:
        """The layers of its section, or none. It may not rely on earlier calls of `measure`."""
