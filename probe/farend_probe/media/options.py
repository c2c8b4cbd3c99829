"""How a source is to be read."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from farend_shared.errors import UsageError
from farend_shared.video import MAX_FRAME_RATE

MIN_FRAME_RATE = 0.1
MIN_TIMEOUT_S = 0.1
MAX_TIMEOUT_S = 3600
MAX_THREADS = 64


@dataclass(frozen=True, slots=True, kw_only=True)
class SourceOptions:
    """The defaults suit any source that describes itself."""

    realtime: bool = False
    """Play a recording at its own pace, as if it were live."""
    must_end: bool = False
    """Refuse a source that has no end, and do not wait for one that is missing."""
    programme: int | None = None
    """The programme number (service id) in a multiplex."""
    stream: int | None = None
    """The video stream: its index as FFmpeg counts, or its PID in a transport stream."""
    input_format: str | None = None
    """FFmpeg's name for the container or the kind of device, such as `mpegts` or `v4l2`."""
    input_options: Mapping[str, str] = field(default_factory=dict)
    """FFmpeg's options for the protocol, container or device. They override Farend's own."""
    raw_size: tuple[int, int] | None = None
    """Width and height of headerless video."""
    raw_pixel_format: str = "yuv420p"
    raw_rate: float | None = None
    """Frames a second of headerless video, or of a stream that has no timestamps."""
    timeout_s: float = 5.0
    """How long a live source may give no picture before that counts as no signal."""
    motion_vectors: bool = False
    """Have the decoder attach its motion vectors to `Picture.decoded`."""
    threads: int = 1
    """Decoder threads; 0 for one a core. With more, how damage is concealed can vary by run."""

    def __post_init__(self) -> None:
        if not MIN_TIMEOUT_S <= self.timeout_s <= MAX_TIMEOUT_S:
            raise UsageError(f"the source timeout must be {MIN_TIMEOUT_S} to {MAX_TIMEOUT_S} s")
        if not 0 <= self.threads <= MAX_THREADS:
            raise UsageError(f"decoder threads must be 0 (one a core) to {MAX_THREADS}")
        if self.raw_rate is not None and not MIN_FRAME_RATE <= self.raw_rate <= MAX_FRAME_RATE:
            raise UsageError(f"the frame rate must be {MIN_FRAME_RATE} to {MAX_FRAME_RATE}")
