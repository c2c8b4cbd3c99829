"""Puts every clip through the real pipeline once, and keeps what the two probes sent."""

import hashlib
import json
import pickle
import sys
from pathlib import Path

import numpy as np

import farend
from benchmarks.models.ladder import Clip
from farend.comparison import Recording, record
from farend_probe.features import Extractor, Shown
from farend_shared.ladder import RUNGS
from farend_shared.video import VideoFormat

FINEST_RUNG = 6
"""Coarser rungs are the first layers of the same recording; finer ones add only finer grids."""


def feature_fingerprint() -> str:
    """Changes when the bytes of the features do, and with it the names of the cached files."""
    video = VideoFormat(width=96, height=64, frames_per_1000_s=30_000)
    extractor = Extractor(video, None, FINEST_RUNG)
    ramp = (np.arange(3 * 64 * 96) ** 2 % 251).astype(np.uint8).reshape(3, 64, 96)
    shown = [Shown(n, extractor.measure(y, y[:32, :48], y[32:, 48:])) for n, y in enumerate(ramp)]
    return hashlib.sha256(b"".join(extractor.pack(0, len(shown), shown))).hexdigest()[:8]


def recorded(reference: Path, output: Path, cached: Path) -> Recording:
    if not cached.exists():
        print(f"recording {output}", file=sys.stderr)
        cached.parent.mkdir(parents=True, exist_ok=True)
        partial = cached.with_suffix(".partial")
        recording = record(reference, output, bandwidth=RUNGS[FINEST_RUNG - 1].name)
        partial.write_bytes(pickle.dumps(recording))
        partial.rename(cached)
    kept: Recording = pickle.loads(cached.read_bytes())
    return kept


def ntia_general(clip: Clip) -> float:
    cached = clip.output.with_suffix(".ntia")
    if not cached.exists():
        report = farend.compare(clip.reference, clip.output, model="ntia-general", calibrate=False)
        cached.write_text(json.dumps({"score": report.score}))
    return float(json.loads(cached.read_text())["score"])
