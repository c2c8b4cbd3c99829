"""How often each fault of motion is named, and how often a healthy chain raises an event.

python -m benchmarks.motion $FAREND_CORPUS/footage build/motion

Each clip goes through FFmpeg's filters and x264, and then through the output probe's alignment.
Only the events that alignment raises are counted. Encodes are kept in the second folder.
"""

import argparse
import subprocess
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import imageio_ffmpeg

from benchmarks.calibration.replay import Outcome, reduced, replay
from farend_shared.profiles import parse_budget

_FRAMES = 200
_MASTER = "scale=384:216,setsar=1,format=yuv420p,settb=1/{fps},setpts=N,fps={fps}"
_FACTS = {"delay_change"}
"""Events that go with some faults, and are true."""


class Chain(NamedTuple):
    output: str
    expected: str | None = None
    """The one kind of event that it should raise, if any."""
    shown_fps: float | None = None
    source: str = "null"
    fps: int = 25


_ON_TWOS = "select='not(mod(n,2))',fps=25"
CHAINS = {
    "plain": Chain("null", None, 25),
    "animation on twos": Chain(_ON_TWOS, None, 25, _ON_TWOS),
    "25 to 30 by repeats": Chain("fps=30", None, 25),
    "30 to 25": Chain("fps=25", None, 25, fps=30),
    "30 to 20": Chain("fps=20", None, 20, fps=30),
    "50 to 25": Chain("select='not(mod(n,2))'", None, 25, fps=50),
    "50 to 25, each shown twice": Chain("select='not(mod(n,2))',fps=50", None, 25, fps=50),
    "24 played as 25": Chain("settb=1/25,setpts=N,fps=25", None, 24, fps=24),
    "one frame in three": Chain("select='not(mod(n,3))'", "frame_rate_loss", 25 / 3),
    "each held for five": Chain("select='not(mod(n,5))',fps=25", "frame_rate_loss", 5),
    "falls to half": Chain("select='lt(n,75)+not(mod(n,2))'", "frame_rate_loss"),
    "one in eight repeated": Chain("shuffleframes='0 1 2 3 4 5 6 6'", "frames_dropped"),
    "pairs change places": Chain("shuffleframes='0 2 1 3'", "frame_order"),
    "a second played again": Chain("loop=1:25:75,setpts=N/25/TB", "frame_order"),
    "a hole of 1.6 s": Chain("select='not(between(n,60,99))'", "freeze"),
    "held for 0.6 s": Chain("select='not(between(n,60,74))',fps=25", "freeze"),
    "a stall of 0.8 s": Chain("setpts='PTS+gte(N,60)*0.8/TB'", "freeze"),
    "blue from 3 s": Chain("drawbox=c=blue:t=fill:enable='gte(n,75)'", "blank"),
    "black throughout": Chain("drawbox=c=black:t=fill", "black"),
    "frozen throughout": Chain("trim=end_frame=1,tpad=stop=150:stop_mode=clone", "freeze"),
    "half speed": Chain("setpts=2*PTS,fps=25", "speed_fault"),
    "1.5 times the speed": Chain("setpts=PTS/1.5,fps=25", "speed_fault"),
    "turned 90° clockwise": Chain("transpose=clock", "orientation_fault"),
    "mirrored": Chain("hflip", "orientation_fault"),
}


def _encoded(clip: Path, filters: str, crf: int, path: Path) -> Path:
    if not path.exists():
        options = f"-an -fps_mode passthrough -enc_time_base 1/90000 -crf {crf} -preset veryfast"
        command = [imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", "-y", "-i", str(clip)]
        partial = path.with_suffix(".part.mp4")
        subprocess.run([*command, "-vf", filters, *options.split(), str(partial)], check=True)
        partial.rename(path)
    return path


def run(clip: Path, name: str, crf: int, budget_bps: int, cache: Path) -> Outcome:
    chain, stem = CHAINS[name], f"{clip.stem}-{CHAINS[name].fps}"
    filters = f"trim=end_frame={_FRAMES},{_MASTER.format(fps=chain.fps)}"
    source = master = _encoded(clip, filters, 0, cache / f"{stem}.mp4")
    if chain.source != "null":
        source = _encoded(master, chain.source, 0, cache / f"{stem}-{name}-source.mp4")
    output = _encoded(master, chain.output, crf, cache / f"{stem}-{name}-{crf}.mp4")
    return replay(reduced(source, cache), reduced(output, cache), budget_bps)


def judge(chain: Chain, outcome: Outcome) -> tuple[str, set[str], float | None]:
    """`right`, `missed` or `wrong`; the kinds of event; and the rate shown."""
    kinds = {kind for kind, _, _ in outcome.events()}
    rates = [account.motion.shown_fps for account in outcome.accounts[:-1] if account.motion]
    shown_fps = sum(rates) / len(rates) if rates else None
    if kinds - ({chain.expected} | _FACTS if chain.expected else set()):
        return "wrong", kinds, shown_fps
    found = chain.expected in kinds if chain.expected else shown_fps is not None
    if found and chain.shown_fps and shown_fps:
        found = abs(shown_fps / chain.shown_fps - 1) < 0.1
    return "right" if found else "missed", kinds, shown_fps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("footage", type=Path)
    parser.add_argument("cache", type=Path)
    parser.add_argument("--clips", nargs="+", default=[""], help="the starts of their names")
    parser.add_argument("--chains", nargs="+", default=list(CHAINS), choices=CHAINS)
    parser.add_argument("--crf", nargs="+", type=int, default=[23, 33])
    parser.add_argument("--bandwidths", nargs="+", default=["2.4k", "10k", "64k"])
    options = parser.parse_args()
    options.cache.mkdir(parents=True, exist_ok=True)
    clips = sorted(
        path
        for path in options.footage.iterdir()
        if path.suffix != ".csv" and path.name.startswith(tuple(options.clips))
    )
    rows = ["| Chain | Event | " + " | ".join(options.bandwidths) + " |"]
    for name in options.chains:
        cells = []
        for bandwidth in options.bandwidths:
            tally: Counter[str] = Counter()
            for clip, crf in ((clip, crf) for clip in clips for crf in options.crf):
                outcome = run(clip, name, crf, parse_budget(bandwidth), options.cache)
                result, kinds, shown_fps = judge(CHAINS[name], outcome)
                tally[result] += 1
                if result != "right":
                    found = f"{outcome.state.name} {sorted(kinds)} {shown_fps or 0:.1f} fps"
                    print(f"{result}: {name}, {clip.stem}, CRF {crf}, {bandwidth}: {found}")
            cells.append(f"{tally['right']}, {tally['missed']}, {tally['wrong']}")
        rows.append(f"| {name} | {CHAINS[name].expected or 'none'} | " + " | ".join(cells) + " |")
    print("\nRight, missed, wrong:", *rows, sep="\n")


if __name__ == "__main__":
    main()
