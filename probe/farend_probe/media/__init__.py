"""The only reader of video: files, pipes, devices and network streams, as `Picture`s."""

from farend_probe.media.location import redact
from farend_probe.media.opening import open_source
from farend_probe.media.options import SourceOptions
from farend_probe.media.scaling import Scaler

__all__ = ["Scaler", "SourceOptions", "open_source", "redact"]
