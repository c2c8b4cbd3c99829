"""The first release's probes work with the present collector, and with a present other end."""

import pytest

from tests.release.processes import collector, get, run_probe
from tests.release.reports import changes, differences, scores
from tests.release.video import SECONDS
from tests.support import FAREND

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("bandwidth", ["2.4k", "10k"])]

FRAMING_POINTS = 0.3
"""How far a score may move where a protocol's framing changes what fits in the budget."""


def test_released_probes_score_as_they_did_in_pairs_and_with_a_present_end(
    release, clips, tmp_path, bandwidth
):
    old, new = release.command, FAREND

    def report(client, channel, point, program):
        options = ["--bandwidth", bandwidth, "--point", point]
        run_probe(program, "output", clips["output"], client, *options, channel=channel)
        return get(client, f"/v1/channels/{channel}/points/{point}/report")

    def feed(client, channel, program):
        options = ["--bandwidth", bandwidth]
        run_probe(program, "input", clips["input"], client, *options, channel=channel)

    with collector(old, tmp_path / "released.db") as client:
        feed(client, "old-input", old)
        released = report(client, "old-input", "old-output", old)
    (model,) = release.folder.glob("collector/**/farend.json")
    with collector(new, tmp_path / "present.db", options=["--model", model]) as client:
        feed(client, "old-input", old)
        feed(client, "new-input", new)
        both_old = report(client, "old-input", "old-output", old)
        mixed = {
            "new output": report(client, "old-input", "new-output", new),
            "new input": report(client, "new-input", "old-output", old),
        }

    assert (released["profile"], released["period"]["measured_seconds"]) == (bandwidth, SECONDS)
    assert 20 < released["score"] < 90
    assert changes(released, both_old) == {}
    for found in (both_old, *mixed.values()):
        assert 0 < found["bandwidth"]["used_bps"] <= released["bandwidth"]["budget_bps"]
    for name, found in mixed.items():
        assert found["score"] == pytest.approx(released["score"], abs=FRAMING_POINTS), name
        assert None not in scores(found), name
        for part in ("profile", "events", "calibration"):
            assert differences(released[part], found[part]) == {}, name
        assert found["period"]["measured_seconds"] == SECONDS, name
