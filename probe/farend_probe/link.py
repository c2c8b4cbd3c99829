"""The seams between a probe's measuring, its uplink and the collector."""

from typing import Protocol

from farend_shared.events import EventKind
from farend_shared.protocol import (
    Fingerprint,
    Gap,
    OutputSecond,
    Reference,
    Run,
    SourceSecond,
    State,
    Thumbnail,
)

Item = Fingerprint | SourceSecond | OutputSecond


class Link(Protocol):
    """What the measuring side of a probe needs from the ancillary channel.

    A failure that ends the run is raised, as a `FarendError`, by whichever method is called next.
    """

    @property
    def started_s(self) -> float:
        """`time.monotonic()` at the start of the run: the zero of every `clock_ms`."""

    def describe(self, run: Run) -> None:
        """Set or replace the run's description."""

    def set_layers(self, layers: int) -> None:
        """Say which profile the items are measured at. A weak link may send fewer layers."""

    def set_state(
        self, state: State, *, shed_frames: int = 0, fault: EventKind | None = None
    ) -> None:
        """Say what the probe sees now, as in `Status`, and how many frames it has shed in all."""

    def send(self, item: Item) -> None:
        """Queue an item. A file's probe waits while the queue is full; a live one never does."""

    def references(self, *, wait: bool = False) -> list[Reference]:
        """Take what has arrived for an output probe, in order; `wait` blocks up to a second.

        The link fetches only a bounded amount ahead of what has been taken.
        """


class ThumbnailLink(Protocol):
    """What a probe that sends pictures needs besides."""

    @property
    def started_s(self) -> float: ...

    def send_thumbnail(self, label: Thumbnail, image: bytes, *, wanted: bool = False) -> None:
        """Offer a picture. It never waits, and is dropped if a newer one comes before its turn."""

    def wanted_seconds(self) -> list[int]:
        """Take the source seconds whose pictures the collector has asked for."""


class RecoveringLink(Link, Protocol):
    """What a live output probe needs besides, to make up for an outage."""

    @property
    def spool_bytes(self) -> int:
        """The cap on waiting items and held records together."""

    def skip_to(self, index: int) -> None:
        """Have `references` go on from this second, if they are behind it. It holds once."""

    def late_reference(self, gap: Gap) -> Reference | None:
        """The first fingerprints of the gap if they have come. If not, they are asked for."""

    def send_late(self, item: OutputSecond) -> None:
        """Queue a second behind the live ones."""

    def hold(self, queue: int, record: bytes) -> None:
        """Keep a record for this run alone. Past the cap, the oldest go."""

    def take_held(self, queue: int) -> bytes | None:
        """Remove and return the queue's oldest record."""

    def drop_held(self, queue: int) -> None: ...
