"""Chains as FFmpeg's filters, each with the truth about what its output shows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import Generator

from farend_shared.video import MAX_SHIFT, Scan, VideoFormat

Edges = tuple[float, float, float, float]
_FIELDS = "setfield=tff"


@dataclass(frozen=True)
class Chain:
    """What has been done to a clip so far. Each kind of chain is a function that does more."""

    video: VideoFormat
    """The source's."""
    shows: list[tuple[int, ...]]
    """For each output frame, the source frames in it: none if black, two if woven or blended."""
    edges: Edges
    """Where the output's left, top, right and bottom lie in the source."""
    filters: tuple[str, ...] = ()
    levels: tuple[float, float] | None = (1.0, 0.0)
    """Gain and offset, where the product promises to find them."""
    events: dict[str, tuple[float, float]] = field(default_factory=dict)
    source_frames: list[int] | None = None
    """The frames that the source itself has, if not all."""

    @classmethod
    def plain(cls, video: VideoFormat, frames: int) -> "Chain":
        return cls(video, [(n,) for n in range(frames)], (0, 0, video.width, video.height))

    def then(self, *filters: str) -> "Chain":
        return replace(self, filters=(*self.filters, *filters))

    def shot_at(self, rate: int) -> "Chain":
        """The same pictures, taken for a source of another rate."""
        return replace(self, video=self.video.model_copy(update={"frames_per_1000_s": 1000 * rate}))

    def moved(self, right: float, down: float) -> "Chain":
        left, top, last, bottom = self.edges
        return replace(self, edges=(left - right, top - down, last - right, bottom - down))


def displaced(chain: Chain, random: Generator) -> Chain:
    """Any shift, gain and offset within the stated ranges. Mid grey stays about where it was."""
    video = chain.video
    right, down = random.integers(-MAX_SHIFT, MAX_SHIFT + 1, 2).tolist()
    down -= down % 2 * (video.scan is not Scan.PROGRESSIVE)  # An odd one swaps the fields.
    gain = round(random.uniform(0.7, 1.4), 2)
    offset = round(float(np.clip(110 * (1 - gain) + random.uniform(-12, 12), -48, 48)))
    return replace(chain.moved(right, down), levels=(gain, offset)).then(
        f"pad=iw+{2 * MAX_SHIFT}:ih+{2 * MAX_SHIFT}:{MAX_SHIFT}:{MAX_SHIFT}",
        f"crop={video.width}:{video.height}:{MAX_SHIFT - right}:{MAX_SHIFT - down}:exact=1",
        f"lutyuv=y='clip(val*{gain}+{offset}+0.5,0,255)'",
    )


def faulty(chain: Chain, random: Generator) -> Chain:
    """Half a second frozen, half a second black, and some frames dropped."""
    chain, rate, shows = displaced(chain, random), chain.video.frame_rate, list(chain.shows)
    half, dropped = math.ceil(rate / 2), int(random.integers(3, 12))
    freeze, black, drop = (round(len(shows) * share) for share in (0.25, 0.45, 0.65))
    shows[freeze : freeze + half] = [(freeze - 1,)] * half
    shows[black : black + half] = [()] * half
    del shows[drop : drop + dropped]
    spans = {"freeze": (freeze, half), "black": (black, half), "frames_dropped": (drop, dropped)}
    events = {kind: (at / rate, (at + count) / rate) for kind, (at, count) in spans.items()}
    faults = (
        f"select='not(between(n,{freeze},{freeze + half - 1}))',fps={rate}",
        f"drawbox=c=black:t=fill:enable='between(n,{black},{black + half - 1})'",
        f"select='not(between(n,{drop},{drop + dropped - 1}))',setpts=N",
    )
    return replace(chain, shows=shows, events=events).then(*faults)


def scaled(chain: Chain, random: Generator) -> Chain:
    share = random.choice([1 / 2, 2 / 3, 3 / 4])
    return displaced(chain, random).then(f"scale=trunc(iw*{share}/2)*2:trunc(ih*{share}/2)*2")


def part_of_a_pixel(chain: Chain, random: Generator) -> Chain:
    for mode, (across, down) in {"row": (1, 0), "column": (0, 1)}.items():
        shift = float(random.choice([-0.5, -0.25, 0.25, 0.5]))
        places = np.arange(-3, 4) + shift
        taps = np.round(1024 * np.sinc(places) * np.sinc(places / 3) * (abs(places) < 3))
        listed = " ".join(map(str, taps.astype(int)))
        chain = chain.then(f"convolution=0m='{listed}':0rdiv={1 / taps.sum()}:0mode={mode}")
        chain = chain.moved(across * shift, down * shift)
    return chain


def _part(chain: Chain, random: Generator, across: float, down: float) -> Chain:
    video = chain.video
    width, height = round(video.width * across / 2) * 2, round(video.height * down / 2) * 2
    left, top = random.integers(0, (video.width - width + 1, video.height - height + 1)).tolist()
    part = replace(chain, edges=(left, top, left + width, top + height), levels=None)
    return part.then(f"crop={width}:{height}:{left}:{top}:exact=1")


def cropped(chain: Chain, random: Generator) -> Chain:
    """Any part with three quarters or more of each side, and 70% of the area, unscaled."""
    first = random.uniform(0.75, 0.98)
    return _part(chain, random, *random.permutation([first, random.uniform(0.7 / first, 1)]))


def zoomed(chain: Chain, random: Generator) -> Chain:
    """Any part with 70% or more of the area, enlarged to fill the frame."""
    share, video = random.uniform(0.84, 0.96), chain.video
    return _part(chain, random, share, share).then(f"scale={video.width}:{video.height}")


def repeated(chain: Chain, random: Generator) -> Chain:
    """25 to 30, by showing one picture in five twice."""
    shows: list[tuple[int, ...]] = [
        ((5 * n + 2) // 6,) for n in range(len(chain.shows) * 6 // 5 - 1)
    ]
    return replace(displaced(chain.shot_at(25), random), shows=shows).then("fps=30")


def thinned(chain: Chain, random: Generator) -> Chain:
    """30 to 25, by leaving one picture in six out."""
    shows = [frames for n, frames in enumerate(chain.shows) if n % 6 != 3]
    thin = replace(displaced(chain.shot_at(30), random), shows=shows)
    return thin.then("select='not(eq(mod(n,6),3))',settb=1/25,setpts=N,fps=25")


def sped_up(chain: Chain, random: Generator) -> Chain:
    return displaced(chain.shot_at(24), random).then("settb=1/25,setpts=N,fps=25")


def blended(chain: Chain, random: Generator) -> Chain:
    """25 to 30 or back, by mixing neighbours."""
    source, output = random.permutation([25, 30]).tolist()
    places = (n * source / output for n in range((len(chain.shows) - 1) * output // source))
    shows: list[tuple[int, ...]] = [(math.floor(at), math.ceil(at)) for at in places]
    mixed = replace(displaced(chain.shot_at(source), random), shows=shows)
    return mixed.then(f"framerate=fps={output}:scene=100")


def pulled_down(chain: Chain, _: Generator) -> Chain:
    fields = [n for n in range(len(chain.shows)) for _ in range(2 + n % 2)]
    shows: list[tuple[int, ...]] = list(zip(fields[::2], fields[1::2], strict=False))
    return replace(chain.shot_at(24), shows=shows).then("telecine=pattern=23", _FIELDS)


def interlaced(chain: Chain, _: Generator) -> Chain:
    """Each field is a picture to the probe."""
    shows = chain.shows[: len(chain.shows) // 2 * 2]
    return replace(chain.shot_at(50), shows=shows).then("interlace=lowpass=0", _FIELDS)


def variable_rate(chain: Chain, random: Generator) -> Chain:
    """Neither end has a frame for a second, nor for two in every seven after that."""
    start, length = len(chain.shows) // 3, round(chain.video.frame_rate)
    kept = [n for n in range(len(chain.shows)) if n < start or (n > start + length and n % 7 > 1)]
    uneven = replace(displaced(chain, random), shows=[(n,) for n in range(len(kept))])
    return replace(uneven, source_frames=kept).then(
        f"select='lt(n,{start})+gt(n,{start + length})*gt(mod(n,7),1)'"
    )


def logo_and_grain(chain: Chain, random: Generator) -> Chain:
    logo = "drawbox=iw*0.84:ih*0.06:iw*0.12:ih*0.11:white@0.8:fill"
    return replace(displaced(chain, random), levels=None).then(logo, "noise=c0s=9:c0f=t")


def made_hdr(chain: Chain, random: Generator) -> Chain:
    transfer = random.choice(["smpte2084", "arib-std-b67"])
    return replace(chain, levels=None).then(
        f"zscale=min=bt709:pin=bt709:tin=bt709:rin=tv:m=bt2020nc:p=bt2020:t={transfer}:npl=203"
    )


KINDS: tuple[Callable[[Chain, Generator], Chain], ...] = (
    *(displaced, cropped, repeated, faulty, part_of_a_pixel, pulled_down, scaled, zoomed),
    *(blended, variable_rate, thinned, logo_and_grain, sped_up, interlaced, made_hdr),
)
KEEPING_FIELDS = (displaced, faulty)
"""The kinds that can be done to an interlaced source as they stand."""
