"""What a chain did to the tones and colours of the whole picture, and what an operator is told."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from farend_collector.scoring.comparison import Figures, SecondPair
from farend_collector.scoring.picture import chroma
from farend_collector.scoring.picture.chroma import ColourFault
from farend_collector.scoring.picture.evidence import Evidence
from farend_collector.scoring.picture.layers import Grid, Paired, shown_area, visible_cells
from farend_collector.scoring.picture.terms import misplaced_levels
from farend_collector.scoring.picture.tones import Curve, ToneFault, find_tones
from farend_collector.scoring.signalling import is_tone_mapped, signalled
from farend_shared.events import EventKind
from farend_shared.families import regions
from farend_shared.families.colour import COLOUR, SAMPLE_BYTES, places
from farend_shared.families.picture import ACTIVITY, CellByte
from farend_shared.families.quantisers import MISSING, Values
from farend_shared.video import Matrix, Transfer

_UNCHANGED = 2.0
"""With the cells' means within so many levels, as in most seconds, nothing is looked for."""
_MOST_CELLS = 150
_WRONG_COLOUR_COST, _FULL_ERROR = 0.3, 12.0
"""The share of the score that wrong colours take, from this error in levels. It is not fitted."""
_NOTED_SHARE = 0.3
"""Of the seconds with a fault, so many must agree on a name for it to be given."""
_PRIMARIES_SHARES = {"cell_luma": 0.1, "cell_chroma": 0.14}
"""Of the source's chroma activity: about the most that such a conversion gave in trials."""
_MATRICES = {matrix.value: matrix for matrix in Matrix}

_COLOUR_NOTES = {
    ColourFault.SWAPPED: "The colours are swapped: Cb and Cr have changed places.",
    ColourFault.GREY: "The output is grey where the source has colour.",
    ColourFault.INVERTED: "The colours are inverted: Cb, Cr or both have the wrong sign.",
    ColourFault.SHIFTED: "The colours are shifted: hue, saturation or balance is far off.",
    ColourFault.MATRIX: "The colour matrix is wrong: the pictures are not in the one that they are"
    " tagged with, as when BT.709 is tagged BT.601.",
    ColourFault.UNTOLD: "The colours are wrong all over the picture, too sparsely measured to say"
    " how.",
}
_TONE_NOTES = {
    ToneFault.WASHED_OUT: "The range is wrong: limited range was taken for full, so the picture is"
    " washed out.",
    ToneFault.CRUSHED: "The range is wrong: limited range was stretched to full, so shadows and"
    " highlights are crushed.",
    ToneFault.DARK_GAMMA: "The gamma is wrong: the tones between black and white are too dark.",
    ToneFault.LIGHT_GAMMA: "The gamma is wrong: the tones between black and white are too light.",
    ToneFault.LEVELS: "The levels are wrong: brightness or contrast is far from the source's.",
}
_NOTES: dict[str, Mapping[Any, str]] = {"colour_fault": _COLOUR_NOTES, "level_fault": _TONE_NOTES}


class Grading(NamedTuple):
    calibrated: Curve = Curve()
    """What the output's probe took out of the picture family's luma."""
    curve: Curve = Curve()
    """From the source's luma to the output's, before that."""
    level_fault: ToneFault | None = None
    colour_fault: ColourFault | None = None
    recoloured: bool = False
    """Colours have changed all over, whether or not that is a fault."""

    @property
    def explains_errors(self) -> bool:
        """Whether cells are off for a reason that is not local."""
        return self.recoloured or self.level_fault is not None

    @property
    def kinds(self) -> list[EventKind]:
        found = {EventKind.COLOUR_FAULT: self.colour_fault, EventKind.LEVEL_FAULT: self.level_fault}
        return [kind for kind, fault in found.items() if fault]

    @property
    def figures(self) -> dict[str, float]:
        """For each kind of fault that it has, 1 for its name and 0 for the others."""
        return {
            f"{kind}_{name}": float(name is fault)
            for kind, notes in _NOTES.items()
            if (fault := getattr(self, kind))
            for name in notes
        }

    def expected(self, luma: Values) -> Values:
        """What the picture family should give at the output for this luma of the source."""
        return (self.curve(luma) - self.calibrated.offset) / self.calibrated.gain

    def colour_cost(self, evidence: Evidence) -> float:
        """The share of the score that wrong colours take, beyond what the model charges."""
        if self.colour_fault in (None, ColourFault.MATRIX):
            return 0.0
        return _WRONG_COLOUR_COST * min(evidence.errors["cell_chroma"] / _FULL_ERROR, 1.0)


def find_grading(pair: SecondPair, paired: Paired, evidence: Evidence) -> Grading:
    found = pair.output.calibration
    calibrated = Curve(found.gain_per_1000 / 1000, found.offset_per_10 / 10) if found else Curve()
    near, far = signalled(pair)
    # The first release's probes state no stretch, nor whether an HDR source is still HDR.
    unstated = near.transfer != Transfer.SDR and not (found and found.stretch_per_1000)
    grid = next((grid for grid in reversed(paired.grids) if not grid.by_hand), None)
    if grid is None or unstated or is_tone_mapped(pair):
        return Grading(calibrated, calibrated)
    source, output = pair.video.shown_matrix, _MATRICES.get(far.matrix, Matrix.UNTAGGED)
    converted = source != output and Matrix.UNTAGGED not in (source, output)
    errors = evidence.errors["cell_luma"], evidence.errors["cell_chroma"], abs(evidence.brightening)
    if max(errors) < _UNCHANGED and calibrated.is_mild and not converted:
        return Grading(calibrated, calibrated)
    samples = _samples(pair)
    colour = chroma.find_colour_fault(samples, grid, evidence)
    wrong = None
    if colour in (None, ColourFault.UNTOLD):
        wrong = chroma.find_wrong_matrix(samples, calibrated, source, output)
    if wrong and wrong.plain:
        # Where an end has no tag, nobody can say which matrix a display will take.
        colour = None if Matrix.UNTAGGED in (pair.video.matrix, output) else ColourFault.MATRIX
        return Grading(calibrated, calibrated, colour_fault=colour, recoloured=True)
    before, after = _luma_pairs(samples, grid, calibrated)
    noise, misplaced = chroma.coding_levels(evidence), misplaced_levels(evidence)
    tones = find_tones(before, after, calibrated, noise=noise, misplaced=misplaced)
    curve, fault = tones or (calibrated, None)
    if fault and colour is ColourFault.UNTOLD:  # A wrong range scales chroma too.
        colour = None
    return Grading(calibrated, curve, fault, colour, recoloured=bool(colour or wrong))


def without_tones(evidence: Evidence) -> Evidence:
    """All but what tone mapping changes by design: the cells' means, and chroma."""
    neutral = {"chroma_gain": 0.0, "chroma_loss": 0.0}
    return replace(
        evidence,
        errors=evidence.errors | {"cell_luma": 0.0, "cell_chroma": 0.0},
        brightening=0.0,
        parameters=evidence.parameters and evidence.parameters.model_copy(update=neutral),
        overall=evidence.overall and evidence.overall.model_copy(update=neutral),
    )


def without_primaries(evidence: Evidence, grid: Grid) -> Evidence:
    """Less what a conversion between close primaries can do to the cells' means."""
    chroma = ACTIVITY.decode(grid.codes[0, CellByte.CHROMA][:, grid.visible])
    colourfulness = float(np.sqrt(np.mean(chroma**2)))
    errors = {
        name: math.sqrt(max(evidence.errors[name] ** 2 - (share * colourfulness) ** 2, 0))
        for name, share in _PRIMARIES_SHARES.items()
    }
    return replace(evidence, errors=evidence.errors | errors)


def explain(figures: Figures) -> list[str]:
    notes = []
    for kind, sentences in _NOTES.items():
        shares = {note: figures.get(f"{kind}_{name}", 0.0) for name, note in sentences.items()}
        least = min(_NOTED_SHARE, max(shares.values()))
        notes += [note for note, share in shares.items() if share and share >= least]
    return notes


def _samples(pair: SecondPair) -> Values:
    """End by sample by Y, Cb and Cr: those that both ends measured and the output shows."""
    ends = (end.layers_of(COLOUR) for end in (pair.source, pair.output))
    layers = list(zip(pair.run.rows_of(COLOUR), *ends, strict=False))
    both = b"".join(layer[end] for end in (1, 2) for layer in layers)
    counts = [row[0] for row, *_ in layers]
    if not both or len(both) != 2 * sum(counts) * SAMPLE_BYTES:
        return np.empty((2, 0, SAMPLE_BYTES))
    codes = np.frombuffer(both, np.uint8).reshape(2, -1, SAMPLE_BYTES)
    kept = codes.max((0, 2)) != MISSING
    if (shown := shown_area(pair.video, pair.output)) != pair.video.whole:
        shape = regions.fitted(regions.BASE_SHAPE, pair.video)
        _, rows, columns = places(counts, pair.source.index, pair.source.frames, shape)
        kept &= visible_cells(shape, pair.video.measured_area, shown)[rows, columns]
    return codes[:, kept].astype(float)


def _luma_pairs(samples: Values, grid: Grid, calibrated: Curve) -> Values:
    """The source's luma and the output's own, of the samples and of some of the grid's cells."""
    cells = grid.codes[:, CellByte.LUMA][..., grid.visible].reshape(2, -1)
    luma = cells[:, :: cells.shape[1] // _MOST_CELLS | 1].astype(float)
    luma[1] = luma[1] * calibrated.gain + calibrated.offset
    return np.hstack([samples[..., 0], luma])
