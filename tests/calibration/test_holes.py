"""A stream that resumes between key frames, as one does after a real outage."""

from dataclasses import replace

import pytest

import farend
from benchmarks.calibration.replay import reduced, replay
from farend.demo.chain import DemoFeed
from farend.demo.programme import Programme
from farend.demo.story import Treatment
from farend.lab.scene import Scene
from tests.media.clips import y4m_frame, y4m_header

RATE = 25
STARTS = (105, 260, 424)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    scene, folder = Scene(rate=RATE), tmp_path_factory.mktemp("holes")
    programme = Programme(scene.width, scene.height, RATE, None)
    source, output = folder / "source.y4m", folder / "output.ts"
    with (
        source.open("wb") as near,
        output.open("wb") as far,
        DemoFeed(programme, zoom=1, latency_s=0) as feed,
    ):
        near.write(y4m_header(programme))
        for number, planes in enumerate(scene.frames(23)):
            near.write(y4m_frame(planes))
            data = feed.carry(planes, Treatment(crf=20))
            if not any(0 <= number - start < 3 * RATE for start in STARTS):
                far.write(data)
    return source, output


@pytest.mark.slow
def test_a_hole_that_shows_early_in_the_arrivals_is_a_freeze_and_nothing_else(files):
    """A parser gives up the last frame before a hole only when the first one after it comes."""
    source, output = (reduced(path, path.parent) for path in files)
    arrivals_s = [100 + one.time_s for one in (*output[1:], output[-1])]
    output = [replace(one, clock_s=at_s) for one, at_s in zip(output, arrivals_s, strict=True)]
    events = replay(source, output, 64_000, 0.4).events()
    lengths = [(kind, round(end_s - start_s)) for kind, start_s, end_s in events]
    assert lengths == [("freeze", 3)] * 3


@pytest.mark.slow
def test_a_hole_is_a_freeze_wherever_in_a_group_of_pictures_it_ends(files):
    source, output = files
    events = farend.compare(source, output).events
    freezes = [event for event in events if event.kind == "freeze"]
    assert [one.start_s for one in freezes] == pytest.approx([n / RATE for n in STARTS], abs=0.1)
    assert all(2.9 < one.end_s - one.start_s < 4 for one in freezes)
    assert sum(event.frames for event in events if event.kind == "frames_dropped") < RATE
