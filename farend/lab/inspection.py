"""What `farend inspect` measures in one source: by frame, by picture type and pooled."""

from collections.abc import Iterator
from dataclasses import dataclass
from statistics import fmean

from pydantic import Field

from farend_collector.results import Result, Transport
from farend_collector.scoring.picture.parameters import axis_ratio
from farend_probe.families.detectors.coding import read_coding
from farend_probe.families.detectors.flats import (
    DEFAULT_THRESHOLD,
    count_flats,
    find_flats,
    reduce_contrast,
)
from farend_probe.families.detectors.mcea import MceaMeter
from farend_probe.families.picture.tiling import edge_energy
from farend_probe.media import TransportAnalyser
from farend_probe.picture import NoSignal, Picture, Plane, Source
from farend_shared.errors import MediaError, UsageError
from farend_shared.video import Scan

MAX_FRAMES = 500_000
_UNAVAILABLE = (
    "MCEA is unavailable: it needs P-pictures of MPEG-1, MPEG-2, MPEG-4 part 2, H.263 or H.264."
)
_SHED = "Pictures came faster than they could be inspected; some were left out."
_APPROXIMATE = (
    "MCEA is approximate: the prediction of interlaced or quarter-pixel coding, such as H.264's, "
    "cannot be rebuilt exactly."
)


class FrameInspection(Result):
    frame: int
    t_s: float
    type: str | None
    flats: int
    """The sum of the next three."""
    level_flats: int
    horizontally_ruled_flats: int
    vertically_ruled_flats: int
    mcea: float | None
    g_hv: float
    g_hv_prime: float


class Pooled(Result):
    """Means over the frames that have a value."""

    frame_count: int
    flats: float
    mcea: float | None
    axis_ratio: float
    """Melcher & Wolf's R."""


class PidCounts(Result):
    pid: int
    packets: int
    continuity_errors: int
    lost_packets: int
    transport_errors: int
    pcr_errors: int
    crc_errors: int
    pat_errors: int
    pmt_errors: int
    pid_errors: int


class Multiplex(Transport):
    programmes: int
    pids: list[PidCounts]


class PicturelessInspection(Result):
    """Of a transport stream in which no picture could be decoded."""

    frame_count: int = 0
    notes: list[str]
    frames: list[FrameInspection] = Field(default_factory=list)
    transport: Multiplex


class Inspection(Pooled):
    width: int
    height: int
    by_type: dict[str, Pooled]
    notes: list[str]
    frames: list[FrameInspection]
    transport: Multiplex | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class InspectionOptions:
    threshold: int = DEFAULT_THRESHOLD
    contrast: float = 1.0
    """Flats are sought after the picture's contrast is reduced to this share."""
    duration_s: float | None = None
    keep_frame: int | None = None
    """The frame to keep for drawing; by default the first with the most flats."""

    def __post_init__(self) -> None:
        if not 0 <= self.threshold <= 255:
            raise UsageError("the flats' threshold must be 0 to 255")
        if not 0 <= self.contrast <= 1:
            raise UsageError("the contrast must be 0 to 1")
        if self.duration_s is not None and self.duration_s <= 0:
            raise UsageError("the duration must be more than 0")


@dataclass(frozen=True, slots=True)
class KeptFrame:
    number: int
    luma: Plane


def inspect(source: Source, options: InspectionOptions) -> tuple[Inspection, KeptFrame]:
    """Measure a source that was opened with motion vectors."""
    meter, frames, notes = MceaMeter(), list[FrameInspection](), list[str]()
    kept, approximate = None, False
    for number, picture in enumerate(_pictures(source, options.duration_s, notes)):
        coding = read_coding(picture)
        luma = picture.y if options.contrast == 1 else reduce_contrast(picture.y, options.contrast)
        counts = count_flats(find_flats(luma, threshold=options.threshold))
        edges = edge_energy(picture.y, pixels=None)
        frames.append(
            FrameInspection(
                frame=number,
                t_s=round(picture.time_s, 6),
                type=coding.type,
                flats=counts.total,
                level_flats=counts.level,
                horizontally_ruled_flats=counts.horizontally_ruled,
                vertically_ruled_flats=counts.vertically_ruled,
                mcea=meter.measure(coding),
                g_hv=edges.g_hv,
                g_hv_prime=edges.g_hv_prime,
            )
        )
        if coding.motion is not None:
            interlaced = picture.format.scan is not Scan.PROGRESSIVE
            approximate |= interlaced or coding.motion.steps_per_pixel != 2
        is_worst = kept is None or counts.total > frames[kept.number].flats
        if is_worst if options.keep_frame is None else number == options.keep_frame:
            kept = KeptFrame(number, luma.copy())
    if not frames:
        raise MediaError("the source gave no picture")
    if kept is None:
        raise UsageError(f"there is no frame {options.keep_frame}: use 0 to {len(frames) - 1}")
    if all(frame.mcea is None for frame in frames):
        notes.append(_UNAVAILABLE)
    else:
        notes += [_APPROXIMATE] * approximate
        frames = [_clean_if_intra(frame) for frame in frames]
    return _summarise(frames, picture, [*source.notes, *notes]), kept


def multiplex(analyser: TransportAnalyser) -> Multiplex | None:
    """What it has counted; None if that was no transport stream."""
    if not (totals := analyser.totals).packets:
        return None
    return Multiplex(
        **totals._asdict() | {"lost_video_packets": analyser.lost_video_packets},
        bitrate_bps=totals.bitrate_bps,
        programmes=len(analyser.tables.programmes),
        pids=[PidCounts(pid=pid, **own._asdict()) for pid, own in analyser.by_pid().items()],
    )


def _pictures(source: Source, duration_s: float | None, notes: list[str]) -> Iterator[Picture]:
    for number, picture in enumerate(source):
        if isinstance(picture, NoSignal):
            notes.append("The signal was lost, which ended the inspection.")
            return
        if duration_s is not None and picture.time_s >= duration_s - 1e-6 and number:
            return
        if number == MAX_FRAMES:
            notes.append(f"Only the first {MAX_FRAMES} frames were inspected.")
            return
        if picture.shed_before and _SHED not in notes:
            notes.append(_SHED)
        yield picture


def _clean_if_intra(frame: FrameInspection) -> FrameInspection:
    """Once a stream is known to be measurable, its opening I-pictures have a value too."""
    return frame.model_copy(update={"mcea": 0.0}) if frame.type == "I" else frame


def _summarise(frames: list[FrameInspection], last: Picture, notes: list[str]) -> Inspection:
    groups = {kind: [frame for frame in frames if frame.type == kind] for kind in "IPB"}
    return Inspection(
        **dict(_pool(frames)),
        width=last.format.width,
        height=last.format.height,
        by_type={kind: _pool(group) for kind, group in groups.items() if group},
        notes=notes,
        frames=frames,
    )


def _pool(frames: list[FrameInspection]) -> Pooled:
    mcea = [frame.mcea for frame in frames if frame.mcea is not None]
    return Pooled(
        frame_count=len(frames),
        flats=fmean(frame.flats for frame in frames),
        mcea=fmean(mcea) if mcea else None,
        axis_ratio=axis_ratio(
            fmean(frame.g_hv for frame in frames), fmean(frame.g_hv_prime for frame in frames)
        ),
    )
