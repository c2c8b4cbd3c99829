"""Error in a few places costs more than the same error all over, and is named as damage."""

from pathlib import Path

import numpy as np
import pytest

from farend_collector.scoring.measurement import main_cause
from tests.accuracy.bench import blurred, noisy, packed, scene, seconds

FIRST_RELEASE = Path(__file__).with_name("kept") / "model-format-1.json"


def with_subject(slip=0):
    """A sharp subject on a soft background. Its picture can slip by a few pixels."""
    frames = blurred(3, scene()[:30])
    rows, columns = np.indices((64, 80)) + slip
    for frame in frames:
        frame.y[56:120, 120:200] = np.where((rows // 13 + columns // 17) % 2, 190, 60)
    return frames


@pytest.mark.parametrize("layers", [3, 5])
def test_a_torn_subject_is_damage_and_an_error_all_over_is_not(layers):
    source = packed(with_subject(), layers)

    def now_and_then(frames):
        output = packed(frames, layers)
        return (seconds(source, output, model=model)[0] for model in ("farend", FIRST_RELEASE))

    now, then = now_and_then(with_subject(slip=2))
    assert now.damaged and main_cause(now) == "local_damage"
    assert now.score < min(40, then.score - 15)

    for frames in (noisy(6, with_subject()), blurred(1.2, with_subject())):
        now, then = now_and_then(frames)
        assert not now.damaged and now.score == pytest.approx(then.score, abs=3)
