"""What goes into the demo's chain: a generated scene and tune, or a file played in a loop."""

import math
from collections.abc import Generator
from pathlib import Path
from typing import NamedTuple

from farend.demo.landscape import HEIGHT, WIDTH, landscape
from farend.demo.sound import SoundQueue, tune
from farend.lab.scene import Planes
from farend_probe.media import Scaler, open_source
from farend_probe.picture import Picture
from farend_shared.errors import MediaError
from farend_shared.video import MIN_SIDE

_RATE = 25
_HIGHEST_RATE = 30
_LOWEST_RATE = 10


class Programme(NamedTuple):
    width: int
    height: int
    rate: int
    frames: Generator[Planes, None, None]
    """Never ends."""
    sound: SoundQueue | None = None
    """To be taken after each frame."""


def generated() -> Programme:
    return Programme(WIDTH, HEIGHT, _RATE, landscape(_RATE), SoundQueue(_RATE, tune()))


def from_file(path: Path) -> Programme:
    """The file, reduced to the demo's size and frame rate."""
    with open_source(str(path)) as source:
        first = next(iter(source), None) if source.rewindable else None
    if not isinstance(first, Picture):
        raise MediaError(f"{path} is not a video file that can be played again and again")
    video = first.format
    zoom = min(1.0, math.sqrt(WIDTH * HEIGHT / (video.width * video.height)))
    width, height = (
        max(2 * MIN_SIDE, int(side * zoom) // 2 * 2) for side in (video.width, video.height)
    )
    step = math.ceil(round(video.frame_rate) / _HIGHEST_RATE) or 1
    rate = max(_LOWEST_RATE, round(video.frame_rate / step))
    sound = SoundQueue(rate, None if first.sound and first.sound.present else tune())
    return Programme(width, height, rate, _looped(path, width, height, step, sound), sound)


def _looped(
    path: Path, width: int, height: int, step: int, sound: SoundQueue
) -> Generator[Planes, None, None]:
    scaler = Scaler()
    with open_source(str(path)) as source:
        while True:
            for number, picture in enumerate(source):
                assert isinstance(picture, Picture)
                sound.add(picture)
                if number % step == 0:
                    yield Planes(*scaler.scale(picture, picture.format.whole, width, height))
