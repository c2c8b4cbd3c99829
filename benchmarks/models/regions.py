"""How the correlation of `spatial_loss` depends on the S-T region's size: the paper's Figure 4."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby, islice
from pathlib import Path

from benchmarks.models.shipped import ratings_of
from farend.fitting.samples import Sample
from farend.fitting.validation import agreement
from farend.lab.encode import to_frame
from farend_collector.scoring.picture import parameters
from farend_collector.scoring.picture.layers import pair_layers
from farend_probe.families.extractor import PairedSecond, Setup, Shown
from farend_probe.families.picture.extractor import PictureExtractor
from farend_probe.media import open_source
from farend_probe.media.pictures import view
from farend_probe.picture import Picture, Planes
from farend_shared.budget import plan
from farend_shared.families.picture import PICTURE, REGION_LAYER
from farend_shared.protocol import OutputSecond, Run, Section, SourceSecond, State
from farend_shared.video import Region, VideoFormat

SIDES = (2, 4, 8, 16, 32, 64, 128)
Size = tuple[int, int]
"""A region's side and its frames."""


def correlations(samples: Sequence[Sample], durations: Sequence[int]) -> dict[Size, float]:
    """Pearson with the samples' ratings, from the first frames of each, paired in order."""
    ordered = sorted(samples, key=lambda sample: sample.entry.reference)
    losses = defaultdict(list)
    for reference, group in groupby(ordered, lambda sample: sample.entry.reference):
        clips = list(group)
        video = clips[0].recording.video
        source = _packed(reference, video, durations)
        for sample in clips:
            for size, layers in _packed(sample.entry.output, video, durations).items():
                losses[size].append(_loss(video, size, max(durations), source[size], layers))
    ratings = ratings_of(ordered)
    return {size: agreement(found, ratings).pearson or 0.0 for size, found in losses.items()}


def _region(size: Size) -> Region:
    return Region(width=size[0], height=size[0], frames=size[1])


def _packed(
    path: Path, video: VideoFormat, durations: Sequence[int]
) -> dict[Size, tuple[bytes, ...]]:
    with open_source(path) as source:
        pictures = [p for p in islice(source, max(durations)) if isinstance(p, Picture)]
    frames = [_scaled(picture, video) for picture in pictures]
    packed: dict[Size, tuple[bytes, ...]] = {}
    for side in SIDES:
        extractors = {
            n: PictureExtractor(Setup.planned(video, _region((side, n)), REGION_LAYER + 1))
            for n in durations
        }
        measure = extractors[durations[0]].measure
        shown = [Shown(number, measure(planes)) for number, planes in enumerate(frames)]
        packed |= {
            (side, n): one.pack(PairedSecond(0, len(shown), shown)) for n, one in extractors.items()
        }
    return packed


def _scaled(picture: Picture, video: VideoFormat) -> Planes:
    frame = to_frame((picture.y, picture.cb, picture.cr))
    scaled = frame.reformat(video.width, video.height, interpolation="BICUBIC")
    y, cb, cr = map(view, scaled.planes)
    return y, cb, cr


def _loss(
    video: VideoFormat,
    size: Size,
    frames: int,
    source: tuple[bytes, ...],
    output: tuple[bytes, ...],
) -> float:
    layouts = plan(video, _region(size), REGION_LAYER + 1)
    paired = pair_layers(
        Run(live=False, budget_bps=10**7, format=video, region=_region(size), layouts=layouts),
        SourceSecond(index=0, frames=frames, clock_ms=0, sections=Section.of(PICTURE, source)),
        OutputSecond(
            input_run=0, index=0, state=State.LOCKED, sections=Section.of(PICTURE, output)
        ),
    )
    assert paired is not None
    return parameters.parameters(*parameters.activities(paired.grids[-1]))[0].spatial_loss
