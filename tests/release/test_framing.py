"""At 2.4k, protocol 2 takes at most 5% more bytes than protocol 1 to carry the same features."""

import msgpack
import pytest

from farend.comparison.job import Job
from farend.lab.encode import write_clip
from farend.lab.scene import Scene
from farend_collector import Collector
from farend_shared.families.grain import GRAIN
from farend_shared.families.motion import MOTION

HTTP_HEAD = len("POST /v1/ingest HTTP/1.1\r\nHost: 127.0.0.1:8400\r\nContent-Length: 999\r\n\r\n")
SECTIONS_AT = {4: 3, 5: 3, 6: 6}
"""For each list of items in a batch, the field of an item that has its sections."""
CALIBRATION_AT = 4
NEW_FAMILIES = (MOTION.tag, GRAIN.tag)


def both_sizes(body):
    """Of a request with only the families that protocol 1 had, and of it laid out as that."""
    _, [[batch]] = whole = msgpack.unpackb(body)
    items = [(item, at) for field, at in SECTIONS_AT.items() for item in (batch + [[]] * 3)[field]]
    for item, at in items:
        item[at] = [section for section in item[at] if section[0] not in NEW_FAMILIES]
    present = len(msgpack.packb(whole))
    for item, at in items:
        [(_, _, item[at])] = item[at]
        if at == SECTIONS_AT[6]:
            item[CALIBRATION_AT] = item[CALIBRATION_AT][:2]  # A plain chain has only a delay.
    return HTTP_HEAD + present, HTTP_HEAD + len(msgpack.packb([1, batch]))


@pytest.mark.parametrize("point", [None, "output"], ids=["input", "output"])
def test_a_steady_request_is_little_larger(point, tmp_path):
    clip = write_clip(tmp_path / "clip.mkv", Scene(352, 288).frames(16), crf=20)
    steady = []

    def exchange(body):
        _, [[batch]] = msgpack.unpackb(body)
        seconds = (batch + [[]] * 3)[6 if point else 5]
        if batch[1] == point and len(seconds) == 5 and len(batch) < 9:
            steady.append(both_sizes(body))
        return collector.exchange(body)

    with Collector.temporary() as collector:
        Job(clip, clip, "2.4k").run(exchange)

    present, released = map(sum, zip(*steady, strict=True))
    assert released < present <= 1.05 * released
