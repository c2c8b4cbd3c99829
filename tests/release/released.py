"""The first release, exported from the history and run beside the present code."""

import fcntl
import os
import shlex
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import imageio_ffmpeg

from tests.support import need

VERSION = "0.1.0"
COMMIT = "38afce77bc56559459bfb8cef35a4ccb218c4116"
REPOSITORY = Path(__file__).parents[2]
PACKAGES = {
    "farend": ".",
    "farend_shared": "shared",
    "farend_probe": "probe",
    "farend_collector": "collector",
}


class Release:
    """An export of the release. `command` runs its `farend` with the present interpreter."""

    def __init__(self, folder):
        self.folder = folder
        path = os.pathsep.join(str(folder / home) for home in PACKAGES.values())
        # -P keeps the working folder, which holds the present `farend`, off the path.
        self.python = ["env", f"PYTHONPATH={path}", sys.executable, "-P"]
        self.command = [*self.python, "-m", "farend"]

    def run(self, *arguments):
        """What the command prints. It must succeed."""
        return output_of([*self.command, *arguments])


def exported(folder):
    """The release in `folder`. Of the processes that ask at once, one exports and compiles it."""
    git = ["git", "-C", REPOSITORY]
    known = shutil.which("git") and not subprocess.call(
        [*git, "cat-file", "-e", COMMIT], stderr=subprocess.DEVNULL
    )
    need(known, f"the history does not hold release {VERSION}: fetch commit {COMMIT[:7]}")
    release = Release(folder)
    folder.mkdir(exist_ok=True)
    with _locked(folder / "lock"):
        if not (folder / "ready").exists():
            output_of([*git, "archive", "--output", folder / "release.tar", COMMIT])
            output_of(["tar", "-C", folder, "-xf", folder / "release.tar"])
            _assert_imported_from_the_export(release)
            _compile_kernels(release)
            (folder / "ready").touch()
    return release


def output_of(command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=360)
    assert done.returncode == 0, done.stderr
    return done.stdout


def ffmpeg(options, target):
    """Write `target` with the same bytes on every run."""
    exact = "-threads 1 -flags +bitexact -idct simple"
    program = [imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", "-y", "-filter_threads", "1"]
    scaler = "-sws_flags bicubic+accurate_rnd+bitexact"
    words = shlex.split(f"{exact} {options} {scaler} -threads 1 -bitexact -map_metadata -1 -an")
    output_of([*program, *words, target])
    return target


@contextmanager
def _locked(path):
    with path.open("w") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield


def _assert_imported_from_the_export(release):
    program = "; ".join(f"import {name}; print({name}.__file__)" for name in PACKAGES)
    found = output_of([*release.python, "-c", program]).splitlines()
    assert [Path(path).resolve() for path in found] == [
        (release.folder / home / name / "__init__.py").resolve() for name, home in PACKAGES.items()
    ]


def _compile_kernels(release):
    clip = ffmpeg("-f lavfi -i testsrc2=704x576:25:3", release.folder / "first.y4m")
    smaller = ffmpeg(f'-i "{clip}" -vf scale=352:288', release.folder / "second.y4m")
    release.run("compare", clip, smaller, "--bandwidth", "10k")
