"""Each test is a slow one on real footage. Those marked `generated` also run quickly on a scene."""

from itertools import count, islice

import pytest

import farend
from farend.lab.encode import write_clip
from farend.lab.scene import Planes, Scene
from farend_probe.media import open_source

CRF = 25
FRAMES = 210


class Bench:
    """Seven seconds of source at 30 frames a second, and encodes of whatever is made from it."""

    def __init__(self, frames, folder):
        self.frames, self._folder, self._names = frames, folder, count()
        self.source = self.write(frames, crf=0)
        self.baseline = self.compare(frames)

    def write(self, frames, *, crf=CRF, suffix=".mkv", **options):
        path = self._folder / f"{next(self._names)}{suffix}"
        return write_clip(path, frames, crf=crf, **options)

    def compare(self, frames, *, source=None, bandwidth="64k", **options):
        output = self.write(frames, **options)
        return farend.compare(source or self.source, output, bandwidth=bandwidth)

    def assert_baseline(self, report, seconds=None, within=3):
        """The change cost nothing: these seconds score as they do without it."""
        ours, plain = scores(report), scores(self.baseline)
        seconds = seconds or [second for second, score in ours.items() if score is not None]
        assert len(seconds) >= 2
        differences = [ours[second] - plain[second] for second in seconds]
        assert abs(sum(differences) / len(differences)) < within, differences


def scores(report):
    return {int(entry.t_s): entry.score for entry in report.timeline}


def events(report, *kinds):
    """The events of these kinds; by default, all that calibration raises."""
    return [
        (event.kind, event.start_s, event.end_s)
        for event in report.events
        if (event.kind in kinds if kinds else event.kind != "picture_damage")
    ]


def near(kind, start_s, end_s):
    return kind, pytest.approx(start_s, abs=0.25), pytest.approx(end_s, abs=0.25)


def generated(frames=FRAMES, *, rate=30, seed=1, size=(256, 192)):
    return list(Scene(*size, rate=rate, seed=seed).frames(frames / rate))


def pytest_generate_tests(metafunc):
    if "bench" in metafunc.fixturenames:
        quick = ["generated"] if metafunc.definition.get_closest_marker("generated") else []
        real = pytest.param("real", marks=pytest.mark.slow)
        metafunc.parametrize("bench", [*quick, real], indirect=True, scope="session")


@pytest.fixture(scope="session")
def bench(request, tmp_path_factory):
    if request.param == "generated":
        frames = generated()
    else:
        with open_source(request.getfixturevalue("corpus") / "footage/foreman_cif.mp4") as source:
            frames = [Planes(p.y.copy(), p.cb.copy(), p.cr.copy()) for p in islice(source, FRAMES)]
    return Bench(frames, tmp_path_factory.mktemp("bench"))
