"""The models of VMAF that Farend estimates."""

from functools import lru_cache

VMAF_MODELS = {
    "vmaf": "vmaf_v0.6.1",
    "vmaf_v1": "vmaf_v1.0.16_3d0h",
    "vmaf_v1_phone": "vmaf_v1.0.16_5d0h",
}
"""Each estimate's name in a report, and its model's in libvmaf."""

_LEAST_V1_SIDE = 270
"""libvmaf's v1 models refuse 176×144, and the phone's crashes from 320×180 to 426×240."""
_CHROMA_SCALES = (1 / 32, 0.6 / 32)
"""From the luma's size to that at which each v1 model measures chroma."""
_CHROMA_BLOCK = 5


def models_for(width: int, height: int) -> tuple[str, ...]:
    """The names of those that have a value for a source of this size."""
    return tuple(VMAF_MODELS) if min(width, height) >= _LEAST_V1_SIDE else ("vmaf",)


@lru_cache(maxsize=256)
def sees_chroma(width: int, height: int) -> tuple[bool, ...]:
    """For each v1 model, whether its term for chroma is other than 0 at this size.

    That term, SpEED, needs the covariance of a block's pixels, which is singular unless the block
    has more places than pixels. This agrees with libvmaf on the ladder's 15 sizes.
    """

    def places(side: float) -> int:
        return max(0, int(side) // _CHROMA_BLOCK * _CHROMA_BLOCK - _CHROMA_BLOCK + 1)

    return tuple(places(width * s) * places(height * s) > _CHROMA_BLOCK**2 for s in _CHROMA_SCALES)
