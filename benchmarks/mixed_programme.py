"""Whether healthy encodes of a long, mixed programme raise false alarms.

FAREND_CORPUS=corpus python -m benchmarks.mixed_programme [--bandwidths 2.4k 10k]
    [--encodes crf23 late] [--segments black credits] [--cache FOLDER]

The programme is made of what a detector could mistake for a fault: black, stills, repeated
pictures, flashes, odd colours and a stretch that comes twice. Every encode of it is healthy, so
every event is false. It exits 1 on any event, and where nothing could be scored.
"""

import argparse
import hashlib
import os
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from imageio_ffmpeg import get_ffmpeg_exe

import farend

_RATE = 25
_SIZE = "640x360"
_FILL = "scale=640:360:force_original_aspect_ratio=increase,crop=640:360"
_PLAIN = f"settb=1/{_RATE},setpts=N,fps={_RATE},setsar=1,format=yuv420p"
"""One picture a frame, whatever its rate was, so that only the repeats meant here are made."""
_MASTER = "-c:v libx264 -preset veryfast -crf 10"


class BuildError(Exception):
    """FFmpeg could not make a file."""


class Segment(NamedTuple):
    name: str
    seconds: int
    graph: str
    """An FFmpeg filter graph with one output, run in the folder of footage."""


def _footage(file: str, first_frame: int = 0, *, step: int = 1, fit: str = _FILL) -> str:
    return f"movie={file},trim=start_frame={first_frame},framestep={step},{fit},{_PLAIN}"


def _flat(colour: str) -> str:
    return f"color={colour}:size={_SIZE}:rate={_RATE}"


def _text(words: str, size: int, y: object, colour: str = "white", x: str = "(w-tw)/2") -> str:
    return f"drawtext=text='{words}':fontsize={size}:fontcolor={colour}:x={x}:y={y}"


def _cuts(seconds_each: float, *graphs: str) -> str:
    shots = [f"{g},trim=duration={seconds_each},{_PLAIN}[s{n}];" for n, g in enumerate(graphs)]
    labels = "".join(f"[s{n}]" for n in range(len(graphs)))
    return f"{''.join(shots)}{labels}concat=n={len(graphs)}"


def _dissolves(first: str, second: str, third: str) -> str:
    return (
        f"{first}[a];{second}[b];{third}[c];"
        "[a][b]xfade=duration=2:offset=2[ab];[ab][c]xfade=duration=0.6:offset=7"
    )


def _held(frames: int) -> str:
    return f"setpts={frames}*PTS,fps={_RATE}"


def _slide(title: str, *points: str) -> str:
    lines = [_text(point, 22, 120 + 45 * n, "black", "70") for n, point in enumerate(points)]
    banner = "drawbox=h=80:color=0x204070:thickness=fill"
    return ",".join([_flat("0xf4f4f0"), banner, _text(title, 34, 24), *lines])


def _credits() -> str:
    jobs = ["Director", "Camera", "Sound", "Editor", "Lighting", "Design", "Music", "Producer"]
    lines = [
        _text(f"{job}    Unit {n + 1}", 22, f"{300 + 44 * n}-2*n") for n, job in enumerate(jobs * 2)
    ]
    return ",".join([_flat("black"), *lines])


_FILM = "tears_of_steel_332p24.webm"
_PROMO = ",".join(
    [
        _cuts(2, *(_footage("football_486p.mp4", first) for first in (0, 240, 120))),
        _text("Saturday at eight", 30, 300, "yellow"),
    ]
)

SEGMENTS = (
    Segment(
        "cuts",
        15,
        _cuts(5, *map(_footage, ["foreman_cif.mp4", "bikes_272p25.mp4", "mobile_cif.mp4"])),
    ),
    Segment("fade-out", 6, _footage("coastguard_cif.avi") + ",fade=out:start_time=4:duration=2"),
    Segment("black", 4, _flat("black")),
    Segment("fade-in", 6, _footage("highway_540p25.mp4") + ",fade=in:duration=2"),
    Segment("promo", 6, _PROMO),
    Segment("newsreader", 7, _footage("akiyo_cif.mp4")),
    Segment("slate", 4, _flat("0x1040c0")),
    Segment("card", 6, f"{_footage('flower_cif.mp4')},loop=-1:1,{_text('Back soon', 48, 60)}"),
    Segment(
        "dissolves",
        11,
        _dissolves(
            _footage("tempete_cif.mp4"),
            _footage("warehouse_720p50.mp4", step=2),
            _footage("flower_cif.mp4", 90),
        ),
    ),
    Segment("bars", 5, f"smptebars=size={_SIZE}:rate={_RATE}"),
    Segment("on-twos", 8, f"{_footage('bunny_1080p30.mp4', step=2)},{_held(2)}"),
    Segment("on-threes", 7, f"{_footage('bunny_1080p30.mp4', 30, step=3)},hflip,{_held(3)}"),
    Segment(
        "slides",
        12,
        _cuts(
            4,
            _slide("The year", "Three new services", "Two new sites"),
            _slide("The year", "Three new services", "Two new sites", "One more studio"),
            _slide("What comes next", "Longer hours", "More regions", "Questions"),
        ),
    ),
    Segment("slow-motion", 8, f"{_footage('ice_4cif60.mp4', step=2)},{_held(4)}"),
    Segment(
        "night",
        7,
        _footage("city_night_405p25.mpg") + ",lutyuv=y=16+(val-16)*0.3:u=64+val/2:v=64+val/2",
    ),
    Segment(
        "flashes",
        9,
        _footage("crew_4cif60.m4v", step=2)
        + ",lutyuv=y='min(val+130,235)':enable='lt(mod(n,37),2)+between(n,150,190)*eq(mod(n,4),0)'",
    ),
    Segment("promo-again", 6, _PROMO),
    Segment("monochrome", 9, _footage("juggle_720p24.mp4") + ",hue=s=0"),
    Segment("letterbox", 14, _footage(_FILM, 480, fit="scale=640:264,pad=640:360:0:48")),
    Segment(
        "tinted",
        9,
        _footage("cactus_flower_720p30.264") + ",lutyuv=u=56+val/4:v=144+val/4",
    ),
    Segment("screen", 6, _footage("screencast_720p30.mp4")),
    Segment("credits", 15, _credits()),
)

_X264 = "-c:v libx264 -preset veryfast"
ENCODES = {
    "crf23": f"{_X264} -crf 23 -f mp4",
    "crf32": f"{_X264} -crf 32 -f mp4",
    "cbr": f"{_X264} -b:v 800k -maxrate 800k -bufsize 800k -nal-hrd cbr -g 50 -f mpegts",
    "mpeg2": "-c:v mpeg2video -b:v 2M -maxrate 3M -bufsize 1835k -g 12 -bf 2 -f mpegts",
    "hevc": "-c:v libx265 -preset superfast -crf 28 -x265-params log-level=error -f mp4",
    "scaled": f"-vf scale=426:240 {_X264} -crf 23 -f mp4",
    "late": f"-vf trim=start=7.4,setpts=PTS-STARTPTS {_X264} -crf 23 -f mp4",
}


def build_programme(segments: Sequence[Segment], footage: Path, cache: Path) -> Path:
    """The segments, one after another, in a file of the cache."""
    inputs: list[str] = []
    for segment in segments:
        graph = f"{segment.graph},{_PLAIN},trim=end_frame={segment.seconds * _RATE}"
        # Clips state different colours, and a programme has one set.
        graph += ",setparams=range=tv:colorspace=bt709:color_primaries=bt709:color_trc=bt709"
        arguments = ["-filter_complex", graph, *_MASTER.split(), "-f", "mp4"]
        made = cached(cache, segment.name, arguments, segment.seconds * _RATE, footage)
        inputs += ["-i", str(made)]
    join = ["-filter_complex", f"concat=n={len(segments)},{_PLAIN}", *_MASTER.split(), "-f", "mp4"]
    return cached(cache, "programme", inputs + join, _RATE * sum(s.seconds for s in segments))


def build_encode(programme: Path, name: str) -> Path:
    """One of `ENCODES`, beside the programme."""
    return cached(programme.parent, name, ["-i", str(programme), *ENCODES[name].split()])


def cached(
    cache: Path,
    name: str,
    arguments: list[str],
    frames: int | None = None,
    folder: Path | None = None,
) -> Path:
    """What FFmpeg makes of `arguments`. They are in the name, so a changed recipe is made anew."""
    digest = hashlib.sha256("\0".join(arguments).encode()).hexdigest()[:10]
    suffix = "ts" if arguments[-1] == "mpegts" else arguments[-1]
    path = cache.resolve() / f"{name}-{digest}.{suffix}"
    if path.exists():
        return path
    partial = path.with_suffix(f".{os.getpid()}.part")
    command = [get_ffmpeg_exe(), "-nostdin", "-v", "error", "-progress", "-", *arguments]
    try:
        cache.mkdir(parents=True, exist_ok=True)
        run = subprocess.run([*command, partial], cwd=folder, capture_output=True, text=True)
        if run.returncode:
            raise BuildError(f"cannot make {name}: {run.stderr.strip().partition(chr(10))[0]}")
        made = int(run.stdout.rpartition("frame=")[2].split()[0])
        if frames not in (None, made):
            raise BuildError(f"{name} has {made} frames, not {frames}")
        return partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def segments_during(segments: Sequence[Segment], start_s: float, end_s: float) -> list[str]:
    """The names of the segments that a stretch, or an instant, of source time falls in."""
    names, begins_s = [], 0
    for segment in segments:
        if start_s < begins_s + segment.seconds and (end_s > begins_s or start_s >= begins_s):
            names.append(segment.name)
        begins_s += segment.seconds
    return names


def _is_quiet(
    segments: Sequence[Segment], programme: Path, encode_name: str, bandwidth: str
) -> bool:
    """Compare one encode, and print the result."""
    report = farend.compare(programme, build_encode(programme, encode_name), bandwidth=bandwidth)
    score = "none" if report.score is None else f"{report.score:.1f}"
    print(
        f"{encode_name:7}{bandwidth:>5}  score {score:>5}  "
        f"measured {report.period.measured_share or 0:6.1%}  events {len(report.events)}"
    )
    for event in report.events:
        where = ", ".join(segments_during(segments, event.start_s, event.end_s)) or "no segment"
        print(f"    {event.kind} from {event.start_s:.2f} to {event.end_s:.2f} s, in {where}")
    unscored = [
        name
        for entry in report.timeline
        if entry.score is None
        for name in segments_during(segments, entry.t_s, entry.t_s)
    ]
    if unscored:
        counts = (f"{name} {unscored.count(name)} s" for name in dict.fromkeys(unscored))
        print(f"    not scored: {', '.join(counts)}")
    print(end="", flush=True)
    return report.score is not None and not report.events


def one_ended_events(encode: Path) -> int:
    """What FFmpeg's detectors report at their defaults, seeing the output alone."""
    filters = ["-vf", "blackdetect,freezedetect", "-f", "null", "-"]
    command = [get_ffmpeg_exe(), "-nostdin", "-i", str(encode), *filters]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    return log.count("black_start") + log.count("freeze_start")


def main() -> int:
    names = [segment.name for segment in SEGMENTS]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--bandwidths", nargs="+", default=["10k"])
    parser.add_argument("--encodes", nargs="+", choices=ENCODES, default=list(ENCODES))
    parser.add_argument("--segments", nargs="+", choices=names, default=names)
    parser.add_argument(
        "--cache", type=Path, default=Path(tempfile.gettempdir()) / "farend-mixed-programme"
    )
    options = parser.parse_args()
    corpus = os.environ.get("FAREND_CORPUS")
    if not corpus or not (footage := Path(corpus) / "footage").is_dir():
        parser.exit(2, "FAREND_CORPUS does not name the corpus folder\n")
    segments = [segment for segment in SEGMENTS if segment.name in options.segments]
    try:
        programme = build_programme(segments, footage, options.cache)
        print(f"{sum(s.seconds for s in segments)} s in {len(segments)} segments: {programme}")
        quiet = [
            _is_quiet(segments, programme, name, bandwidth)
            for bandwidth in options.bandwidths
            for name in options.encodes
        ]
        false = sum(one_ended_events(build_encode(programme, name)) for name in options.encodes)
        print(f"FFmpeg's blackdetect and freezedetect, on the same encodes: {false} events")
    except (BuildError, OSError, farend.FarendError) as error:
        parser.exit(2, f"{error}\n")
    return 0 if all(quiet) else 1


if __name__ == "__main__":
    raise SystemExit(main())
