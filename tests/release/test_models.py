"""A model file of the first release scores as it did."""

import json

import pytest

import farend
from tests.release.reports import differences


@pytest.mark.slow
def test_a_released_model_file_gives_the_released_result(release, clips):
    (model,) = release.folder.glob("collector/**/farend.json")
    released = json.loads(release.run("compare", *clips.values(), "--json", "--model", model))

    present = farend.compare(*clips.values(), model=str(model)).to_dict()

    assert released["score"] is not None
    for part in ("score", "causes", "estimates", "timeline"):
        assert differences(released[part], present[part]) == {}
