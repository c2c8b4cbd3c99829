"""Whether faults of the picture are found and named on real footage, and healthy chains are quiet.

FAREND_CORPUS=corpus python -m benchmarks.picture_faults [--bandwidths 2.4k 10k 64k]
    [--crfs 23 36] [--clips akiyo bikes] [--chains swapped green-bottom] [--cache FOLDER]

Every clip goes through the plain chain at every CRF. It goes through each other chain once, at the
CRFs in turn. A fault is found if its kind of event covers most of the clip and no other of the
picture's kinds appears. It exits 1 on any false event.
"""

import argparse
import os
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import farend
from benchmarks.mixed_programme import BuildError, cached

_FRAMES, _RATE = 125, 25
_MASTER = (
    f"trim=end_frame={_FRAMES},scale=480:270:force_original_aspect_ratio=increase,crop=480:270,"
    f"setsar=1,format=yuv420p,settb=1/{_RATE},setpts=N,fps={_RATE},"
    "setparams=range=tv:colorspace=bt709:field_mode=prog"
)
LOSSLESS = "-c:v libx264 -preset ultrafast -qp 0"
X264 = "-c:v libx264 -preset veryfast -crf"
KINDS = frozenset({"colour_fault", "level_fault", "aspect_fault", "picture_damage"})
_MOST_OF_THE_CLIP = 0.6

CLIPS = {
    "akiyo": "akiyo_cif.mp4",
    "bikes": "bikes_272p25.mp4",
    "mobile": "mobile_cif.mp4",
    "football": "football_486p.mp4",
    "night": "city_night_405p25.mpg",
    "highway": "highway_540p25.mp4",
    "film": "tears_of_steel_332p24.webm",
    "coastguard": "coastguard_cif.avi",
    "flower": "flower_cif.mp4",
    "ice": "ice_4cif60.mp4",
    "juggle": "juggle_720p24.mp4",
    "tempete": "tempete_cif.mp4",
}


class Chain(NamedTuple):
    filters: str
    kinds: str = ""
    """Of the events that it should raise."""
    word: str = ""
    """That a note should hold."""


def _gamma(power: float) -> str:
    return f"lutyuv=y='16+219*pow(clip((val-16)/219,0,1),{power})'"


_TO_BT601 = "scale=in_color_matrix=bt709:out_color_matrix=smpte170m:flags=accurate_rnd"
_BLOCK = "drawbox=130:40:90:70:magenta:fill"

CHAINS = {
    "plain": Chain("null"),
    "small": Chain("scale=256:144"),
    "shifted": Chain("crop=474:266:0:4,pad=480:270:6:0"),
    "overscan": Chain("crop=464:260,scale=480:270"),
    "blanked": Chain("fillborders=8:8:2:4:fixed:black"),
    "letterboxed": Chain("pad=480:360:0:44"),
    "anamorphic": Chain("scale=360:288"),
    "small-gain": Chain("lutyuv=y=val*0.93+6"),
    "converted": Chain(f"{_TO_BT601},setparams=colorspace=smpte170m"),
    "half-rate": Chain("framestep=2"),
    "swapped": Chain("shuffleplanes=0:2:1", "colour_fault", "swapped"),
    "grey": Chain("hue=s=0", "colour_fault", "grey"),
    "inverted": Chain("hue=h=180", "colour_fault", "inverted"),
    "hue": Chain("hue=h=60", "colour_fault", "shifted"),
    "cast": Chain("lutyuv=u=val-12:v=val+9", "colour_fault", "shifted"),
    "matrix": Chain("setparams=colorspace=smpte170m", "colour_fault", "matrix"),
    "washed-out": Chain("scale=in_range=pc:out_range=tv", "level_fault", "range"),
    "crushed": Chain("scale=in_range=tv:out_range=pc,setparams=range=tv", "level_fault", "range"),
    "dark-gamma": Chain(_gamma(1.3), "level_fault", "gamma"),
    "light-gamma": Chain(_gamma(0.65), "level_fault", "gamma"),
    "squeezed": Chain("setsar=3/4", "aspect_fault", "squeezed"),
    "green-bottom": Chain("drawbox=0:ih-4:iw:4:0x008700:fill", "picture_damage"),
    "pink-right": Chain("drawbox=iw-2:0:2:ih:0xff60ff:fill", "picture_damage"),
    "padding": Chain("pad=iw:ih+8:0:0:0x008700", "picture_damage"),
    "smeared": Chain("fillborders=bottom=68:mode=smear", "picture_damage"),
    "gamma-and-block": Chain(f"{_gamma(1.4)},{_BLOCK}", "level_fault picture_damage"),
    "swapped-and-block": Chain(f"shuffleplanes=0:2:1,{_BLOCK}", "colour_fault picture_damage"),
}


class Case(NamedTuple):
    clip: str
    chain: str
    crf: int

    def files(self, footage: Path, cache: Path) -> tuple[Path, Path]:
        source = master(self.clip, footage, cache)
        return source, through(source, CHAINS[self.chain].filters, cache, f"{X264} {self.crf}")


def footage_folder(parser: argparse.ArgumentParser) -> Path:
    corpus = os.environ.get("FAREND_CORPUS")
    if not corpus or not (footage := Path(corpus).resolve() / "footage").is_dir():
        parser.exit(2, "FAREND_CORPUS does not name the corpus folder\n")
    return footage


def master(clip: str, footage: Path, cache: Path) -> Path:
    return through(footage / CLIPS[clip], _MASTER, cache)


def through(
    source: Path, filters: str, cache: Path, coding: str = LOSSLESS, reading: str = ""
) -> Path:
    """What FFmpeg makes of a file, with these options for writing and for reading."""
    options = [*reading.split(), "-i", str(source), "-an", "-vf", filters, *coding.split()]
    return cached(cache, source.stem.partition("-")[0], [*options, "-f", "mp4"])


def cases(clips: Sequence[str], chains: Sequence[str], crfs: Sequence[int]) -> Iterator[Case]:
    for clip in clips:
        for chain in chains:
            turn = list(CLIPS).index(clip) + list(CHAINS).index(chain)
            for crf in crfs if chain == "plain" else [crfs[turn % len(crfs)]]:
                yield Case(clip, chain, crf)


def judge(chain: Chain, report: farend.Report) -> Counter[str]:
    seconds: dict[str, float] = {}
    for event in report.events:
        seconds[event.kind] = seconds.get(event.kind, 0) + event.end_s - event.start_s
    wanted, enough_s = set(chain.kinds.split()), _MOST_OF_THE_CLIP * _FRAMES / _RATE
    false = bool(seconds.keys() & KINDS - wanted)
    found = bool(wanted) and not false and all(seconds.get(k, 0) >= enough_s for k in wanted)
    named = found and (not chain.word or any(chain.word in note for note in report.notes))
    return Counter(cases=1, found=found, named=named, false=false, unscored=report.score is None)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--bandwidths", nargs="+", default=["10k"])
    parser.add_argument("--crfs", nargs="+", type=int, default=[23, 36])
    parser.add_argument("--clips", nargs="+", choices=CLIPS, default=list(CLIPS))
    parser.add_argument("--chains", nargs="+", choices=CHAINS, default=list(CHAINS))
    parser.add_argument(
        "--cache", type=Path, default=Path(tempfile.gettempdir()) / "farend-picture-faults"
    )
    options = parser.parse_args()
    footage = footage_folder(parser)
    counts: dict[tuple[str, str], Counter[str]] = {}
    try:
        for case in cases(options.clips, options.chains, options.crfs):
            chain = CHAINS[case.chain]
            for bandwidth in options.bandwidths:
                report = farend.compare(*case.files(footage, options.cache), bandwidth=bandwidth)
                result = judge(chain, report)
                counts.setdefault((case.chain, bandwidth), Counter()).update(result)
                if result["false"] or (chain.kinds and not result["named"]):
                    events = [(one.kind, one.start_s, one.end_s) for one in report.events]
                    print(*case, bandwidth, report.state, events, flush=True)
    except (BuildError, OSError, farend.FarendError) as error:
        parser.exit(2, f"{error}\n")
    for (name, bandwidth), count in counts.items():
        print(f"{name:18}{bandwidth:>5} ", *(f"{key} {int(n):2} " for key, n in count.items()))
    return int(any(count["false"] for count in counts.values()))


if __name__ == "__main__":
    raise SystemExit(main())
