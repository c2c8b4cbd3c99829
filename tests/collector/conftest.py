from functools import partial

import pytest

from benchmarks.traffic import Probe
from farend_collector import Collector
from tests.collector.support import Clock, conversation


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def collector(database_url, clock):
    """A collector on each kind of database in turn."""
    with Collector(database_url, clock=clock) as collector:
        yield collector


@pytest.fixture
def probe(collector):
    """Makes probes of files."""
    return partial(Probe, collector.exchange)


@pytest.fixture
def live(collector):
    """Makes live probes that began at the clock's present time."""
    return lambda *point, **options: Probe(
        collector.exchange, *point, **{"live": True, "epoch_ms": collector.now_ms()} | options
    )


@pytest.fixture(scope="session")
def undisturbed():
    """The report on `conversation` when nothing goes wrong."""
    with Collector.temporary() as collector:
        for body in conversation():
            collector.exchange(body)
        return collector.report("news", "output")
