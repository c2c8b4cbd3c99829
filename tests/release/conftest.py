import pytest

from tests.release.released import exported


@pytest.fixture(scope="session")
def release(tmp_path_factory, worker_id):
    """The first release, in a folder that the workers of one run share."""
    own = tmp_path_factory.getbasetemp()
    return exported((own if worker_id == "master" else own.parent) / "release")
