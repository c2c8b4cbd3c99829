"""Sound through healthy and faulty chains: what is named, and how far sync and loudness are out.

The pictures are tiny and taken to be paired, so only the sound's own errors are measured. Speech
and music are also made with espeak-ng and SoX. The limits were chosen without `--held-out`.

    FAREND_CORPUS=... python -m benchmarks.sound [--held-out] [--thin] [--live] [CHAIN ...]
    FAREND_CORPUS=... python -m benchmarks.sound --cost
"""

import argparse
import os
import random
import re
import subprocess
import tempfile
import time
import timeit
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import imageio_ffmpeg

from farend_probe.media import SourceOptions, open_source
from tests.sound.rig import hear

SECONDS = 16
FOLDER = Path(tempfile.gettempdir()) / "farend-sound"
AAC = "-c:a aac -aac_coder fast -b:a 128k"
_STEREO = "aformat=channel_layouts=stereo"
_ADDED = _STEREO + "[a];{}[n];[a][n]amix=2:first:normalize=0"
_MUTED = "asetnsamples=240,volume=0:enable='between(t,{},{})'"
_STEP = "asplit[a][b];[a]atrim=0:8[c];[b]atrim=7.7,asetpts=N/SR/TB[d];[c][d]concat=2:0:1"


class Chain(NamedTuple):
    name: str
    expected: str = ""
    filters: str = "anull"
    codec: str = AAC
    container: str = "mp4"
    sync_ms: Any = 0
    """Or a function of the source's time."""
    needs: str = ""
    """A filter that leaves what the fault would touch. If little is left, nobody could hear it."""


_SIDE = f"{_STEREO},pan=stereo|c0=0.5*c0-0.5*c1|c1=0.5*c0-0.5*c1"
CHAINS = (
    Chain("aac-128k"),
    Chain("aac-64k", codec="-c:a aac -aac_coder fast -b:a 64k -ar 44100 -ac 2", container="ts"),
    Chain("aac-22kHz", codec="-c:a aac -aac_coder fast -b:a 64k -ar 22050 -ac 2"),
    Chain("ac3", codec="-c:a ac3", container="ts"),
    Chain("eac3-96k", codec="-c:a eac3 -b:a 96k -ac 2", container="ts"),
    Chain("mp2-128k", codec="-c:a mp2 -b:a 128k -ar 32000", container="ts"),
    Chain("mp3-96k", codec="-c:a libmp3lame -b:a 96k", container="mkv"),
    Chain("opus-48k", codec="-c:a libopus -b:a 48k -ac 2", container="mkv"),
    Chain("mono", codec=f"{AAC} -ac 1"),
    Chain("mono-half", "", f"{_STEREO},pan=mono|c0=0.5*c0+0.5*c1"),
    Chain("down-2dB", "", "volume=-2dB"),
    Chain("limiter", "", "alimiter=limit=0.25:level=0:latency=1"),
    Chain("late-25", "", "adelay=25:all=1", sync_ms=-25),
    Chain("early-63", "lip_sync", "atrim=start=0.063,asetpts=PTS-STARTPTS", sync_ms=63),
    Chain("late-2s", "lip_sync", "adelay=2000:all=1", sync_ms=-2000),
    Chain("early-2s", "lip_sync", "atrim=start=2,asetpts=PTS-STARTPTS", sync_ms=2000),
    Chain("drift", "lip_sync", "asetrate=48192,aresample=48000", sync_ms=lambda t: t / 0.251),
    Chain("step", "lip_sync", _STEP, sync_ms=lambda t: -300 * (t > 8)),
    Chain("muted", "sound_lost", _MUTED.format(7, 10)),
    Chain("dropouts", "sound_lost", _MUTED.replace("(t", "(mod(t,3.13)").format(2.35, 2.547)),
    Chain("down-4dB", "loudness_change", "volume=-4dB"),
    Chain("up-5dB", "loudness_change", "volume=5dB"),
    Chain("dead-left", "channel_fault", f"{_STEREO},pan=stereo|c1=c1"),
    Chain("swapped", "channel_fault", f"{_STEREO},pan=stereo|c0=c1|c1=c0", needs=_SIDE),
    Chain("inverted", "channel_fault", f"{_STEREO},pan=stereo|c0=c0|c1=-1*c1"),
    Chain("reversed", "wrong_sound", "areverse"),
    Chain("other-speech", "wrong_sound", f"anullsink;amovie={FOLDER}/other.wav,aresample=48000"),
    Chain("under-3kHz", "sound_damage", "aresample=6000,aresample=48000"),
    Chain("under-5kHz", "sound_damage", "aresample=10000,aresample=48000"),
    Chain("lowpass-2kHz", "sound_damage", "lowpass=2000"),
    Chain("clipped", "sound_damage", "volume=24dB,aformat=s16,aformat=flt,volume=-22dB"),
    Chain("white-noise", "sound_damage", _ADDED.format("anoisesrc=c=white:a=0.015:seed=1")),
    Chain("pink-noise", "sound_damage", _ADDED.format("anoisesrc=c=pink:a=0.1:seed=1")),
    Chain("hum", "sound_damage", _ADDED.format("aevalsrc=0.08*sin(100*PI*t):s=48000")),
)
_CUTS = {
    False: (
        ("sound/big_buck_bunny_5_1.mp4", 0),
        ("sound/talking_head_speech.mp4", 0),
        ("sound/tears_of_steel_stereo.webm", 0),
        ("sound/tv_promo_stereo.ts", 0),
    ),
    True: (
        ("sound/big_buck_bunny_5_1.mp4", 14),
        ("sound/tears_of_steel_stereo.webm", 20),
        ("sound/tears_of_steel_stereo.webm", 50),
        ("rated_video/reference.3gp", 10),
    ),
}
_TEXT = (
    "Good evening. The harbour was closed for 14 hours today, after a storm broke 3 moorings."
    " Nobody was hurt. Ferries will run again from 6.45 tomorrow, but the 1921 swing bridge stays"
    " shut. In football, the home side lost by 2 goals to 5. And now, the weather for the weekend."
)


def ffmpeg(*arguments: object) -> str:
    command = [imageio_ffmpeg.get_ffmpeg_exe(), "-nostdin", "-nostats", "-y", *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stderr


@cache
def ebur128(path: Path, filters: str = "anull", start_s: float = 0) -> float:
    cut = f"atrim={start_s}:{start_s + SECONDS},{filters},ebur128=metadata=1,ametadata=print"
    log = ffmpeg("-i", path, "-vn", "-af", cut, "-f", "null", "-")
    return float(re.findall(r"r128\.I=(-?[\d.]+)", log)[-1])


def pictures(path: Path, options: SourceOptions | None = None) -> list[Any]:
    with open_source(path, options) as source:
        return list(source)


def speech(name: str, voice: str) -> Path:
    path = FOLDER / f"{name}.wav"
    subprocess.run(["espeak-ng", "-v", voice, "-a", "50", "-w", path, _TEXT], check=True)
    return path


def music(seed: int) -> Path:
    """Plucked notes on a steady beat, in a hall."""
    choose, path = random.Random(seed).choice, FOLDER / f"music-{seed}.wav"
    notes = [
        f"synth {choose((0.25, 0.25, 0.5))} pluck {choose('ACDEG')}3 pluck {choose('ACDEG')}4"
        " gain -9"
        for _ in range(64)
    ]
    dry = FOLDER / "dry.wav"
    subprocess.run(["sox", "-n", "-c", "2", dry, *" : ".join(notes).split()], check=True)
    subprocess.run(["sox", dry, path, "remix", "1v0.7,2v0.3", "1v0.3,2v0.7", "reverb"], check=True)
    return path


def sources(*, held_out: bool) -> Iterator[Path]:
    """Each programme at -23 LUFS."""
    speech("other", "it+m3")
    voice = "de+f3" if held_out else "en"
    cuts = [(Path(os.environ["FAREND_CORPUS"]) / name, at_s) for name, at_s in _CUTS[held_out]]
    for clip, at_s in (*cuts, (speech(f"speech-{voice[:2]}", voice), 0), (music(+held_out), 0)):
        if not (path := FOLDER / f"{clip.stem}-{at_s}.mov").exists():
            grey = "-f lavfi -i color=gray:64x64:r=25 -map 1:v -map 0:a -c:v mpeg2video"
            gain_db = -23 - ebur128(clip, start_s=at_s)
            sound = f"atrim={at_s},asetpts=N/SR/TB,aresample=48000,volume={gain_db}dB"
            ffmpeg(
                "-i", clip, *grey.split(), "-t", SECONDS, "-af", sound, "-c:a", "pcm_s24le", path
            )
        yield path


def through(source: Path, chain: Chain) -> Path:
    output = source.with_name(f"{source.stem}-{chain.name}.{chain.container}")
    if not output.exists():
        sound = ["-filter_complex", f"[0:a]{chain.filters}", *chain.codec.split()]
        ffmpeg("-i", source, "-c:v", "copy", "-t", SECONDS, *sound, output)
    return output


def measure(source: Path, chain: Chain, *, layers: int, live: bool) -> tuple[bool, str]:
    output = through(source, chain)
    heard = hear(pictures(source), pictures(output), layers=layers, live=live)
    line = " ".join(f"{kind} {heard.lasted_s(kind):.1f} s" for kind in heard.faults)
    truth_ms = chain.sync_ms if callable(chain.sync_ms) else lambda _: chain.sync_ms
    errors = {
        t_s: abs(second.sync_ms - truth_ms(t_s + 0.5))
        for t_s, second in enumerate(heard.seconds)
        if second and second.sync_ms is not None
    }
    if errors:
        line += f" | sync in {len(errors)} s from {min(errors) + 1} s"
        line += f", out by {max(errors.values()):.1f} ms"
    if not chain.expected:
        levels = heard.report.loudness
        ends = ((levels.source_lufs, source), (levels.output_lufs, output))
        line += " | LU from ebur128 " + " ".join(f"{a - ebur128(b):+.2f}" for a, b in ends)
    line += f" | held {max(heard.held_s):.1f} s | " + " ".join(heard.notes)
    also = {"loudness_change"} if chain.name == "clipped" else set()  # It does take power away.
    return set(heard.faults) - also == set(chain.expected.split()), line


def cost(source: Path) -> str:
    """CPU time as a share of the programme's time, beside that of FFmpeg's meter."""
    output = through(source, CHAINS[0])

    def least_s(work: Callable[[], object]) -> float:
        """`timeit` holds off the garbage collector, whose pauses would swamp the difference."""
        return min(timeit.repeat(work, timer=time.process_time, number=1, repeat=4))

    both_s = least_s(lambda: hear(pictures(output), pictures(output), live=True))
    ours = (both_s - 2 * least_s(lambda: pictures(output, SourceOptions(sound=False)))) / SECONDS
    children = sum(os.times()[2:4])
    ebur128(output)
    peer = (sum(os.times()[2:4]) - children) / SECONDS
    return f"both probes and the comparison {ours:.2%} of a core; ebur128 at one end {peer:.2%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("chains", nargs="*")
    parser.add_argument("--held-out", action="store_true", help="other sound than was tuned on")
    parser.add_argument("--thin", action="store_true", help="at 2.4k, in place of 10k")
    parser.add_argument("--live", action="store_true", help="wait only as long as a live probe")
    parser.add_argument("--cost", action="store_true", help="measure processor time")
    options = parser.parse_args()
    FOLDER.mkdir(exist_ok=True)
    programmes = list(sources(held_out=options.held_out))
    if options.cost:
        print(*(f"{source.stem}: {cost(source)}" for source in programmes), sep="\n")
        return
    results = []
    for chain in (one for one in CHAINS if one.name in options.chains or not options.chains):
        for source in programmes:
            if chain.needs and ebur128(source, chain.needs) < ebur128(source) - 15:
                continue
            holds, line = measure(source, chain, layers=1 if options.thin else 3, live=options.live)
            results.append((bool(chain.expected), holds))
            verdict = "right" if holds else "WRONG"
            print(f"{verdict} {chain.name:13}{source.stem[-14:]:15}{line}", flush=True)
    for is_faulty, words in enumerate(("healthy chains are quiet", "faults are named exactly")):
        found = [holds for faulty, holds in results if faulty == is_faulty]
        print(f"{sum(found)} of {len(found)} {words}")


if __name__ == "__main__":
    main()
