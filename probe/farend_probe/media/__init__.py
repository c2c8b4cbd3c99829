"""The only reader of video: files, pipes, devices and network streams, as `Picture`s."""

from farend_probe.media.ladder.variants import Variant
from farend_probe.media.location import redact
from farend_probe.media.multiplex import Multiplex, list_services, open_multiplex
from farend_probe.media.reader import SourceOptions
from farend_probe.media.scaling import Scaler
from farend_probe.media.sources import list_variants, open_source
from farend_probe.media.transport.analyser import TransportAnalyser
from farend_probe.media.transport.tables import Service

__all__ = [
    "Multiplex",
    "Scaler",
    "Service",
    "SourceOptions",
    "TransportAnalyser",
    "Variant",
    "list_services",
    "list_variants",
    "open_multiplex",
    "open_source",
    "redact",
]
