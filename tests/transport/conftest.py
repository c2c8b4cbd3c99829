import pytest

from farend.lab.encode import write_clip
from farend.lab.scene import Scene
from farend_collector import Collector
from tests.collector.support import Clock
from tests.media.clips import convert


@pytest.fixture(scope="package")
def master(tmp_path_factory):
    path = tmp_path_factory.mktemp("transport") / "master.mkv"
    return write_clip(path, Scene(256, 144, rate=25).frames(8), rate=25)


@pytest.fixture(scope="package")
def broadcast(master):
    """With a key frame every two seconds."""
    coding = "-c:v libx264 -preset veryfast -crf 16 -g 50 -sc_threshold 0 -slices 4"
    return convert(master, master.with_name("broadcast.ts"), coding)


@pytest.fixture
def collector():
    with Collector.temporary(clock=Clock()) as collector:
        yield collector
