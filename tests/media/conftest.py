from contextlib import ExitStack

import pytest

from farend.lab.encode import write_clip
from farend.lab.scene import Scene
from tests.media.clips import H264, convert, read
from tests.media.site import Site


@pytest.fixture(scope="session")
def short_clip(tmp_path_factory):
    """Twenty lossless frames at 25 a second."""
    path = tmp_path_factory.mktemp("media") / "short.mkv"
    return write_clip(path, Scene(160, 120, rate=25).frames(0.8), rate=25)


@pytest.fixture(scope="session")
def short_pictures(short_clip):
    return read(short_clip)[0]


@pytest.fixture(scope="session")
def master(tmp_path_factory):
    """Eight lossless seconds at 25 frames a second."""
    path = tmp_path_factory.mktemp("media") / "master.mkv"
    return write_clip(path, Scene(320, 240, rate=25).frames(8), rate=25)


@pytest.fixture(scope="session")
def transport_stream(master):
    """The master as H.264, with a keyframe each second."""
    return convert(master, master.with_name("broadcast.ts"), H264)


@pytest.fixture
def site(tmp_path):
    with ExitStack() as stack:
        yield Site(stack, tmp_path)
