"""A generated clip is the same in every run, or no test that scores one would be."""

import os
import subprocess
import sys

WRITE = """
import sys
from farend.lab.encode import write_clip
from farend.lab.scene import Scene
from tests.media.clips import H264, convert

clip = write_clip(sys.argv[1], Scene(176, 144, rate=25, seed=72).frames(4), rate=25, crf=30)
convert(clip, sys.argv[2], H264)
"""


def test_an_encode_does_not_depend_on_what_the_heap_held(tmp_path, pytestconfig):
    def encodes(filling):
        paths = [tmp_path / f"{name}-{filling}.ts" for name in ("written", "converted")]
        subprocess.run(
            [sys.executable, "-c", WRITE, *paths],
            env=os.environ | {"MALLOC_PERTURB_": filling},  # glibc fills new memory from this.
            cwd=pytestconfig.rootpath,
            check=True,
        )
        return [path.read_bytes() for path in paths]

    assert encodes("1") == encodes("85")
