"""`--ignore`, and the note that gives it for an overlay that stays in one place."""

import re
from functools import partial

import pytest

import farend
from farend.comparison import job
from farend.comparison.overlays import OverlayFinder
from farend.lab.encode import write_clip
from farend.lab.scene import Scene
from tests.media.clips import convert
from tests.support import assert_refused, run_farend

CODED = "-c:v libx264 -preset ultrafast -crf 24"
LOGO, CORNER = "drawbox=222:10:26:12:white:fill", (0.86, 0.06, 0.12, 0.1)
WORDS = ",".join(
    f"drawbox={left}:118:18:6:white:fill:enable=lt(mod(t\\,2)\\,1.5)" for left in range(70, 180, 22)
)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    path = tmp_path_factory.mktemp("overlays") / "source.mkv"
    return write_clip(path, Scene(256, 144, rate=15).frames(4), rate=15)


@pytest.fixture(scope="module")
def control(source):
    return farend.compare(source, through(source, "null"))


def through(source, filters):
    return convert(source, source.with_name("output.mp4"), f"-vf {filters} {CODED}")


def suggested(report):
    return re.findall(r"--ignore ([\d.,]+\d)", " ".join(report.notes))


def ignoring_at_the_output_alone(monkeypatch):
    run = job.run_input_probe
    monkeypatch.setattr(job, "run_input_probe", lambda *a, **k: run(*a, **k | {"ignored": ()}))


@pytest.mark.parametrize(
    ("filters", "count"),
    [
        (LOGO, 1),
        pytest.param(f"{LOGO},{WORDS}", 2, marks=pytest.mark.slow),
        pytest.param("drawbox=0:128:iw:16:navy:fill", 1, marks=pytest.mark.slow),
    ],
    ids=["logo", "logo and subtitles", "ticker"],
)
def test_an_overlay_is_damage_until_the_note_s_areas_are_ignored(source, control, filters, count):
    output = through(source, filters)
    unmarked = farend.compare(source, output)
    assert unmarked.score < control.score - 10
    assert "picture_damage" in {event.kind for event in unmarked.events}
    assert (unmarked.calibration.gain, len(suggested(unmarked))) == (1, count)

    marked = farend.compare(source, output, ignore=suggested(unmarked))
    assert marked.score == pytest.approx(control.score, abs=2.5)
    assert not marked.events and not suggested(marked) and not suggested(control)


def test_damage_that_passes_gets_no_note_and_is_seen_beside_an_ignored_area(source, control):
    output = through(source, f"{LOGO},drawbox=60:40:40:40:magenta:fill:enable=between(t\\,1\\,2)")
    report = farend.compare(source, output, ignore=[CORNER])
    assert [event.kind for event in report.events] == ["picture_damage"]
    assert report.score < control.score - 3 and not suggested(report)


@pytest.mark.slow
def test_a_collector_finds_the_area_from_its_grid_alone(source, control, monkeypatch):
    monkeypatch.setattr(OverlayFinder, "annotate", lambda _, report: report)
    output = through(source, LOGO)
    for bandwidth in ("10k", "64k"):
        compare = partial(farend.compare, source, output, bandwidth=bandwidth)
        marked = compare(ignore=suggested(compare()))
        assert marked.score == pytest.approx(control.score, abs=3) and not marked.events


@pytest.mark.slow
def test_an_output_alone_can_ignore_a_corner_and_says_when_it_cannot(source, control, monkeypatch):
    ignoring_at_the_output_alone(monkeypatch)
    output = through(source, LOGO)
    corner = farend.compare(source, output, ignore=[CORNER])
    assert corner.score == pytest.approx(control.score, abs=3) and not corner.events
    wide = farend.compare(source, output, ignore=[(0.7, 0, 0.3, 0.4)])
    assert wide.score is None
    assert any("--ignore to the channel's input probe" in note for note in wide.notes)


@pytest.mark.parametrize(
    ("areas", "words"),
    [
        (["540,20,76,40"], "fractions"),
        ([(0.9, 0, 0.2, 0.1)], "stay inside"),
        ([(0, 0, 0.5)], "X,Y,W,H"),
        ([(0, 0, 1, 0.7)], "at most 60%"),
        ([(n / 10, 0, 0.05, 0.05) for n in range(9)], "at most 8"),
    ],
)
def test_what_is_no_area_is_refused(source, areas, words):
    with pytest.raises(farend.FarendError, match=words):
        farend.compare(source, source, ignore=areas)


@pytest.mark.slow
def test_the_command_refuses_an_area_in_one_line(source):
    assert_refused(run_farend("compare", source, source, "--ignore", "0,0,2,2"), "0,0,2,2")
