"""A second's fingerprint: written from the input's reductions, and read back at an output."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from farend_probe.fingerprint import landmarks
from farend_probe.fingerprint.geometry import Geometry
from farend_probe.fingerprint.reduction import Floats, ReducedPicture, active_area
from farend_probe.fingerprint.signature import (
    GREY_LEVELS,
    cells_of,
    pack_series,
    spectra,
    unpack_series,
)
from farend_shared.errors import ProtocolError
from farend_shared.families.fingerprint import (
    FINGERPRINT,
    FINGERPRINT_LAYERS,
    FingerprintLayer,
)
from farend_shared.protocol import Fingerprint, Section
from farend_shared.video import Rect, VideoFormat

Times = NDArray[np.float64]
_HEADER = struct.Struct(">H4B")
_CONTRAST_STEP = 1 / 256
"""16 bits then span every contrast that 8-bit luma can have."""
_TIME_STEPS = 250
"""In a second: one byte, and a step for each frame at the highest rate."""


@dataclass(frozen=True, slots=True, eq=False)
class ReferenceSecond:
    """What an output knows of one second of the source."""

    index: int
    first_frame: int
    times_s: Times
    signatures: Floats
    contrast: float
    """Of the frame `contrast_frame`."""
    active: Rect
    marks: tuple[tuple[int, landmarks.Landmark], ...]
    """Each landmark with its frame's number."""
    steps: Floats
    """In grey levels, how far each frame is from the one before. The history gives the first's."""
    interpolated: bool
    """Only some frames' signatures were sent, so a repeat in the source cannot be seen."""

    @property
    def frames(self) -> int:
        return len(self.times_s)

    @property
    def contrast_frame(self) -> int:
        return self.first_frame + self.frames // 2


def write_fingerprint(
    video: VideoFormat,
    index: int,
    first_frame: int,
    reductions: Sequence[ReducedPicture],
    times_s: Times,
    layers: int,
) -> Fingerprint:
    size, frames = (video.width, video.height), len(reductions)
    low = spectra(cells_of(reductions), size, Geometry.plain(size, video), video)
    signatures, active = low.signatures, active_area(reductions)
    measured = video.measured_area
    within = Rect(*map(max, active[:2], measured[:2]), *map(min, active[2:], measured[2:]))
    bars = np.abs(np.subtract(active, video.whole)) // _bar_steps(video)
    contrast = min(round(low.contrast(frames // 2) / _CONTRAST_STEP), 0xFFFF)
    header = _HEADER.pack(contrast, *bars.clip(0, 255))
    packed: list[bytes] = []
    component = ordinal = 0
    for layer in FINGERPRINT_LAYERS[:layers]:
        parts = [b"" if packed else header]
        if layer.components:
            series = signatures[_sent(layer, frames), component : component + layer.components]
            parts.append(pack_series(series))
        for n in range(ordinal, ordinal + layer.landmarks):
            frame = landmarks.sampled_frame(index, n, frames)
            parts.append(landmarks.choose(reductions[frame], index, n, within))
        packed.append(b"".join(parts))
        component, ordinal = component + layer.components, ordinal + layer.landmarks
    error = np.abs(times_s - _nominal_times(video, index, first_frame, frames)).max()
    ticks = ((times_s - index) * _TIME_STEPS).round().clip(0, _TIME_STEPS - 1).astype(np.uint8)
    times = ticks.tobytes() if error > 0.2 / video.frame_rate else b""
    sections = Section.of(FINGERPRINT, tuple(packed))
    return Fingerprint(
        index=index, first_frame=first_frame, frames=frames, sections=sections, times=times
    )


def read_fingerprint(video: VideoFormat, fingerprint: Fingerprint) -> ReferenceSecond:
    """The fingerprint must have frames."""
    layers = fingerprint.layers_of(FINGERPRINT)
    sizes = [len(layer) for layer in layers]
    expected = [layer.size(fingerprint.frames) for layer in FINGERPRINT_LAYERS[: len(sizes)]]
    if not sizes or sizes != expected or len(fingerprint.times) not in (0, fingerprint.frames):
        raise ProtocolError(f"the fingerprint for second {fingerprint.index} has the wrong size")
    contrast, *bars = _HEADER.unpack_from(layers[0])
    left, top, right, bottom = (_bar_steps(video) * bars).tolist()
    series: list[Floats] = []
    marks = b""
    for layer, data in zip(
        FINGERPRINT_LAYERS, (layers[0][_HEADER.size :], *layers[1:]), strict=False
    ):
        split = layer.signature_bytes(fingerprint.frames)
        if layer.components:
            series.append(
                _spread(unpack_series(data[:split], layer.components), layer, fingerprint.frames)
            )
        marks += data[split:]
    times_s = (
        fingerprint.index + np.frombuffer(fingerprint.times, np.uint8) / _TIME_STEPS
        if fingerprint.times
        else _nominal_times(video, fingerprint.index, fingerprint.first_frame, fingerprint.frames)
    )
    signatures = np.hstack(series)
    interpolated = fingerprint.frames > FINGERPRINT_LAYERS[0].most_frames
    exact = np.hstack(series[interpolated:] or series)
    changes = np.diff(exact, axis=0, prepend=exact[:1])
    return ReferenceSecond(
        fingerprint.index,
        fingerprint.first_frame,
        times_s,
        signatures,
        contrast * _CONTRAST_STEP,
        Rect(left, top, video.width - right, video.height - bottom),
        tuple(
            (
                fingerprint.first_frame
                + landmarks.sampled_frame(fingerprint.index, ordinal, fingerprint.frames),
                mark,
            )
            for ordinal, mark in enumerate(landmarks.unpack(marks))
            if mark.slope.any()
        ),
        GREY_LEVELS * np.sqrt((changes * changes).mean(axis=1)),
        interpolated and len(series) == 1,
    )


def _nominal_times(video: VideoFormat, index: int, first_frame: int, frames: int) -> Times:
    """Where the count of frames has drifted from the clock, the second begins with a frame."""
    times_s = (first_frame + np.arange(frames)) / video.frame_rate
    in_step = -0.2 < (times_s[0] - index) * video.frame_rate < 1.2
    return times_s if in_step else index + np.arange(frames) / video.frame_rate


def _bar_steps(video: VideoFormat) -> NDArray[np.int64]:
    return np.array([2 * (1 + side // 2000) for side in (video.width, video.height)] * 2)


def _sent(layer: FingerprintLayer, frames: int) -> NDArray[np.int64]:
    count = min(frames, layer.most_frames)
    return np.arange(count) * (frames - 1) // max(count - 1, 1)


def _spread(series: Floats, layer: FingerprintLayer, frames: int) -> Floats:
    if len(series) == frames:
        return series
    sent = _sent(layer, frames)
    return np.array([np.interp(np.arange(frames), sent, one) for one in series.T], np.float32).T
