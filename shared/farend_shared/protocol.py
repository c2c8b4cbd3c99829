"""The messages of the ancillary channel. `docs/reference/protocol.md` describes the exchange.

A *run* is one life of a probe. Each *second* of an input run's source time travels as *sections*,
one for each family. A section comes in *layers*: the first n layers are the nth profile, so
dropping layers from the end makes any item coarser without measuring again.
"""

from enum import IntEnum
from typing import TYPE_CHECKING, Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from farend_shared.areas import MAX_AREAS, Area
from farend_shared.families.family import Family, Rows
from farend_shared.names import check_name as check_name
from farend_shared.names import check_title
from farend_shared.units import MAX_DELAY_S
from farend_shared.video import MAX_SIDE, Region, VideoFormat
from farend_shared.wire import Message

MAX_LAYERS = 10
MAX_FAMILIES = 32
MAX_SECOND_FRAMES = 255

Name = Annotated[str, AfterValidator(check_name)]
Title = Annotated[str, AfterValidator(check_title)]
RunId = Annotated[int, Field(ge=0, lt=2**32)]
Count = Annotated[int, Field(ge=0, lt=2**40)]
Index = Annotated[int, Field(ge=0, lt=2**31)]
Frames = Annotated[int, Field(ge=0, le=MAX_SECOND_FRAMES)]
ClockMs = Annotated[int, Field(gt=-(2**40), lt=2**40)]
"""Milliseconds on the probe's monotonic clock since its run began."""
UtcMs = Annotated[int, Field(ge=0, lt=2**43)]
Layers = Annotated[tuple[bytes, ...], Field(max_length=MAX_LAYERS)]
Code = Annotated[int, Field(ge=0, lt=2**16)]
"""Of a family, a version or a kind of event. A later release may use ones that are unknown here."""
LayoutRow = Annotated[tuple[Annotated[int, Field(ge=-1, lt=2**31)], ...], Field(max_length=16)]
Edge = Annotated[int, Field(ge=0, le=MAX_SIDE)]
Edges = tuple[Edge, Edge, Edge, Edge]
"""A `Rect`: left, top, right, bottom."""


class State(IntEnum):
    """What a probe sees. An input probe with video is `LOCKED`; only a collector says `SILENT`."""

    SEARCHING = 0
    LOCKED = 1
    STILL = 2
    MISMATCH = 3
    NO_SIGNAL = 4
    SILENT = 5


class Section(Message):
    """One family's part of an item. A reader skips those whose family or version it lacks."""

    family: Code
    version: Code
    layers: Layers

    @classmethod
    def of(cls, family: Family, layers: tuple[bytes, ...]) -> tuple[Self, ...]:
        """A family's section, or none if it has no layers."""
        return (cls(family=family.tag, version=family.version, layers=layers),) if layers else ()


Sections = Annotated[tuple[Section, ...], Field(max_length=MAX_FAMILIES)]


class Layout(Message):
    """What the layers of one family's sections hold, throughout an input's run."""

    family: Code
    version: Code
    rows: Annotated[tuple[LayoutRow, ...], Field(max_length=MAX_LAYERS)]


def rows_in(layouts: tuple[Layout, ...], family: Family) -> Rows:
    """The family's layers, or none if it is absent or of another version."""
    for layout in layouts:
        if layout.family == family.tag and layout.version == family.version:
            return layout.rows
    return ()


class Sectioned(Message):
    """An item. Each kind declares `sections` in its own place among its fields."""

    if TYPE_CHECKING:
        sections: Sections = ()

    @property
    def layer_count(self) -> int:
        return max((len(section.layers) for section in self.sections), default=0)

    def layers_of(self, family: Family) -> tuple[bytes, ...]:
        for section in self.sections:
            if section.family == family.tag and section.version == family.version:
                return section.layers
        return ()

    def cut(self, layers: int) -> Self:
        """The same item at a profile of no more than so many layers."""
        if self.layer_count <= layers:
            return self
        cut = (one.model_copy(update={"layers": one.layers[:layers]}) for one in self.sections)
        return self.model_copy(update={"sections": tuple(cut)})


class Fault(Message):
    """Something that happened within one second. The collector joins neighbours into events."""

    kind: Code
    """An `EventKind`."""
    start_ms: Annotated[int, Field(ge=0, le=1000)]
    end_ms: Annotated[int, Field(ge=0, le=1000)]
    frames: Annotated[int, Field(gt=-(2**31), lt=2**31)] = 0
    """Frames dropped or shed, or the change of delay."""


class Run(Message):
    """What holds for a run. Sent until acknowledged, and again when it changes."""

    live: bool
    """Paced by a clock: a live source, or a file with `--realtime`."""
    budget_bps: Annotated[int, Field(ge=1, le=10**8)]
    format: VideoFormat | None = None
    """Unknown until the first picture. An input's never changes afterwards."""
    region: Region | None = None
    notes: Annotated[tuple[Annotated[str, Field(max_length=240)], ...], Field(max_length=8)] = ()
    """Warnings and assumptions for the report, such as a truncated file."""
    layouts: Annotated[tuple[Layout, ...], Field(max_length=MAX_FAMILIES)] = ()
    """Stated by an input, with its format. Its outputs measure by the same."""
    ignored: Annotated[tuple[Area, ...], Field(max_length=MAX_AREAS)] = ()
    """The areas that this probe was told to leave out. An input's hold for its outputs too."""
    after: Name | None = None
    """An output's: the point before it in the chain."""
    title: Title = ""
    """The channel's, as free text. The input's is shown or, if it has none, an output's."""

    def rows_of(self, family: Family) -> Rows:
        return rows_in(self.layouts, family)


class Fingerprint(Sectioned):
    """What an output probe needs to find one second: signatures and landmarks."""

    index: Index
    first_frame: Count
    frames: Frames
    sections: Sections
    times: Annotated[bytes, Field(max_length=MAX_SECOND_FRAMES)] = b""
    """Each frame's time in 250ths of the second; empty where the nominal rate gives it."""


class SourceSecond(Sectioned):
    """The input's features for one second."""

    index: Index
    frames: Frames
    clock_ms: ClockMs
    """When the second's start reached the probe."""
    sections: Sections
    faults: Annotated[tuple[Fault, ...], Field(max_length=8)] = ()
    length_ms: Annotated[int, Field(ge=0, le=1000)] | None = None
    """Where its frames are too few to tell: 1000 if they are long, and less if the source ends."""


class Calibration(Message):
    """How the output differs from the source, and was corrected before it was measured."""

    delay_frames: Annotated[int, Field(gt=-(2**40), lt=2**40)]
    delay_ms: ClockMs
    """The output's media time less the source's."""
    shift_x: Annotated[int, Field(ge=-128, le=128)] = 0
    shift_y: Annotated[int, Field(ge=-128, le=128)] = 0
    gain_per_1000: Annotated[int, Field(ge=100, le=4000)] = 1000
    offset_per_10: Annotated[int, Field(ge=-2550, le=2550)] = 0
    fields_swapped: bool = False
    assumed: bool = False
    """The pairing was assumed (calibration off, or too short a clip), not found."""
    valid: Edges | None = None
    """The part of the source that the output shows, where blanking hides some of it."""
    output_area: Edges | None = None
    """The part of the output that holds the picture, where it adds bars."""
    source_area: Edges | None = None
    """The part of the source that the output's picture covers, where it leaves bars out."""
    stretch_per_1000: Annotated[int, Field(ge=0, lt=2**31)] = 1000
    """The picture's width over its height in the output's pixels, against that in the source's.
    It is 0 from a probe of protocol 1, which does not say."""


class OutputSecond(Sectioned):
    """What one point showed for one second of the source."""

    input_run: RunId
    index: Index
    state: State
    clock_ms: ClockMs = 0
    """When the second's start reached the probe."""
    calibration: Calibration | None = None
    shown: Annotated[bytes, Field(max_length=32)] = b""
    """A bit for each source frame that was measured, the first frame in the lowest bit."""
    sections: Sections = ()
    faults: Annotated[tuple[Fault, ...], Field(max_length=16)] = ()


class Status(Message):
    """The probe now. Every batch carries one, so an empty batch is a heartbeat."""

    clock_ms: ClockMs
    """When it was sent; a collector keeps the latest."""
    state: State
    layers: Annotated[int, Field(ge=0, le=MAX_LAYERS)] = 0
    """The profile in use."""
    used_bps: Annotated[int, Field(ge=0, lt=2**32)] = 0
    """The busier direction over the last 10 s."""
    epoch_ms: UtcMs = 0
    """When the run began, on the collector's clock; 0 until known."""
    uncertainty_ms: Annotated[int, Field(ge=0, lt=2**31)] = 0
    ended: bool = False
    """The source is over and this batch holds the last of the run."""
    backlog: Count = 0
    """Items waiting to be sent."""
    discarded: Count = 0
    """Items lost to a full queue or spool."""
    shed_frames: Count = 0
    """Frames left unmeasured because the probe could not keep up."""
    fault: Code | None = None
    """With `MISMATCH`: the `EventKind` that explains it, where that is not another programme.
    From a live input: that its source is itself frozen, black or blank."""
    backlog_from: Index | None = None
    """The oldest second whose fingerprint still waits, once newer ones may have overtaken it."""


class Gap(Message):
    """Seconds whose fingerprints an output probe missed in an outage."""

    input_run: RunId
    next_index: Index
    stop: Index
    max_bytes: Count = 0
    """The most that they may take of a reply, though one may always come if the reply has room."""


class Want(Message):
    """An output probe's request for fingerprints."""

    layers: Annotated[int, Field(ge=1, le=MAX_LAYERS)]
    max_bytes: Count
    """The most that the encoded reply may take."""
    reach_s: Annotated[int, Field(ge=0, le=MAX_DELAY_S)]
    """How far behind the newest fingerprint a live probe starts."""
    input_run: RunId | None = None
    next_index: Index = 0
    skip_to: Index = 0
    """After an outage: the fingerprints before this one are not wanted now."""
    gap: Gap | None = None


class Thumbnail(Message):
    """A piece of a small picture for people. The pieces come in order, from spare budget."""

    clock_ms: ClockMs
    """When the picture reached the probe; from a file, its media time."""
    size: Count
    """Of the whole image."""
    index: Index
    """The source second. Without `frame` it is a guess."""
    frame: Count | None
    """The source frame that it shows or, in a fault, stands in place of."""
    input_run: RunId | None
    """Null from an input, and from an output that has heard of none."""
    offset: Count = 0
    data: bytes = b""


class Batch(Message):
    """What one run has to say in a request. Sending it again changes nothing."""

    channel: Name
    point: Name | None
    """Null from the input probe."""
    run_id: RunId
    status: Status
    fingerprints: tuple[Fingerprint, ...] = ()
    source_seconds: tuple[SourceSecond, ...] = ()
    output_seconds: tuple[OutputSecond, ...] = ()
    want: Want | None = None
    run: Run | None = None
    thumbnail: Thumbnail | None = None

    @model_validator(mode="after")
    def _one_role(self) -> Self:
        if self.point is None and (self.output_seconds or self.want):
            raise ValueError("an input probe sends no output seconds and asks for no fingerprints")
        if self.point is not None and (self.fingerprints or self.source_seconds):
            raise ValueError("an output probe sends no fingerprints or source seconds")
        return self


class Reference(Message):
    """The fingerprints of one input run, in order, from where the output probe asked."""

    input_run: RunId
    fingerprints: tuple[Fingerprint, ...] = ()
    ended: bool = False
    """No fingerprint follows these."""
    run: Run | None = None
    """Present, with its format, when `input_run` is not the one that the probe named."""


class Reply(Message):
    """The acknowledgement that a batch is stored."""

    now_ms: UtcMs
    layers: Annotated[int, Field(ge=0, le=MAX_LAYERS)] = 0
    """To an output probe: the input's profile, past which layers are of no use. 0: unknown."""
    reference: Reference | None = None
    need_run: bool = False
    """The run is unknown and nothing was stored: send the batch again with `run`."""
    refusal: Annotated[str, Field(max_length=240)] = ""
    """Why this batch will never be stored, where others of its request were."""
    late: Reference | None = None
    """The answer to `Want.gap`. It has `ended` once no more will come from before `Gap.stop`."""
    wanted_second: Index | None = None
    """A source second whose thumbnail an alarm would keep as evidence."""
    warning: Annotated[str, Field(max_length=240)] = ""
    """For the probe's log: what is wrong with the `Run` that came with the batch."""


class Batches(Message):
    """A request's body: a batch from each of any number of runs."""

    batches: Annotated[tuple[Batch, ...], Field(min_length=1)]


class Replies(Message):
    """The answer to `Batches`, in the same order."""

    replies: Annotated[tuple[Reply, ...], Field(min_length=1)]
