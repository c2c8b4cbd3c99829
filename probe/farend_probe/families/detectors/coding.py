"""How a picture was coded, as far as the decoder tells: its type and its motion vectors."""

from dataclasses import dataclass

import av
import numpy as np
from av.sidedata.motionvectors import MotionVectors
from av.sidedata.sidedata import SideDataContainer
from av.video.frame import PictureType
from numpy.typing import NDArray

from farend_probe.media.pictures import view
from farend_probe.picture import Picture, Plane

BLOCK = 8
_TYPES: dict[int, str] = {
    PictureType.I: "I",
    PictureType.SI: "I",
    PictureType.P: "P",
    PictureType.SP: "P",
    PictureType.S: "P",
    PictureType.B: "B",
    PictureType.BI: "B",
}
_PLAIN_LUMA = {f"yuv{full}{chroma}p" for full in ("", "j") for chroma in (420, 422, 444)}


@dataclass(frozen=True, slots=True)
class MotionField:
    """For each whole 8×8 block, where in the earlier picture its prediction lies."""

    predicted: NDArray[np.bool_]
    """False for an intra block."""
    vectors: NDArray[np.int32]
    """Shaped (rows, columns, 2): right and down, in steps."""
    steps_per_pixel: int


@dataclass(frozen=True, slots=True)
class Coding:
    """A picture as the codec holds it: not turned upright, and its range not converted."""

    luma: Plane
    type: str | None
    """I, P or B."""
    motion: MotionField | None = None
    """Only P-pictures have it, and only from decoders that export vectors."""
    after_gap: bool = False
    """The picture that this one is predicted from may not have been seen."""


def read_coding(picture: Picture) -> Coding:
    frame = picture.decoded
    if not isinstance(frame, av.VideoFrame):
        return Coding(picture.y, None)
    kind, after_gap = _TYPES.get(frame.pict_type), picture.shed_before > 0
    if frame.format.name in _PLAIN_LUMA:
        luma = view(frame.planes[0])
    elif frame.rotation == 0 and picture.y.shape == (frame.height, frame.width):
        luma = picture.y
    else:
        return Coding(picture.y, kind, None, after_gap)
    return Coding(luma, kind, _read_motion(frame) if kind == "P" else None, after_gap)


def _read_motion(frame: av.VideoFrame) -> MotionField | None:
    # `frame.side_data` would make a cycle that keeps the frame until the next garbage collection.
    exported = SideDataContainer(frame).get("MOTION_VECTORS")  # type: ignore[call-arg]
    if not isinstance(exported, MotionVectors) or not len(exported):
        return None
    parts = exported.to_ndarray()
    # Each part is 8 or 16 pixels a side, and is given by its centre. Some overhang the picture.
    left, top = parts["dst_x"] - parts["w"] // 2, parts["dst_y"] - parts["h"] // 2
    rows, columns = frame.height // BLOCK, frame.width // BLOCK
    owner = np.full((rows + 1, columns + 1), -1)
    for y in (top, top + parts["h"] - 1):
        for x in (left, left + parts["w"] - 1):
            owner[(y // BLOCK).clip(0, rows), (x // BLOCK).clip(0, columns)] = np.arange(len(parts))
    owner = owner[:rows, :columns]
    vectors = np.stack([parts["motion_x"][owner], parts["motion_y"][owner]], axis=-1)
    return MotionField(owner >= 0, vectors, int(parts["motion_scale"][0]))
