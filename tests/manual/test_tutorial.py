"""The tutorial's commands, typed into a shell as the page gives them, lead to its alarm."""

import os
import re
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import pytest

from tests.manual.pages import DOCS, blocks
from tests.media.clips import FFMPEG
from tests.support import free_port, wait_for

PAGE = DOCS / "start" / "first-alarm.md"


@contextmanager
def shell(home):
    """A function that types into bash, and one that gives all that bash has printed."""
    (home / "bin").mkdir()
    (home / "bin" / "ffmpeg").symlink_to(FFMPEG[0])
    path = os.pathsep.join(
        [str(home / "bin"), str(Path(sys.executable).parent), os.environ["PATH"]]
    )
    screen = home / "screen"
    with (
        screen.open("w") as output,
        subprocess.Popen(
            ["bash"],
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=output,
            text=True,
            cwd=home,
            env=os.environ | {"HOME": str(home), "PATH": path},
            start_new_session=True,
        ) as bash,
    ):
        try:
            yield lambda text: print(text, file=bash.stdin, flush=True), screen.read_text
        finally:
            with suppress(ProcessLookupError):
                os.killpg(bash.pid, signal.SIGKILL)
            print(screen.read_text(), *(log.read_text() for log in home.rglob("*.log")))


@pytest.mark.realtime
def test_the_tutorial_leads_from_a_good_score_to_an_alarm(tmp_path):
    scene = "testsrc2=size=64x180:rate=10:duration=90,noise=alls=40"
    subprocess.run(
        [*FFMPEG, "-f", "lavfi", "-i", scene, "-preset", "ultrafast", tmp_path / "programme.mp4"],
        check=True,
    )
    ports = {"8400": free_port()} | {f"500{n}": free_port(socket.SOCK_DGRAM) for n in range(3)}
    install, collector, chain, probes, watch, starve, look, stop = (
        re.sub(r"(?<=:)\d{4}\b", lambda port: str(ports[port[0]]), block)
        for block in blocks(PAGE, "sh")
    )
    assert "pip install" in install  # It needs the network. `make test-wheel` installs Farend.
    address = f"http://127.0.0.1:{ports['8400']}"

    with shell(tmp_path) as (enter, screen), httpx.Client(trust_env=False, timeout=60) as client:

        def tiles():
            return client.get(f"{address}/v1/wall").json()["points"]

        def alarms():
            return client.get(f"{address}/v1/alarms").json()["alarms"]

        enter(f"export FAREND_PORT={ports['8400']}")
        enter(collector)
        wait_for(lambda: f"Listening on {address}" in screen())
        enter(chain + probes)
        wait_for(lambda: any((tile["score"] or 0) > 70 for tile in tiles()), 240)
        enter(watch)
        wait_for(lambda: re.search(r"news.*encoder", screen()))
        assert "low_quality" not in {alarm["kind"] for alarm in alarms()}
        enter(starve)
        log = tmp_path / "first-alarm" / "collector.log"
        wait_for(lambda: "low_quality" in log.read_text(), 150)
        enter(look)
        wait_for(lambda: "low_quality on news / encoder" in screen())
        enter(stop + "wait; echo all have ended")
        wait_for(lambda: "all have ended" in screen())
