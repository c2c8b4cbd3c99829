"""The colour family's samples, read from the sums that the picture family has already made."""

from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from farend_probe.families.extractor import NOTHING, Extractor, PairedSecond, Setup
from farend_probe.families.picture import sampling
from farend_probe.families.picture.activity import Sum
from farend_probe.families.picture.schedule import FrameFeatures
from farend_probe.picture import Picture, Planes
from farend_shared.families import regions
from farend_shared.families.colour import COLOUR, SAMPLE_BYTES, places
from farend_shared.families.picture import PICTURE
from farend_shared.families.quantisers import MISSING, encode_level

_SUMS = [Sum.LUMA, Sum.CB, Sum.CR]
_SUBSAMPLING = np.array([1, 2, 2])
_STEADY_LEVELS = 6
"""A cell that changes no more than this around a missing frame is taken to be midway in it."""


class ColourExtractor(Extractor[Any]):
    """Gain and offset are left in, since they are among the things to be found."""

    family, borrows = COLOUR, PICTURE

    def __init__(self, setup: Setup) -> None:
        self._counts = [row[0] for row in setup.rows_of(COLOUR)]
        self._shape = regions.fitted(regions.BASE_SHAPE, setup.video)
        cells = sampling.grid_cells(setup.video, self._shape)
        self._pixels = np.outer(np.diff(cells.line_edges), np.diff(cells.column_edges))
        ignored = sampling.ignored_rects(setup.video, setup.ignored + setup.ignored_here)
        self._ignored = sampling.touched_cells(cells, ignored)

    @classmethod
    def applies(cls, setup: Setup) -> bool:
        return any(row[0] for row in setup.rows_of(COLOUR))

    def measure(self, planes: Planes, picture: Picture | None = None) -> Any:
        return NOTHING

    def pack(self, second: PairedSecond[FrameFeatures]) -> tuple[bytes, ...]:
        if not second.shown:
            return ()
        sums = {one.position: one.features.base.sums for one in second.shown}
        chosen = places(self._counts, second.t_s, second.frames, self._shape)
        # Twice over: the frame itself, or else the frames on either side of it.
        totals = np.full((len(chosen.frames), 2, len(Sum)), np.nan)
        for total, frame, row, column in zip(totals, *map(np.ndarray.tolist, chosen), strict=True):
            before, after = (frame, frame) if frame in sums else (frame - 1, frame + 1)
            if before in sums and after in sums:
                total[0], total[1] = sums[before][:, row, column], sums[after][:, row, column]
        pixels = self._pixels[chosen.rows, chosen.columns]
        means = totals[..., _SUMS] * _SUBSAMPLING / pixels[:, None, None]
        steady = np.ptp(means, axis=1).max(1) <= _STEADY_LEVELS
        steady &= ~self._ignored[chosen.rows, chosen.columns]
        codes = np.full((len(means), SAMPLE_BYTES), MISSING, np.uint8)
        codes[steady] = encode_level(means[steady].mean(1))
        bounds = pairwise(accumulate(self._counts, initial=0))
        return tuple(codes[start:stop].tobytes() for start, stop in bounds)
