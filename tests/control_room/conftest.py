import pytest

from farend_collector import Collector
from tests.control_room.chains import Clock


@pytest.fixture
def collector():
    """A collector on a clock that the test moves."""
    with Collector.temporary(clock=Clock()) as collector:
        yield collector
