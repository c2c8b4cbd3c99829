"""The self-contained report."""

import re
from base64 import b64decode

import numpy as np
import pytest

from farend.comparison.html_report import write_html
from farend.lab.encode import write_clip
from farend.lab.scene import Scene
from farend_collector import Report
from farend_shared.errors import UsageError
from farend_shared.events import EventKind
from tests.control_room.chains import FROZEN, GOOD, Room
from tests.pictures import decoded
from tests.support import run_farend

MARKUP = '</title><script>alert("x")</script> & é.mp4'


@pytest.fixture
def report(collector):
    room = Room(collector, live=False)
    room.play([GOOD] * 3 + [FROZEN] * 2 + [None] * 2 + [GOOD] * 3, batch=10)
    return collector.report("news", "edge").model_copy(update={"notes": [MARKUP]})


def test_a_report_without_a_score_is_written_and_says_so(tmp_path):
    write_html(Report(state="mismatch", model="farend"), tmp_path / "a.html", title="a\udcff.mp4")
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert ">No score<" in page
    assert ">Mismatch<" in page


def test_a_path_that_cannot_be_written_is_named(report, tmp_path):
    with pytest.raises(UsageError, match=r"cannot write .*missing"):
        write_html(report, tmp_path / "missing" / "a.html", title="a")


@pytest.mark.slow
def test_the_page_draws_itself_from_a_file_and_names_stay_text(report, page, tmp_path):
    write_html(report, tmp_path / "report.html", title=MARKUP)
    page.goto((tmp_path / "report.html").as_uri())
    page.wait_for_selector(".legendtext")
    assert page.locator(".legendtext").all_text_contents() == ["Score", "Estimated VMAF", "Freeze"]
    assert page.locator(".trace").first.locator(".js-line").count() == 2
    drawn, room = (page.locator(one).first.bounding_box() for one in (".main-svg", ".chart"))
    assert drawn["height"] <= room["height"] + 1
    assert page.locator(".score").text_content() == f"{report.score:.1f}"
    assert page.locator("h1").text_content() == MARKUP
    assert page.get_by_text(MARKUP).count() == 2
    row = f"Freeze {EventKind.FREEZE.sentence} At 3.00 s for 2.00 s"
    assert page.get_by_role("row", name=row).count() == 1


@pytest.mark.slow
def test_a_worst_moment_shows_the_damaged_frame_beside_its_source(tmp_path):
    frames = list(Scene(176, 144, rate=25, seed=4).frames(4))
    damaged = [one._replace(y=one.y.copy()) for one in frames]
    for one in damaged[55:59]:  # Well away from the middle of its second.
        one.y[16:64, 96:160] = 235
    source = write_clip(tmp_path / "source.mp4", frames, rate=25, crf=12)
    output = write_clip(tmp_path / "output.mp4", damaged[7:], rate=25, crf=20)

    def pictures(*options):
        run = run_farend("compare", source, output, "--html", tmp_path / "a.html", *options)
        assert run.returncode == 0, run.stderr
        found = re.findall(
            r'src="data:image/webp;base64,([^"]+)"', (tmp_path / "a.html").read_text()
        )
        return [decoded(b64decode(one), "yuv420p")[:144] for one in found]

    def nearest(picture, among):
        return np.argmin([np.abs(one.y - picture.astype(int)).mean() for one in among])

    before, after, _ = pictures()
    assert nearest(before, frames) == nearest(after, damaged)
    assert after[20:60, 100:156].min() > 225 > before[20:60, 100:156].mean()
    assert pictures("--no-pictures") == []
