"""What sound takes from the picture: the error of the VMAF estimate, with it and without.

FAREND_CORPUS=... python -m benchmarks.sound_budget [--bandwidth 10k] [--systems 5]
"""

import argparse
import os
from pathlib import Path

import numpy as np

import farend
from benchmarks.models import ladder
from benchmarks.models.excerpts import Footage
from benchmarks.sound import ffmpeg


def with_sound(video: Path, sound: Path) -> Path:
    if not (path := video.with_suffix(".sound.nut")).exists():
        streams = "-map 0:v -map 1:a -c:v copy -c:a pcm_s16le -af asetpts=N/SR/TB -shortest"
        ffmpeg("-i", video, "-i", sound, *streams.split(), path)
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bandwidth", default="10k")
    parser.add_argument("--systems", type=int, default=5, help="encodes of each CIF clip")
    options = parser.parse_args()
    corpus = Path(os.environ["FAREND_CORPUS"])
    footage = [Footage.of(path) for path in sorted(corpus.glob("footage/*_cif.*"))]
    errors, rates = [], []
    for clip in ladder.labelled(ladder.openings(footage, ladder.CACHE, options.systems)):
        files = clip.written_reference(), clip.output
        ends = [with_sound(end, corpus / "sound" / "tv_promo_stereo.ts") for end in files]
        reports = [
            farend.compare(*ends, bandwidth=options.bandwidth, sound=on) for on in (False, True)
        ]
        assert reports[1].sound is not None
        vmaf = clip.labels.means["vmaf"]
        errors.append([(one.estimates.vmaf or 0) - vmaf for one in reports])
        rates.append([one.bandwidth.used_bps for one in reports])
    for n, name in enumerate(("without sound", "with sound")):
        own = np.array(errors)[:, n]
        print(
            f"{name}: VMAF out by {np.sqrt(np.mean(own**2)):.2f} RMS on {len(own)} encodes;"
            f" at most {np.array(rates)[:, n].max()} bit/s"
        )


if __name__ == "__main__":
    main()
