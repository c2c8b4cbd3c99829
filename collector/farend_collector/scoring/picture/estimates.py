"""What VMAF and PSNR would have printed for each second, with standard errors."""

import math
from collections.abc import Sequence

import numpy as np

from farend_collector.results import Estimates
from farend_collector.scoring.measurement import SamplingErrors, psnr_db
from farend_collector.scoring.picture.descriptors import descriptors
from farend_collector.scoring.picture.evidence import Evidence
from farend_collector.scoring.picture.model import Model
from farend_shared.video import VideoFormat
from farend_shared.vmaf import models_for

_PSNR_MODEL_ERROR_DB = 0.2
"""What no number of sketches removes: the lines that are not measured, and any hidden border."""
_DB_PER_NEPER = 10 / math.log(10)


def estimate_all(
    seconds: Sequence[tuple[VideoFormat, Evidence]], model: Model
) -> list[tuple[Estimates, SamplingErrors]]:
    table = descriptors(seconds)
    estimated = model.network.estimate(table)
    if model.vmaf:
        estimated["vmaf"] = model.vmaf.estimate(table, [found.profile for _, found in seconds])
    rows = {name: np.transpose(columns).tolist() for name, columns in estimated.items()}
    results = []
    for number, (video, evidence) in enumerate(seconds):
        # The mean of n squared Gaussians has a relative spread of √(2/n).
        sampling = {"psnr_db": _DB_PER_NEPER * math.sqrt(2 / evidence.pixel_sketches)}
        found = {
            "psnr_db": psnr_db(evidence.mean_square_error),
            "psnr_error_db": math.hypot(_PSNR_MODEL_ERROR_DB, sampling["psnr_db"]),
        }
        for name in models_for(video.width, video.height):
            found[name], own, sampling[name] = rows[name][number]
            found[f"{name}_error"] = math.hypot(own, sampling[name])
        results.append((Estimates(**found), SamplingErrors(**sampling)))
    return results
