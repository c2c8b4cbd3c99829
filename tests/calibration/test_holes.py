"""A stream that resumes between key frames, as one does after a real outage."""

import pytest

import farend
from farend.demo.chain import DemoFeed, y4m_frame, y4m_header
from farend.demo.programme import Programme
from farend.demo.story import Treatment
from farend.lab.scene import Scene

RATE = 25


@pytest.mark.slow
def test_a_hole_is_a_freeze_wherever_in_a_group_of_pictures_it_ends(tmp_path):
    scene = Scene(rate=RATE)
    programme = Programme(scene.width, scene.height, RATE, None)
    starts = (105, 260, 415)
    source, output = tmp_path / "source.y4m", tmp_path / "output.ts"
    with (
        source.open("wb") as near,
        output.open("wb") as far,
        DemoFeed(programme, zoom=1, latency_s=0) as feed,
    ):
        near.write(y4m_header(programme))
        for number, planes in enumerate(scene.frames(23)):
            near.write(y4m_frame(planes))
            data = feed.carry(planes, Treatment(crf=20))
            if not any(0 <= number - start < 3 * RATE for start in starts):
                far.write(data)
    events = farend.compare(source, output).events
    freezes = [event for event in events if event.kind == "freeze"]
    assert [one.start_s for one in freezes] == pytest.approx([n / RATE for n in starts], abs=0.1)
    assert all(2.9 < one.end_s - one.start_s < 4 for one in freezes)
    assert sum(event.frames for event in events if event.kind == "frames_dropped") < RATE
