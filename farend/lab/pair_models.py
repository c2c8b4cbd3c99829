"""The models that need both pictures, over frames that calibration has paired."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import chain
from statistics import fmean

import av

from farend.lab.dct_vqm import BLOCK, DctVqm, Distortion
from farend.lab.ntia_general import NtiaGeneral
from farend_probe.media.pictures import Planes, view
from farend_probe.picture import Picture
from farend_shared.errors import MediaError, UsageError
from farend_shared.video import Rect, VideoFormat


@dataclass(frozen=True, slots=True)
class FramePair:
    """A source frame and the picture that the output showed for it, scaled and shifted to match."""

    number: int
    time_s: float
    reference: Planes
    output: Planes
    gain: float = 1.0
    """The output's luma is `gain × source + offset`. The models undo it."""
    offset: float = 0.0
    valid: Rect | None = None
    """The part that both pictures show. The first pair's holds for the clip."""


@dataclass(frozen=True, slots=True)
class PairScore:
    """Scores on the model's own scale, where 0 is untouched."""

    score: float
    terms: dict[str, float]
    """The weighted terms of the score."""
    seconds: dict[int, float]
    """The score of each second of source time, taken by itself."""
    jnd: float | None = None
    """The score in just-noticeable differences, if the model has such a scale."""


def score_pairs(name: str, video: VideoFormat, pairs: Iterable[FramePair]) -> PairScore:
    """Score one pair for each source frame, in order, by one of `PAIR_MODELS`."""
    if name not in _SCORERS:
        raise UsageError(f"{name!r} is not one of {', '.join(PAIR_MODELS)}")
    remaining = iter(pairs)
    if (first := next(remaining, None)) is None:
        raise MediaError(f"{name} has no paired frames to score")
    return _SCORERS[name](video, first.valid, chain([first], remaining))


def planes_of(picture: Picture) -> Planes:
    """A picture's planes, with the decoder's finer chroma where it needed no other conversion."""
    frame = picture.decoded
    if (
        isinstance(frame, av.VideoFrame)
        and frame.format.name in ("yuv422p", "yuv444p")
        and frame.color_range != av.video.reformatter.ColorRange.JPEG
        and frame.rotation == 0
        and picture.y.shape == (frame.height, frame.width)
    ):
        return picture.y, view(frame.planes[1]), view(frame.planes[2])
    return picture.y, picture.cb, picture.cr


def _score_ntia(video: VideoFormat, valid: Rect | None, pairs: Iterable[FramePair]) -> PairScore:
    model = NtiaGeneral(video, valid)
    spans: dict[int, range] = {}
    for count, pair in enumerate(pairs):
        model.add(pair.reference, pair.output, gain=pair.gain)
        second = int(pair.time_s)
        spans[second] = range(spans[second].start if second in spans else count, count + 1)
    whole = model.result()
    seconds = {second: model.result(frames).score for second, frames in spans.items()}
    return PairScore(whole.score, whole.terms, seconds)


def _score_dct(video: VideoFormat, valid: Rect | None, pairs: Iterable[FramePair]) -> PairScore:
    left, top, right, bottom = valid or video.whole
    # Stay on the source's block grid.
    left, top = left + -left % BLOCK, top + -top % BLOCK
    if min(right - left, bottom - top) < BLOCK:
        raise MediaError("the two pictures have too little area in common for dct-vqm")
    model = DctVqm(video.frame_rate)
    seconds: defaultdict[int, list[Distortion]] = defaultdict(list)
    for pair in pairs:
        lumas = (planes[0][top:bottom, left:right] for planes in (pair.reference, pair.output))
        seconds[int(pair.time_s)].append(model.measure(*lumas, gain=pair.gain, offset=pair.offset))
    whole = Distortion(*map(fmean, zip(*chain(*seconds.values()), strict=True)))
    scores = {second: fmean(frame.score for frame in frames) for second, frames in seconds.items()}
    terms = {"mean_distortion": whole.mean_distortion, "max_distortion": whole.max_distortion}
    return PairScore(whole.score, terms, scores, whole.jnd)


_SCORERS: dict[str, Callable[[VideoFormat, Rect | None, Iterable[FramePair]], PairScore]] = {
    "ntia-general": _score_ntia,
    "dct-vqm": _score_dct,
}
PAIR_MODELS = tuple(_SCORERS)
