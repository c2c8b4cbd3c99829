"""A labelled ladder of encodes, kept between runs, so an interrupted run goes on from there.

A file's name holds a digest of all that it was made from. Labels stay beside the very encode that
they are of, because another build of an encoder gives other pictures.
"""

import hashlib
import json
import os
import random
import sys
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import av

from benchmarks.models import excerpts
from benchmarks.models.excerpts import Excerpt, Footage, filtered
from benchmarks.models.systems import SYSTEMS, System
from farend.lab.full_reference import FullReference, Labeller, decoded_frames

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "farend" / "ladder"
"""Outside the tree, so that `make clean` and a new checkout leave it."""
VMAF_STEP = 7
"""VMAF is taken on every seventh picture: no B-frame pattern here has that period."""
_SYSTEMS_BY_PIXEL_RATE = ((4e6, len(SYSTEMS)), (13e6, 22), (33e6, 12), (float("inf"), 8))
_VARIATIONS, _STILL_VARIATIONS, _SYSTEMS_OF_A_VARIATION = 6, 3, 5
_SPARE = (
    "rated_video/reference.3gp",
    "sound/tv_promo_stereo.ts",
    "sound/talking_head_speech.mp4",
    "formats/phone_vfr_1080p.mp4",
    "formats/fragmented.mp4",
)
_SPARE_SYSTEMS = 12
_START_CODE = b"\0\0\1"
_PREDICTED_SLICE = 1
_Packet: TypeAlias = "av.Packet[Any]"


class Clip(NamedTuple):
    excerpt: Excerpt
    system: System
    cache: Path

    @property
    def source(self) -> str:
        return self.excerpt.footage.path.stem

    @property
    def reference(self) -> Path:
        footage, name, *cut = self.excerpt
        digest = _digest(_file_digest(footage.path), cut)
        return self.cache / self.source / f"{name}-{digest}" / "reference.y4m"

    @property
    def output(self) -> Path:
        return self.reference.with_name(f"{self.system.name}-{_digest(*self.system)}.mkv")

    @property
    def labels(self) -> FullReference:
        return FullReference(**json.loads(self.output.with_suffix(".json").read_text()))

    def written_reference(self) -> Path:
        """References are most of the cache's size, so they may be deleted."""
        if not self.reference.exists():
            self.reference.parent.mkdir(parents=True, exist_ok=True)
            self.excerpt.write(self.reference)
        return self.reference


def footage_in(folder: Path) -> list[Footage]:
    return [Footage.of(path) for path in sorted(folder.iterdir()) if path.suffix != ".csv"]


def openings(footage: Iterable[Footage], cache: Path, systems: int = len(SYSTEMS)) -> list[Clip]:
    """Each clip's opening through the first `systems`, or fewer of them if it is large."""
    clips = []
    for one in footage:
        pixel_rate = one.width * one.height * one.rate
        most = next(count for limit, count in _SYSTEMS_BY_PIXEL_RATE if pixel_rate < limit)
        clips += [
            Clip(excerpts.opening(one), system, cache) for system in SYSTEMS[: min(systems, most)]
        ]
    return clips


def variations(footage: Sequence[Footage], cache: Path) -> list[Clip]:
    """Each variation goes through a few systems, and the next through others."""
    clips = []
    for at, one in enumerate(footage):
        moving = one.frames > 1
        count = _VARIATIONS if moving else _STILL_VARIATIONS
        cuts = [excerpts.variation(one, number) for number in range(count)]
        for number, cut in enumerate(cuts + [excerpts.interlaced_variation(one)] * moving):
            places = (3 * at + 5 * number + 7 * turn for turn in range(_SYSTEMS_OF_A_VARIATION))
            clips += [Clip(cut, SYSTEMS[place % len(SYSTEMS)], cache) for place in places]
    return clips


def spare(corpus: Path, cache: Path) -> list[Clip]:
    """Footage that is in no fit, and by which no term or setting was chosen."""
    footage = [Footage.of(corpus / name) for name in _SPARE if (corpus / name).exists()]
    return [
        Clip(excerpts.reduced_opening(one), system, cache)
        for one in footage
        for system in SYSTEMS[:_SPARE_SYSTEMS]
    ]


def labelled(clips: Iterable[Clip]) -> Iterator[Clip]:
    """Encode and label whatever the cache lacks."""
    os.environ.setdefault("SVT_LOG", "0")
    with Labeller(vmaf_step=VMAF_STEP) as labeller:
        for clip in clips:
            if not (path := clip.output.with_suffix(".json")).exists():
                print(f"labelling {clip.output}", file=sys.stderr)
                _encode(clip)
                labels = labeller.label(clip.reference, clip.output)
                partial = path.with_suffix(".partial")
                partial.write_text(json.dumps(labels._asdict()))
                partial.rename(path)
            yield clip


def _digest(*recipe: object) -> str:
    return hashlib.sha256(repr(recipe).encode()).hexdigest()[:8]


@cache
def _file_digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _encode(clip: Clip) -> None:
    system, rate, rng = clip.system, clip.excerpt.rate, random.Random(clip.excerpt.name)
    frames = filtered(decoded_frames(clip.written_reference()), system.filters, rate)
    with av.open(str(clip.output), "w") as container:
        stream = container.add_stream(system.codec, rate, system.options)
        assert isinstance(stream, av.VideoStream)
        stream.codec_context.thread_count = 1
        for frame in frames:
            if frame.pts == 0:
                stream.width, stream.height = frame.width, frame.height
            container.mux([_with_loss(p, system.loss, rng) for p in stream.encode(frame)])
        container.mux(stream.encode(None))


def _with_loss(packet: _Packet, share: float, rng: random.Random) -> _Packet:
    """An H.264 picture less some slices. Its last stays, so that no whole picture goes missing."""
    if not share:
        return packet
    lead, *units, last = bytes(packet).split(_START_CODE)
    kept = [u for u in units if u[0] & 31 != _PREDICTED_SLICE or rng.random() >= share]
    damaged: _Packet = av.Packet(_START_CODE.join([lead, *kept, last]))
    damaged.stream, damaged.time_base = packet.stream, packet.time_base
    damaged.pts, damaged.dts, damaged.is_keyframe = packet.pts, packet.dts, packet.is_keyframe
    return damaged
