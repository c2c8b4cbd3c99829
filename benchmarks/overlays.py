"""Whether an unmarked overlay gets a note, and whether the note's `--ignore` then mends the score.

FAREND_CORPUS=corpus python -m benchmarks.overlays [--clips juggle ice] [--bandwidth 10k]

It exits 1 if a chain without an overlay gets the note.
"""

import argparse
import re
import tempfile
from pathlib import Path

import farend
from benchmarks.picture_faults import CLIPS, X264, footage_folder, master, through

_TEXT = "drawtext=fontcolor=white:fontsize=15:text='{}':x={}:y={}"
_SUBTITLE = _TEXT + ":borderw=1:enable='between(t,{},{})'"
_LOGO = "drawbox=405:15:57:30:white@0.8:fill"
_SUBTITLES = ",".join(
    _SUBTITLE.format(words, "(w-tw)/2", 232, *times_s)
    for words, times_s in (
        ("We were told that the line was clear", (0.2, 1.6)),
        ("Was it", (1.9, 2.8)),
        ("It has not been clear since the storm came through", (3.1, 4.8)),
    )
)
OVERLAYS = {
    "logo": _LOGO,
    "lettering": _TEXT.format("NEWS 24", 20, 18) + ":borderw=1",
    "subtitles": _SUBTITLES,
    "ticker": "drawbox=0:244:iw:26:navy:fill," + _TEXT.format("markets close " * 9, "-60*t", 250),
    "logo and subtitles": f"{_LOGO},{_SUBTITLES}",
}
OTHERS = {
    "heavy coding": ("null", f"{X264} 42"),
    "scaled and shifted": ("crop=474:266:0:4,pad=480:270:6:0,scale=320:180", f"{X264} 30"),
    "bars": ("pad=480:360:0:44", f"{X264} 23"),
    "brief damage": ("drawbox=130:40:90:70:magenta:fill:enable='between(t,1,2.2)'", f"{X264} 23"),
    "corrupt slices": ("null", f"{X264} 23 -g 25 -slices 6 -bsf:v noise=amount=6000"),
}


def suggested(report: farend.Report) -> list[str]:
    return re.findall(r"--ignore ([\d.,]+\d)", " ".join(report.notes))


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--clips", nargs="+", choices=CLIPS, default=list(CLIPS))
    parser.add_argument("--bandwidth", default="10k")
    options = parser.parse_args()
    footage, false = footage_folder(parser), 0
    for clip in options.clips:
        with tempfile.TemporaryDirectory() as folder:
            source = master(clip, footage, Path(folder))
            chains = {name: (filters, f"{X264} 23") for name, filters in OVERLAYS.items()}
            for name, chain in ({"plain": ("null", f"{X264} 23")} | chains | OTHERS).items():
                output = through(source, chain[0], Path(folder), chain[1])
                report = farend.compare(source, output, bandwidth=options.bandwidth)
                line = f"{clip:12}{name:20}{report.score}"
                if areas := suggested(report):
                    false += name not in OVERLAYS
                    mended = farend.compare(
                        source, output, bandwidth=options.bandwidth, ignore=areas
                    )
                    kinds = sorted({event.kind for event in mended.events})
                    line += f"; {mended.score} and events {kinds} without {' '.join(areas)}"
                print(line, flush=True)
    return int(bool(false))


if __name__ == "__main__":
    raise SystemExit(main())
