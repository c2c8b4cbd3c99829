"""Flats on the spinning wheel through MPEG-2: `python -m benchmarks.detectors.flats`."""

from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory
from typing import NamedTuple

import av

from benchmarks.detectors.material import pictures, print_table
from farend.lab.encode import write_clip
from farend.lab.scene import Planes
from farend.lab.wheel import WheelClip
from farend_probe.families.detectors.coding import read_coding
from farend_probe.families.detectors.flats import count_flats, find_flats, reduce_contrast
from farend_probe.picture import Picture, Plane

RATES_MBPS = (1.7, 2.0, 2.5, 3.0, 4.0, 5.0, 6.0)
CONTRASTS = (1.0, 0.55, 0.2, 0.1, 0.05)
CLIP = WheelClip()
# The clip is shorter than the encoder's buffer, which would hide the rate. So it is played back and
# forth: twice for rate control to settle, then three times, which codes each frame in several ways.
_PASSES = 5
_MEASURED_FRAMES = 3 * CLIP.frames
_MAIN_LEVEL_BUFFER_BITS = 1_835_008


class Coded(NamedTuple):
    pictures: list[Picture]
    spent_mbps: float

    def of_type(self, types: str) -> list[Plane]:
        return [each.y for each in self.pictures if str(read_coding(each).type) in types]


def through_mpeg2(frames: Sequence[Planes], rate_mbps: float) -> Coded:
    """The measured passes after constant-rate IBBPBB coding."""
    rate = str(round(rate_mbps * 1e6))
    options = {"b": rate, "maxrate": rate, "minrate": rate, "bufsize": str(_MAIN_LEVEL_BUFFER_BITS)}
    options |= {"g": "6", "bf": "2", "sc_threshold": "1000000000", "qmin": "1", "lmin": "1"}
    passes = (frame for turn in range(_PASSES) for frame in frames[:: (-1) ** turn])
    with TemporaryDirectory() as folder:
        path = Path(folder) / "wheel.mkv"
        write_clip(path, passes, codec="mpeg2video", crf=None, options=options)
        with av.open(path) as container:
            # Zero bytes at a packet's end are stuffing, which holds no picture.
            sizes = [len(bytes(each).rstrip(b"\0")) for each in container.demux() if each.size]
        spent_mbps = 8 * fmean(sizes[-_MEASURED_FRAMES:]) * float(CLIP.rate) / 1e6
        return Coded(list(pictures(path))[-_MEASURED_FRAMES:], spent_mbps)


def mean_flats(lumas: Sequence[Plane]) -> float:
    return fmean(count_flats(find_flats(luma)).total for luma in lumas)


def main() -> None:
    frames = list(CLIP)
    coded = {rate: through_mpeg2(frames, rate) for rate in RATES_MBPS}
    uncompressed = mean_flats([frame.y for frame in frames])
    groups = ("I", "P", "B", "IPB")
    rows: list[list[object]] = [
        [rate, clip.spent_mbps, *(f"{mean_flats(clip.of_type(types)):.1f}" for types in groups)]
        for rate, clip in coded.items()
    ]
    rows.append(["Uncompressed", "", "", "", "", f"{uncompressed:.1f}"])
    print_table("Flats a frame", ["Mbit/s", "Spent on picture", "I", "P", "B", "All"], rows)
    lumas = coded[RATES_MBPS[0]].of_type("I")
    print_table(
        f"Flats an I-picture at {RATES_MBPS[0]} Mbit/s, as contrast is reduced",
        ["Contrast", *CONTRASTS],
        [["Flats", *(mean_flats([reduce_contrast(y, t) for y in lumas]) for t in CONTRASTS)]],
    )


if __name__ == "__main__":
    main()
