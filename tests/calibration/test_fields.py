import numpy as np
import pytest

import farend
from farend.lab.encode import write_clip
from farend.lab.impairments import shifted
from farend.lab.scene import Planes
from tests.calibration.conftest import events, generated
from tests.media.clips import convert


@pytest.fixture(scope="module")
def frames():
    """Each frame's odd lines are from a fiftieth of a second after its even ones."""
    fields = generated(200, rate=50)
    for first, second in zip(fields[0::2], fields[1::2], strict=True):
        for plane, later in zip(first, second, strict=True):
            plane[1::2] = later[1::2]
    return fields[0::2]


@pytest.fixture(scope="module")
def source(frames, tmp_path_factory):
    return interlaced(tmp_path_factory.mktemp("fields") / "source.mkv", frames, "tff")


def interlaced(path, frames, order):
    plain = write_clip(path.with_suffix(".plain.mkv"), frames, rate=25)
    return convert(plain, path, f"-vf setfield={order} -c:v libx264 -crf 4 -flags +ilme+ildct")


def bobbed(frame, parity):
    def lines(plane):
        own, rows = plane[parity::2].astype(int), np.arange(len(plane)) - parity
        above, below = (np.clip(n // 2, 0, len(own) - 1) for n in (rows, rows + 1))
        return ((own[above] + own[below] + 1) // 2).astype(np.uint8)

    return Planes(*map(lines, frame))


@pytest.mark.parametrize("parities", [(0,), (0, 1)], ids=["half rate", "bobbed"])
@pytest.mark.slow
def test_a_progressive_output_locks_and_scores_well(frames, source, parities, tmp_path):
    shown = [bobbed(frame, parity) for frame in frames for parity in parities]
    output = write_clip(tmp_path / "out.mkv", shown, rate=25 * len(parities), crf=4)
    report = farend.compare(source, output)
    assert (report.state, report.calibration.shift_y) == ("locked", 0)
    assert events(report) == []
    assert report.score > 90


@pytest.mark.parametrize(
    ("order", "down", "swapped"), [("tff", 0, False), ("bff", 0, True), ("bff", 1, False)]
)
@pytest.mark.slow
def test_swapped_fields_are_flagged(frames, source, order, down, swapped, tmp_path):
    output = interlaced(tmp_path / "out.mkv", [shifted(one, 0, down) for one in frames], order)
    found = farend.compare(source, output).calibration
    assert (found.shift_y, found.fields_swapped) == (down, swapped)


@pytest.mark.slow
def test_swapped_fields_are_a_fault_only_where_the_two_differ(frames, source, tmp_path):
    combed = farend.compare(source, interlaced(tmp_path / "combed.mkv", frames, "bff"))
    whole = generated(100, rate=25)
    ends = (interlaced(tmp_path / f"{order}.mkv", whole, order) for order in ("tff", "bff"))
    assert events(combed) == [("frame_order", 0, 4)]
    assert events(farend.compare(*ends)) == []
