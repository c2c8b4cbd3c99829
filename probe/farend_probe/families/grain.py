"""The grain family, read from the patches that the picture family has already copied.

Grain is new in every frame, so there is no more of it in a patch than there is detail, or change.
Moving texture meets that bound too, and motion compensation removes only some. Grain is told from
the rest in the quietest patches, by either of two marks: it is equally strong in all of them, or it
is as strong on the finest diagonals as elsewhere.
"""

from statistics import median
from typing import Any

import numpy as np

from farend_probe.families.extractor import NOTHING, Extractor, PairedSecond, Setup
from farend_probe.families.picture.renewal import detail_and_changes, is_lit
from farend_probe.families.picture.schedule import FrameFeatures
from farend_probe.families.picture.sketches import FIRST_FINE_OCTAVE, MASKING_FLOOR
from farend_probe.picture import Picture, Plane, Planes
from farend_shared.families.grain import AMPLITUDE, GRAIN
from farend_shared.families.picture import OCTAVES, PICTURE, SKETCHED_OCTAVES
from farend_shared.families.quantisers import Values
from farend_shared.families.regions import PATCH_SIDE

_RUNS, _RUN_FRAMES = 3, 3
_LEAST_PATCHES = 30
_QUIET = 0.06, 0.33
"""The ranks of the patches that are read. Quieter ones may be under a caption."""
_FAINTEST, _PLAIN = 0.5, 0.8
"""In grey levels. Rounding to 8 bits gives 0.3."""
_EVEN, _UNEVEN = 1.3, 1.55
"""Of the amplitudes at those ranks. In trials grain gave 1.2, and texture 1.6 or more."""
_TEXTURE_DIAGONALS = 0.27
"""In trials, texture's power on the finest diagonals was under this share of that beside them."""
_COARSEST = 0.7
"""The most energy that grain has in an octave, as a share of the next finer one's."""
_WHITE_SHARES = 3 * 4.0 ** np.arange(OCTAVES) / PATCH_SIDE**2
_RAYLEIGH_SPREAD = 2 - np.pi / 2
"""The mean square difference of two independent magnitudes of noise, over its power."""

_HANN = np.hanning(PATCH_SIDE + 2)[1:-1]
_WINDOW = np.outer(_HANN, _HANN) / (_HANN**2).sum()
_FINE_DOWN = np.abs(np.fft.fftfreq(PATCH_SIDE))[:, None] > 0.25
_FINE_ACROSS = np.fft.rfftfreq(PATCH_SIDE) > 0.25


class GrainExtractor(Extractor[Any]):
    family, borrows = GRAIN, PICTURE

    def __init__(self, setup: Setup) -> None:
        pass

    @classmethod
    def applies(cls, setup: Setup) -> bool:
        return bool(setup.rows_of(PICTURE))

    def measure(self, planes: Planes, picture: Picture | None = None) -> Any:
        return NOTHING

    def pack(self, second: PairedSecond[FrameFeatures]) -> tuple[bytes, ...]:
        frames = [one.features.patches for one in second.shown]
        renewals = [share for one in second.shown if (share := one.features.renewal) is not None]
        if len(frames) < _RUN_FRAMES or not any(renewals):
            return ()
        renewal, gain = median(renewals), second.levels.gain
        starts = [n * (len(frames) - _RUN_FRAMES) // (_RUNS - 1) for n in range(_RUNS)]
        found: list[Values] = []
        for at in starts:
            found.append(_masked_grain(frames[at : at + _RUN_FRAMES], gain, renewal))
            if sum(not one.any() for one in found) > _RUNS // 2:
                return ()  # The median is nothing, whatever the rest hold.
        codes = AMPLITUDE.encode(np.sqrt(np.sort(found, 0)[_RUNS // 2]))
        return (codes.tobytes(),) if codes.any() else ()


def _masked_grain(run: list[Plane], gain: float, renewal: float) -> Values:
    """By sketched octave, the grain's masked energy in the middle of three frames' patches."""
    before, middle, after = run
    lit = np.flatnonzero(is_lit(middle))
    if len(lit) < _LEAST_PATCHES:
        return np.zeros(SKETCHED_OCTAVES)
    energies = detail_and_changes(middle, np.array([before, after]))
    detail, changes = (each / gain**2 for each in energies)
    change = changes.max(0)  # A frame may repeat one of its neighbours.
    fine = np.minimum(detail[FIRST_FINE_OCTAVE:].sum(0), change[FIRST_FINE_OCTAVE:].sum(0))
    low, high = (round(rank * len(lit)) for rank in _QUIET)
    quiet = lit[fine[lit].argsort(kind="stable")[low:high]]
    least, most = np.sqrt(fine[quiet[[0, -1]]])
    if most < _FAINTEST:
        return np.zeros(SKETCHED_OCTAVES)
    bound = np.minimum(detail[:, quiet].mean(1), change[:, quiet].mean(1))
    evenness = np.interp(most / max(least, 1e-3), (_EVEN, _UNEVEN), (1, 0))
    bound *= renewal
    if bound.sum() < _FAINTEST**2:  # Grain is within the bound.
        return np.zeros(SKETCHED_OCTAVES)
    white = _white_power(np.array([frame[quiet] for frame in run]) / gain) * _WHITE_SHARES
    grain = np.maximum(evenness * _without_motion(bound), np.minimum(white, bound))
    grain *= np.interp(np.sqrt(grain.sum()), (_FAINTEST, _PLAIN), (0, 1))
    present = np.minimum(fine / max(grain[FIRST_FINE_OCTAVE:].sum(), 1e-6), 1)
    masking = (present / (detail.sum(0) + MASKING_FLOOR)).mean()
    masked: Values = grain[:SKETCHED_OCTAVES] * masking
    return masked


def _without_motion(bound: Values) -> Values:
    """Motion shows most in the coarse octaves, so these follow the slope of the fine ones."""
    grain = bound.astype(float)
    slope = min(grain[-2] / max(grain[-1], 1e-6), _COARSEST)
    for octave in reversed(range(FIRST_FINE_OCTAVE)):
        grain[octave] = min(grain[octave], slope * grain[octave + 1])
    return grain


def _white_power(run: Values) -> float:
    """From frame by patch by pixel. Texture that moves a little keeps its Fourier magnitudes."""
    patches = (run - run.mean(-1, keepdims=True)).reshape(len(run), -1, PATCH_SIDE, PATCH_SIDE)
    magnitudes = np.abs(np.fft.rfft2(patches * _WINDOW))
    renewed = (magnitudes[1] - magnitudes[::2]) ** 2 / _RAYLEIGH_SPREAD
    diagonal, beside = (
        median(renewed[..., band].mean(-1).max(0).tolist())
        for band in (_FINE_DOWN & _FINE_ACROSS, _FINE_DOWN ^ _FINE_ACROSS)
    )
    return max(float(diagonal - _TEXTURE_DIAGONALS * beside), 0) / (1 - _TEXTURE_DIAGONALS)
