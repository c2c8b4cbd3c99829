"""A file is read a few pictures ahead, and a live source is not."""

import pytest

from farend_probe.pipeline.run import in_bursts
from farend_shared.errors import MediaError


def failing(count, read):
    for number in range(count):
        read.append(number)
        yield number
    raise MediaError("the disk has gone")


@pytest.mark.parametrize("live", [False, True])
def test_every_picture_before_a_failure_is_given_in_order(live):
    read, given, ahead = [], [], set()
    with pytest.raises(MediaError):
        for number in in_bursts(failing(21, read), live=live):
            given.append(number)
            ahead.add(len(read) - len(given))
    assert given == list(range(21))
    assert max(ahead) == (0 if live else 7)
