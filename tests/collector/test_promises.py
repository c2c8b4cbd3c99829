"""What earlier releases promised: their API still holds, and their databases open whole."""

import json
import shutil

import pytest

from farend_collector import Collector
from farend_collector.web.app import create_app
from tests.collector.keep import KEPT
from tests.collector.support import served

releases = pytest.mark.parametrize("release", sorted(KEPT.iterdir()), ids=lambda path: path.name)
PROSE = ("description", "summary", "title")


def missing(old, new, place=""):
    """The places where `new` lacks or changes something of `old`. It may add fields."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key, value in old.items():
            yield from missing(value, new.get(key, ...), f"{place}/{key}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from missing(*pair, f"{place}/{index}")
    elif new != (pytest.approx(old) if isinstance(old, float) else old):
        yield f"{place}: {old!r:.80} became {new!r:.80}"


def contract(node, key=None):
    """An OpenAPI document without its prose, and with lists that may grow keyed by name."""
    if isinstance(node, dict):
        kept = {k: v for k, v in node.items() if not (k in PROSE and isinstance(v, str))}
        return {name: contract(value, name) for name, value in kept.items()}
    if isinstance(node, list) and key == "parameters":
        return {parameter["name"]: contract(parameter) for parameter in node}
    if isinstance(node, list) and key in ("required", "enum"):
        return dict.fromkeys(node)
    return list(map(contract, node)) if isinstance(node, list) else node


@releases
def test_the_api_keeps_all_that_it_offered_and_asks_for_nothing_more(release):
    old = contract(json.loads((release / "openapi.json").read_text()))
    with Collector.temporary() as collector:
        new = contract(create_app(collector).openapi())
    assert list(missing(old, new)) == []
    for path, operations in old["paths"].items():
        for method, operation in operations.items():
            for name, parameter in new["paths"][path][method].get("parameters", {}).items():
                assert name in operation.get("parameters", {}) or not parameter["required"]


@releases
def test_a_kept_database_gives_the_same_answers_and_takes_more(release, tmp_path):
    expected = json.loads((release / "expected.json").read_text())
    copy = str(shutil.copy(release / "farend.sqlite", tmp_path))
    with Collector(copy, clock=lambda: expected["now_s"]) as collector, served(collector) as client:
        assert client.get("/v1/channels").status_code == 401
        client.headers["Authorization"] = f"Bearer {expected['token']}"
        answers = {path: client.get(path).json() for path in expected["answers"]}
        assert list(missing(expected["answers"], answers)) == []
        for body in expected["batches"]:
            assert client.post("/v1/ingest", content=bytes.fromhex(body)).is_success
        assert collector.report("file", "output").period.measured_seconds == 4
        assert collector.report("file", "later").score == 100
