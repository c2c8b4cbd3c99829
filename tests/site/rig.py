"""Multiplexes, ladders and sites, all real."""

import json
import os
import subprocess
from contextlib import contextmanager
from pathlib import Path

from farend.lab.encode import write_clip
from farend.lab.scene import Scene
from tests.media.clips import FFMPEG
from tests.support import started

TITLES = {"A-E": "A&E", "आज तक": "आज तक"}
"""By the name of the channel."""
_CODING = {"g": "25", "bf": "0", "preset": "ultrafast"}


def programme(path, seconds, *, seed, size=(160, 96), crf=18):
    frames = Scene(160, 96, rate=25, seed=seed).frames(seconds)
    return write_clip(path, frames, rate=25, crf=crf, size=size, options=_CODING)


def multiplexing(clips, numbers=(1, 2), before=()):
    """An ffmpeg program's arguments for a service from each clip, all but where it is to go."""
    inputs = [word for clip in clips for word in (*before, "-i", clip)]
    services = [
        word
        for n, (number, title) in enumerate(zip(numbers, TITLES.values(), strict=True))
        for word in ("-map", n, "-program", f"program_num={number}:title={title}:st={n}")
    ]
    return list(map(str, [*inputs, *services, "-c", "copy", "-f", "mpegts"]))


def multiplex(path, clips, numbers=(1, 2)):
    subprocess.run([*FFMPEG, *multiplexing(clips, numbers), path], check=True)
    return path


def write_site(path, *sources, **top):
    def lines(keys):
        return [f"{key} = {json.dumps(value, default=str)}\n" for key, value in keys.items()]

    tables = [line for source in sources for line in ("[[source]]\n", *lines(source))]
    path.write_text("".join([*lines(top), *tables]))
    return path


@contextmanager
def running_site(path, *options):
    """The supervisor's process. Its `log()` is all that the site has said."""
    log = path.with_suffix(".log")
    with log.open("a") as file, started("probe", "site", path, *options, stderr=file) as process:
        process.log = log.read_text
        try:
            yield process
        finally:
            print(log.read_text())


def descendants(pid):
    found = []
    for task in Path(f"/proc/{pid}/task").glob("*/children"):
        for child in map(int, _read(task).split()):
            found += [child, *descendants(child)]
    return found


def workers(site):
    """The children of the launcher."""
    return [pid for pid in descendants(site.pid) if _status(pid)[1:2] != [str(site.pid)]]


def is_running(pid):
    return _status(pid)[:1] not in ([], ["Z"])


def spools_of(pid):
    paths = (os.path.realpath(link) for link in Path(f"/proc/{pid}/fd").glob("*"))
    return [Path(path).name for path in paths if path.endswith(".spool")]


def _status(pid):
    return _read(Path(f"/proc/{pid}/stat")).rpartition(")")[2].split()


def _read(path):
    try:
        return path.read_text()
    except (FileNotFoundError, ProcessLookupError):
        return ""
