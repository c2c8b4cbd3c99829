"""What the collector answers: the types of the REST API and of `farend.compare`."""

from datetime import datetime
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

StateName = Literal["searching", "locked", "still", "mismatch", "no_signal", "silent"]
TransportCause = Literal["packet_loss", "clean_transport"]
SoundStateName = Literal["searching", "locked", "steady", "mismatch", "lost"]


class Result(BaseModel):
    """An immutable result that always serialises as strict JSON."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Parameters(Result):
    """Wolf & Pinson's five parameters. Each is 0 for an untouched picture and grows with harm."""

    spatial_loss: float
    spatial_temporal_gain: float
    chroma_gain: float
    chroma_loss: float
    temporal_gain: float


class Tiling(Result):
    """Melcher & Wolf's parameters."""

    p_hv1: float
    p_hv2: float
    p_hv2_prime: float
    p_hv4: float


class Estimates(Result):
    """What full-reference tools would have printed, each with one standard error."""

    vmaf: float | None = None
    """libvmaf's `vmaf_v0.6.1`."""
    psnr_db: float | None = None
    vmaf_error: float | None = None
    psnr_error_db: float | None = None
    vmaf_v1: float | None = None
    """`vmaf_v1.0.16_3d0h`. Null for a source of under 270 lines, as is `vmaf_v1_phone`."""
    vmaf_v1_error: float | None = None
    vmaf_v1_phone: float | None = None
    """`vmaf_v1.0.16_5d0h`, for a viewer five picture heights away."""
    vmaf_v1_phone_error: float | None = None


class Causes(Result):
    """The points that each cause costs. They add up to 100 less the score."""

    blur: float = 0.0
    blocking: float = 0.0
    noise: float = 0.0
    colour: float = 0.0
    local_damage: float = 0.0
    freezing: float = 0.0
    black: float = 0.0
    motion: float = 0.0
    no_signal: float = 0.0


class WorstRegion(Result):
    """The most damaged region: its edges as shares of the picture, and its damage from 0 to 1."""

    left: float
    top: float
    right: float
    bottom: float
    damage: float


class DamageMap(Result):
    """Damage from 0 to 100 over the measured area, row by row; at most 16 columns by 8 rows."""

    columns: int
    rows: int
    cells: list[int]


class Answer(Result):
    """A result whose documented fields are always present, if only as null."""

    model_config = ConfigDict(
        use_attribute_docstrings=True, json_schema_serialization_defaults_required=True
    )


class Alignment(Answer):
    """The output is the source, delayed and shifted, with luma `gain × source + offset`."""

    delay_frames: int | None = None
    delay_s: float | None = None
    """With live sources the latency between the probes; with files the difference in media time."""
    delay_uncertainty_s: float | None = None
    shift_x: int | None = None
    shift_y: int | None = None
    gain: float | None = None
    offset: float | None = None
    fields_swapped: bool = False
    assumed: bool = False
    """The pairing of frames was assumed, not found."""
    valid: list[int] | None = None
    """Left, top, right and bottom of the part of the source that blanking leaves."""
    output_area: list[int] | None = None
    """The part of the output that holds the picture, where it adds bars."""
    source_area: list[int] | None = None
    """The part of the source that the output covers, where it leaves bars out."""


class Bandwidth(Answer):
    budget_bps: int | None = None
    used_bps: int | None = None


class Detections(Answer):
    """What the output probe found without the reference; null is unavailable."""

    flats: float | None = None
    mcea: float | None = None


class FrameRate(Answer):
    """In frames a second."""

    source_fps: float
    shown_fps: float
    """Source frames that reached the screen. Mere repeats do not count."""


class Transport(Answer):
    """Counts for a whole MPEG transport stream. The checks are those of ETSI TR 101 290."""

    packets: int
    bitrate_bps: int | None = None
    """By the stream's own clock."""
    sync_losses: int = 0
    sync_byte_errors: int = 0
    pat_errors: int = 0
    continuity_errors: int = 0
    pmt_errors: int = 0
    pid_errors: int = 0
    transport_errors: int = 0
    """Packets that a demodulator marked as uncorrectable."""
    crc_errors: int = 0
    pcr_errors: int = 0
    lost_packets: int = 0
    """The fewest that explain the continuity counters."""
    lost_video_packets: int = 0
    """Those of the video that is measured."""
    rtp_lost: int = 0
    rtp_reordered: int = 0


class Loudness(Answer):
    """By ITU-R BS.1770. Null is unmeasured, or under the absolute gate of -70 LUFS."""

    source_lufs: float | None = None
    output_lufs: float | None = None
    """Both are gated, and integrated over the time that was paired."""
    change_lu: float | None = None
    source_momentary_lufs: float | None = None
    output_momentary_lufs: float | None = None
    source_short_term_lufs: float | None = None
    output_short_term_lufs: float | None = None
    """Only for a single second: over the 400 ms and the 3 s up to its end."""


class Sound(Answer):
    state: SoundStateName
    """It is `steady` while the source is silent or a tone, which cannot be timed."""
    sync_ms: float | None = None
    """The error of lip-sync: positive when the sound is early. Over a period, its median."""
    loudness: Loudness = Loudness()


class Format(Answer):
    width: int
    height: int
    frame_rate: float
    scan: str
    transfer: str


class Event(Answer):
    kind: str
    """Such as freeze, black, frames_dropped, picture_damage, delay_change or format_change."""
    start_s: float
    end_s: float
    frames: int = 0
    """Frames dropped or shed, or the change of delay."""
    utc: datetime | None = None
    cause: TransportCause | None = None
    """Null unless the point reads a transport stream, and loss could cause such an event."""
    lost_packets: int | None = None
    explanation: str | None = None
    """The last two, as a sentence."""
    inherited_from: str | None = None
    """In a report or a timeline: the first point of the route that had this fault too."""


class Measured(Answer):
    """How good the picture was. Null is unmeasured, never zero."""

    model: str
    profile: str | None = None
    score: float | None = None
    grade: str | None = None
    dmos: float | None = None
    cause: str | None = None
    """The cause that costs most."""
    causes: Causes | None = None
    estimates: Estimates = Estimates()
    parameters: Parameters | None = None
    tiling: Tiling | None = None
    worst_region: WorstRegion | None = None
    damage_map: DamageMap | None = None


class Entry(Answer):
    """One second of a timeline or, where it is thinned, the worst of `duration_s` seconds."""

    t_s: float
    """Source time from the input's first frame. It starts again with each run of the input."""
    utc: datetime | None = None
    duration_s: int = 1
    state: StateName
    score: float | None = None
    cause: str | None = None
    """The cause that costs most."""
    vmaf: float | None = None
    vmaf_v1: float | None = None
    vmaf_v1_phone: float | None = None
    psnr_db: float | None = None
    delay_frames: int | None = None
    delay_s: float | None = None
    frame_rate: FrameRate | None = None
    transport: Transport | None = None
    sound: Sound | None = None


class DetailedEntry(Entry):
    mean_score: float | None = None
    measured_s: int = 0
    measurement: Measured | None = None
    """With `detail`: everything measured in that second or, from a roll-up, in its minute."""
    detection: Detections | None = None
    """With `detail`, likewise."""


class Timeline(Answer):
    channel: str
    title: str | None = None
    """The channel's."""
    point: str
    step_s: int
    """The seconds behind each entry: 1 unless thinned."""
    timeline: list[DetailedEntry]
    events: list[Event]


class Moment(Answer):
    """One of the worst seconds of a period."""

    t_s: float
    utc: datetime | None = None
    score: float
    cause: str | None = None
    worst_region: WorstRegion | None = None


class PictureRef(Answer):
    """Where to get a thumbnail."""

    url: str
    """Relative to the collector's address."""
    utc: datetime
    """When the probe saw it."""
    frame: int | None
    """The source frame that it shows, or stands in place of; null if it was not paired."""


class PicturePair(Answer):
    """The two ends of one source second, and what was measured of it. Either may be missing."""

    t_s: float | None = None
    source: PictureRef | None = None
    output: PictureRef | None = None
    score: float | None = None
    cause: str | None = None
    faults: list[str] = Field(default_factory=list)
    """The kinds of event in that second."""
    damage_map: DamageMap | None = None
    damage_area: list[float] | None = None
    """Left, top, right and bottom of the map, as shares of the output's picture."""


class Period(Answer):
    """The service over a period. Shares run from 0 to 1."""

    seconds: int = 0
    measured_seconds: int = 0
    measured_share: float | None = None
    availability: float | None = None
    """Of the time observed, the share with the programme neither wrong, frozen nor absent."""
    errored_seconds: int = 0
    """Seconds with a fault that a viewer would see, or a score under 50."""
    mean_score: float | None = None
    min_score: float | None = None
    percentile_1: float | None = None
    percentile_5: float | None = None
    percentile_50: float | None = None
    states: dict[str, int] = Field(default_factory=dict)
    """The seconds spent in each state."""
    skipped: int = 0
    """Sections and events from later releases' probes, which this collector does not know."""
    worst_moments: list[Moment] = Field(default_factory=list)


class Quality(Measured):
    """What a point's present and a period's summary have in common."""

    state: StateName
    frame_rate: FrameRate | None = None
    transport: Transport | None = None
    sound: Sound | None = None
    detection: Detections = Detections()
    calibration: Alignment = Alignment()
    bandwidth: Bandwidth = Bandwidth()
    notes: list[str] = Field(default_factory=list)
    events: list[Event] = Field(default_factory=list)


class Report(Quality):
    """The summary of a period. On files it holds nothing that depends on the wall clock."""

    terms: dict[str, float] | None = None
    """The terms of a model that only `compare` runs."""
    jnd: float | None = None
    """The score of `dct-vqm` in just-noticeable differences."""
    source_format: Format | None = None
    output_format: Format | None = None
    period: Period = Period()
    timeline: list[Entry] = Field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        """The report as strict JSON's plain types."""
        return self.model_dump(mode="json")


class ProbeStatus(Answer):
    """A probe as it was last heard."""

    state: StateName
    live: bool
    ended: bool
    """Its source is over, or it was stopped."""
    started: datetime
    heard: datetime
    heard_ago_s: float
    profile: str | None
    budget_bps: int
    used_bps: int
    format: Format | None
    backlog: int
    discarded: int
    shed_frames: int
    fault: str | None = None
    """The kind of event that explains a point's `mismatch`, or that an input's source shows."""
    duplicated: bool = False
    """Another live probe is running under the same name."""


class Hop(Answer):
    """What the chain does between a point and the one before it."""

    after: str | None
    """The point before it; null for the input."""
    score_loss: float | None = None
    """The mean over the newest 10 seconds of the source that both points have reached."""
    added_delay_s: float | None = None
    inherited: dict[str, str] = Field(default_factory=dict)
    """For each kind of alarm that is withheld here, the earlier point that raised it."""
    problem: str | None = None
    """Why its `--after` is ignored: a loop, or an unknown name."""


class PointStatus(Quality):
    """A point now: its newest second and the events that reach into it."""

    channel: str
    title: str | None = None
    """The channel's."""
    name: str
    t_s: float | None = None
    utc: datetime | None = None
    age_s: float | None = None
    """The time since that second was scored."""
    skipped: int = 0
    """That second's sections and events that this collector does not know."""
    transport_total: Transport | None = None
    """The counts since the input's run began. `transport` has the newest second's."""
    hop: Hop | None = None
    """Null unless it has `--after`, or another point is after it."""
    probe: ProbeStatus
    recent: list[float | None] = Field(default_factory=list)
    """The scores of the `recent_s` seconds up to its newest, oldest first."""


class ChannelStatus(Answer):
    name: str
    title: str | None = None
    """Free text to show beside the name: the input probe's or else the first point's."""
    input: ProbeStatus | None
    points: list[PointStatus]
    routes: list[list[str]] = Field(default_factory=list)
    """The names of the points from the input to each last one, where they use `--after`."""
