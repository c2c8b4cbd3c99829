"""`python -m tests.kernels` fills Numba's cache, so that no test waits for the compiler."""

import subprocess
import tempfile
from pathlib import Path

import imageio_ffmpeg

from tests.support import run_farend


def clip(path, size):
    source = ["-f", "lavfi", "-i", "testsrc2=704x576:25:3", "-s", size, "-c:v", "mpeg2video"]
    subprocess.run([imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", *source, path], check=True)
    return path


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        source = clip(Path(folder, "source.ts"), "704x576")
        smaller = clip(Path(folder, "smaller.ts"), "352x288")
        for arguments in (["compare", source, smaller, "--bandwidth", "10k"], ["inspect", source]):
            done = run_farend(*arguments)
            assert done.returncode == 0, done.stderr
