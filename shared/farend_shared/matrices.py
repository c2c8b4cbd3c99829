"""The colour matrices of ITU-R BT.601, BT.709 and BT.2020."""

import numpy as np
from numpy.typing import NDArray

from farend_shared.video import Matrix

# The shares of red and of blue in luma.
_LUMA_WEIGHTS = {
    Matrix.BT601: (0.299, 0.114),
    Matrix.BT709: (0.2126, 0.0722),
    Matrix.BT2020: (0.2627, 0.0593),
}


def conversion(old: Matrix, new: Matrix) -> NDArray[np.float64]:
    """From the old Y, Cb and Cr to the new, with chroma counted from neutral."""
    return _from_rgb(new) @ np.linalg.inv(_from_rgb(old))


def _from_rgb(matrix: Matrix) -> NDArray[np.float64]:
    red, blue = _LUMA_WEIGHTS[matrix]
    luma = np.array([red, 1 - red - blue, blue])
    cb = (np.array([0, 0, 1]) - luma) / (1 - blue)
    cr = (np.array([1, 0, 0]) - luma) / (1 - red)
    return np.array([219 * luma, 112 * cb, 112 * cr])
