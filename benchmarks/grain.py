"""Whether grain that is replaced by like grain scores above grain that is removed, on real footage.

FAREND_CORPUS=corpus python -m benchmarks.grain [--clips juggle ice] [--bandwidth 10k]

Each clip is given grain of several kinds, and is then the source. It exits 1 if like grain ever
scores below none, or raises an event.
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

import farend
from benchmarks.picture_faults import CLIPS, LOSSLESS, footage_folder, master, through

_NOISE = "noise=c0s={strength}:c0f=t:all_seed={seed}"
_COARSE = (
    f"split[picture][grey];[grey]lutyuv=128:128:128,scale=iw/2:ih/2,{_NOISE},scale=2*iw:2*ih[grain];"
    "[picture][grain]blend=all_mode=grainmerge"
)
GRAINS = {"faint": (_NOISE, 4), "plain": (_NOISE, 9), "heavy": (_NOISE, 18), "coarse": (_COARSE, 9)}
_AV1 = "-t 3 -c:v libsvtav1 -preset 10 -crf 32 -svtav1-params film-grain-denoise=1:film-grain=25"


def outputs(clean: Path, cache: Path) -> Iterator[tuple[str, Path, dict[str, Path]]]:
    """Each kind of grain, its source, and its outputs by name."""
    for kind, (filters, strength) in GRAINS.items():
        source, like, half, triple = (
            through(clean, filters.format(strength=round(times * strength), seed=seed), cache)
            for times, seed in ((1, 11), (1, 77), (0.5, 77), (3, 77))
        )
        yield kind, source, {"removed": clean, "like": like, "half": half, "triple": triple}
        if kind == "plain":
            coded = through(source, "null", cache, _AV1)
            bare = through(coded, "null", cache, LOSSLESS, "-export_side_data film_grain")
            yield "AV1", through(source, "trim=end=3", cache), {"removed": bare, "like": coded}


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--clips", nargs="+", choices=CLIPS, default=list(CLIPS))
    parser.add_argument("--bandwidth", default="10k")
    options = parser.parse_args()
    footage, failed = footage_folder(parser), False
    for clip in options.clips:
        with tempfile.TemporaryDirectory() as folder:
            clean = master(clip, footage, Path(folder))
            for kind, source, files in outputs(clean, Path(folder)):
                reports = {
                    name: farend.compare(source, file, bandwidth=options.bandwidth)
                    for name, file in files.items()
                }
                like, removed = reports["like"], reports["removed"]
                holds = (like.score or 0) >= (removed.score or 100) and not like.events
                failed |= not holds
                scores = (f"{name} {report.score}" for name, report in reports.items())
                print(f"{clip:12}{kind:8}", *scores, "" if holds else "FAILS", flush=True)
    return int(failed)


if __name__ == "__main__":
    raise SystemExit(main())
