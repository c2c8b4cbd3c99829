"""The signalling family: whether the output is shown in the source's shape and colour space.

Spatial registration says which pixels of the output show which of the source's, so bars and crops
are already allowed for. What remains is the shape that each stream gives its pixels.
"""

from functools import lru_cache

from farend_collector.scoring.comparison import Comparison, Figures, Findings, SecondPair
from farend_collector.scoring.picture.evidence import gather
from farend_collector.scoring.picture.layers import pair_layers
from farend_collector.store.runs import RUNS_CACHED
from farend_shared.events import EventKind
from farend_shared.families.signalling import SIGNALLING, Gamut, Signalling
from farend_shared.protocol import Fault, Run, State
from farend_shared.video import Scan, VideoFormat

_HARMLESS = 1.06
"""ITU-R BT.601's 702 pixels in 720, and 480 lines in 486, make 4 %. 14:9 for 16:9 is 14 %."""
_ANAMORPHIC = {
    (352, 480, 528, 544, 704, 720): (240, 288, 480, 486, 512, 576, 608),
    (960,): (720,),
    (1280, 1440): (1080, 1088),
}
"""The widths and heights of broadcast formats whose pixels are not square."""
_CODED_DETAIL, _CODED_LEVELS = 0.2, 5.0
"""Errors of the coarsest detail and of the cells' means. Heavy coding seldom exceeds both."""
_CLOSE_GAMUTS = {Gamut.BT601, Gamut.BT709}
_FAULT = (Fault(kind=EventKind.ASPECT_FAULT, start_ms=0, end_ms=1000),)


def signalled(pair: SecondPair) -> tuple[Signalling, Signalling]:
    """The source's and the output's."""
    return _signalled(
        pair.run, pair.source.layers_of(SIGNALLING), pair.output.layers_of(SIGNALLING)
    )


@lru_cache(maxsize=RUNS_CACHED)
def _signalled(
    run: Run, near: tuple[bytes, ...], far: tuple[bytes, ...]
) -> tuple[Signalling, Signalling]:
    assert run.format is not None
    return Signalling.unpack(near, run.format), Signalling.unpack(far, run.format)


def is_tone_mapped(pair: SecondPair) -> bool:
    """Whether the ends differ in transfer function, as HDR and SDR do, or widely in gamut."""
    source, output = signalled(pair)
    return source.transfer != output.transfer or _is_gamut_mapped(source, output)


def _is_gamut_mapped(source: Signalling, output: Signalling) -> bool:
    """Whether two ends of one transfer function have gamuts that are far apart."""
    gamuts = {source.gamut, output.gamut}
    return source.transfer == output.transfer and len(gamuts) > 1 and gamuts != _CLOSE_GAMUTS


def has_close_gamuts(pair: SecondPair) -> bool:
    """Whether the chain is between SD and HD, where some convert the primaries and most do not."""
    return {end.gamut for end in signalled(pair)} == _CLOSE_GAMUTS


def _compare(pair: SecondPair) -> Findings:
    ends = signalled(pair)
    findings = _compare_shapes(pair, *ends)
    if pair.is_matched and pair.output.shown and _is_gamut_mapped(*ends):
        findings.figures = {**findings.figures, "gamut_mapped": 1.0}
    return findings


def _compare_shapes(pair: SecondPair, source: Signalling, output: Signalling) -> Findings:
    found, video = pair.output.calibration, pair.video
    if not found or found.assumed or pair.output.state != State.LOCKED or not pair.output.shown:
        return Findings()
    drawn = found.stretch_per_1000 / 1000 * output.pixel_aspect_per_1000 / 1000
    if not drawn or not (meant := _pixel_aspect(source, video)):
        return Findings()
    stretch = drawn / meant
    # Where each field is coded as a picture, the stream states the whole frame's pixel aspect.
    harmless = (1,) if video.scan is Scan.PROGRESSIVE else (1, 2)
    if any(1 / _HARMLESS <= stretch / each <= _HARMLESS for each in harmless):
        return Findings()
    if not _is_registered(pair):
        return Findings()
    return Findings(faults=_FAULT, figures={"aspect_stretch": stretch})


def _is_registered(pair: SecondPair) -> bool:
    """A crop that was taken for the whole picture looks like a stretch, but little lines up."""
    if (paired := pair_layers(pair.run, pair.source, pair.output)) is None:
        return False
    errors = gather(pair.video, paired).errors
    return errors["masked_0"] < _CODED_DETAIL or errors["cell_luma"] < _CODED_LEVELS


@lru_cache(maxsize=256)
def _pixel_aspect(source: Signalling, video: VideoFormat) -> float:
    """Of the pixels that the input measures, which keep its first size. 0 is unknown."""
    listed = any(source.width in w and source.height in h for w, h in _ANAMORPHIC.items())
    # Square pixels are also what a run's format gives where its stream states none.
    if not source.height or (listed and source.pixel_aspect_per_1000 == 1000):
        return 0.0
    shape = source.width * source.pixel_aspect_per_1000 / 1000 / source.height
    return shape * video.height / video.width


def _explain(figures: Figures) -> list[str]:
    notes = []
    if (stretch := figures.get("aspect_stretch")) is not None:
        notes.append(
            f"The picture is {'squeezed' if stretch < 1 else 'stretched'} to {stretch:.0%} of its"
            " width for its height: check the aspect ratio that the output signals."
        )
    if figures.get("gamut_mapped"):
        notes.append(
            "The source and the output differ in colour primaries. The score is of detail alone:"
            " tones and colours are not judged."
        )
    return notes


COMPARISON = Comparison(SIGNALLING, _compare, explain=_explain)
