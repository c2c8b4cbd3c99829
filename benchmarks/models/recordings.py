"""Puts every clip through the real pipeline once, and keeps what the two probes sent."""

import hashlib
import json
import sys
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import msgpack
import numpy as np

import farend
from benchmarks.models.ladder import Clip, footage_in, labelled, openings
from farend.comparison.job import Recording, record
from farend.fitting.manifest import ManifestRow, read_manifest
from farend.fitting.samples import Sample
from farend_probe.families.extractor import PairedSecond, Setup, Shown
from farend_probe.families.picture.extractor import PictureExtractor
from farend_shared import wire
from farend_shared.profiles import PROFILES
from farend_shared.protocol import OutputSecond, Run, SourceSecond
from farend_shared.video import VideoFormat

FINEST_PROFILE = 6
"""Coarser profiles are the first layers of the same recording; finer ones add only finer grids."""
LAYER_COUNTS = range(1, FINEST_PROFILE + 1)


@dataclass(frozen=True)
class Corpus:
    videos: list[Sample]
    """Labelled with VMAF and PSNR. Their rating is the score of NTIA's General Model."""
    pictures: list[Sample]
    """Rated by viewers."""

    def without(self, sources: set[str]) -> "Corpus":
        return Corpus(
            [sample for sample in self.videos if sample.entry.source not in sources],
            [sample for sample in self.pictures if sample.entry.source not in sources],
        )


def load_corpus(folder: Path, cache: Path) -> Corpus:
    videos, pictures = [], []
    for clip in labelled(openings(footage_in(folder / "footage"), cache)):
        entry = ManifestRow(
            clip.written_reference(), clip.output, clip.source, clip.system.name,
            rating=ntia_general(clip), labels=clip.labels.means,
        )  # fmt: skip
        videos.append(Sample(entry, recording_of(clip), clip.labels.psnr_db))
    for entry in read_manifest(folder / "rated" / "manifest.csv"):
        cached = cache / "rated" / f"{entry.output.parent.name}-{entry.output.name}{_suffix()}"
        pictures.append(Sample(entry, recorded(entry.reference, entry.output, cached)))
    return Corpus(_scorable(videos), _scorable(pictures))


def recording_of(clip: Clip) -> Recording:
    cached = clip.output.with_suffix(_suffix())
    reference = clip.reference if cached.exists() else clip.written_reference()
    return recorded(reference, clip.output, cached)


@lru_cache
def _suffix() -> str:
    return f".{feature_digest()}.recording"


def _scorable(samples: list[Sample]) -> list[Sample]:
    for sample in samples:
        if not sample.has_picture(1):
            print(f"left out, with no lock: {sample.entry.output}")
    return [sample for sample in samples if sample.has_picture(1)]


def feature_digest() -> str:
    """Changes when the bytes of the features do, and with it the names of the cached files."""
    video = VideoFormat(width=96, height=64, frames_per_1000_s=30_000)
    extractor = PictureExtractor(Setup.planned(video, None, FINEST_PROFILE))
    ramp = (np.arange(3 * 64 * 96) ** 2 % 251).astype(np.uint8).reshape(3, 64, 96)
    shown = [Shown(n, extractor.measure((y, y[:32, :48], y[32:, 48:]))) for n, y in enumerate(ramp)]
    return hashlib.sha256(b"".join(extractor.pack(PairedSecond(0, len(shown), shown)))).hexdigest()[
        :8
    ]


def recorded(reference: Path, output: Path, cached: Path) -> Recording:
    if not cached.exists():
        print(f"recording {output}", file=sys.stderr)
        cached.parent.mkdir(parents=True, exist_ok=True)
        keep(record(reference, output, bandwidth=PROFILES[FINEST_PROFILE - 1].name), cached)
    run, *seconds = msgpack.unpackb(cached.read_bytes())
    pairs = [(wire.decode(SourceSecond, a), wire.decode(OutputSecond, b)) for a, b in seconds]
    return Recording(wire.decode(Run, run), pairs)


def keep(recording: Recording, path: Path) -> None:
    """As wire messages, which later code still reads."""
    seconds = [[wire.encode(end) for end in pair] for pair in recording.pairs]
    partial = path.with_suffix(".partial")
    partial.write_bytes(msgpack.packb([wire.encode(recording.run), *seconds]))
    partial.rename(path)


def ntia_general(clip: Clip) -> float:
    cached = clip.output.with_suffix(".ntia")
    if not cached.exists():
        report = farend.compare(clip.reference, clip.output, model="ntia-general", calibrate=False)
        cached.write_text(json.dumps({"score": report.score}))
    return float(json.loads(cached.read_text())["score"])
