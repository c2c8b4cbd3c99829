"""Footage in, and Markdown tables out."""

import os
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

from farend.lab.encode import write_clip
from farend.lab.scene import Planes
from farend_probe.media import SourceOptions, open_source
from farend_probe.picture import Picture, Plane


def corpus_folder() -> Path:
    folder = os.environ.get("FAREND_CORPUS", "")
    if not folder or not Path(folder).is_dir():
        sys.exit("FAREND_CORPUS must name the corpus folder")
    return Path(folder)


def pictures(path: Path, count: int | None = None) -> Iterator[Picture]:
    with open_source(path, SourceOptions(motion_vectors=True)) as source:
        yield from islice((each for each in source if isinstance(each, Picture)), count)


def read_frames(path: Path, count: int) -> list[Planes]:
    return [Planes(picture.y, picture.cb, picture.cr) for picture in pictures(path, count)]


def through_codec(
    frames: Iterable[Sequence[Plane]],
    codec: str,
    options: Mapping[str, str],
    rate: Fraction | int = 30,
) -> list[Picture]:
    """The frames after real encoding and decoding, with their motion vectors."""
    with TemporaryDirectory() as folder:
        path = Path(folder) / "clip.avi"
        write_clip(path, frames, rate=rate, codec=codec, crf=None, options=options)
        return list(pictures(path))


def fixed_quantiser(quantiser: int) -> dict[str, str]:
    """Options for FFmpeg's MPEG and H.263 encoders: one quantiser, and one I-picture."""
    steps = {"qmin": str(quantiser), "qmax": str(quantiser)}
    return steps | {"g": "600", "sc_threshold": "1000000000"}


def print_table(title: str, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        cells = (f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row)
        print("|", " | ".join(cells), "|")
