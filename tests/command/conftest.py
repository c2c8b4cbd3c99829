import pytest

from tests.uplink.rig import make_clips


@pytest.fixture(scope="session")
def clips(tmp_path_factory):
    """Four seconds of source, and an encode that lacks its first 12 frames."""
    return make_clips(tmp_path_factory.mktemp("clips"), 4)
