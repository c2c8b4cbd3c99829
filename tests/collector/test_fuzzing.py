"""Whatever comes in, the answer is a result or a refusal."""

import json
import subprocess
import sys
import tracemalloc
from contextlib import suppress
from functools import cache

import msgpack
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from benchmarks.traffic import (
    Probe,
    batch_in,
    features,
    fingerprint,
    output_second,
    request,
    source_second,
)
from farend_collector import Collector
from farend_collector.history.retention import Retention, apply_retention
from farend_shared.errors import ProtocolError
from farend_shared.events import EventKind
from farend_shared.families.detectors import Detection
from farend_shared.protocol import Want
from tests.collector.support import fault, over_http, served

seeded = settings(derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck)
EDGES = [
    sign * (2**bits - 1) for bits in (0, 1, 2, 4, 8, 13, 31, 32, 40, 43, 63) for sign in (1, -1)
]
values = st.one_of(
    st.sampled_from([*EDGES, None, True, False, (), "", "\0", "a" * 65]),
    st.floats(),
    st.text(max_size=5),
    st.binary(max_size=40),
    st.lists(st.integers(0, 300), max_size=5),
)


@cache
def genuine():
    """A batch from each end that uses every part of the protocol."""
    probe = {"live": True, "epoch_ms": 1_800_000_000_000, "notes": ("A note.",)}
    shown = output_second(
        0, 3, faults=fault(EventKind.FREEZE, 0, 400), detection=Detection(flats=1)
    )
    want = Want(layers=2, max_bytes=900, reach_s=5, input_run=1, next_index=1)
    near = Probe(None, **probe).batch(
        fingerprints=(fingerprint(0), fingerprint(1)), source_seconds=(source_second(0),)
    )
    far = Probe(None, "output", **probe).batch(output_seconds=(shown,), want=want)
    return request(near), request(far)


def places(node):
    """Every (list, index) within an unpacked message."""
    for index, child in enumerate(node):
        yield node, index
        if isinstance(child, list):
            yield from places(child)


@settings(seeded, max_examples=200)
@given(st.data())
def test_the_decoder_takes_or_refuses_any_bytes_in_little_memory(data):
    body = data.draw(st.sampled_from(genuine()))
    start = data.draw(st.integers(0, len(body)))
    body = (
        body[:start]
        + data.draw(st.binary(max_size=9))
        + body[start + data.draw(st.integers(0, 9)) :]
    )
    tracemalloc.start()
    try:
        with suppress(ProtocolError):
            assert batch_in(body).channel
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


def exchange_mutants(collector, data):
    """Send both batches with a few values changed; whatever is taken must be readable."""
    messages = [msgpack.unpackb(body) for body in genuine()]
    spots = list(places(messages[0][1])) + list(places(messages[1][1]))
    for spot in data.draw(st.lists(st.integers(0, len(spots) - 1), min_size=1, max_size=2)):
        node, index = spots[spot]
        size = len(node[index]) if isinstance(node[index], bytes) else None
        like = st.sampled_from(EDGES) if size is None else st.binary(min_size=size, max_size=size)
        node[index] = data.draw(like | values)
    for message in messages:
        with suppress(ProtocolError):
            collector.exchange(msgpack.packb(message))
    list(apply_retention(collector.store, Retention(), collector.now_ms()))
    for channel in collector.channels(recent_s=5):
        for point in channel.points:
            report = collector.report(channel.name, point.name, max_entries=3)
            json.dumps([report.to_dict(), point.model_dump(mode="json")], allow_nan=False)
        collector.remove(channel.name)


def test_batches_with_odd_values_are_stored_or_refused(collector, caplog):
    settings(seeded, max_examples=25)(
        given(st.data())(lambda data: exchange_mutants(collector, data))
    )()
    assert not caplog.records


@pytest.mark.slow
def test_many_more_batches_with_odd_values(collector, caplog):
    settings(seeded, max_examples=250)(
        given(st.data())(lambda data: exchange_mutants(collector, data))
    )()
    assert not caplog.records


@settings(seeded, max_examples=15)
@given(st.randoms(use_true_random=True))
def test_any_bytes_of_the_right_size_are_scored_within_the_scale(random):
    def noise():
        return tuple(random.randbytes(len(layer)) for layer in features(0))

    with Collector.temporary() as collector:
        Probe(collector.exchange).send(source_seconds=(source_second(0, layers=noise()),))
        Probe(collector.exchange, "output").show([0], layers=noise())
        assert 0 <= collector.report("news", "output").score <= 100


@pytest.mark.slow
def test_schemathesis_finds_no_fault_in_the_api(collector, tmp_path):

    config = tmp_path / "schemathesis.toml"
    config.write_text(
        '[[operations]]\ninclude-method = "GET"\ninclude-path-regex = "points"\n'
        'parameters = { channel = "news", point = "output" }\n'
    )
    checks = (
        "not_a_server_error,status_code_conformance,content_type_conformance,"
        "response_schema_conformance"
    )
    with served(collector) as client:
        Probe(over_http(client), live=True).feed(range(70))
        Probe(over_http(client), "output", live=True).show(range(70), 3)
        command = [sys.executable, "-m", "schemathesis.cli", "--config-file", config, "run"]
        command += [f"{client.base_url}/openapi.json", "--checks", checks, "--seed", "1"]
        command += ["--exclude-path", "/v1/stream", "--phases", "coverage,fuzzing", "-n", "20"]
        result = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert result.returncode == 0, result.stdout + result.stderr
