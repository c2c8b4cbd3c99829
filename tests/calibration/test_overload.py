"""Probes that shed most of their frames score a healthy chain rightly, or not at all."""

import random
from dataclasses import replace
from itertools import islice

import av
import pytest

from farend.lab.scene import Planes
from farend_probe.media.pictures import view
from farend_shared.events import EventKind
from farend_shared.protocol import State
from tests.calibration.test_live import RATE, VIDEO, faults, input_run, output_run, played, scores

CLIPS = ("bunny_1080p30.mp4", "foreman_cif.mp4", "coastguard_cif.avi")


@pytest.fixture(scope="module")
def programme(corpus):
    frames = []
    for name in CLIPS:
        with av.open(corpus / "footage" / name) as container:
            for frame in islice(container.decode(video=0), 8 * RATE):
                small = frame.reformat(VIDEO.width, VIDEO.height, "yuv420p")
                frames.append(Planes(*(view(plane).copy() for plane in small.planes)))
    return frames


def overloaded(frames, chance):
    """Joined up to 4 s late. Up to 2.4 s is kept at a time, and then 2 s to 6 s is shed."""
    late = chance.choice([0, 2, 4]) * RATE
    whole, kept, start, shed = played(frames[late:], late / RATE), [], 0, 0
    while start < len(whole):
        length = chance.randint(2, 60)
        kept += [replace(whole[start], shed_before=shed), *whole[start + 1 : start + length]]
        shed = chance.choice([2, 2, 2, 6]) * RATE - chance.randint(0, 6)
        start += length + shed
    return kept


@pytest.mark.slow
@pytest.mark.parametrize("shedding", [("input",), ("output",), ("input", "output")], ids="+".join)
def test_no_delay_is_taken_for_the_true_one_that_was_shed(programme, shedding):
    scored = 0
    for chance in map(random.Random, range(8)):
        near, far = (
            overloaded(programme, chance) if end in shedding else played(programme)
            for end in ("input", "output")
        )
        source, arrivals = input_run(near)
        output = output_run(far, arrivals, max_delay_s=15)

        found = scores(source, output)
        assert all(score >= 99 for score in found.values()), found
        assert faults(output) <= {EventKind.PROBE_OVERLOAD}
        assert State.MISMATCH not in dict(output.states).values()
        scored += len(found)
    assert scored >= 8 * 2
