"""Model files, and the seconds that the first release stored, go on meaning what they meant."""

import json
from pathlib import Path

import numpy as np
import pytest

from farend_collector.scoring.measurement import pool
from farend_collector.scoring.picture.model import load_model
from farend_shared.errors import UsageError
from tests.accuracy.bench import packed, seconds

KEPT = Path(__file__).with_name("kept")
NETWORK = json.loads((KEPT / "model-format-2.json").read_text())["estimator"]


def pattern():
    """Made of whole numbers alone, so that no library's version can change it."""
    y, x = np.indices((180, 320))
    for frame in range(30):
        luma = 40 + (x + 2 * frame) ** 2 // 97 % 90 + (y + frame) * (x + 9) // 53 % 80
        planes = luma, 100 + luma[::2, ::2] // 4, 160 - luma[1::2, ::2] // 4
        yield [plane.astype(np.uint8) for plane in planes]


def kept_second(name):
    layers = json.loads((KEPT / "slices-format-1.json").read_text())[name]
    return [(30, tuple(map(bytes.fromhex, layers)))]


def test_a_kept_model_scores_kept_seconds_as_it_did():
    model = KEPT / "model-format-1.json"
    found = pool(seconds(kept_second("source"), kept_second("output"), model=model))
    then = json.loads((KEPT / "slices-format-1.json").read_text())["result"]
    now = {"score": found.score, **found.estimates.model_dump(include={"vmaf", "psnr_db"})}
    assert now == pytest.approx(then, abs=0.01)
    assert found.model == "kept"


def test_a_kept_model_of_format_2_estimates_as_it_did():
    pair = kept_second("source"), kept_second("output")
    (found,) = seconds(*pair, model=KEPT / "model-format-2.json")
    then = json.loads((KEPT / "result-format-2.json").read_text())
    assert found.estimates.model_dump(include=set(then)) == pytest.approx(then, abs=0.01)


def test_a_probe_of_the_first_release_agrees_with_this_one():
    assert pool(seconds(kept_second("source"), packed(pattern(), 4))).score > 99


def test_a_model_survives_being_saved_by_a_windows_editor(tmp_path):
    model = load_model("farend")
    path = tmp_path / "saved.json"
    path.write_text(model.to_json().replace("\n", "\r\n"), "utf-16")
    assert load_model(path).to_json() == model.to_json()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format": 3}, "format 3"),
        ({"name": "<b>"}, "name"),
        ({"score": []}, "score"),
        ({"score": [{"least": 1, "weights": {"tiling": -1}}]}, "greater than or equal to 0"),
        ({"score": [{"least": 1, "weights": {"tiling": float("nan")}}]}, "tiling"),
        ({"score": [{"least": 1, "weights": {"mood": 1}}]}, "'mood' is not an impairment"),
        ({"vmaf": {"basis": {"mean": [0]}}}, "vmaf.basis.mean"),
        ({"estimator": {"lowest": [0]}}, "estimator.lowest"),
        ({"estimator": NETWORK | {"biases": []}}, "needs a bias"),
        ({"estimator": NETWORK | {"outputs": {}}}, "outputs must be"),
    ],
)
def test_a_faulty_model_is_refused(tmp_path, change, words):
    path = tmp_path / "faulty.json"
    path.write_text(json.dumps(load_model("wolf-pinson").model_dump() | change))
    with pytest.raises(UsageError, match=words):
        load_model(path)


@pytest.mark.parametrize("text", ["", "[]", "{", "[" * 100_000])
def test_what_is_not_a_model_is_refused(tmp_path, text):
    (tmp_path / "other.json").write_text(text)
    with pytest.raises(UsageError, match="is not a model"):
        load_model(tmp_path / "other.json")


def test_an_unknown_name_lists_the_known():
    with pytest.raises(UsageError, match="farend, wolf-pinson"):
        load_model("vmaf")
