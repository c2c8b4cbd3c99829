"""Both ends' features of pictures that are already aligned, scored as a collector would."""

from functools import cache

import numpy as np
from scipy.ndimage import gaussian_filter

from farend.lab.scene import Planes, Scene
from farend_collector.scoring.comparison import SecondPair
from farend_collector.scoring.measurement import pool
from farend_collector.scoring.picture.model import load_model
from farend_collector.scoring.second import compare
from farend_probe.families.extractor import PairedSecond, Setup, Shown
from farend_probe.families.picture.extractor import PictureExtractor
from farend_probe.picture import Levels
from farend_shared.budget import plan
from farend_shared.families.picture import PICTURE
from farend_shared.protocol import (
    MAX_LAYERS,
    Calibration,
    OutputSecond,
    Run,
    Section,
    SourceSecond,
    State,
)
from farend_shared.video import VideoFormat

RATE = 30
VIDEO = VideoFormat(width=320, height=180, frames_per_1000_s=RATE * 1000)
TEN_K, SIXTY_FOUR_K = 3, 5


@cache
def scene(seconds=2):
    return tuple(Scene(VIDEO.width, VIDEO.height, rate=RATE).frames(seconds))


def packed(frames, layers=SIXTY_FOUR_K, *, video=VIDEO, region=None, keep=None, **levels):
    """Each second's layers. `keep` picks, by number, the frames that are shown."""
    extractor = PictureExtractor(Setup.planned(video, region, layers))
    measured = [extractor.measure(frame) for frame in frames]
    rate = round(video.frame_rate)
    seconds = []
    for index, first in enumerate(range(0, len(measured), rate)):
        second = measured[first : first + rate]
        shown = [Shown(n, one) for n, one in enumerate(second) if not keep or keep(first + n)]
        seconds.append(
            (len(second), extractor.pack(PairedSecond(index, len(second), shown, Levels(**levels))))
        )
    return seconds


def seconds(source, output, *, video=VIDEO, region=None, model="farend", faults=(), **calibration):
    found = Calibration(delay_frames=0, delay_ms=0, **calibration)
    layouts = plan(video, region, MAX_LAYERS)
    run = Run(live=False, budget_bps=10**7, format=video, region=region, layouts=layouts)
    pairs = (
        SecondPair(
            run,
            SourceSecond(
                index=index, frames=frames, clock_ms=0, sections=Section.of(PICTURE, near)
            ),
            OutputSecond(
                input_run=0, index=index, state=State.LOCKED, calibration=found,
                sections=Section.of(PICTURE, far), faults=faults,
            ),
            load_model(model),
        )
        for index, ((frames, near), (_, far)) in enumerate(zip(source, output, strict=True))
    )  # fmt: skip
    return [compare(pair).measurement for pair in pairs]


@cache
def source(layers=SIXTY_FOUR_K):
    return packed(scene(), layers)


def scored(frames, layers=SIXTY_FOUR_K, model="farend"):
    """The scene against these pictures."""
    return pool(seconds(source(layers), packed(frames, layers), model=model))


def levels(values):
    return np.clip(np.rint(values), 0, 255).astype(np.uint8)


def blurred(sigma, frames=None):
    return [f._replace(y=gaussian_filter(f.y, sigma)) for f in frames or scene()]


def noisy(spread, frames=None):
    random = np.random.default_rng(1)
    return [f._replace(y=levels(random.normal(f.y, spread))) for f in frames or scene()]


def recoloured(saturation=1.0, hue_degrees=0):
    turn = saturation * np.exp(1j * np.radians(hue_degrees))
    colours = (((f.cb - 128.0) + 1j * (f.cr - 128.0)) * turn for f in scene())
    return [
        Planes(f.y, levels(colour.real + 128), levels(colour.imag + 128))
        for f, colour in zip(scene(), colours, strict=True)
    ]
