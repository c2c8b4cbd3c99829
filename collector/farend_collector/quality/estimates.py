"""What libvmaf and luma PSNR would have printed, each with a standard error."""

import math

import numpy as np

from farend_collector.quality.evidence import Evidence
from farend_collector.quality.measurement import Estimates, SamplingErrors
from farend_collector.quality.model import VmafEstimator
from farend_collector.quality.terms import descriptors

MAX_PSNR_DB = 100.0
"""What identical pictures are given, since JSON has no infinity."""
_PSNR_MODEL_ERROR_DB = 0.2
"""What no number of sketches removes: the lines that are not measured, and any hidden border."""
_DB_PER_NEPER = 10 / math.log(10)


def psnr_db(mean_square_error: float) -> float:
    if mean_square_error <= 0:
        return MAX_PSNR_DB
    return min(10 * math.log10(255**2 / mean_square_error), MAX_PSNR_DB)


def mean_square_error(psnr: float) -> float:
    return 255**2 * 10 ** (-psnr / 10) if psnr < MAX_PSNR_DB else 0.0


def estimate(evidence: Evidence, estimator: VmafEstimator) -> tuple[Estimates, SamplingErrors]:
    fitted = estimator.weights_for(evidence.rung)
    terms = estimator.basis.expand(np.array([descriptors(evidence)]))[0]
    # The mean of n squared Gaussians has a relative spread of √(2/n).
    psnr_sampling = _DB_PER_NEPER * math.sqrt(2 / evidence.pixel_sketches)
    estimates = Estimates(
        vmaf=min(max(float(terms @ fitted.weights), 0.0), 100.0),
        psnr_db=psnr_db(evidence.mean_square_error),
        vmaf_error=math.hypot(fitted.model_error, fitted.sampling_error),
        psnr_error_db=math.hypot(_PSNR_MODEL_ERROR_DB, psnr_sampling),
    )
    return estimates, SamplingErrors(vmaf=fitted.sampling_error, psnr_db=psnr_sampling)
