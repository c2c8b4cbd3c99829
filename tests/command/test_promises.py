"""What each release offered on the command line and in Python is still there."""

import json
import subprocess
import sys
from importlib.metadata import version

import pytest

import farend
from tests.command.keep import KEPT, interface


def test_a_release_is_recorded_and_work_on_the_next_has_a_version_of_its_own():
    number, developing, _ = version("farend").partition(".dev")
    record = KEPT / f"{number}.json"
    assert not record.exists() if developing else json.loads(record.read_text()) == interface()


@pytest.mark.parametrize("release", sorted(KEPT.iterdir()), ids=lambda path: path.stem)
def test_nothing_is_taken_away_and_nothing_more_is_required(release):
    then, now = json.loads(release.read_text()), interface()
    assert all(getattr(farend, name) for name in then["names"])
    assert now["compare"][: len(then["compare"])] == then["compare"]
    assert all("=" in added for added in now["compare"][len(then["compare"]) :])
    assert set(then["report"]) <= set(now["report"])
    for name, old in then["commands"].items():
        new = now["commands"][name]
        assert new["arguments"] == old["arguments"], name
        assert set(old["flags"]) <= set(new["flags"]), name
        assert set(new["required"]) <= set(old["required"]), name


@pytest.mark.parametrize(
    ("modules", "unwanted"),
    [
        ("farend.cli.app", ["numpy", "pydantic"]),
        ("farend.cli.collector, farend_collector.web.server", ["av", "numba"]),
        ("farend.cli.probe, farend_probe.pipeline.output, farend_probe.uplink", ["fastapi"]),
    ],
)
def test_a_command_loads_only_its_own_libraries(modules, unwanted):
    program = f"import sys, {modules}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert modules.split(",")[0] in loaded
    assert not set(unwanted) & set(loaded)
