"""Real encodes of a clip through chains whose delay, shift, levels and faults are known."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import islice
from pathlib import Path

import numpy as np

from benchmarks.calibration.replay import pictures, reduced
from farend.lab.encode import write_clip
from farend.lab.impairments import blacked, levelled, shifted
from farend.lab.scene import Planes
from farend_probe.media import open_source
from farend_probe.picture import Picture, Source

LONGEST_S = 10
BLACK = -1


@dataclass(frozen=True)
class Chain:
    """What a chain does to a clip."""

    name: str
    shows: list[int]
    """The source frame that each output frame shows, or `BLACK`."""
    shift: tuple[int, int] = (0, 0)
    gain: float = 1.0
    offset: float = 0.0
    events: dict[str, tuple[float, float]] = field(default_factory=dict)


@dataclass(frozen=True)
class Clip:
    path: Path
    rate: float
    frames: int

    @classmethod
    def read(cls, path: Path, cache: Path) -> "Clip":
        seen = reduced(path, cache, LONGEST_S)
        return cls(path, seen[0].format.frame_rate, len(seen))

    def chains(self) -> list[Chain]:
        """A plain chain, a displaced one and a faulty one, drawn from the clip's name."""
        random = np.random.default_rng(zlib.crc32(self.path.name.encode()))
        numbers = list(range(self.frames))
        late = int(random.integers(1, int(self.rate)))
        x, y = random.integers(-20, 21, 2)
        gain = random.uniform(0.85, 1.05)
        displaced = Chain(
            "displaced",
            numbers[late:] if random.random() < 0.5 else [BLACK] * late + numbers,
            (int(x), int(y)),
            round(gain, 2),
            round(110 * (1 - gain) + random.uniform(-6, 6)),
        )
        return [Chain("plain", numbers), displaced, self._faulty(int(random.integers(3, 12)))]

    def _faulty(self, dropped: int) -> Chain:
        half_second = int(np.ceil(self.rate / 2))
        freeze, black, drop = (round(self.frames * share) for share in (0.25, 0.45, 0.65))
        shows = list(range(self.frames))
        shows[freeze : freeze + half_second] = [freeze - 1] * half_second
        shows[black : black + half_second] = [BLACK] * half_second
        del shows[drop : drop + dropped]
        spans = {
            "freeze": (freeze, half_second),
            "black": (black, half_second),
            "frames_dropped": (drop, dropped),
        }
        events = {kind: (at / self.rate, (at + n) / self.rate) for kind, (at, n) in spans.items()}
        return Chain("faulty", shows, events=events)

    def encode(self, chain: Chain, crf: int, cache: Path) -> Path:
        """The chain's output as an x264 file, made once."""
        path = cache / f"{self.path.stem}.{chain.name}.{crf}.mkv"
        if not path.exists():
            rate = Fraction(self.rate).limit_denominator(1001)
            partial = path.with_suffix(".partial.mkv")
            write_clip(partial, self._through(chain), rate=rate, crf=crf).rename(path)
        return path

    def _through(self, chain: Chain) -> Iterator[Planes]:
        with open_source(self.path) as source:
            yield from (Planes(one.y, one.cb, one.cr) for one in Displaced(source, chain))


class Displaced:
    """A source as it comes out of a chain, cropped to an even size."""

    live, rewindable, duration_s, notes = False, True, None, ()

    def __init__(self, source: Source, chain: Chain) -> None:
        self._source, self._chain = source, chain

    def __iter__(self) -> Iterator[Picture]:
        chain, remaining = self._chain, pictures(self._source, LONGEST_S + 1)
        picture, position = next(remaining), 0
        rows, columns = (side // 2 for side in picture.y.shape)
        video = picture.format.model_copy(update={"width": 2 * columns, "height": 2 * rows})
        for count, number in enumerate(chain.shows):
            if number > position:
                picture, position = next(islice(remaining, number - position - 1, None)), number
            planes = Planes(
                picture.y[: 2 * rows, : 2 * columns],
                picture.cb[:rows, :columns],
                picture.cr[:rows, :columns],
            )
            planes = blacked(planes) if number == BLACK else shifted(planes, *chain.shift)
            y, cb, cr = levelled(planes, chain.gain, chain.offset)
            yield Picture(y, cb, cr, video, count / video.frame_rate)

    def stop(self) -> None:
        self._source.stop()
