import pytest

from tests.release.released import exported
from tests.release.video import SECONDS, write_output, write_source


@pytest.fixture(scope="session")
def release(tmp_path_factory, worker_id):
    """The first release, in a folder that the workers of one run share."""
    own = tmp_path_factory.getbasetemp()
    return exported((own if worker_id == "master" else own.parent) / "release")


@pytest.fixture(scope="session")
def clips(tmp_path_factory):
    """The video at each end of a chain."""
    source = write_source(tmp_path_factory.mktemp("clips"), SECONDS)
    return {"input": source, "output": write_output(source)}
