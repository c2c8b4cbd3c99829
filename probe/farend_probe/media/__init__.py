"""The only reader of video: files, pipes, devices and network streams, as `Picture`s."""

from farend_probe.media.location import redact
from farend_probe.media.reader import SourceOptions
from farend_probe.media.scaling import Scaler
from farend_probe.media.sources import open_source
from farend_probe.media.transport.analyser import TransportAnalyser

__all__ = ["Scaler", "SourceOptions", "TransportAnalyser", "open_source", "redact"]
