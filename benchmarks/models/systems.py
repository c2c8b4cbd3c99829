"""The video systems that the footage is put through: codecs, scalers, filters and lossy links."""

from typing import NamedTuple


class System(NamedTuple):
    name: str
    codec: str
    options: dict[str, str]
    filters: tuple[tuple[str, str], ...] = ()
    """FFmpeg filters and their arguments, applied before the encoder."""
    loss: float = 0.0
    """The share of slices lost between the encoder and the decoder."""


def _scaled(share: float, kernel: str = "bicubic") -> tuple[str, str]:
    return "scale", f"trunc(iw*{share}/2)*2:trunc(ih*{share}/2)*2:flags={kernel}"


def _h264(crf: int, preset: str = "veryfast", step: str = "", *filters: tuple[str, str]) -> System:
    name = f"h264-{preset}-{crf}" + (f"-{step}" if step else "")
    return System(name, "libx264", {"crf": str(crf), "preset": preset}, filters)


def _hevc(crf: int, preset: str) -> System:
    parameters = "log-level=none:pools=none:frame-threads=1"
    options = {"crf": str(crf), "preset": preset, "x265-params": parameters}
    return System(f"hevc-{preset}-{crf}", "libx265", options)


def _vp9(crf: int) -> System:
    options = {"crf": str(crf), "b": "0", "deadline": "realtime", "cpu-used": "7"}
    return System(f"vp9-{crf}", "libvpx-vp9", options)


def _av1(crf: int) -> System:
    return System(
        f"av1-{crf}", "libsvtav1", {"crf": str(crf), "preset": "11", "svtav1-params": "lp=1"}
    )


def _mpeg2(quantiser: int) -> System:
    options = {"qmin": str(quantiser), "qmax": str(quantiser), "g": "12", "bf": "2"}
    return System(f"mpeg2-{quantiser}", "mpeg2video", options)


def _lossy(share: float) -> System:
    options = {"crf": "23", "preset": "veryfast", "g": "30", "slices": "8"}
    return System(f"h264-loss-{share:.0%}".rstrip("%"), "libx264", options, loss=share)


SYSTEMS = (
    _h264(30),
    _h264(38),
    _mpeg2(12),
    _h264(22),
    _h264(27, "veryfast", "half", _scaled(0.5)),
    _hevc(34, "ultrafast"),
    _h264(18, "superfast", "blur", ("gblur", "sigma=1.2")),
    _h264(20, "ultrafast", "noise", ("noise", "c0s=10:c0f=t")),
    _h264(44, "fast"),
    _vp9(50),
    _h264(24, "veryfast", "sharpen", ("unsharp", "5:5:0.7")),
    _lossy(0.02),
    _mpeg2(26),
    _h264(34, "ultrafast"),
    _av1(54),
    _h264(30, "veryfast", "third", _scaled(1 / 3)),
    _h264(24, "veryfast", "desaturate", ("hue", "s=0.5")),
    _h264(27, "medium"),
    _h264(24, "faster", "two-thirds", _scaled(2 / 3, "lanczos")),
    _mpeg2(5),
    _hevc(41, "veryfast"),
    _h264(35, "medium"),
    _h264(16, "superfast"),
    _h264(24, "veryfast", "hue", ("hue", "h=20")),
    _hevc(27, "veryfast"),
    _h264(20, "superfast", "strong-blur", ("gblur", "sigma=2.5")),
    _h264(24, "ultrafast", "strong-noise", ("noise", "alls=22:allf=t")),
    _h264(36, "fast", "three-quarters", _scaled(0.75, "bilinear")),
    _vp9(62),
    _av1(38),
    _h264(16, "superfast", "slight-blur", ("gblur", "sigma=0.6")),
    _lossy(0.06),
    _h264(0, "ultrafast"),
)
"""The most telling come first, because large pictures go through only the start of the list."""
