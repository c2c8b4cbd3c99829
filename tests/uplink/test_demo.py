import os
import re
import signal
import socket
import subprocess
from contextlib import suppress
from pathlib import Path

import httpx
import pytest

from farend.demo import programme
from farend.demo.story import GOOD_POINT, Story
from farend.lab.encode import write_clip
from farend.lab.scene import Scene
from tests.support import assert_refused, run_farend, started, wait_for


@pytest.mark.parametrize("duration_s", [20, 33, 60, 0, 500])
def test_every_act_has_at_least_two_seconds_at_any_full_length(duration_s):
    story = Story(duration_s)

    seconds = [story.act_at(second) for second in range(int(story.length_s))]

    assert list(dict.fromkeys(seconds)) == list(story.acts)
    assert min(map(seconds.count, story.acts)) >= 2
    assert story.treatment(GOOD_POINT, -1) == story.treatment(GOOD_POINT, story.length_s - 1)


@pytest.mark.slow
def test_a_file_is_reduced_and_played_in_a_loop(tmp_path):
    clip = write_clip(tmp_path / "a.mp4", Scene(1002, 562).frames(0.2), rate=60)

    width, height, rate, frames, _ = programme.from_file(clip)
    lumas = [next(frames).y.copy() for _ in range(4)]
    frames.close()

    assert (width * height <= 640 * 360, rate) == (True, 30)
    assert lumas[0].shape == (height, width)
    assert (lumas[0] == lumas[3]).all() and (lumas[0] != lumas[1]).any()


@pytest.mark.slow
def test_bad_options_get_one_line(tmp_path):
    assert_refused(run_farend("demo", "--input", tmp_path / "missing.mp4"), "missing.mp4")
    assert_refused(run_farend("demo", "--link", "pigeon"), "satellite")
    assert_refused(run_farend("demo", "--bandwidth", "1k"), "2.4k")


@pytest.mark.realtime
def test_the_story_shows_in_scores_and_alarms_over_a_satellite_link(tmp_path):
    elsewhere = {"FAREND_DATABASE": str(tmp_path / "real.db"), "FAREND_MODEL": "none"}
    arguments = ["--duration", 20, "--link", "satellite"]

    with socket.create_server(("127.0.0.1", 0)) as busy:
        port = busy.getsockname()[1]
        result = run_farend("demo", *arguments, "--port", port, env=elsewhere, timeout_s=380)

    assert result.returncode == 0, result.stderr
    assert f":{port}/" not in re.search("Dashboard: .*", result.stdout)[0]
    rows = re.findall(r"^  ([a-z -]+?) +([\d.]+) +([\d.]+)$", result.stdout, re.MULTILINE)
    good = {act: float(score) for act, score, _ in rows}
    poor = {act: float(score) for act, _, score in rows}
    for fault in ("bit-rate drop", "freeze", "packet loss"):
        assert good[fault] < poor[fault] < min(good["steady"], good["restored"]), result.stdout
    for fault in ("low frame rate", "swapped chroma"):
        assert good[fault] < good["steady"] - 20, result.stdout
    for kind in ("low_quality", "lip_sync", "freeze", "frame_rate_loss", "colour_fault"):
        for change in ("raised", "cleared"):
            assert f"Alarm {change}: {kind} on {GOOD_POINT}" in result.stdout
    assert re.search(r"Alarm raised: .* At least \d+ video packets were lost", result.stdout)
    assert re.search(r"Alarm raised: low_quality .* The transport was clean", result.stdout)
    # Here alarms come every 3 s and a picture takes 5 s, so only the first few get theirs.
    assert re.search(r"Alarms: .* [1-9] with a picture", result.stdout)
    assert re.search(r"mobile: [\d.]+ s behind the source", result.stdout)
    assert not list(tmp_path.iterdir())


def processes_in(folder):
    """The processes whose working folder it is, which children inherit."""
    found = []
    for path in Path("/proc").glob("[0-9]*/cwd"):
        with suppress(OSError):
            found += [path.parent.name] * (path.readlink() == folder)
    return found


@pytest.mark.slow
@pytest.mark.parametrize(
    ("send", "ending"),
    [(os.killpg, signal.SIGINT), (os.kill, signal.SIGKILL)],
    ids=["ctrl-c", "killed"],
)
def test_nothing_is_left_running(tmp_path, send, ending):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    options |= {"cwd": tmp_path, "env": os.environ | {"TMPDIR": str(tmp_path)}}
    with started("demo", "--duration", 0, "--port", 0, start_new_session=True, **options) as demo:
        url = demo.stdout.readline().split()[-1]
        assert "Farend" in httpx.get(url, timeout=60, trust_env=False).text
        wait_for(lambda: len(processes_in(tmp_path)) == 5)
        if ending == signal.SIGINT:
            demo.stdout.readline()
        send(demo.pid, ending)
        _, log = demo.communicate(timeout=60)

    wait_for(lambda: not processes_in(tmp_path), 10)
    assert "Traceback" not in log
    if ending == signal.SIGINT:
        assert (demo.returncode, list(tmp_path.iterdir())) == (0, [])
