"""The picture sizes that Farend measures."""

from farend_shared.errors import MediaError
from farend_shared.video import MAX_PIXELS, MAX_SIDE, MIN_SIDE

# Decoders count the padding of their buffers too.
DECODER_LIMIT = {"max_pixels": str(MAX_PIXELS + 256 * MAX_SIDE)}
LARGEST = f"{MAX_SIDE}x{MAX_PIXELS // MAX_SIDE}"
UNDECODABLE = f"none of its pictures can be decoded: damaged, or larger than the limit of {LARGEST}"


def check_size(width: int, height: int) -> None:
    if max(width, height) > MAX_SIDE or width * height > MAX_PIXELS:
        raise MediaError(f"its pictures are {width}x{height}, larger than the limit of {LARGEST}")
    if min(width, height) < MIN_SIDE:
        raise MediaError(
            f"its pictures are {width}x{height}, smaller than the limit of {MIN_SIDE}x{MIN_SIDE}"
        )
