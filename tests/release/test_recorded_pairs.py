"""On real footage, `compare` with the first release's model gives what that release gave."""

import json
from operator import sub

import pytest

import farend
from tests.release.keep import KEPT, compared
from tests.release.pairs import BUDGETS_BPS, PAIRS, digests
from tests.release.reports import changes, differences

SKETCHED = ("score", "grade", "dmos", "cause", "estimates", "vmaf", "psnr_db", "percentile")


def unexplained(name, found):
    """An interlaced source gives a record of sketches a second to its second field's bytes."""
    if name != "interlaced" or abs(sub(*found.get("/score", (0, 0)))) >= 0.3:
        return found
    return {path: pair for path, pair in found.items() if not any(s in path for s in SKETCHED)}


@pytest.mark.slow
@pytest.mark.parametrize("name", PAIRS)
def test_every_recorded_field_is_as_it_was(name, corpus, tmp_path, release):
    """Another processor or FFmpeg may round differently. The release, run here, then decides."""
    recording = json.loads((KEPT / f"{name}.json").read_text())
    files = PAIRS[name].write(corpus, tmp_path)
    (model,) = release.folder.glob("collector/**/farend.json")

    for bandwidth, budget_bps in BUDGETS_BPS.items():
        present = farend.compare(*files, bandwidth=bandwidth, model=model).to_dict()
        released = recording[bandwidth]
        if digests(files) != recording["files"] or changes(released, present):
            released = compared(release, files, bandwidth)

        assert unexplained(name, changes(released, present)) == {}, bandwidth
        assert 0 < present["bandwidth"]["used_bps"] <= budget_bps

    for file in files:
        file.unlink()  # Some 40 MB, which pytest would keep for three runs.


def test_a_field_that_is_changed_or_gone_is_a_difference_and_a_new_one_is_not():
    released = {"score": 80.5, "events": [{"kind": "freeze", "end_s": None}], "notes": []}
    grown = released | {"sound": None, "events": [{"kind": "freeze", "end_s": None, "why": ""}]}
    changed = {"score": 80.6, "events": [{"kind": "freeze"}], "notes": ["late"]}

    assert differences(released, grown) == {}
    assert set(differences(released, changed)) == {"/score", "/events/0/end_s", "/notes"}
