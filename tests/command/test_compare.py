"""`farend compare` and `farend.compare`: their results, exit codes and refusals."""

import json

import pytest

import farend
from farend.lab.encode import write_clip
from farend.lab.scene import Scene
from farend_shared.profiles import parse_budget
from tests.support import assert_refused, free_port, run_farend


@pytest.mark.slow
def test_the_json_is_the_python_report(clips):
    result = run_farend("compare", *clips, "--json", "--bandwidth", "10 kbit/s")
    report = farend.compare(*clips, bandwidth="10k")
    assert result.returncode == 0
    assert json.loads(result.stdout) == report.to_dict()
    assert (report.state, report.calibration.delay_frames) == ("locked", -12)


def test_the_summary_is_printed_and_a_missed_threshold_exits_1(clips):
    result = run_farend("compare", *clips, "--fail-under", 99, env={"PYTHONIOENCODING": "ascii"})
    assert result.returncode == 1
    assert "delay -12 frames" in result.stdout
    assert "is under 99" in result.stderr


@pytest.mark.slow
def test_a_good_score_for_half_the_reference_does_not_pass_the_gate(clips, tmp_path):
    half = write_clip(tmp_path / "half.mp4", Scene(176, 144, rate=25, seed=4).frames(2), rate=25)
    result = run_farend("compare", clips[0], half, "--fail-under", 50)
    assert (result.returncode, result.stderr) == (1, "farend: only 2 of 4 s could be scored\n")
    assert "no signal 2 s" in result.stdout


@pytest.mark.slow
def test_other_content_exits_1_without_a_score(clips, tmp_path):
    other = write_clip(tmp_path / "other.mp4", Scene(176, 144, rate=25, seed=9).frames(4), rate=25)
    result = run_farend("compare", clips[0], other, "--json")
    assert result.returncode == 1
    assert json.loads(result.stdout)["score"] is None


@pytest.mark.parametrize(
    ("spelling", "rate_bps"),
    [("10k", 10_000), ("10kbps", 10_000), ("1.5 Mbit/s", 1_500_000), ("2400", 2400)],
)
def test_rates_are_read_as_people_spell_them(spelling, rate_bps):
    assert parse_budget(spelling) == rate_bps


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bandwidth": "1k"}, "2.4k"),
        ({"bandwidth": "fast"}, "fast"),
        ({"model": "vmaf"}, "wolf-pinson"),
        ({"region": "8x8x1", "bandwidth": "10k"}, "needs"),
        ({"max_delay": "1h"}, "10min"),
    ],
)
def test_a_bad_argument_raises_the_public_error(clips, options, words):
    with pytest.raises(farend.FarendError, match=words):
        farend.compare(*clips, **options)


def test_a_missing_file_an_unknown_option_and_an_absent_collector_get_one_line(clips):
    assert_refused(run_farend("compare", clips[0], "absent.mp4"), "absent.mp4")
    assert_refused(run_farend("compare", *clips, "--jsno"), "--jsno")
    address = f"127.0.0.1:{free_port()}"
    options = "--collector", f"http://{address}", "--channel", "news", "--patience", "1s"
    assert_refused(run_farend("probe", "input", clips[0], *options), address)
