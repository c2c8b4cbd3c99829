import os
from pathlib import Path

import pytest

from tests.support import need

pytest_plugins = ["tests.postgres"]


@pytest.fixture(scope="session")
def corpus():
    """The folder of real footage, formats and ratings."""
    folder = os.environ.get("FAREND_CORPUS")
    need(folder and Path(folder).is_dir(), "FAREND_CORPUS does not name the corpus folder")
    return Path(folder).resolve()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("realtime"):
            item.add_marker(pytest.mark.slow)
    # The uplink's tests are the longest. Begun first, they overlap all the others.
    items.sort(key=lambda item: item.path.parent.name != "uplink")
