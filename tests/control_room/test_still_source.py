"""What the input probe says of a source that is itself frozen, black or blank."""

import numpy as np
import pytest

from farend.lab.scene import Scene
from farend_probe.fingerprint.reduction import reduce_picture
from farend_probe.pipeline.input import SourceStillness
from farend_shared.events import EventKind

SCENE = Scene(640, 360)
SLATE = SCENE.at(0).y
NOISE = np.random.default_rng(0).normal(0, 2, (4, *SLATE.shape))


def flat(level):
    return np.full_like(SLATE, level)


def with_box(luma, left):
    marked = luma.copy()
    marked[20:36, left : left + 40] = 235
    return marked


def verdicts(picture_at):
    """After each of five seconds of two pictures, with fresh noise on each."""
    stillness, found = SourceStillness(), []
    for second in range(5):
        numbers = (2 * second, 2 * second + 1)
        lumas = ((picture_at(n) + NOISE[n % 4]).round().astype(np.uint8) for n in numbers)
        stillness.add([reduce_picture(luma) for luma in lumas])
        found.append(stillness.fault)
    return found


@pytest.mark.parametrize(
    ("luma", "kind"),
    [
        (SLATE, EventKind.FREEZE),
        (flat(16), EventKind.BLACK),
        (with_box(flat(16), 560), EventKind.BLACK),
        (flat(145), EventKind.BLANK),
    ],
    ids=["slate", "black", "logo", "green"],
)
def test_a_still_source_is_named_through_its_noise(luma, kind):
    assert verdicts(lambda _: luma) == [None] + [kind] * 4


@pytest.mark.parametrize(
    "picture_at",
    [
        lambda n: SCENE.at(n / 2).y,
        lambda n: 16 + SCENE.at(n / 2).y // 16,
        lambda n: with_box(flat(16), 10 * n),
        lambda n: with_box(SLATE, 10 * (n % 2)),
    ],
    ids=["programme", "night", "credits", "blinking"],
)
def test_whatever_moves_is_programme(picture_at):
    assert verdicts(picture_at) == [None] * 5


def test_a_slow_fade_is_never_still_for_long():
    assert verdicts(lambda n: flat(60 - n)).count(None) >= 2
