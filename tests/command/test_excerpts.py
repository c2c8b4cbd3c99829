"""A short output against a long reference."""

import json

import pytest

import farend
from farend.comparison.excerpt import parse_part
from farend.lab.encode import write_clip
from farend.lab.scene import Scene
from tests.support import run_farend

RATE = 10
SCENE = Scene(128, 96, rate=RATE)


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    path = tmp_path_factory.mktemp("excerpts") / "reference.mkv"
    return write_clip(path, SCENE.frames(150), rate=RATE)


def excerpt(reference, start_s, length_s, scene=SCENE):
    frames = scene.frames(length_s, start=round(start_s * RATE))
    return write_clip(reference.with_name("output.mp4"), frames, rate=RATE, crf=20)


def assert_found(report, start_s):
    assert report.calibration.delay_frames == -round(start_s * RATE)
    assert report.score > 75 and not report.events
    assert report.period.measured_seconds == report.period.seconds
    assert report.timeline[0].t_s == int(start_s)


@pytest.mark.parametrize(
    ("start_s", "length_s"),
    [
        (47.3, 5),
        *(pytest.param(*case, marks=pytest.mark.slow) for case in ((118, 5), (148, 2), (9, 4))),
    ],
)
def test_a_short_output_is_found_anywhere(reference, start_s, length_s):
    report = farend.compare(reference, excerpt(reference, start_s, length_s), bandwidth="10k")
    assert_found(report, start_s)
    assert any(f"excerpt of the reference, from {start_s:g} s" in note for note in report.notes)


def test_a_part_is_chosen_by_hand_however_short(reference):
    output = excerpt(reference, 100, 2)
    assert_found(farend.compare(reference, output, start="1:40", end=102), 100)
    with pytest.raises(farend.FarendError, match=r"ends at 149\.9 s"):
        farend.compare(reference, output, start="10min")


@pytest.mark.slow
def test_the_command_takes_a_part_and_its_gate_counts_no_more(reference):
    files = reference, excerpt(reference, 60, 4)
    result = run_farend("compare", *files, "--from=1:00", "--to=64", "--fail-under=70", "--json")
    assert result.returncode == 0, result.stderr
    assert json.loads(result.stdout)["period"]["seconds"] == 4


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "max_delay"), [(0, "5s"), (7, "30s")], ids=["too far", "absent"])
def test_a_failed_search_gives_no_score_and_names_the_options(reference, seed, max_delay):
    output = excerpt(reference, 20, 4, Scene(128, 96, rate=RATE, seed=seed))
    report = farend.compare(reference, output, bandwidth="10k", max_delay=max_delay, end=40)
    assert report.score is None
    assert any("--max-delay" in note and "--from" in note for note in report.notes)


@pytest.mark.parametrize("spelling", [90, "90", "90s", "1.5min", "1:30", "0:01:30.0"])
def test_times_are_read_as_people_write_them(spelling):
    assert parse_part(spelling, None).start_s == 90


@pytest.mark.parametrize(
    ("start", "end", "words"),
    [
        ("soon", None, "not a time"),
        ("1:75", None, "not a time"),
        (-1, None, "not a time"),
        (float("nan"), None, "not a time"),
        (20, 10, "later than --from"),
        ("25:00:00", None, "24 hours"),
    ],
)
def test_what_is_no_part_is_refused(start, end, words):
    with pytest.raises(farend.FarendError, match=words):
        parse_part(start, end)
